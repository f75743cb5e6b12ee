"""Matrices as people export them: dense tables, triplets, Harwell-Boeing, and several in a file."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main


def covariance(n):
    X = np.random.default_rng(n).normal(size=(n, n + 2))
    return (X @ X.T).round(4)


def adjacency(n):
    A = np.triu(np.random.default_rng(n).random((n, n)) < 0.6, 1).astype(int)
    A[0, 1] = 1
    return A + A.T


def named(A):
    names = [f"gene {i}" for i in range(len(A))]
    return pd.DataFrame(A, names, names)


def savetxt(A, **options):
    np.savetxt(text := io.StringIO(), A, **options)
    return text.getvalue()


DENSE = {
    "savetxt": savetxt,
    "comments": lambda A: savetxt(
        A, fmt="%.10g", delimiter=", ", header="made\nhere", footer="end"
    ),
    "pandas": lambda A: pd.DataFrame(A).to_csv(),
    "no index": lambda A: pd.DataFrame(A).to_csv(index=False),
    "labels": lambda A: named(A).to_csv(index_label="gene"),
    "shuffled": lambda A: named(A).iloc[:, ::-1].to_csv(sep="\t"),
    "header": lambda A: named(A).to_csv(index=False),
    "row labels": lambda A: named(A).to_csv(header=False),
    "numbered rows": lambda A: named(A).reset_index(drop=True).to_csv(),
    "R": lambda A: named(A).to_csv(sep=" ", index_label=False, quoting=2),
    "European": lambda A: "Results;;\n\n" + named(A).to_csv(sep=";", decimal=","),
    "bare European": lambda A: named(A).to_csv(sep=";", decimal=",", header=False, index=False),
    "tabs and commas": lambda A: named(A).to_csv(sep="\t", decimal=","),
    "padded": lambda A: named(A).to_csv(lineterminator=",\r\n"),
}


@pytest.mark.parametrize("n", [3, 4, 5, 6, 40, 230])
@pytest.mark.parametrize("make", [covariance, adjacency])
@pytest.mark.parametrize("write", DENSE)
def test_dense_tables(saved, write, make, n):
    path = saved(DENSE[write](A := make(n)))
    assert np.array_equal(mt.read_matrix(path).toarray(), A)
    assert np.array_equal(
        mt.read_graph(path, weight=True).weights.toarray(), A - np.diag(A.diagonal())
    )


@pytest.mark.parametrize("n", [2, 3, 7])
def test_unsymmetric_and_complex_tables(saved, n):
    A = np.random.default_rng(n).normal(size=(n, n))
    for matrix in A, A + 1j * A.T:
        assert np.array_equal(mt.read_matrix(saved(savetxt(matrix))).toarray(), matrix)


@pytest.mark.parametrize("n", [4, 6, 40])
@pytest.mark.parametrize("write", sorted(DENSE.keys() - {"no index"}))
def test_a_table_that_lost_a_row_is_refused(saved, write, n):
    lines = DENSE[write](covariance(n)).removesuffix("# end\n").splitlines(keepends=True)
    with pytest.raises(ValueError, match="data: "):
        mt.read_matrix(saved("".join(lines[:-1])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,c\na,1.5,,0\nb,0,2,1\nc,0,1,3\n", "line 2: entry 2 .* empty cell"),
        ("1.5 0 0\n0 nan 1\n0 1 3\n", "line 2: entry 2 .* 'nan'"),
        ("1.5 0 0\n0 2\n0 1 3\n", "line 2: short row"),
        (",a,b\nx,1.5,0\ny,0,2\n", "different labels"),
        ("1,200\t0\t0\n0\t2,500\t1\n0\t1\t3\n", "decimals or thousands"),
        ("1,5;0;0\n0;1.200;1\n0;1;3\n", "decimals or thousands"),
        ("1.5 2.5 3\n4.5 5.5 6\n7 8 9\n1 2 3\n4 5 6\n", "not square"),
        ("row,col,value\n0,0,1\n1,1,\n", "line 3: the value is an empty cell"),
        ("row,col,value\n0,0,1\n1,1,2\n-,-,N/m\n", "index '-' is not an integer like the others$"),
        ("row,col,value\n0,0,1\n-1,1,2\n", "negative"),
        ("row,col,value\n0,0,1\n99999999999999,1,2\n", "too large for memory"),
        ("3 3 4\n1 1 2.5\n2 2 1\n3 3 1\n2 1 4\n", "add its banner"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(ValueError, match=message):
        mt.read_matrix(saved(text))


def test_a_small_square_of_integers_has_two_readings(saved):
    path = saved("4 1 0\n1 3 1\n0 1 5\n")
    with pytest.raises(ValueError, match='format="dense" for a matrix, or format="edgelist"'):
        mt.read_matrix(path)
    assert mt.read_matrix(path, format="dense").trace() == 12
    assert mt.read_graph(path, format="edgelist", weight=False).edges == 3
    for path in map(saved, ["2 1\n1 2\n", "V1,V2\n2,-1\n-1,2\n", "x1,x2\n2,-1\n-1,2\n"]):
        with pytest.warns(UserWarning, match='format="dense"'):
            assert mt.read_matrix(path).trace() == 0
        assert mt.read_matrix(path, format="dense").trace() == 4


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("row,col,value\n", "{0},{1},{2}"),
        (",Column,Row,stiffness\n", "{3},{1},{0},{2}"),
        ("i;j;x\n", "{0};{1};{4}"),
        ("", "{0}\t{1}\t{2}"),
        ("", "{0:.7e} {1:.7e} {2:.7e}"),
    ],
)
def test_triplets(saved, above, row, base):
    A = sp.coo_array(covariance(9) * (adjacency(9) + np.eye(9)))
    entries = list(zip(A.row + base, A.col + base, A.data / 2, strict=True)) * 2
    text = "".join(
        row.format(i, j, x, k, str(x).replace(".", ",")) + "\n"
        for k, (i, j, x) in enumerate(entries)
    )
    assert np.array_equal(mt.read_matrix(saved(above + text)).toarray(), A.toarray())


def test_half_of_the_triplets_is_said(saved):
    with pytest.warns(UserWarning, match="triangular"):
        assert mt.read_matrix(saved("row,col,value\n1,1,2\n2,1,1\n2,2,3\n")).nnz == 3


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        ("1 2 0.5\n2 3 0.5\n", "the edges' values"),
        ("Source,Target\na,b\nb,c\nc,c\n", "1 self-loop"),
        ("1 1 4\n1 2 1\n2 3 5\n2 2 7\n", 'format="triplets".*values and 2 self-loops'),
        ("*Vertices 3\n*Edges\n1 2 4\n2 3 4\n", "the edges' values"),
    ],
)
def test_a_graph_gives_its_matrix_of_ones_and_says_what_that_drops(saved, text, lost):
    with pytest.warns(UserWarning, match=lost):
        A = mt.read_matrix(saved(text))
    assert A.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def harwell_boeing(A, kind, number="{:20.12E}", layout="(4E20.12)", fifth=""):
    def cards(items, form, across):
        cells = [form.format(item) for item in items]
        return ["".join(cells[i : i + across]) for i in range(0, len(cells), across)]

    A = sp.csc_array(A if kind[1] in "ur" else np.tril(A))
    values = [] if kind[0] == "p" else cards(A.data.view(float), number, 4)
    parts = [cards(A.indptr + 1, "{:3d}", 26), cards(A.indices + 1, "{:2d}", 40), values]
    counts = [sum(map(len, parts)), *map(len, parts), *[1] * bool(fifth)]
    header = [
        f"{'A title, with 1 2 3':72}KEY",
        "".join(f"{count:14d}" for count in counts),
        f"{kind:14}" + "".join(f"{size:14d}" for size in (*A.shape, A.nnz, 0)),
        f"{'(26I3)':16}{'(40I2)':16}{layout}",
        *[fifth] * bool(fifth),
    ]
    return "\n".join([*header, *parts[0], *parts[1], *parts[2], ""])


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    n=st.integers(2, 25),
    kind=st.sampled_from(["rua", "rsa", "rza", "rra", "psa", "cua", "cha", "csa"]),
    fifth=st.sampled_from(["", "F             1"]),
)
def test_harwell_boeing(saved, n, kind, fifth):
    A = covariance(n) * (adjacency(n) + np.eye(n)) + np.tri(n)
    A = A + 1j * np.tri(n) if kind[0] == "c" else A
    A = {"s": A + A.T, "h": A + A.conj().T, "z": A - A.T, "r": A[1:], "u": A}[kind[1]]
    found = mt.read_matrix(saved(harwell_boeing(A, kind, fifth=fifth))).toarray()
    np.testing.assert_allclose(found, A != 0 if kind[0] == "p" else A, rtol=1e-12)


def test_fortrans_numbers(saved):
    A = -np.diag([1.5, 2.5, 3.5])
    for number, layout, factor in [
        ("{:.2f}D+02", "(4D9.2)", 100),
        ("{:.2f}-100", "(1P,4E9.2)", 1e-100),
        ("{:.2f}", "(1P4F5.2)", 0.1),
    ]:
        found = mt.read_matrix(saved(harwell_boeing(A, "RSA".lower(), number, layout)))
        np.testing.assert_allclose(found.toarray(), A * factor, rtol=1e-15)
    scipy.io.hb_write(text := io.StringIO(), sp.csc_array(covariance(7)))
    assert np.array_equal(mt.read_matrix(saved(text.getvalue())).toarray(), covariance(7))


def test_a_broken_harwell_boeing_file_is_refused(saved):
    text = harwell_boeing(covariance(9), "rsa")
    for end in range(text.index("(4E20") + 9, len(text) - 1, 7):
        with pytest.raises(ValueError, match="line"):
            mt.read_matrix(saved(text[:end]))
    with pytest.raises(ValueError, match="not assembled"):
        mt.read_matrix(saved(text.replace("rsa", "rse")))


@pytest.mark.parametrize("suffix", ["mat", "npz", "xlsx"])
def test_name_picks_one_of_several(tmp_path, suffix):
    path, matrices = tmp_path / f"two.{suffix}", {"K": covariance(4), "M": covariance(6)}
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            for name, A in matrices.items():
                named(A).to_excel(book, sheet_name=name)
    else:
        scipy.io.savemat(path, matrices) if suffix == "mat" else np.savez(path, **matrices)
    with pytest.raises(ValueError, match=r"'K', 'M'.*name=\"K\"$"):
        mt.read_matrix(path)
    with pytest.raises(ValueError, match=r"name=\"K\" \(of read_matrix\)"):
        mt.read_graph(path)
    with pytest.raises(ValueError, match="none is called 'C'"):
        mt.read_matrix(path, name="C")
    for name, A in matrices.items():
        assert np.array_equal(mt.read_matrix(path, name=name).toarray(), A)


def test_a_matrix_in_parquet_keeps_its_labels(tmp_path):
    named(covariance(5)).iloc[:, ::-1].to_parquet(tmp_path / "a")
    assert np.array_equal(mt.read_matrix(tmp_path / "a").toarray(), covariance(5))
    assert mt.read_graph(tmp_path / "a", weight=False).labels[4] == "gene 4"


@pytest.mark.parametrize(
    ("names", "index", "flags"),
    [
        (["row", "col", "value"], False, "--columns row,col"),
        (["row", "col", "value"], True, "--columns row,col --weight value"),
        (["i", "j", "x"], True, ""),
        (False, True, "--columns 1,2"),
        (False, False, "--weight"),
    ],
)
def test_triplets_keep_their_diagonal_after_an_index_and_with_columns_named(
    tmp_path, capsys, names, index, flags
):
    entries = sp.coo_array(A := covariance(7))
    table = pd.DataFrame({0: entries.row, 1: entries.col, 2: entries.data})
    table.to_csv(path := tmp_path / "k.csv", header=names, index=index)
    assert main(["trace", str(path), "--json", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(A.trace())


def test_a_frame_is_triplets_where_its_text_would_be(tmp_path):
    entries = sp.coo_array(A := covariance(7))
    table = pd.DataFrame({"i": entries.row + 1, "j": entries.col + 1, "x": entries.data})
    table.to_parquet(path := tmp_path / "k.parquet")
    assert np.array_equal(mt.read_matrix(path).toarray(), A)
    assert mt.trace(table).value == pytest.approx(A.trace())


def test_the_triplets_of_a_diagonal_matrix_are_no_adjacency_lists(tmp_path):
    (path := tmp_path / "k.txt").write_text("".join(f"{i} {i} {i}\n" for i in range(1, 9)))
    assert np.array_equal(mt.read_matrix(path).toarray(), np.diag(range(1, 9)))


@pytest.mark.parametrize("labels", [True, False])
def test_a_matrix_may_start_anywhere_in_a_sheet(tmp_path, labels):
    path, A = tmp_path / "k.xlsx", adjacency(12)
    named(A).to_excel(path, startrow=2, startcol=2, index=labels, header=labels)
    assert np.array_equal(mt.read_graph(path).adjacency.toarray(), A)


def test_columns_that_a_program_numbered_are_a_matrix_of_integers_too(tmp_path):
    A = np.random.default_rng(0).integers(0, 9, (7, 7))
    pd.DataFrame(A).add_prefix("column_").to_csv(path := tmp_path / "k.csv", index=False)
    assert np.array_equal(mt.read_matrix(path).toarray(), A)


@pytest.mark.parametrize(
    "write",
    [
        lambda table: table.reset_index().to_csv(),
        lambda table: table.iloc[:-3].to_csv(index=False),
        lambda table: table.iloc[:-2].to_csv(index=False, header=False),
        lambda table: pd.DataFrame(table.to_numpy()).iloc[:-4, 1:].to_csv(index_label="source"),
    ],
)
def test_a_weighted_matrix_that_is_not_square_is_no_edge_list(tmp_path, write):
    A = adjacency(30) * np.add.outer(range(30), range(30))
    (path := tmp_path / "k.csv").write_text(write(named(A)))
    with pytest.raises(ValueError, match="looks like a dense matrix"):
        mt.read_graph(path)


def test_a_matrix_with_its_labels_last_is_no_edge_list(tmp_path):
    table = named(covariance(4))
    table.assign(name=table.index).to_csv(path := tmp_path / "k.csv", index=False)
    with pytest.raises(ValueError, match="labels elsewhere"):
        mt.read_matrix(path)
