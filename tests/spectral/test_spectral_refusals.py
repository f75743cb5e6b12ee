"""Inputs for which any number would be wrong."""

import numpy as np
import pytest
import scipy.sparse as sp
from known_spectra import shifted_grid, sparse_with_spectrum
from matrices import covers, random_graph
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._linalg import bounds as spectral_bounds
from mubtrace_gpu._linalg.quadrature.resolvents import Logarithm


def log_sum(A, **keywords):
    return mt.trace_function(A, np.log, **keywords)


DEFINITE = [mt.logdet, mt.trace_inverse]
each_route = pytest.mark.parametrize(
    "route", [{}, {"samples": 8}, {"method": "plain"}], ids=["auto", "samples", "plain"]
)
each_form = pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])


@each_route
@each_form
@pytest.mark.parametrize("function", [*DEFINITE, log_sum, mt.spectral_density])
@pytest.mark.parametrize("change", [0.01, 0.01j])
def test_not_hermitian(function, form, route, change):
    A = shifted_grid(8, 1)[0] + sp.csr_array(([change], ([3], [9])), shape=(64, 64))
    with pytest.raises(ValueError, match="Hermitian"):
        function(form(A), **route)


@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
@pytest.mark.parametrize("function", [*DEFINITE, log_sum])
def test_not_hermitian_in_its_small_rows(function, form, backend):
    with pytest.raises(ValueError, match=r"Hermitian.*\(1, 2\)"):
        function(form([[1e30, 0, 0], [0, 2, 1], [0, 0, 2]]), backend=backend)


def test_a_complex_diagonal_is_not_hermitian():
    with pytest.raises(ValueError, match="Hermitian"):
        mt.logdet(sp.diags_array([1 + 1j, 2]))


def _singular_and_indefinite():
    L = sp.csr_array(laplacian(random_graph(400, 0.03)))
    signs = sp.diags_array(np.resize([1.0, -1.0], 400))
    pair = sp.csr_array([[1.0, 1], [1, 1]])
    return {
        "laplacian": L,
        "signed laplacian": signs @ L @ signs,
        "just indefinite": L - 1e-6 * sp.eye_array(400),
        "one negative": sparse_with_spectrum(np.r_[-1e-4, np.linspace(0.01, 1, 9999)]),
        "two negative": sparse_with_spectrum(np.r_[-1, -1, np.linspace(5, 9, 398)]),
        "singular corner": sp.block_diag([shifted_grid(100, 0.1)[0], pair]),
        "negative": -shifted_grid(10, 1)[0],
        "zero": sp.csr_array((50, 50)),
    }


NOT_DEFINITE = _singular_and_indefinite()


@each_route
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("function", [*DEFINITE, log_sum])
@pytest.mark.parametrize("name", NOT_DEFINITE)
def test_not_positive_definite(name, function, form, route):
    with pytest.raises(ValueError, match=r"positive definite|NaN or infinity at"):
        function(form(NOT_DEFINITE[name]), seed=0, **route)


def test_definiteness_that_stays_open_is_reported(monkeypatch):
    monkeypatch.setattr(spectral_bounds, "MOST_STEPS", 20)
    monkeypatch.setattr(Logarithm, "most_steps", 20)
    L = aslinearoperator(laplacian(sp.eye_array(1500, k=1) + sp.eye_array(1500, k=-1)))
    with pytest.warns(mt.ConvergenceWarning, match="singular"):
        assert not mt.logdet(L, samples=8, seed=0).converged


@pytest.mark.parametrize("samples", [None, 16])
def test_a_quadrature_that_stops_short_says_so(samples, monkeypatch):
    monkeypatch.setattr(Logarithm, "most_steps", 12)
    eigenvalues = np.logspace(-4, 0, 200)
    A = sparse_with_spectrum(eigenvalues)
    with pytest.warns(mt.ConvergenceWarning, match="quadrature"):
        estimate = mt.logdet(A, method="plain", samples=samples, seed=0)
    assert not estimate.converged
    assert covers(estimate, np.log(eigenvalues).sum())


@pytest.mark.usefixtures("only_sampling")
def test_the_cap_on_samples_is_reported():
    with pytest.warns(mt.ConvergenceWarning, match="max_samples=20"):
        estimate = mt.logdet(shifted_grid(100, 0.1)[0], rtol=1e-5, max_samples=20, seed=0)
    assert (estimate.converged, estimate.samples) == (False, 20)


@each_route
@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (lambda x: np.where(x > 8.5, np.nan, x), ValueError, "NaN"),
        (lambda x: np.where(x < 1.5, np.inf, x), ValueError, "infinity"),
        (lambda x: x.sum(), ValueError, "shape"),
        (lambda x: x.astype(str), TypeError, "numbers"),
        ("log", TypeError, "callable"),
    ],
)
def test_bad_functions(f, error, message, route):
    with pytest.raises(error, match=message):
        mt.trace_function(shifted_grid(12, 1)[0], f, **route)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: mt.logdet(A, method="xtrace"), ValueError, "method"),
        (lambda A: mt.logdet(mt.QuadraticForm(lambda X: X[0], 3)), TypeError, "products"),
        (lambda A: mt.heat_trace(A, [1, -1]), ValueError, "negative"),
        (lambda A: mt.heat_trace(A, [np.nan]), ValueError, "finite"),
        (lambda A: mt.heat_trace(A, []), ValueError, "empty"),
        (lambda A: mt.heat_trace(A, "1"), TypeError, "real numbers"),
        (lambda A: mt.spectral_density(A, points=1), ValueError, "at least 2"),
        (lambda A: mt.spectral_density(A, points=2.5), TypeError, "integer"),
        (lambda A: mt.spectral_density(A, points=[[1.0]]), ValueError, "one-dimensional"),
        (lambda A: mt.spectral_density(A, bandwidth=0), ValueError, "positive"),
        (lambda A: mt.estrada_index(A, log="yes"), TypeError, "True or False"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(np.ones((3, 3)))
