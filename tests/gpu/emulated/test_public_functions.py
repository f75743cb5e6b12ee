"""Every public function, on input that is on the device, against dense linear algebra.

No call may wait for NVRTC to compile a kernel of CUB's that it could avoid.

A new function needs a row in one of the tables, or a test of its own in `OTHERS`.
"""

import functools
import re

import cupy
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from gpu import emulator
from matrices import grid_laplacian, random_graph
from numpy.linalg import eigvalsh, inv, matrix_power, slogdet
from numpy.testing import assert_allclose, assert_array_equal

import mubtrace_gpu as mt

SIDE = 17
N = SIDE**2
GROUPS, SHIFTS, TIMES = np.arange(N) % 3, [0.5, 4.0], [0.1, 2.0]
PAIRS = np.arange(N - 1).reshape(2, -1).T
WEIGHTS = np.linspace(1, 2, N)


def square_root(A):
    values, vectors = np.linalg.eigh(A)
    return vectors * np.sqrt(values) @ vectors.conj().T


def by_group(A):
    return np.bincount(GROUPS, A.diagonal().real)


def laplacian(W):
    return np.diag(W.sum(axis=1)) - W


def heat(W):
    L = laplacian(W)
    return np.exp(-np.outer(TIMES, scipy.linalg.eigvalsh(L, np.diag(L.diagonal())))).sum(axis=1)


def entropy(W):
    shares = eigvalsh(laplacian(W))[1:] / W.sum()
    return -shares @ np.log(shares)


def resistances(W):
    P = inv(laplacian(W) + 1 / N)
    return P.diagonal()[:, None] + P.diagonal() - 2 * P


def kemeny(W):
    L = laplacian(W)
    return sum(1 / scipy.linalg.eigvalsh(L, np.diag(L.diagonal()))[1:])


def wedges(W):
    degrees = (W != 0).sum(axis=1)
    return degrees * (degrees - 1)


def coefficients(W):
    return matrix_power(np.cbrt(W / W.max()), 3).diagonal() / np.maximum(wedges(W), 1)


# The function, its keywords, and its value for a dense array.
OF_MATRICES = {
    "trace": (mt.trace, {"power": 3}, lambda A: np.trace(A @ A @ A)),
    "trace by group": (mt.trace, {"power": 2, "groups": GROUPS}, lambda A: by_group(A @ A)),
    "diagonal": (mt.diagonal, {"power": 4}, lambda A: matrix_power(A, 4).diagonal()),
    "logdet": (mt.logdet, {}, lambda A: slogdet(A)[1]),
    "logdet at shifts": (
        mt.logdet,
        {"shifts": SHIFTS},
        lambda A: np.log(eigvalsh(A)[:, None] + SHIFTS).sum(axis=0),
    ),
    "logabsdet": (mt.logabsdet, {}, lambda A: slogdet(A)[1]),
    "trace_inverse": (mt.trace_inverse, {}, lambda A: np.trace(inv(A))),
    "trace_inverse by group": (mt.trace_inverse, {"groups": GROUPS}, lambda A: by_group(inv(A))),
    "trace_inverse with B": (
        mt.trace_inverse,
        {"B": np.diag(WEIGHTS)},
        lambda A: inv(A).diagonal() @ WEIGHTS,
    ),
    "trace_function": (mt.trace_function, {"f": np.sqrt}, lambda A: np.trace(square_root(A))),
    "trace_function with B": (
        mt.trace_function,
        {"f": [np.sqrt, np.square], "B": np.diag(WEIGHTS), "normalize": True},
        lambda A: np.array([F.diagonal() @ WEIGHTS / F.trace() for F in (square_root(A), A @ A)]),
    ),
    "diagonal_inverse": (mt.diagonal_inverse, {}, lambda A: inv(A).diagonal()),
    "diagonal_function": (
        mt.diagonal_function,
        {"f": np.sqrt},
        lambda A: square_root(A).diagonal(),
    ),
}
# These take weights.
OF_GRAPHS = {
    "estrada_index": (mt.estrada_index, {}, lambda W: np.exp(eigvalsh(W)).sum()),
    "subgraph_centrality": (mt.subgraph_centrality, {}, lambda W: scipy.linalg.expm(W).diagonal()),
    "heat_trace": (mt.heat_trace, {"times": TIMES}, heat),
    "von_neumann_entropy": (mt.von_neumann_entropy, {}, entropy),
    "log_spanning_trees": (mt.log_spanning_trees, {}, lambda W: slogdet(laplacian(W)[1:, 1:])[1]),
    "kirchhoff_index": (mt.kirchhoff_index, {}, lambda W: N * sum(1 / eigvalsh(laplacian(W))[1:])),
    "edges": (mt.effective_resistance, {}, lambda W: resistances(W)[np.triu(W) > 0]),
    "pairs": (mt.effective_resistance, {"pairs": PAIRS}, lambda W: resistances(W)[tuple(PAIRS.T)]),
    "electrical_closeness": (mt.electrical_closeness, {}, lambda W: 1 / resistances(W).sum(axis=1)),
    "kemeny_constant": (mt.kemeny_constant, {}, kemeny),
}
OTHERS = {
    *("triangles", "transitivity", "node_triangles", "clustering", "spectral_density", "solve"),
    *("prepare", "from_edges", "read_graph", "read_matrix", "MUB", "QuadraticForm"),
    *("available_backends", "Estimate", "ConvergenceWarning"),
}


