"""CuPy's own arrays, sparse matrices and LinearOperators as input."""

import importlib

import numpy as np
import pytest
import scipy.sparse
from gpu.awkward import DTYPES, integers, ragged
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mubtrace_gpu as mt
from mubtrace_gpu._operators import as_operator

N = 41
FORMS = ["C", "F", "strided", "csr", "csc", "coo", "dia", "untidy"]
FIELDS = ("data", "indices", "indptr", "row", "col", "offsets")


@pytest.fixture
def cupy(any_gpu):
    return any_gpu.xp


def sparse(layout, *arguments, **keywords):
    module = importlib.import_module("cupyx.scipy.sparse")
    return getattr(module, f"{layout}_matrix")(*arguments, **keywords)


def operator(matvec, matmat=None, dtype=float):
    linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
    return linalg.LinearOperator((N, N), matvec, matmat=matmat, dtype=dtype)


def on_device(cupy, A, form):
    if form in ("C", "F"):
        return cupy.asarray(A, order=form)
    if form == "strided":
        return cupy.asarray(np.repeat(A, 2, axis=1))[:, ::2]
    if form != "untidy":
        return sparse(form, scipy.sparse.coo_matrix(A).asformat(form))
    # Rows backwards, each entry in two halves, and a flag that says otherwise.
    B = scipy.sparse.csr_array(A[:, ::-1])
    halves = B.data if A.dtype == bool else B.data / 2
    arrays = (halves.repeat(2), (len(A) - 1 - B.indices).repeat(2), 2 * B.indptr)
    matrix = sparse("csr", tuple(map(cupy.asarray, arrays)), shape=A.shape)
    matrix.has_canonical_format = True
    return matrix


def snapshot(A):
    arrays = [getattr(A, name) for name in FIELDS if hasattr(A, name)] if hasattr(A, "nnz") else [A]
    return [(array.data.ptr, array.get().tobytes()) for array in arrays]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [*DTYPES, np.dtype(bool)], ids=str)
def test_stored_matrices(cupy, form, dtype):
    A = ragged(N) * integers((N, N), dtype)
    given, wide = on_device(cupy, A, form), A + 0.0j
    before = snapshot(given)
    for power in (1, 2, 3):
        found = mt.trace(given, power=power, seed=0)
        assert (found.backend, found.method) == ("cupy", "exact")
        assert found.value == np.trace(np.linalg.matrix_power(wide.astype(complex), power))
    options = {"power": 2, "method": "plain", "samples": 20, "seed": 1}
    assert mt.trace(given, **options).value == mt.trace(A, backend="numpy", **options).value
    assert snapshot(given) == before


@pytest.mark.parametrize("form", FORMS)
def test_adjacency_matrices(cupy, form):
    for A in ragged(N) * integers((N, N), float), ragged(N), np.zeros((N, N)):
        edges = ((A != 0) | (A.T != 0)) * (1 - np.eye(N))
        given = on_device(cupy, A, form)
        before = snapshot(given)
        found = mt.triangles(given, method="exact")
        assert (found.backend, found.value) == ("cupy", np.trace(edges @ edges @ edges) / 6)
        assert snapshot(given) == before


def test_stored_zeros_and_cancelling_duplicates_are_no_edges(cupy):
    rows, columns = cupy.asarray([0, 1, 2, 2, 3, 3]), cupy.asarray([1, 2, 0, 0, 0, 1])
    for data, count in ([1, 1, 1, -1, 0, 1], 0), ([1, 1, 1, 1, 0, 1], 1), ([2] * 6, 2):
        A = sparse("coo", (cupy.asarray(data, float), (rows, columns)), shape=(4, 4))
        assert mt.triangles(A).value == count


@given(st.lists(st.integers(-9, 9), max_size=4), st.integers(0, 9), st.integers(0, 99))
def test_diagonals_may_be_short_unsorted_repeated_or_outside(cupy, offsets, width, seed):
    data, dense = integers((len(offsets), width), float, seed), np.zeros((7, 7))
    for offset, values in zip(offsets, data, strict=True):
        dense += np.eye(7, k=offset) * np.append(values, np.zeros(7))[:7]
    A = sparse("dia", (cupy.asarray(data), cupy.arange(len(offsets), dtype=np.int32)), shape=(7, 7))
    A.offsets[:] = cupy.asarray(offsets, np.int32)
    found = as_operator(A, "cupy", None).matrix.on_host().to_scipy()
    assert found.has_canonical_format
    assert_array_equal(found.toarray(), dense)


@pytest.mark.parametrize("form", ["C", "csr", "coo"])
def test_matrices_of_zeros_and_of_narrow_types(cupy, form):
    assert mt.trace(on_device(cupy, np.zeros((5, 5)), form), power=2).value == 0
    assert mt.trace(on_device(cupy, np.zeros((5, 5)), form)).value == 0
    for dtype in np.int8, np.float16:
        assert mt.trace(cupy.asarray(np.full((5, 5), 100, dtype)), power=2).value == 250_000


@pytest.mark.parametrize("form", ["C", "csr"])
def test_a_cpu_backend_gets_a_copy(cupy, form):
    A = ragged(N) * 2.0
    found = mt.trace(on_device(cupy, A, form), backend="numpy")
    assert (found.backend, found.value) == ("numpy", np.trace(A))
    found = mt.triangles(on_device(cupy, np.ones((5, 5)), form), backend="numpy")
    assert (found.backend, found.value) == ("numpy", 10)


