"""tr(A⁻¹B), against dense algebra."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_spectra import dense, near, shifted_grid, with_spectrum
from matrices import covers, random_matrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial.distance import cdist

import mubtrace_gpu as mt
from mubtrace_gpu._linalg.solver import Solver
from mubtrace_gpu._sampling import run


def truth(A, B):
    return np.linalg.solve(dense(A), dense(B)).trace()


def grid(side=16, shift=0.05):
    return shifted_grid(side, shift)[0]


def kernel(n):
    """A Matérn covariance, and its derivative in the logarithm of the length."""
    r = cdist(*[np.random.default_rng(0).random((n, 2))] * 2) * 3**0.5 / 0.2
    return (1 + r) * np.exp(-r) + 1e-3 * np.eye(n), r * r * np.exp(-r)


def weighted():
    D = sp.diags_array(np.random.default_rng(0).permutation(np.geomspace(1e-4, 1e4, 256)))
    return sp.csr_array(D @ grid() @ D), sp.csr_array(D @ sp.eye_array(256, k=1) @ D)


def rank_one():
    u, v = np.random.default_rng(0).random((2, 256))
    return grid(), np.outer(u, v)


def general(n, complex_):
    return random_matrix(n, hermitian=False, complex_=complex_)


PAIRS = {
    "one-sided": lambda: (grid(), sp.eye_array(256, k=1)),
    "weighted": weighted,
    "kernel": lambda: kernel(300),
    "rank one": rank_one,
    "complex B": lambda: (grid(), general(256, True) * (1 + 1j)),
    "complex A": lambda: (
        with_spectrum(np.linspace(0.1, 1, 100), complex_=True),
        general(100, False),
    ),
    "both complex": lambda: (
        with_spectrum(np.linspace(0.1, 1, 100), complex_=True),
        general(100, True),
    ),
    "operators": lambda: (aslinearoperator(grid()), aslinearoperator(general(256, False))),
    "single": lambda: (grid(16, 0.125).astype(np.float32), general(256, False).astype(np.float32)),
    "outliers": lambda: (
        with_spectrum(np.r_[1e-5, 1e-4, np.linspace(1, 2, 148)]),
        general(150, False),
    ),
    "diagonal": lambda: (sp.diags_array(np.geomspace(1, 100, 256)), general(256, False)),
    "diagonal, operator": lambda: (np.diag(np.geomspace(1, 100, 256)), aslinearoperator(grid())),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_tight_tolerance_is_met_by_a_factorisation(backend, name):
    A, B = PAIRS[name]()
    before = dense(A), dense(B)
    e = mt.trace_inverse(A, B=B, rtol=1e-7, seed=0, backend=backend)
    assert e.converged
    assert e.value == pytest.approx(truth(A, B), rel=1e-7)
    assert e.method == "exact" or name == "rank one"
    assert all(map(np.array_equal, before, (dense(A), dense(B))))


@pytest.mark.parametrize("name", PAIRS)
def test_sampling_is_near_the_truth(only_sampling, name):
    A, B = PAIRS[name]()
    e = mt.trace_inverse(A, B=B, samples=24, seed=1)
    assert e.method.startswith("lanczos")
    assert e.converged
    assert near(e, truth(A, B))


@pytest.mark.parametrize("name", ["weighted", "both complex", "operators", "single"])
def test_sampling_is_the_same_on_every_backend(only_sampling, backend, name):
    A, B = PAIRS[name]()
    e, reference = (
        mt.trace_inverse(A, B=B, samples=24, seed=1, backend=b) for b in (backend, "numpy")
    )
    assert e.method.startswith("lanczos")
    assert abs(e.value - reference.value) <= 0.2 * np.real(e.interval[1] - e.value)


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["weighted", "complex B", "outliers"])
def test_intervals_cover(only_sampling, name):
    A, B = PAIRS[name]()
    exact, runs = truth(A, B), [mt.trace_inverse(A, B=B, samples=24, seed=s) for s in range(60)]
    # At 95%, more than 8 misses in 60 have probability 0.3%.
    assert sum(not covers(e, exact) for e in runs) <= 8
    errors = np.array([e.value - exact for e in runs])
    assert abs(errors.mean()) <= 4 * errors.std() / 60**0.5 + 1e-7 * abs(exact)


def test_a_kernel_is_preconditioned_and_a_low_rank_is_deflated(only_sampling):
    for (A, B), word in ((kernel(500), "fsai"), (rank_one(), "deflation")):
        e = mt.trace_inverse(A, B=B, seed=0)
        assert word in e.method
        assert e.converged
        assert near(e, truth(A, B))
        assert e.samples <= 200


def test_colours_serve_a_local_direction(only_sampling):
    A, B = grid(24, 0.5), sp.eye_array(576, k=1)
    e = mt.trace_inverse(A, B=B, rtol=3e-3, seed=0)
    assert "colours" in e.method
    assert e.converged
    assert near(e, truth(A, B))


def test_a_long_band_is_sampled_through_its_factor(restrict):
    restrict(without=["sparse Cholesky"])
    n = 5000
    A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    i = np.arange(1, n)  # entry (i, i + 1) of the inverse is i·(n − i) / (n + 1)
    e = mt.trace_inverse(A, B=sp.eye_array(n, k=1), seed=0)
    assert e.method.startswith("solves+")
    assert near(e, (i * (n - i)).sum() / (n + 1))
    assert e.matvecs < n / 4


def test_shallow_solves_widen_the_interval_and_warn(only_sampling, monkeypatch):
    monkeypatch.setattr(Solver, "most_steps", 4)
    A, B = grid(20, 0), sp.eye_array(400)
    with pytest.warns(mt.ConvergenceWarning, match="solves have not converged"):
        e = mt.trace_inverse(A, B=B, samples=16, seed=0, method="plain")
    assert not e.converged
    assert abs(e.value - truth(A, B)) > 10 * e.stderr
    assert covers(e, truth(A, B))


def test_the_sampler_can_be_sent_to_a_worker(only_sampling, backend, monkeypatch):
    A, B = weighted()
    here = mt.trace_inverse(A, B=B, samples=40, seed=0, backend=backend)
    sent = []

    def evaluate(self, task, start, stop):
        sent.append(pickle.dumps(task))
        return run.evaluate_here(self.operator, pickle.loads(sent[-1]), start, stop)

    monkeypatch.setattr(run.Run, "evaluate", evaluate)
    assert mt.trace_inverse(A, B=B, samples=40, seed=0, backend=backend) == here
    assert sent


def test_zero_and_skew_directions():
    A, S = grid(), sp.eye_array(256, k=1)
    assert mt.trace_inverse(A, B=0 * S, seed=0).value == 0
    e = mt.trace_inverse(A, B=S - S.T, seed=0)
    assert e.converged
    assert abs(e.value) < 1e-9


def test_b_may_be_a_file(tmp_path):
    A, B = grid(5), sp.random_array((25, 25), density=0.3, random_state=0)
    scipy.io.mmwrite(tmp_path / "b.mtx", B)
    assert mt.trace_inverse(A, B=tmp_path / "b.mtx").value == pytest.approx(truth(A, B))


def noisy(n):
    rng = np.random.default_rng(0)
    return LinearOperator((n, n), lambda x: x * rng.random(x.shape), dtype=float)


@pytest.mark.parametrize(
    ("A", "B", "error", "message"),
    [
        (np.eye(3), np.eye(4), ValueError, "B must have A's 3 rows, got 4"),
        (np.eye(3), np.ones((3, 2)), ValueError, "^B: .*square"),
        (np.eye(3), np.diag([1, np.nan, 1]), ValueError, "^B: .*NaN"),
        (np.eye(3), lambda x: x, TypeError, "^B: .*callable"),
        (np.eye(3), 2.0, TypeError, "^B: .*float"),
        (np.eye(3), noisy(3), ValueError, "^B: .*two different products"),
        (np.eye(3), mt.QuadraticForm(len, 3), TypeError, "^B: .*needs products"),
        ([[1, 2], [2, 1]], np.eye(2), ValueError, "positive definite"),
        ([[2, 1], [0, 2]], np.eye(2), ValueError, "Hermitian"),
    ],
)
def test_bad_input_is_named(A, B, error, message):
    with pytest.raises(error, match=message):
        mt.trace_inverse(A, B=B)


def test_shifts_are_refused():
    with pytest.raises(ValueError, match="B and shifts cannot be combined"):
        mt.trace_inverse(np.eye(3), B=np.eye(3), shifts=[1])


def test_labels_must_agree():
    pd = pytest.importorskip("pandas")
    A, B = (pd.DataFrame(np.diag([1.0, 2, 3]), list(o), list(o)) for o in ("abc", "cab"))
    with pytest.raises(ValueError, match="labels"):
        mt.trace_inverse(A, B=B)


@settings(max_examples=25)
@given(
    st.integers(1, 70),
    st.floats(0, 6),
    st.sampled_from([1e-100, 1, 1e100]),
    st.sampled_from([1e-100, 1, 1e100]),
    st.booleans(),
    st.sampled_from([{}, {"samples": 16}, {"samples": 16, "method": "plain"}]),
)
def test_any_size_and_scale(n, decades, a, b, complex_, options):
    A, B = a * with_spectrum(np.geomspace(10**-decades, 1, n), seed=n), b * general(n, complex_)
    assert near(mt.trace_inverse(A, B=B, seed=n, **options), truth(A, B))
