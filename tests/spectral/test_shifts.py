"""`shifts=` against the eigenvalues."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import shifted_grid
from matrices import covers, grid_laplacian, random_graph, random_matrix
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._linalg.lanczos import Lanczos
from mubtrace_gpu._linalg.quadrature.resolvents import Inverse, Logarithm
from mubtrace_gpu._operators import as_operator

SUMS = {mt.logdet: np.log, mt.trace_inverse: np.reciprocal}
FORMS = [np.asarray, sp.csr_array, aslinearoperator]
each_sum = pytest.mark.parametrize("function", SUMS)


def truth(function, eigenvalues, shifts):
    return SUMS[function](np.add.outer(shifts, eigenvalues)).sum(axis=-1)


def within(e, expected, widths=2):
    return np.all(
        abs(e.value - expected) <= widths * (e.interval[1] - e.value) + 1e-11 * abs(expected)
    )


@pytest.mark.parametrize("integrand", [Logarithm, Inverse])
@given(
    decades=st.floats(0.1, 8), steps=st.integers(2, 60), scale=st.sampled_from([2.0**-60, 1, 64])
)
def test_each_quadrature_is_within_its_bound(integrand, decades, steps, scale):
    eigenvalues = scale * np.logspace(-decades, 0, 40)
    shifts = scale * np.r_[0, np.logspace(-25, 12, 75)]
    block = np.random.default_rng(steps).standard_normal((40, 2))
    weights = block**2 / (block**2).sum(axis=0)
    T = Lanczos(as_operator(np.diag(eigenvalues), "numpy", None), block, scale).advance(steps)
    f = integrand(lower_bound=eigenvalues[0])
    value, truncation, rounding = f.quadratures(T, shifts)
    expected = weights.T @ f(eigenvalues[:, None] + shifts)
    assert np.all(abs(value - expected) <= truncation + rounding + 4e-15 * abs(expected))
    assert np.all((truncation + rounding)[:, -1] < 1e-9 * abs(expected[:, -1]))


@each_sum
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"samples": 12}])
def test_an_indefinite_matrix_without_a_diagonal(function, form, dtype, options, backend):
    A = random_matrix(70, hermitian=True, complex_=dtype == np.complex128).astype(dtype)
    np.fill_diagonal(A, 0)
    before, shifts = A.copy(), [9.0, 2.5, 1e4, 2.5]
    e = function(form(A), shifts=shifts, seed=0, backend=backend, **options)
    expected = truth(function, np.linalg.eigvalsh(A.astype(complex)), shifts)
    assert e.converged
    assert within(e, expected)
    assert np.all(abs(e.value - expected) <= options.get("rtol", 0.05) * expected)
    assert e.shifts.tolist() == e.to_dict()["shifts"] == shifts
    np.testing.assert_array_equal(A, before)


@each_sum
def test_one_shift_gives_a_number(function):
    A, eigenvalues = shifted_grid(9, 0.0)
    e = function(A, shifts=0.5)
    assert (float(e), e.shifts) == (pytest.approx(truth(function, eigenvalues, 0.5)), 0.5)
    assert function(A, shifts=[0.5]).value.tolist() == [e.value]
    assert pickle.loads(pickle.dumps(e)) == e


@pytest.mark.large
@each_sum
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_hundred_shifts_take_at_most_twice_the_products(function, form, only_sampling):
    (A, eigenvalues), shifts = shifted_grid(150, 0.0), np.logspace(-1, 2, 100)
    e = function(form(A), shifts=shifts, seed=0)
    assert within(e, truth(function, eigenvalues, shifts))
    hardest = function(form(A + 0.1 * sp.eye_array(150**2)), seed=0)
    assert hardest.method.startswith("lanczos")
    assert e.matvecs <= 2 * hardest.matvecs


def test_factorisations_where_a_shared_run_would_be_deep():
    n, shifts = 20_000, [1e-9, 1e-6, 0.0]
    chain = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    eigenvalues = 4 * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1)) ** 2
    e = mt.logdet(chain, shifts=shifts, seed=0)
    assert (e.method, e.converged) == ("exact", True)
    assert e.matvecs < 500
    assert e.value == pytest.approx(truth(mt.logdet, eigenvalues, shifts), abs=1e-5)


@pytest.mark.large
def test_a_fixed_sample_count_scales_the_matrix_where_a_shared_run_would_be_long():
    sizes, M = sp.diags_array(np.logspace(-1.9, 1.9, 2500)), grid_laplacian(50)
    A = sizes @ (M + sp.eye_array(2500)) @ sizes
    e = mt.logdet(A, shifts=[0, 1e-3], samples=16, seed=0)
    alone = mt.logdet(A, samples=16, seed=0)
    assert (e.converged, e.samples) == (True, 16)
    assert e.value[0] == pytest.approx(alone.value, rel=1e-12)
    assert e.matvecs < 8 * alone.matvecs


@each_sum
@pytest.mark.parametrize("options", [{}, {"samples": 16}])
def test_a_badly_scaled_matrix(function, options, backend):
    sizes = np.logspace(-9, 9, 64)
    M, shifts = grid_laplacian(8).toarray(), [0, 1e-17, 1.0]
    A = M * np.outer(sizes, sizes)
    scaled = [M + np.diag(t / sizes**2) for t in shifts]
    if function is mt.logdet:
        expected = np.array([np.linalg.slogdet(B)[1] for B in scaled])
    else:
        expected = np.array([np.linalg.inv(B).diagonal() @ sizes**-2 for B in scaled])
    e = function(A, shifts=shifts, seed=0, backend=backend, **options)
    assert e.converged
    assert within(e, expected)


@each_sum
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"samples": 8}, {"method": "plain"}])
@pytest.mark.parametrize("bad", [-1.0, -1.25, -50.0])
def test_a_shift_that_is_too_low_is_named(function, form, options, bad):
    A = laplacian(random_graph(60, 0.2).toarray()) + np.eye(60)
    with pytest.raises(ValueError, match=f"with the shift {bad}, .*positive definite"):
        function(form(A), shifts=[3, bad, 0], seed=0, **options)


@pytest.mark.parametrize("shifts", [[], [[1.0]], [1j], [np.nan], "1", [np.inf]])
def test_bad_shifts(shifts):
    with pytest.raises((TypeError, ValueError), match="shifts must"):
        mt.logdet(np.eye(3), shifts=shifts)


@pytest.mark.statistical
@pytest.mark.usefixtures("only_sampling")
@each_sum
def test_coverage_and_bias(function):
    A, shifts, count = laplacian(random_graph(200, 0.04)), [0.02, 0.3, 5, 1e3], 60
    expected = truth(function, np.linalg.eigvalsh(A.toarray()), shifts)
    runs = [function(A, shifts=shifts, samples=24, seed=seed) for seed in range(count)]
    assert all(e.converged and e.method.startswith("lanczos") for e in runs)
    shares = np.mean([covers(e, expected) for e in runs], axis=0)
    assert shares.min() >= 0.95 - 3 * (0.0475 / count) ** 0.5
    errors = np.array([e.value - expected for e in runs])
    allowed = errors.std(axis=0) * (3.5 / count**0.5 + 1 / 3) + 1e-10 * expected
    assert np.all(abs(errors.mean(axis=0)) <= allowed)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_one_shift_of_a_matrix_that_lanczos_cannot_resolve_gets_a_warning(method, monkeypatch):
    monkeypatch.setattr("mubtrace_gpu._linalg.bounds.MOST_STEPS", 20)
    monkeypatch.setattr(Inverse, "most_steps", 20)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]
    A = (Q * np.geomspace(1e-10, 1, 200)) @ Q.T
    with pytest.warns(mt.ConvergenceWarning):
        found = mt.trace_inverse((A + A.T) / 2, shifts=[0.0], samples=8, method=method, seed=1)
    assert not found.converged


def test_shifts_are_factorised_if_max_samples_is_too_few_for_one_run():
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    modes, shifts = np.linalg.eigvalsh(path.toarray()), np.linspace(0.01, 1, 30)
    found = mt.logdet(sp.kronsum(path, path), shifts=shifts, rtol=1e-6, max_samples=20, seed=1)
    truth = np.log(np.add.outer(shifts, np.add.outer(modes, modes))).sum(axis=(1, 2))
    assert found.converged
    np.testing.assert_allclose(found.value, truth, rtol=1e-10)
