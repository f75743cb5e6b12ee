"""trace(A, groups=): the sums of a power's diagonal over groups of rows."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import covers, grid_laplacian, random_matrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._backends import host_backend
from mubtrace_gpu._estimators.groups import Groups

FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}


def by_group(entries, groups):
    sums = np.zeros(np.max(groups) + 1, entries.dtype)
    np.add.at(sums, groups, entries)
    return sums


def truth(A, groups, power=1):
    A = A.toarray() if sp.issparse(A) else A
    return by_group(
        np.linalg.matrix_power(A.astype(np.result_type(A, 1.0, float)), power).diagonal(), groups
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("hermitian", "complex_"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("power", [1, 3])
def test_small_matrices_are_exact(backend, form, hermitian, complex_, power):
    A, groups = (
        random_matrix(9, hermitian=hermitian, complex_=complex_),
        [4, 0, 0, 1, 4, 1, 0, 4, 4],
    )
    e = mt.trace(FORMS[form](A), power=power, groups=groups, rtol=1e-6, backend=backend, seed=0)
    assert e.method == "exact"
    np.testing.assert_allclose(e.value, truth(A, groups, power), rtol=1e-12)
    assert np.iscomplexobj(e.value) == (not hermitian)
    assert not any(array.flags.writeable for array in (e.value, e.stderr, *e.interval))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("probe", ["mub", "rademacher"])
def test_samples_are_those_of_the_diagonal_and_the_trace(backend, dtype, probe):
    A = random_matrix(20, hermitian=False, complex_=np.dtype(dtype).kind == "c").astype(dtype)
    groups, options = np.arange(20) % 3, {"power": 2, "samples": 16, "probe": probe, "seed": 1}
    e = mt.trace(A, groups=groups, backend=backend, **options)
    diagonal = mt.diagonal(A, backend="numpy", **options).value
    rtol = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(e.value, by_group(diagonal, groups), rtol=rtol)
    np.testing.assert_allclose(e.value.sum(), mt.trace(A, method="plain", **options).value, rtol)
    assert (e.method, e.samples, e.backend) == ("plain", 16, backend)


@settings(max_examples=30)
@given(
    st.data(), st.integers(1, 12), st.integers(1, 4), st.sampled_from(list(FORMS)), st.booleans()
)
def test_any_partition(data, n, power, form, complex_):
    groups = data.draw(st.lists(st.integers(0, 15), min_size=n, max_size=n))
    A = random_matrix(n, hermitian=data.draw(st.booleans()), complex_=complex_, seed=n)
    e = mt.trace(FORMS[form](A), power=power, groups=groups, rtol=1e-9, seed=0)
    np.testing.assert_allclose(e.value, truth(A, groups, power), rtol=1e-10, atol=1e-12)


def test_small_groups_are_swept_and_large_ones_sampled(backend):
    A, groups = grid_laplacian(30), np.zeros(900, int)
    groups[[7, 400, 401]] = 1, 2, 2
    e = mt.trace(aslinearoperator(A), groups=groups, seed=0, backend=backend)
    assert (e.method, e.converged) == ("plain+sweep", True)
    assert list(e.value[1:]) == list(e.interval[0][1:]) == list(e.interval[1][1:]) == [4, 8]
    assert abs(e.value[0] - 4 * 897) < 4 * e.stderr[0]
    assert e.matvecs < 200


def test_a_small_group_keeps_its_imaginary_part():
    A = np.diag([1e20, 1e20, 1 + 2j])
    for options in {}, {"samples": 32}:
        e = mt.trace(aslinearoperator(A), groups=[0, 0, 1], seed=0, **options)
        np.testing.assert_allclose(e.value, [2e20, 1 + 2j])


def test_a_warning_names_the_group_that_is_zero():
    A = random_matrix(40, hermitian=True, complex_=False)
    A[[0, 1], [0, 1]] = 0
    groups = np.r_[7, 7, np.zeros(38, int)]
    with pytest.warns(mt.ConvergenceWarning, match="not met by group 7;"):
        e = mt.trace(A, groups=groups, method="plain", rtol=0.1, max_samples=64, seed=0)
    assert not e.converged
    assert mt.trace(aslinearoperator(A), groups=groups, rtol=0.1, seed=0).value[7] == 0


def test_a_random_operator_is_never_called_exact():
    rng, d = np.random.default_rng(0), np.arange(1.0, 7)
    A = LinearOperator((6, 6), lambda x: d * x * rng.choice([0.5, 1.5]), dtype=float)
    e = mt.trace(A, groups=[0, 0, 0, 1, 1, 1], rtol=0.1, seed=0)
    assert e.method == "plain"
    assert (abs(e.value - [6, 15]) < 4 * e.stderr).all()


def test_coarse_products_widen_a_sweep():
    A, groups = random_matrix(20, hermitian=True, complex_=False), np.arange(20) % 2
    half = LinearOperator(A.shape, lambda x: (A @ x).astype(np.float16), dtype=float)
    e = mt.trace(half, groups=groups, seed=0)
    assert e.method == "sweep"
    assert covers(e, truth(A, groups)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "each of the 3 rows"),
        ({"groups": 2}, "each of the 3 rows"),
        ({"groups": [0.0, 1.0, 1.5]}, "integers"),
        ({"groups": ["a", "b", "a"]}, "return_inverse"),
        ({"groups": [0, -1, 1]}, "negative"),
        ({"groups": [0, 1, 10**12]}, "positions"),
        ({"groups": np.ma.masked_equal([0, 1, 2], 2)}, "masked"),
        ({"groups": [0, 1, 1], "method": "xtrace"}, "'plain' or 'exact'"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.trace(np.eye(3), **options)


def test_a_quadratic_form_has_no_groups():
    with pytest.raises(TypeError, match="no groups"):
        mt.trace(mt.QuadraticForm(lambda X: (abs(X) ** 2).sum(axis=0), 2), groups=[0, 1])


def test_groups_travel_without_what_a_backend_prepared():
    groups, X = Groups([1, 0, 1], 3), np.eye(3)
    sums = groups.sums(X, host_backend())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(groups)).sums(X, host_backend()), sums)


RUNS, N = 200, 400
_u, _scales = np.random.default_rng(0).standard_normal(64), np.geomspace(1e-4, 1e4, N)
_grid = grid_laplacian(20)
COVERED = {
    "rank one": (np.outer(_u, _u), {"samples": 16}),
    "complex": (_grid + 1j * sp.triu(_grid), {"samples": 16}),
    "ill-conditioned": (_grid * _scales * _scales[:, None], {"rtol": 0.05}),
    "single": (_grid.astype(np.float32), {"rtol": 0.02}),
}


@pytest.mark.statistical
@pytest.mark.parametrize("name", COVERED)
def test_each_group_is_covered(name):
    """By 95% intervals, within three standard deviations of the count."""
    A, budget = COVERED[name]
    groups = np.searchsorted([1, 8, 40], np.arange(A.shape[0]), side="right")
    runs = [mt.trace(aslinearoperator(A), groups=groups, seed=s, **budget) for s in range(RUNS)]
    assert all(e.converged and e.samples for e in runs)
    exact = truth(A, groups)
    rounding = 16 * np.finfo(A.dtype).eps * abs(exact)  # which an exact answer does not show
    hits = [covers(e, exact) | (abs(e.value - exact) <= rounding) for e in runs]
    assert np.mean(hits, axis=0).min() >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / RUNS)


def low_rank(sizes, traces, dtype=np.float64):
    """An operator whose groups have about these traces, the groups, and their exact traces."""
    groups, rng = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(0)
    U = (
        rng.standard_normal((len(groups), 16))
        * np.sqrt(np.divide(traces, sizes) / 16)[groups, None]
    )
    U = (U + 1j * U[:, ::-1] if np.dtype(dtype).kind == "c" else U).astype(dtype)
    A = aslinearoperator(U) @ aslinearoperator(U.conj().T)
    return A, groups, by_group((abs(U) ** 2).sum(axis=1, dtype=float), groups)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("long_run", [1, 10**6])
def test_a_faint_group_is_balanced(backend, monkeypatch, dtype, long_run):
    monkeypatch.setattr("mubtrace_gpu._estimators.groups._LONG_RUN", long_run)
    A, groups, exact = low_rank([700, 700, 700], [1, 1e-4, 1], dtype)
    groups, exact = groups % 2, np.array([exact[0] + exact[2], exact[1]])
    e = mt.trace(A, groups=groups, rtol=0.2, seed=0, backend=backend)
    assert (e.method, e.converged) == ("balanced", True)
    assert (abs(e.value - exact) < 4 * e.stderr).all()
    assert e.matvecs < 350  # a sweep takes 700 or more, and the plain mean 10⁵


def test_a_vanishing_group_does_not_spoil_the_balance():
    A, groups, exact = low_rank([900, 900, 20], [1, 1e-4, 1e-20])
    e = mt.trace(A, groups=groups, rtol=0.2, seed=0)
    assert (e.method, e.converged) == ("balanced+sweep", True)
    assert (abs(e.value - exact) <= 4 * e.stderr + 1e-9 * exact).all()
    assert e.matvecs < 450


def test_a_power_that_is_not_hermitian_is_balanced_without_bias():
    A, groups, _ = low_rank([600, 600], [1, 1e-3])
    A = (A @ np.eye(1200)) * np.where(groups, 2 + 1j, 1)
    e = mt.trace(aslinearoperator(A), power=2, groups=groups, rtol=0.1, seed=0)
    assert e.method == "balanced"
    assert (abs(e.value - truth(A, groups, 2)) < 4 * e.stderr).all()


def test_balancing_that_gains_nothing_costs_little():
    """Each block makes its own noise, and the faint one's is larger for its trace."""
    (A, _, a), (B, _, b) = low_rank([2000], [1]), low_rank([2000], [1e-3])

    def multiply(X):
        return np.concatenate([A @ X[:2000], B @ X[2000:] - 4e-7 * X[2000:]])

    C = LinearOperator((4000, 4000), multiply, matmat=multiply, dtype=float)
    options = {"groups": np.arange(4000) // 2000, "rtol": 0.12, "seed": 0}
    e, plain = mt.trace(C, **options), mt.trace(C, method="plain", **options)
    assert (abs(e.value - [a[0], b[0] - 8e-4]) < 4 * e.stderr).all()
    assert e.matvecs < 1.5 * plain.matvecs


@pytest.mark.statistical
def test_each_balanced_group_is_covered():
    A, groups, exact = low_rank([600] * 3, [1, 0.03, 1e-3])
    runs = [mt.trace(A, groups=groups, rtol=0.15, seed=s) for s in range(RUNS)]
    assert np.mean([e.method == "balanced" for e in runs]) > 0.9
    hits = [covers(e, exact) for e in runs]
    assert np.mean(hits, axis=0).min() >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / RUNS)
