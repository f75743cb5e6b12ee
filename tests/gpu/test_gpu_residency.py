"""What crosses the bus and what is launched, for each estimator; and where the work is done."""

import functools
import importlib

import numpy as np
import pytest
import scipy.sparse
from gpu.calls import CALLS, GRAPH_FUNCTIONS, assert_same, input_for, on_device, size_of
from scipy.spatial.distance import cdist

import mubtrace_gpu as mt
from mubtrace_gpu._backends import host_backend
from mubtrace_gpu._estimators.spectral import configurations
from mubtrace_gpu._estimators.spectral.forecasts import Refinement, SamplingCosts
from mubtrace_gpu._linalg.lanczos import Lanczos
from mubtrace_gpu._linalg.preconditioners import Fsai, Nystrom
from mubtrace_gpu._operators import as_operator

SIDE = 70  # so that one byte a row is more than any slack below


@pytest.fixture
def counts(machine):
    """The tally of a call, once cuSPARSE's first-use checks are out of the way."""
    spmm = importlib.import_module("mubtrace_gpu._backends.cuda.spmm")
    for dtype in "fd":
        for index in "il":
            assert not spmm.fallback_reason(np.dtype(dtype), np.dtype(index))

    def of(function, A, **options):
        machine.clear_counts()
        return function(A, seed=0, **options), machine.counts

    return of


def allowed_bytes(estimate):
    """Some scalars, two Lanczos coefficients a product, a sketch's small matrices, the result."""
    columns = 2 * estimate.samples * (estimate.method in ("xtrace", "hutch++"))
    arrays = 1 if estimate.method == "exact" else 4  # with its error, noise and bias bound
    result = arrays * estimate.value.nbytes if np.size(estimate.value) > 100 else 0
    result += np.ndim(getattr(estimate, "labels", 0)) // 2 * 8 * np.size(estimate.value)  # edges
    return 500 + 17 * estimate.matvecs + 7 * 8 * columns**2 + result


@pytest.fixture(params=CALLS)
def call(request, restrict):
    """With `samples` a GPU chooses as the CPU does: for resistances, a factor on the host."""
    if request.param == "edge resistances":
        restrict(without=["approxchol"])
    return CALLS[request.param]


def test_a_device_matrix_stays_there(counts, call):
    function, options, launches = call
    A = input_for(function, SIDE)
    found, counted = counts(function, on_device(A), **options)
    assert found.backend == "cupy"
    assert counted["uploaded_bytes"] + counted["downloaded_bytes"] <= allowed_bytes(found)
    assert 0 < counted["launches"] <= launches
    if "samples" in options:
        expected = function(A, seed=0, backend="numpy", **options)
        assert_same(found, expected, 1e-5 if "dtype" in options else 1e-7)


@pytest.mark.long
def test_a_host_matrix_goes_up_once(counts, call):
    function, options, _ = call
    A = input_for(function, SIDE)
    found, counted = counts(function, A, backend="cupy", **options)
    size = size_of(A) - A.data.nbytes * (function in GRAPH_FUNCTIONS)
    assert found.backend == "cupy"
    assert size <= counted["uploaded_bytes"]
    assert counted["uploaded_bytes"] + counted["downloaded_bytes"] <= size + allowed_bytes(found)


def test_the_triangles_of_a_cube_are_found_on_the_device(machine, counts):
    A = input_for(mt.trace, SIDE).tolil()
    A[0], A[:, 0] = 0.5, -1
    found, counted = counts(mt.trace, on_device(A.tocsr()), power=3, method="exact")
    assert "credit_loops" in [launch[0] for launch in machine.launches]
    assert found.value == pytest.approx(mt.trace(A, power=3, method="exact", backend="numpy").value)
    assert counted["uploaded_bytes"] + counted["downloaded_bytes"] <= allowed_bytes(found)


@pytest.mark.parametrize("layout", ["csc", "coo", "dia"])
def test_other_layouts_are_converted_in_little_memory(machine, counts, layout):
    A = abs(input_for(mt.trace, SIDE)) + scipy.sparse.eye_array(SIDE**2, k=1)
    given = on_device(A, layout)
    machine.peak = held = machine.used[0]
    found, counted = counts(mt.trace, given, power=2)
    assert found.value == pytest.approx((A @ A).trace(), rel=1e-13)
    assert machine.peak - held < 32 * A.nnz
    assert counted["downloaded_bytes"] < 200