@pytest.fixture(autouse=True)
def no_slow_compilation():
    """NVRTC takes seconds over each of CUB's kernels. CuPy's own checks call `any`."""
    with emulator.recording() as record:
        yield
    assert not [each for each in record.launches if re.match("cupy_cub_(?!any)", each.name)]


def test_no_public_name_is_left_out():
    tabled = {function.__name__ for function, *_ in [*OF_MATRICES.values(), *OF_GRAPHS.values()]}
    assert tabled | OTHERS == set(mt.__all__)


@functools.cache
def field(dtype):
    """A positive definite matrix with an uneven diagonal, and with phases if it is complex."""
    A = grid_laplacian(SIDE).toarray() + np.diag(np.linspace(0.3, 1.5, N))
    phases = np.exp(1j * np.arange(N) ** 2) if np.dtype(dtype).kind == "c" else np.ones(N)
    A = phases[:, None] * A * phases.conj()
    return ((A + A.conj().T) / 2).astype(dtype)


@functools.cache
def graph(weighted):
    """A connected graph with triangles, and one node that is joined to a tenth of the others."""
    upper = np.triu(random_graph(N, 0.012).toarray() + np.eye(N, k=1) + np.eye(N, k=2) > 0, 1)
    upper[0, 1::10] = True
    upper = upper * (np.random.default_rng(0).uniform(0.2, 1, (N, N)) if weighted else 1.0)
    return upper + upper.T


def on_device(A, form):
    if form == "dense":
        return cupy.asarray(A)
    if form != "operator":
        return getattr(cupyx.scipy.sparse, f"{form}_matrix")(scipy.sparse.coo_matrix(A))
    B = cupy.asarray(A)
    return cupyx.scipy.sparse.linalg.LinearOperator(
        A.shape, B.dot, rmatvec=B.conj().T.dot, matmat=B.dot, dtype=A.dtype
    )


def assert_exact(found, truth):
    assert found.method == "exact"
    assert_allclose(found.value, truth, rtol=1e-9)


def assert_sampled(found, truth):
    """The truth is within twice the 95% interval, which is narrow enough to show a fault.

    That is 3.9 standard errors. One entry in fifty of a diagonal may be further off.
    """
    assert (found.backend, found.samples > 0) == ("cupy", True)
    half_width = np.real(found.interval[1] - found.value)
    errors = abs(found.value - truth)
    assert np.mean(errors > 2 * half_width + 1e-12 * abs(truth)) <= 0.02
    assert np.mean(half_width / abs(truth)) < 0.25


@pytest.mark.parametrize(("form", "dtype"), [("dense", "f8"), ("csr", "f8"), ("dense", "c16")])
@pytest.mark.parametrize("name", OF_MATRICES)
def test_exact_answers_for_matrices(name, form, dtype):
    (function, keywords, truth), A = OF_MATRICES[name], field(dtype)
    assert_exact(function(on_device(A, form), method="exact", **keywords), truth(A))


@pytest.mark.parametrize(
    ("form", "dtype"),
    [("csr", "f8"), ("dense", "f8"), ("coo", "f4"), ("csc", "c16"), ("operator", "f8")],
)
@pytest.mark.parametrize("name", OF_MATRICES)
def test_sampled_answers_for_matrices(only_sampling, name, form, dtype):
    (function, keywords, truth), A = OF_MATRICES[name], field(dtype)
    found = function(on_device(A, form), samples=64, seed=0, **keywords)
    assert_sampled(found, truth(A.astype(np.result_type(A, float))))


