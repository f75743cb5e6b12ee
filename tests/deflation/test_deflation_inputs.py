"""Awkward operators and budgets."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from spectra import DEFLATING, FAMILIES, Hidden, dense_power, holds, lopsided, with_spectrum

import mubtrace_gpu as mt
from mubtrace_gpu._estimators import sketch

METHODS = (*DEFLATING, "auto")
DECAYING = with_spectrum(1 / np.arange(1, 201.0) ** 2)


@pytest.mark.parametrize("method", DEFLATING)
@pytest.mark.parametrize("samples", [12, None])
def test_one_triangle_among_isolated_nodes_and_the_zero_matrix(backend, method, samples):
    A = np.zeros((100, 100))
    keywords = {"power": 3, "method": method, "samples": samples, "seed": 0, "backend": backend}
    zero = mt.trace(scipy.sparse.csr_array(A), **keywords)
    assert (zero.value, zero.stderr, zero.converged) == (0, 0, True)
    A[:3, :3] = 1 - np.eye(3)
    e = mt.trace(scipy.sparse.csr_array(A), **keywords)
    assert e.value == pytest.approx(6, rel=1e-13)
    assert e.converged
    assert e.interval[0] <= 6 <= e.interval[1] < 6 + 1e-9


@pytest.mark.parametrize("method", DEFLATING)
@pytest.mark.parametrize(("n", "samples"), [(1, 1), (2, 3), (7, None), (20, 50), (50, 50)])
def test_fewer_rows_than_probes_gives_the_exact_value(backend, method, n, samples):
    A = lopsided(n)
    e = mt.trace(Hidden(A), power=3, method=method, samples=samples, backend=backend)
    assert e.value == pytest.approx(np.trace(A @ A @ A), rel=1e-12)
    assert (e.method, e.stderr, e.samples) == ("exact", 0, 0)


@pytest.mark.parametrize("method", ["xtrace", "auto"])
def test_a_sketch_wider_than_the_matrix(backend, method):
    A = with_spectrum(np.linspace(-1, 2, 40))
    e = mt.trace(A, method=method, samples=39, seed=0, backend=backend)
    assert e.samples == 39
    assert e.value == pytest.approx(20, rel=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [20, None])
@pytest.mark.parametrize(("scale", "power"), [(1e150, 2), (1e-150, 2)])
def test_scale_changes_nothing_else(backend, method, samples, scale, power):
    keywords = {"power": power, "method": method, "samples": samples, "seed": 1, "backend": backend}
    A = with_spectrum(1 / np.arange(1, 201.0))
    e, scaled = (mt.trace(Hidden(s * A), **keywords) for s in (1, scale))
    assert (scaled.samples, scaled.method) == (e.samples, e.method)
    assert np.divide(scaled.interval, scale**power) == pytest.approx(e.interval, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_overflow_is_an_error(backend, method):
    with pytest.raises(ValueError, match="overflows"):
        mt.trace(1e150 * DECAYING, power=3, method=method, samples=20, backend=backend)


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("probe", [*FAMILIES, "unit", mt.MUB(243)], ids=str)
def test_every_budget_is_met_and_accounted_for(method, probe):
    for budget in (1, 2, 3, 4, 5, 8, 9, 13, 33):
        A = Hidden(DECAYING)
        e = mt.trace(A, method=method, samples=budget, probe=probe, seed=budget)
        assert (e.samples, e.matvecs) == (budget, A.columns)
        assert budget < 8 or not e.converged or abs(e.value - np.trace(DECAYING)) < 8 * e.stderr
        capped = mt.trace(A, method=method, max_samples=budget, rtol=1e-12, probe=probe, seed=0)
        assert (capped.samples, capped.converged) == (budget, False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("power", [1, 3])
def test_only_a_complex_trace_is_complex(backend, method, power):
    keywords = {"power": power, "method": method, "samples": 30, "seed": 0, "backend": backend}
    for A, kind in (
        (with_spectrum(0.8 ** np.arange(100), complex), float),
        (lopsided(100, complex), complex),
    ):
        e = mt.trace(A, **keywords)
        assert type(e.value) is kind
        assert abs(e.value - np.trace(dense_power(A, power))) < 6 * e.stderr + 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_single_precision_is_inside_the_interval(backend, method, dtype):
    A = with_spectrum(0.3 ** np.arange(150), dtype)
    e = mt.trace(A, method=method, samples=40, dtype="float32", seed=0, backend=backend)
    assert holds(e, np.trace(A))
    assert e.interval[1] - e.interval[0] < 1e-4


def test_xtrace_reaches_rounding_on_a_fast_decay(backend):
    A = with_spectrum(0.5 ** np.arange(200))
    e = mt.trace(A, method="xtrace", samples=30, seed=0, backend=backend)
    assert abs(e.value - 2) < 1e-13


@pytest.mark.parametrize("method", DEFLATING)
def test_a_quadratic_form_has_no_products(method):
    form = mt.QuadraticForm(lambda X: np.einsum("ij,ij->j", X.conj(), DECAYING @ X), 200)
    for samples in (1, 20, 500, None):
        with pytest.raises(TypeError, match="needs products"):
            mt.trace(form, method=method, samples=samples)
    assert mt.trace(form, samples=40, seed=0).method == "plain"


def test_auto_keeps_its_exact_routes(backend):
    assert mt.trace(DECAYING, backend=backend).matvecs == 0
    small = mt.trace(Hidden(DECAYING[:40, :40]), backend=backend)
    assert (small.method, small.samples, small.matvecs) == (
        "exact",
        0,
        4 + 40 + 15,
    )  # examined twice
    traceless = mt.trace(Hidden(with_spectrum(np.linspace(-1, 1, 200))), seed=0, backend=backend)
    assert traceless.method == "exact"
    assert traceless.value == pytest.approx(0, abs=1e-12)


def test_auto_does_not_spoil_a_diagonal_matrix(backend):
    entries = 1 / np.arange(1, 301.0)
    e = mt.trace(Hidden(np.diag(entries)), samples=16, seed=0, backend=backend)
    assert (e.method, e.converged) == ("plain", True)
    assert e.value == pytest.approx(entries.sum(), rel=1e-13)


@pytest.mark.large
@pytest.mark.parametrize("method", METHODS)
def test_memory_is_bounded_whatever_the_budget(method, monkeypatch):
    n, limit = 20_000, 2**25
    monkeypatch.setattr(sketch, "MAX_BYTES", limit)
    u = np.full((n, 1), n**-0.5)
    d = np.linspace(0, 0.01, n)[:, None]
    A = LinearOperator((n, n), None, matmat=lambda X: d * X + 50 * u @ (u.T @ X), dtype=float)
    mt.trace(DECAYING, method=method, samples=20)  # late imports
    tracemalloc.start()
    e = mt.trace(A, method=method, samples=400, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * limit  # one block of 400 probes would be 4 times the limit
    assert e.samples == 400
    assert abs(e.value - 150) < 5 * e.stderr < 0.05


def test_a_sketch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(sketch, "MAX_BYTES", 2**14)
    for method in DEFLATING:
        with pytest.raises(ValueError, match="use method='plain'"):
            mt.trace(DECAYING, method=method, samples=20)
    assert mt.trace(DECAYING, samples=20, seed=0).method == "plain"
