import io
import struct
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from written_graphs import assert_reads_as

from mubtrace_gpu._readers import read_graph, read_matrix

BANNER = "%%MatrixMarket matrix "
REAL = BANNER + "coordinate real general\n"
SQUARE = np.array([[1.0, 2, 0], [0, 0, -3], [4, 0, 5]])


def as_bytes(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def assert_matrix(path, expected):
    matrix = read_matrix(path)
    assert isinstance(matrix, sp.csr_array)
    assert matrix.has_canonical_format
    assert matrix.nnz == np.count_nonzero(expected)
    assert np.array_equal(matrix.toarray(), expected)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("scale", [1, 0.1, 0.1 + 2j])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("ending", [b"", b"% a comment takes the slower route\n"])
def test_every_field_and_symmetry(saved, form, scale, symmetry, ending):
    A = scale * np.random.default_rng(0).integers(-2, 3, (5, 5))
    A = {"general": A[:4], "symmetric": A + A.T, "skew-symmetric": A - A.T}.get(
        symmetry, A + A.conj().T
    )
    assert_matrix(saved(as_bytes(scipy.io.mmwrite, form(A), symmetry=symmetry) + ending), A)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("%MatrixMarket matrix coordinate pattern symmetric \n2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("\n %%matrixmarket MATRIX Coordinate Real General\n\n1 1 1\n1 1 3 ", [[3]]),
        (BANNER + "coordinate pattern symmetric\n2 2 3\n2 1\n1 2\n2 1\n", [[0, 1], [1, 0]]),
        (BANNER + "coordinate pattern general\n% 2 2 1\n2 1\n", [[0, 0], [1, 0]]),
        (BANNER + "coordinate real symmetric\n2 2 2\n2 1 3\n1 2 3\n", [[0, 3], [3, 0]]),
        (BANNER + "coordinate integer general\n1 1 1\n1 1 9007199254740993\n", [[2**53 + 1]]),
        (BANNER + "coordinate integer general\n1 1 1\n1 1 1.5\n", [[1.5]]),
        (BANNER + "array real general\n2 2\n1 2\n3 4\n", [[1, 3], [2, 4]]),
        (REAL + "1 2 2\n1 1 1.5D+02\n1 2 +.5\n", [[150, 0.5]]),
        (REAL + "1 2 3\n1 1 1\n1 1 2\n1 2 0\n", [[3, 0]]),
        (REAL + "2 2 0\n", [[0, 0], [0, 0]]),
    ],
)
def test_matrix_market_habits(saved, text, expected):
    assert_matrix(saved(text), expected)