@pytest.mark.parametrize("blocks", [False, True])
def test_linear_operators_may_scribble_and_reuse_their_output(cupy, blocks):
    A = integers((N, N), float)
    matrix, outputs = cupy.asarray(A), {}

    def apply(x):
        assert x.ndim == 1 + blocks
        y = outputs.setdefault(x.shape, cupy.empty(x.shape))
        y[...] = matrix @ x
        x.fill(7)
        return y

    options = {"power": 3, "method": "plain", "samples": 20, "seed": 1}
    found = mt.trace(operator(apply, apply if blocks else None), **options)
    assert (found.backend, found.value) == ("cupy", mt.trace(A, backend="numpy", **options).value)


def test_host_callables_stay_on_the_cpu_unless_told(any_gpu):
    from scipy.sparse.linalg import aslinearoperator

    A = aslinearoperator(np.eye(N))
    assert mt.trace(A).backend != "cupy"
    assert mt.trace(mt.QuadraticForm(lambda X: np.ones(X.shape[1]), N)).backend != "cupy"
    found = mt.trace(A, backend="cupy")
    assert (found.backend, found.value) == ("cupy", N)


@pytest.mark.parametrize(
    ("matmat", "error", "message"),
    [
        (lambda X: X.get(), TypeError, "must return CuPy arrays"),
        (lambda X: X[1:], ValueError, "wrong shape"),
        (lambda X: X * 1j, ValueError, "declare a complex dtype"),
        (lambda X: X * np.nan, ValueError, "NaN"),
    ],
)
def test_faulty_linear_operators(cupy, matmat, error, message):
    with pytest.raises(error, match=message):
        mt.trace(operator(matmat, matmat), samples=20)


def test_linear_operators_need_the_gpu_and_are_no_graphs(cupy):
    with pytest.raises(ValueError, match="needs backend='cupy'"):
        mt.trace(operator(lambda x: x), backend="numpy")
    with pytest.raises(TypeError, match="adjacency matrix"):
        mt.triangles(operator(lambda x: x))


@pytest.mark.parametrize("function", [mt.trace, mt.triangles])
@pytest.mark.parametrize(
    ("form", "field", "position", "value", "message"),
    [
        ("csr", "indices", 3, N, "out of the range"),
        ("csc", "indices", 3, -1, "out of the range"),
        ("coo", "row", 3, N, "out of the range"),
        ("coo", "col", 3, -2, "out of the range"),
        ("csr", "indptr", 0, 1, "start at 0"),
        ("csc", "indptr", 5, 10**6, "never decrease"),
        ("csr", "indptr", N, 10**6, "past the"),
        ("csr", "data", 3, np.nan, "NaN or infinity"),
        ("coo", "data", 3, np.inf, "NaN or infinity"),
    ],
)
def test_corrupt_matrices_reach_no_kernel(cupy, function, form, field, position, value, message):
    A = on_device(cupy, ragged(N) * 1.0, form)
    getattr(A, field)[position] = value
    with pytest.raises(ValueError, match=message):
        function(A)


def test_bad_dense_matrices(cupy):
    for function in mt.trace, mt.triangles:
        with pytest.raises(ValueError, match="square"):
            function(cupy.ones((3, 4)))
        with pytest.raises(ValueError, match="NaN or infinity"):
            function(cupy.full((3, 3), np.nan))
    assert mt.trace(cupy.full((3, 3), 1e300), dtype="float32").value == pytest.approx(3e300)


@pytest.mark.parametrize("form", ["C", "csr", "coo"])
def test_work_stays_on_the_input_s_device_and_the_current_stream(machine, form):
    cupy = importlib.import_module("cupy")
    A = ragged(300) * 2.0
    expected = mt.trace(A, power=3, method="plain", samples=20, seed=0, backend="numpy").value
    with cupy.cuda.Device(1):
        given = on_device(cupy, A, form)
        mt.trace(given, power=3, samples=20)  # the first use checks cuSPARSE
    for name in "data", "indices", "indptr", "row", "col":
        if hasattr(getattr(given, name, None), "_values"):
            getattr(given, name)._values.flags.writeable = False
    machine.clear_counts()
    with cupy.cuda.Device(1), cupy.cuda.Stream() as stream, cupy.cuda.Device(0), cupy.cuda.Stream():
        assert mt.trace(A=given, power=3, method="plain", samples=20, seed=0).value == expected
        mt.triangles(given, samples=20, seed=0)
    assert {launch[1:] for launch in machine.launches} == {(1, stream.ptr)}
    assert machine.counts["uploads"] == 0
    assert machine.counts["downloaded_bytes"] < 1000
    assert machine.current.device == 0


@pytest.mark.parametrize("form", ["F", "csr"])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((name, ()) for name in ("diagonal", "logdet", "trace_inverse", "spectral_density")),
        *((name, ()) for name in ("estrada_index", "von_neumann_entropy")),
        ("heat_trace", ([0.1, 1.0],)),
        ("trace_function", (np.sqrt,)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_every_estimator_follows_its_input_to_its_device(machine, form, name, arguments):
    cupy = importlib.import_module("cupy")
    edges = np.triu(np.random.default_rng(0).random((N, N)) < 0.1, 1)
    A = (edges | edges.T) + np.diag(np.arange(9.0, 9 + N))
    with cupy.cuda.Device(1):
        given = on_device(cupy, A, form)
    host = A if form == "F" else scipy.sparse.csr_array(A)
    found, expected = (
        getattr(mt, name)(matrix, *arguments, samples=16, seed=0, backend=backend)
        for matrix, backend in [(given, "auto"), (host, "numpy")]
    )
    field = "density" if name == "spectral_density" else "value"
    assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-7, atol=1e-12)
    assert {launch[1] for launch in machine.launches} == {1}


def test_mub_vectors_stay_on_the_device_only_if_it_is_named(any_gpu):
    named, default = (mt.MUB(9).vectors([0, 9], [1, 2], backend=name) for name in ("cupy", "auto"))
    assert isinstance(default, np.ndarray)
    assert_array_equal(named.get(), default)