def test_a_lanczos_step_is_five_launches_and_no_wait(machine, counts):
    operator = as_operator(on_device(input_for(mt.logdet, 9)), "auto", None)
    lanczos = Lanczos(operator, operator.backend.xp.ones((81, 4)), 4.0)
    lanczos.step()
    machine.clear_counts()
    for _ in range(3):
        lanczos.step()
    assert +machine.counts == {"launches": 15, "spMM": 3}


@pytest.mark.parametrize("part", ["fsai", "nystrom", "deflation", "colours"])
def test_each_reduction_of_variance_stays_on_the_device(counts, restrict, monkeypatch, part):
    """With so few probes that the stand-in is quick, none would be chosen for its own sake."""
    if part in ("fsai", "nystrom"):
        monkeypatch.setattr(configurations, "KINDS", [Fsai(6), Nystrom(6)])
        monkeypatch.setattr(Nystrom, "applies", lambda *_: True)
        restrict(only=[f"sampling with {part}"])
    else:
        once = Refinement(part, 1, 8)
        monkeypatch.setattr(SamplingCosts, "refinement", lambda _, f: None if f.tried else once)
        restrict(only=["sampling"])
    A = input_for(mt.logdet, 120).tolil()
    A[0, 0] = 1e9 if part == "deflation" else A[0, 0]
    f = functools.partial(mt.trace_function, f=np.square) if part == "deflation" else mt.logdet
    found, counted = counts(f, on_device(A.tocsr()), samples=20)
    assert part in found.method
    small_matrices = 4 * 8 * 16**2
    moved = counted["uploaded_bytes"] + counted["downloaded_bytes"]
    assert moved <= allowed_bytes(found) + small_matrices


def kernel(n):
    points = np.random.default_rng(0).random((n, 2))
    return np.exp(-cdist(points, points)) + 0.01 * np.eye(n)


@pytest.mark.parametrize("form", ["C", "F", "skewed", "operator"])
@pytest.mark.parametrize("function", [mt.logdet, mt.trace_inverse, mt.trace_function])
def test_dense_algebra_runs_on_the_device(counts, form, function):
    K, n = kernel(200), 200
    given = on_device(K + 1e-13 * np.eye(n, k=1) * (form == "skewed"))
    if form == "operator":
        linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
        given = linalg.LinearOperator(K.shape, given.dot, matmat=given.dot, dtype=float)
    f = {mt.logdet: np.log, mt.trace_inverse: np.reciprocal}.get(function, np.sqrt)
    options = {"f": f} if function is mt.trace_function else {}
    found, counted = counts(function, given.T if form == "F" else given, rtol=1e-9, **options)
    assert (found.method, found.backend) == ("exact", "cupy")
    assert found.value == pytest.approx(f(np.linalg.eigvalsh(K)).sum(), rel=1e-10)
    eigenvalues = 8 * n * (function is mt.trace_function)
    assert counted["uploaded_bytes"] + counted["downloaded_bytes"] < 1000 + eigenvalues


@pytest.mark.parametrize("function", [mt.logdet, mt.trace_inverse])
def test_a_sparse_factorisation_that_wins_says_that_it_ran_on_the_host(counts, function):
    n = 20_000
    chain = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    truth = np.log(n + 1) if function is mt.logdet else n * (n + 2) / 6
    for given, most in (on_device(chain), size_of(chain)), (chain, 0):
        found, counted = counts(function, given, backend="cupy")
        assert found.backend == host_backend().name
        assert abs(found.value - truth) <= 2 * (found.interval[1] - found.value) + 1e-8
        assert counted["downloaded_bytes"] <= most + allowed_bytes(found)


@pytest.mark.parametrize("function", [mt.trace, mt.logdet, mt.triangles, mt.von_neumann_entropy])
def test_auto_leaves_a_small_host_matrix_on_the_cpu(counts, function):
    found, counted = counts(function, input_for(function, SIDE), samples=16)
    assert (found.backend, counted) == (host_backend().name, {})


def test_auto_uploads_a_large_one_unless_only_its_diagonal_is_read(counts):
    A = input_for(mt.trace, 240)
    assert counts(mt.trace, A, power=2)[0].backend == "cupy"
    for function in mt.trace, mt.diagonal:
        found, counted = counts(function, A)
        assert (found.backend, counted) == (host_backend().name, {})