def test_a_stored_zero_is_no_edge(saved):
    assert_reads_as(saved(REAL + "3 3 3\n1 2 -1\n2 1 1\n2 3 0\n"), [(1, 2)], nodes=[1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REAL + "2 2 2\n1 1 1\n", "line 2: declares 2 entries, but the file has 1"),
        (REAL + "2 2 1\n1 1 1\n2 2 1\n", "line 2: declares 1 entry, but the file has 2"),
        (REAL + "2 2 2\n1 1 1\n2 2\n", "line 4: short row"),
        (REAL + "2 2 1\n1 1 1 2\n", "line 3: long row"),
        (REAL + "2 2 1\n0 1 1\n", "line 3: the index '0'"),
        (REAL + "2 2 1\n1 1.5 1\n", "line 3: the index '1.5'"),
        (REAL + "2 2 1\n1 1 1,5\n", "line 3: the value '1,5'"),
        (REAL + "2 2 1\n1 1 1\0\n", "line 3: the value"),
        (REAL + "2 2 99999999999999\n", "line 2: .*memory"),
        (REAL + "99999999999999 99999999999999 1\n1 1 1\n", "line 2: .*memory"),
        (REAL, "cut off"),
        (BANNER + "array real symmetric\n2 2\n1\n2\n", "declares 3 entries"),
        (BANNER + "array real symmetric\n2 3\n", "must be square"),
        (BANNER + "coordinate real upper\n1 1 0\n", "line 1: the banner's symmetry"),
        (BANNER + "coordinate real symmetric\n2 2 2\n2 1 3\n1 2 4\n", "banner says symmetric"),
        (BANNER + "coordinate real skew-symmetric\n1 1 1\n1 1 3\n", "banner says skew"),
        ("2 2 1\n1 2 1\n", "line 1: no %%MatrixMarket banner"),
    ],
)
def test_matrix_market_refusals(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(saved(text, "a.mtx"))


@pytest.mark.parametrize(("body", "message"), [("2 3 0", "square"), ("2 2 1\n1 2 nan", "NaN")])
def test_matrices_that_are_no_graph(saved, body, message):
    with pytest.raises(ValueError, match=message):
        read_graph(saved(REAL + body))


@pytest.mark.parametrize("dtype", ["?", "i1", "f2", "f4", ">f8", "c16"])
def test_npy(saved, dtype):
    A = np.asfortranarray(SQUARE.astype(dtype))
    assert_matrix(saved(as_bytes(np.save, A)), A)
    assert_matrix(saved(as_bytes(np.savez, A)), A)


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz(saved, format):
    path = saved(as_bytes(sp.save_npz, sp.coo_matrix(SQUARE).asformat(format)))
    assert_matrix(path, SQUARE)
    assert_reads_as(path, [(0, 1), (1, 2), (2, 0)])


def csr_file(**changes):
    parts = {"format": "csr", "shape": (2, 2), "data": [1.0], "indices": [0], "indptr": [0, 1, 1]}
    return as_bytes(np.savez, **parts | changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_bytes(np.save, np.array([[{}]])), "pickled"),
        (csr_file(data=np.array([{}])), "allow_pickle=False"),
        (as_bytes(np.save, SQUARE)[:-1], "cut off"),
        (
            as_bytes(np.save, SQUARE).replace(b"(3, 3), }" + b" " * 14, b"(99999999, 99999999), }"),
            "memory",
        ),
        (as_bytes(np.save, np.arange(3)), "not a matrix"),
        (as_bytes(np.savez, SQUARE, SQUARE), "holds 2 arrays"),
        (csr_file(indices=[7]), "damaged"),
        (csr_file(indptr=[0, 9, 0]), "damaged"),
        (csr_file(shape=(2, 10**14)), "memory"),
        (as_bytes(scipy.io.savemat, {"A": SQUARE, "B": SQUARE}), "2 matrices"),
        (as_bytes(scipy.io.savemat, {"text": "x"}), "0 matrices"),
        (as_bytes(scipy.io.savemat, {"A": SQUARE})[:-9], "cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_binary_refusals(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(saved(content))


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("A", [SQUARE, SQUARE * (1 + 2j), SQUARE != 0, SQUARE.astype("i1")])
def test_matlab(saved, A, form, compress):
    problem = {"name": "x/y", "Zeros": sp.eye_array(3), "A": form(A), "aux": {"xy": np.eye(3)}}
    for variables in ({"Problem": problem}, {"n": 3, "group": np.ones((3, 2)), "W": form(A)}):
        assert_matrix(saved(as_bytes(scipy.io.savemat, variables, do_compression=compress)), A)


def test_matlab_big_endian_with_narrow_storage(saved):
    flags, shape = struct.pack(">4I", 6, 8, 6, 0), struct.pack(">4I", 5, 8, 2, 2)
    array = flags + shape + b"\0\1\0\1A\0\0\0" + b"\0\4\0\2" + bytes([1, 2, 3, 200])
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI"
    path = saved(header + struct.pack(">2I", 14, len(array)) + array)
    assert_matrix(path, scipy.io.loadmat(path)["A"])
    assert read_matrix(path).dtype == np.float64


def test_matlab_7_3(tmp_path, monkeypatch):
    h5py, path, A = pytest.importorskip("h5py"), tmp_path / "data", sp.csc_array(SQUARE)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("Problem/A")
        group.attrs["MATLAB_sparse"] = 3
        group.update(data=A.data, ir=A.indices.astype("u8"), jc=A.indptr.astype("u8"))
        file["Problem/b"] = np.eye(3)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_matrix(path, SQUARE)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"mubtrace-gpu\[formats\]"):
        read_matrix(path)


def test_one_array_is_counted_in_the_singular(saved):
    with pytest.raises(ValueError, match=r"holds 1 array \('A'\), and none is called 'B'"):
        read_matrix(saved(as_bytes(np.savez, A=SQUARE)), name="B")


@pytest.mark.parametrize(
    ("content", "entry"),
    [
        (REAL + "2 2 2\n1 2 2\n2 1 3\n", "1, 2"),
        ("row col value\n0 1 2\n1 0 3\n", "0, 1"),
        ("row col value\na b 2\nb a 3\n", "'a', 'b'"),
        (",x,y,z\nx,1,0,2\ny,0,1,0\nz,3,0,1\n", "'x', 'z'"),
        (as_bytes(np.save, np.array([[0.0, 2], [3, 0]])), "0, 1"),
    ],
    ids=["mtx", "from 0", "names", "labels", "npy"],
)
def test_an_unsymmetric_entry_is_named_as_its_file_names_it(saved, content, entry):
    with pytest.raises(ValueError, match=rf"entry \({entry}\) is 2.0, but"):
        read_matrix(saved(content), symmetric=True)


def test_an_arc_of_weight_zero_is_no_entry_of_a_saved_graphs_matrix(saved, tmp_path):
    table = saved("src,dst,weight\n0,1,0\n1,2,1\n2,0,3\n")
    read_graph(table, weight=True, directed=True).save(tmp_path / "graph.npz")
    assert_matrix(tmp_path / "graph.npz", np.array([[0, 0, 0], [0, 0, 1], [3, 0, 0]]))