@pytest.mark.parametrize(
    ("method", "probe"),
    [
        *(("plain", probe) for probe in ("mub", "mub-complete", "rademacher", "gaussian", "unit")),
        *((method, "mub") for method in ("hutch++", "xtrace")),
    ],
)
def test_each_kind_of_probe_is_the_cpu_s(method, probe):
    A, keywords = (
        field("f8"),
        {"power": 3, "samples": 1100 if probe == "unit" else 48, "seed": 1, "probe": probe},
    )
    found = mt.trace(on_device(A, "csr"), method=method, **keywords)
    assert_sampled(found, np.trace(A @ A @ A))
    assert found.value == pytest.approx(
        mt.trace(A, method=method, backend="numpy", **keywords).value
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", OF_GRAPHS)
def test_exact_answers_for_graphs(name, weighted):
    (function, keywords, truth), W = OF_GRAPHS[name], graph(weighted)
    found = function(on_device(W, "csr"), method="exact", weight=weighted, **keywords)
    assert_exact(found, truth(W))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", OF_GRAPHS)
def test_sampled_answers_for_graphs(only_sampling, name, weighted):
    (function, keywords, truth), W = OF_GRAPHS[name], graph(weighted)
    found = function(on_device(W, "csr"), samples=64, seed=0, weight=weighted, **keywords)
    assert_sampled(found, truth(W))


@pytest.mark.parametrize("form", ["csr", "dense", "edges"])
def test_exact_triangles(form):
    A = graph(False)
    given = cupy.asarray(np.argwhere(A)) if form == "edges" else on_device(A, form)
    closed = (A @ A @ A).diagonal()
    assert_exact(mt.triangles(given, method="exact"), closed.sum() / 6)
    assert_exact(mt.transitivity(given, method="exact"), closed.sum() / wedges(A).sum())
    assert_exact(mt.node_triangles(given), closed / 2)
    assert_exact(mt.clustering(given), coefficients(A))


@pytest.mark.parametrize(("method", "samples"), [("plain", 512), ("hubs", 512), ("wedges", 4000)])
def test_sampled_triangles(method, samples):
    A = random_graph(N, 0.1).toarray()
    given, closed = on_device(A, "csr"), np.trace(A @ A @ A)
    for function, divisor in (mt.triangles, 6), (mt.transitivity, wedges(A).sum()):
        assert_sampled(function(given, method=method, samples=samples, seed=0), closed / divisor)


def test_weighted_clustering():
    W = graph(True)
    assert_exact(mt.clustering(on_device(W, "csr"), weight=True), coefficients(W))


def test_spectral_density(only_sampling):
    A, width = field("f8"), 0.5
    found = mt.spectral_density(on_device(A, "csr"), points=30, bandwidth=width, samples=64, seed=0)
    gaps = (found.grid[:, None] - eigvalsh(A)) / width
    truth = np.exp(-(gaps**2) / 2).mean(axis=1) / (width * np.sqrt(2 * np.pi))
    assert found.backend == "cupy"
    assert (abs(found.density - truth) <= 2 * (found.interval[1] - found.value) + 1e-6).all()
    assert abs(found.density - truth).max() < 0.05 * truth.max()


@pytest.mark.parametrize(("form", "dtype"), [("dense", "c16"), ("csr", "f8"), ("operator", "f8")])
def test_solve(form, dtype):
    A, b = field(dtype), np.random.default_rng(0).standard_normal((N, 3))
    found = mt.solve(on_device(A, form), cupy.asarray(b), rtol=1e-11)
    assert_allclose(found.get(), inv(A) @ b, atol=1e-8)


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
def test_pseudo_inverses(restrict, form):
    W = graph(True) * ((GROUPS[:, None] > 0) == (GROUPS > 0) if form == "csr" else 1)
    L, b = laplacian(W), np.random.default_rng(0).standard_normal((N, 3))
    given, truth = on_device(L, form), np.linalg.pinv(L, 1e-12, hermitian=True)
    found = mt.diagonal_inverse(given, pseudo=True, method="exact")
    assert_allclose(found.value, truth.diagonal(), rtol=1e-9, atol=1e-12)
    restrict(without=[f"{kind} Cholesky" for kind in ("dense", "band", "sparse")])
    found = mt.diagonal_inverse(given, pseudo=True, rtol=0.2, seed=0)
    assert (found.backend, found.converged) == ("cupy", True)
    assert_allclose(found.value, truth.diagonal(), rtol=0.5, atol=1e-12)
    assert_allclose(mt.solve(given, cupy.asarray(b), pseudo=True).get(), truth @ b, atol=1e-5)


@pytest.mark.parametrize("form", ["dense", "csr"])
def test_a_prepared_matrix_and_its_new_values(form):
    A = field("f8")
    P = mt.prepare(on_device(A, form))
    for matrix, prepared in (A, P), (A + np.eye(N), P.with_values(on_device(A + np.eye(N), form))):
        assert_exact(mt.logdet(prepared, method="exact"), slogdet(matrix)[1])
        assert_exact(mt.diagonal_inverse(prepared, method="exact"), inv(matrix).diagonal())
        assert_allclose(mt.solve(prepared, cupy.ones(N)).get(), inv(matrix).sum(axis=1), rtol=1e-6)


def test_a_graph_from_scattered_ids():
    A, ids = graph(False), np.arange(N) ** 2 * 10**9
    G = mt.from_edges(cupy.asarray(ids[np.argwhere(A)]))
    assert_array_equal(cupy.asnumpy(G.labels), ids)
    assert_array_equal(G.adjacency.get().toarray(), A)


def test_the_largest_component_is_found_on_the_device_and_saved(tmp_path):
    arcs = np.array([(1, 2, 1), (9, 7, 2), (7, 8, 3), (8, 8, 4), (5, 5, 5), (3, 4, 6)])
    part = mt.from_edges(cupy.asarray(arcs), weight=2, directed=True).largest_component()
    assert_array_equal(part.labels.get(), [7, 8, 9])
    assert_array_equal(part.weights.get().toarray(), [[0, 3, 2], [3, 0, 0], [2, 0, 0]])
    assert_array_equal(part.adjacency.get().toarray(), [[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    part.save(tmp_path / "saved")
    found = mt.read_graph(tmp_path / "saved")
    assert_array_equal(found.arcs.toarray(), [[0, 3, 0], [0, 4, 0], [2, 0, 0]])


def test_files_go_up_to_the_device(tmp_path):
    A = graph(False)
    np.savetxt(tmp_path / "edges.txt", np.argwhere(A), "%d")
    scipy.sparse.save_npz(tmp_path / "matrix.npz", scipy.sparse.csr_array(A))
    for given in mt.read_graph(tmp_path / "edges.txt"), mt.read_matrix(tmp_path / "matrix.npz"):
        found = mt.triangles(given, method="exact", backend="cupy")
        assert (found.backend, found.value) == ("cupy", np.trace(A @ A @ A) / 6)


@pytest.mark.parametrize("dimension", [8, 9])
def test_bases_are_mutually_unbiased(dimension):
    bases, indices = np.divmod(np.arange(dimension * (dimension + 1)), dimension)
    V = mt.MUB(dimension).vectors(bases, indices, backend="cupy")
    expected = np.where(bases[:, None] == bases, np.eye(len(bases)), 1 / dimension)
    assert_allclose((abs(V.conj().T @ V) ** 2).get(), expected, atol=1e-12)


def test_a_quadratic_form_is_given_device_arrays():
    A = cupy.asarray(field("f8"))
    form = mt.QuadraticForm(lambda X: (X.conj() * (A @ X)).sum(axis=0).real, N)
    assert_sampled(mt.trace(form, samples=32, seed=0, backend="cupy"), np.trace(field("f8")))


def test_a_run_that_does_not_converge_says_so(only_sampling):
    assert mt.available_backends()[0] == "cupy"
    with pytest.warns(mt.ConvergenceWarning):
        found = mt.logdet(on_device(field("f8"), "csr"), rtol=1e-9, max_samples=64, seed=0)
    assert isinstance(found, mt.Estimate)
    assert not found.converged


def test_work_follows_its_input_to_its_device_and_stream(only_sampling):
    A = field("f8")
    with cupy.cuda.Device(1):
        given, stream = on_device(A, "csr"), cupy.cuda.Stream()
    with cupy.cuda.Device(1), stream, cupy.cuda.Device(0), emulator.recording() as record:
        assert_sampled(mt.logdet(given, samples=32, seed=0), slogdet(A)[1])
    assert {(launch.device, launch.stream) for launch in record.launches} == {(1, stream.ptr)}
