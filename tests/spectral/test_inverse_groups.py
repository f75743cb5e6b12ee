"""trace_inverse(A, groups=), against dense algebra."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_spectra import dense, matern, twisted, with_spectrum
from matrices import covers, grid_laplacian, random_matrix
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}


def truth(A, groups, B=None):
    A = dense(A)
    roots = A.diagonal().real ** 0.5
    inverse = np.linalg.inv(A / roots / roots[:, None]) / roots / roots[:, None]
    entries = inverse.diagonal().real if B is None else (inverse * dense(B).T).sum(axis=1)
    return np.array([entries[np.equal(groups, g)].sum() for g in range(max(groups) + 1)])


def half_width(e):
    return (e.interval[1] - e.value).real


def split(n, *ends):
    return np.searchsorted(ends, np.arange(n), side="right")


def grid(side=16, shift=0.25):
    return grid_laplacian(side) + shift * sp.eye_array(side**2)


def graded(A):
    D = sp.diags_array(np.geomspace(1e-6, 1e6, A.shape[0]))
    return sp.csr_array(D @ A @ D)


def crossed(levels, observations):
    """Mixed-model equations, in which a factor with one level is an intercept: a hub."""
    rng = np.random.default_rng(0)
    Z = sp.hstack(
        [sp.eye_array(k, format="csr")[rng.integers(k, size=observations)] for k in levels]
    )
    ridge = sp.diags_array(np.repeat([float(k > 1) for k in levels], levels))
    return sp.csr_array(Z.T @ Z + ridge), np.repeat(range(len(levels)), levels)


GROUPS = split(256, 1, 9, 120)
CASES = {  # A, the groups and the keywords
    "grid": lambda: (grid(), GROUPS, {}),
    "graded": lambda: (graded(grid()), GROUPS, {}),
    "complex": lambda: (twisted(grid()), GROUPS, {}),
    "single": lambda: (grid().astype(np.float32), GROUPS, {"dtype": "float32"}),
    "operator": lambda: (aslinearoperator(grid()), GROUPS, {}),
    "hub": lambda: (*crossed((1, 300, 100, 8), 2000), {}),
    "crossed": lambda: (*crossed((600, 300), 20_000), {"rtol": 0.01}),
    "kernel": lambda: (matern(256, 1e-4), GROUPS, {}),
    "outliers": lambda: (with_spectrum(np.r_[1e-6, 1e-5, np.linspace(1, 2, 254)]), GROUPS, {}),
    "B": lambda: (graded(grid()), GROUPS, {"B": graded(grid(16, 4))}),
    "complex B": lambda: (grid(), GROUPS, {"B": aslinearoperator(twisted(grid(16, 4)))}),
}


@settings(max_examples=30)
@given(st.data(), st.integers(1, 12), st.sampled_from(list(FORMS)), st.booleans())
def test_any_partition(data, n, form, complex_):
    groups = data.draw(st.lists(st.integers(0, 15), min_size=n, max_size=n))
    A, B = with_spectrum(np.geomspace(0.01, 1, n), complex_=complex_), None
    if second := data.draw(st.sampled_from([None, *FORMS])):
        B = FORMS[second](random_matrix(n, hermitian=True, complex_=data.draw(st.booleans())))
    e = mt.trace_inverse(FORMS[form](A), B=B, groups=groups, method="exact", seed=0)
    np.testing.assert_allclose(e.value, truth(A, groups, B), rtol=1e-9, atol=1e-11)
    assert (e.method, e.samples) == ("exact", 0)
    assert not any(array.flags.writeable for array in (e.value, e.stderr, *e.interval))


@pytest.mark.parametrize("factor", ["dense", "band", "sparse"])
@pytest.mark.parametrize("with_b", [False, True])
def test_each_factor_is_exact(backend, restrict, factor, with_b):
    A, groups, name = twisted(grid(6)), np.arange(36) % 3 * 2, f"{factor} Cholesky"
    B = grid(6) * np.add.outer(groups, groups) if with_b else None
    seen = restrict(only=[f"unit vectors with {name}" if with_b and factor != "sparse" else name])
    e = mt.trace_inverse(A, B=B, groups=groups, backend=backend)
    assert e.method == "exact"
    assert seen.taken[0].endswith(name)
    np.testing.assert_allclose(e.value, truth(A, groups, B), rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"samples": 8}, {"B": np.ones((50, 50))}])
def test_a_diagonal_matrix(backend, options):
    A, groups = sp.diags_array(np.arange(1.0, 51)), np.arange(50) % 4
    e = mt.trace_inverse(A, groups=groups, backend=backend, seed=0, **options)
    np.testing.assert_allclose(e.value, truth(A, groups), rtol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_sampling_meets_each_groups_tolerance(only_sampling, name):
    A, groups, options = CASES[name]()
    e = mt.trace_inverse(A, groups=groups, seed=0, **{"rtol": 0.05} | options)
    assert e.converged
    assert (half_width(e) <= 0.05 * abs(e.value)).all()
    exact = truth(A, groups, options.get("B"))
    assert (abs(e.value - exact) <= 2 * half_width(e) + 1e-9 * abs(exact)).all()
    assert np.iscomplexobj(e.value) == (name == "complex B")


@pytest.mark.parametrize("complex_", [False, True])
def test_all_backends_sample_and_sweep_alike(backend, only_sampling, restrict, complex_):
    restrict(without=["fsai", "approxchol"])  # whose choice depends on the backend
    A, groups = twisted(grid(12, 2)) if complex_ else grid(12, 2), split(144, 1)
    e, expected = (
        mt.trace_inverse(A, groups=groups, rtol=0.03, seed=0, backend=each)
        for each in (backend, "numpy")
    )
    assert (e.method, e.backend) == ("lanczos+sweep", backend)
    np.testing.assert_allclose(e.value, expected.value, rtol=1e-9)
    assert (abs(e.value - truth(A, groups)) <= 2 * half_width(e)).all()


def test_the_plain_mean_is_that_of_the_dense_inverse(backend):
    A, groups, options = grid(8), np.arange(64) % 3, {"samples": 16, "method": "plain", "seed": 1}
    e = mt.trace_inverse(A, groups=groups, backend=backend, **options)
    twin = mt.trace(np.linalg.inv(dense(A)), groups=groups, **options)
    assert (e.method, e.samples) == ("lanczos", 16)
    assert (abs(e.value - twin.value) < 0.1 * twin.stderr).all()


def test_tiny_groups_do_not_set_the_length_of_the_run(only_sampling, restrict):
    restrict(without=["approxchol"])  # so that both runs count products of one kind
    A, groups = grid(40), split(1600, 1, 21)
    e, whole = (mt.trace_inverse(A, groups=each, seed=0) for each in (groups, 0 * groups))
    assert e.method == "lanczos+sweep"
    assert e.matvecs < 2 * whole.matvecs
    assert list(e.stderr > 0) == [False, False, True]
    assert covers(e, truth(A, groups))[:2].all()


def test_confounded_factors_are_deflated(only_sampling):
    A, groups = crossed((600, 300), 20_000)
    e = mt.trace_inverse(A, groups=groups, rtol=0.005, seed=0)
    assert e.method == "lanczos+deflation"
    assert (abs(e.value - truth(A, groups)) <= 2 * half_width(e)).all()


def test_a_tolerance_that_probes_cannot_meet_sweeps_every_group(only_sampling):
    A, groups = grid(10), np.arange(100) % 2
    e = mt.trace_inverse(aslinearoperator(A), groups=groups, rtol=1e-8, seed=0)
    assert (e.method, e.converged) == ("exact", True)
    np.testing.assert_allclose(e.value, truth(A, groups), rtol=1e-8)


@pytest.mark.long
def test_a_factor_takes_over_from_a_sweep_that_cannot_meet_the_tolerance(restrict):
    """The tiny group's sum is zero, which no bound on a solve's error can confirm."""
    seen, A = restrict(without=["band Cholesky", "sparse Cholesky"]), grid(40, 4)
    A = sp.block_diag([A, np.eye(2)], "csr")
    B = sp.block_diag([sp.eye_array(1600), [[0, 1], [1, 0]]], "csr")
    e = mt.trace_inverse(A, B=B, groups=split(1602, 1600), seed=0)
    assert seen.taken == ["sampling", "unit vectors with dense Cholesky"]
    assert (e.value[1], e.converged) == (0, True)


def test_a_group_where_b_is_zero_has_the_value_zero(only_sampling):
    B = sp.block_diag([sp.csr_array((112, 112)), grid(12)], "csr")
    e = mt.trace_inverse(grid(), B=B, groups=split(256, 112), rtol=0.05, seed=0)
    assert (e.value[0], half_width(e)[0], e.converged) == (0, 0, True)


def test_a_warning_names_the_group_that_lags():
    options = {"method": "plain", "rtol": 0.05, "max_samples": 32, "seed": 0}
    with pytest.warns(mt.ConvergenceWarning, match="not met by group 7;"):
        e = mt.trace_inverse(grid(), groups=7 * (np.arange(256) == 100), **options)
    assert not e.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "each of the 3 rows"),
        ({"groups": [0.0, 1.0, 1.5]}, "integers"),
        ({"groups": [0, -1, 1], "B": np.eye(3)}, "negative"),
        ({"shifts": [1]}, "groups and shifts cannot be combined"),
        ({"B": np.eye(3, k=1)}, "B must be Hermitian"),
        ({"method": "exact", "samples": 8}, "draws no probes"),
        ({"A": np.diag([1, -1, 1])}, "definite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.trace_inverse(**{"A": np.eye(3), "groups": [0, 1, 1]} | options)


def test_the_advice_for_any_b_gives_the_groups_sum():
    A, B, groups = grid(3), random_matrix(9, hermitian=False, complex_=True), np.arange(9) % 2
    e = mt.trace_inverse(A, B=B @ sp.diags_array(1.0 * (groups == 1)))
    assert e.value == pytest.approx(truth(A, groups, B)[1])


RUNS = 200
BUDGETS = [(name, {"rtol": 0.05}) for name in CASES if name != "complex B"]
BUDGETS += [(name, {"samples": 24}) for name in ("graded", "hub", "outliers", "complex B")]


@pytest.mark.statistical
@pytest.mark.parametrize(("name", "budget"), BUDGETS, ids=str)
def test_each_group_is_covered(only_sampling, name, budget):
    """By 95% intervals: 93% of all, and each group within three standard deviations."""
    A, groups, options = CASES[name]()
    runs = [mt.trace_inverse(A, groups=groups, seed=s, **budget | options) for s in range(RUNS)]
    assert all(e.converged and e.samples for e in runs)
    exact = truth(A, groups, options.get("B"))
    hits = np.array([covers(e, exact) | (abs(e.value - exact) <= 1e-11 * abs(exact)) for e in runs])
    assert hits.mean() >= 0.93
    assert hits.mean(axis=0).min() >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / RUNS)
