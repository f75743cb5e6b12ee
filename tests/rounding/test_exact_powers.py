"""An exact answer for a power is worked in double precision, and shows where its terms cancel."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from matrices import covers, random_graph
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt

N = 24
GROUPS = np.arange(N) % 5
RNG = np.random.default_rng(0)
G, u = RNG.standard_normal((N, N)), RNG.standard_normal(N)
MATRICES = {
    "gaussian": G,
    "almost skew": G - G.T + 1e-6 * np.eye(N),
    "almost nilpotent": np.outer(u, G[0] - u * (G[0] @ u) / (u @ u)) + 1e-7 * G,
    "graded and symmetric": (G + G.T) * np.outer(*[np.logspace(0, -6, N)] * 2),
}
FORMS = [np.asarray, sp.csr_array, aslinearoperator]


def exact_diagonal(A, power):
    """In integers, from the entries as they are stored."""
    whole = np.vectorize(lambda x: int(float(x) * 2**200), otypes=[object])(A)
    return np.linalg.matrix_power(whole, power).diagonal(), 2 ** (200 * power)


def answers(A, given, power, **keywords):
    """Each of the three exact answers, with its truth."""
    diagonal, unit = exact_diagonal(A, power)
    keywords |= {"power": power, "rtol": 1e-14}
    by_group = [diagonal[GROUPS == g].sum() for g in range(5)]
    return [
        (mt.trace(given, **keywords), diagonal.sum() / unit),
        (mt.diagonal(given, **keywords), (diagonal / unit).astype(float)),
        (mt.trace(given, groups=GROUPS, **keywords), np.array([x / unit for x in by_group])),
    ]


def assert_right(estimate, truth):
    assert estimate.samples == 0
    assert np.all(covers(estimate, truth) | np.isclose(estimate.value, truth, 1e-12, 0))


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("precision", ["f4", "f8"])
def test_the_interval_holds_what_cancels(backend, name, form, precision):
    A = MATRICES[name].astype(precision)
    for power in 1, 2, 3, 5:
        terms = np.linalg.matrix_power(abs(A).astype(float), power).sum()
        for estimate, truth in answers(A, form(A), power, backend=backend):
            assert_right(estimate, truth)
            assert np.all(estimate.interval[1] - estimate.value <= 1e-13 * terms)


@pytest.mark.parametrize("form", FORMS)
def test_a_named_precision_does_not_round_the_entries(backend, form):
    for estimate, truth in answers(G, form(G), 3, dtype="float32", backend=backend):
        assert estimate.method == "exact"
        np.testing.assert_allclose(estimate.value, truth, rtol=1e-11)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("power", [2, 3, 6])
def test_rows_that_dwarf_their_diagonal_entries_widen_nothing(backend, form, power):
    scales = np.logspace(0, 12, N)
    for A in np.triu(1e6 * G, 1) + np.eye(N), scales[:, None] * G / scales:
        for estimate, truth in answers(A, form(A), power, backend=backend):
            assert_right(estimate, truth)
            assert np.all(estimate.interval[1] - estimate.value <= 1e-8 * np.abs(truth).max())


def test_code_that_takes_only_single_precision_shows_its_rounding():
    A = MATRICES["almost skew"].astype("f4")

    def multiply(x):
        assert x.dtype == np.float32
        return A @ x

    with pytest.warns(mt.ConvergenceWarning, match="single precision"):
        found = answers(A, LinearOperator(A.shape, multiply, dtype="f4"), 5)
    terms = np.linalg.matrix_power(abs(A).astype(float), 5).sum()
    for estimate, truth in found:
        assert covers(estimate, truth).all()
        assert np.all(estimate.interval[1] - estimate.value <= 1e-6 * terms)


def test_walks_of_a_graph_are_points(backend):
    A = random_graph(N, 0.2)
    for estimate, truth in answers(A.toarray(), A, 3, backend=backend):
        np.testing.assert_array_equal(estimate.interval, [truth, truth])


def test_entries_that_unit_vectors_settle_are_double_too():
    """Most entries are sampled. Those that nearly vanish cannot be."""
    n = 3000
    skew = sp.random_array((n, n), density=3 / n, random_state=np.random.default_rng(0))
    rest = (skew - skew.T) / 9 + 30 * sp.eye_array(n)
    A = sp.csr_array(sp.block_diag([MATRICES["almost skew"], rest]), dtype="f4")
    e = mt.diagonal(A, power=5, seed=0)
    diagonal, unit = exact_diagonal(A[:N, :N].toarray(), 5)
    assert e.method.endswith("+sweep")
    np.testing.assert_allclose(e.value[:N], (diagonal / unit).astype(float), rtol=1e-6)


@given(st.integers(0, 2**32), st.integers(2, 6), st.floats(0, 14))
@example(3, 3, 5.175606686816079)
@example(354, 5, 5.6)  # a row's products at the two scales agree in every bit
@example(782, 5, 3.6)  # an entry errs by 2e-12 of itself, and its bound is under 1e-10
@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
def test_any_amount_of_cancellation(seed, power, digits):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((N, N)) * (rng.random((N, N)) < rng.uniform(0.1, 1))
    A = B - B.T + 10**-digits * np.diag(rng.standard_normal(N))
    for estimate, truth in answers(A, sp.csr_array(A), power):
        assert_right(estimate, truth)


def test_a_small_matrix_that_is_nearly_symmetric_is_cubed_as_it_is():
    A = G[:5, :5] + G[:5, :5].T * (1 + 1e-10)
    diagonal, unit = exact_diagonal(A, 3)
    found = mt.diagonal(sp.csr_array(A), power=3, method="exact")
    assert_right(found, (diagonal / unit).astype(float))


def test_an_operator_whose_rows_dwarf_its_diagonal_is_not_called_exact():
    scales = np.logspace(-8, 8, N)
    A = scales[:, None] * G / scales
    with pytest.warns(mt.ConvergenceWarning, match="rounding"):
        estimate = mt.trace(aslinearoperator(A), power=2)
    assert (estimate.method, estimate.converged) == ("sweep", False)
    assert covers(estimate, np.trace(G @ G))


@pytest.mark.parametrize("form", FORMS)
def test_a_diagonal_of_zeros_is_exact_within_the_rounding_of_its_terms(form):
    estimate = mt.trace(form(G - G.T), power=3)
    assert (estimate.method, estimate.converged) == ("exact", True)
    assert covers(estimate, 0)


@pytest.mark.parametrize("precision", ["f4", "f8"])
def test_so_is_a_power_that_is_zero_throughout(precision):
    A = np.outer(np.full(500, 0.1), np.repeat([0.7, -0.7], 250)).astype(precision)
    estimate = mt.trace(A, power=2)
    assert (estimate.method, estimate.converged) == ("exact", True)
    assert covers(estimate, 0)


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "xtrace", "hutch++"])
@pytest.mark.parametrize("precision", ["f4", "f8"])
def test_a_basis_that_catches_only_rounding_shows_it(backend, only_sampling, method, precision):
    A = sp.lil_array((1500, 1500), dtype=precision)  # an arrowhead, whose cube has no diagonal
    A[0, 1:], A[1:750, 0], A[750:, 0] = 0.1, 0.7, -0.7 * 749 / 750
    terms = (0.1 * 0.7 * 1500) ** 1.5  # the cube of the largest eigenvalue of |A|
    for seed in range(3):
        e = mt.trace(A.tocsr(), power=3, method=method, max_samples=32, seed=seed, backend=backend)
        assert e.method not in ("exact", "sweep")
        assert covers(e, 0)
        assert e.interval[1] - e.interval[0] < 1e4 * np.finfo(precision).eps * terms
