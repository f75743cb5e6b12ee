"""The recurrence and the error bounds, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import with_spectrum

from mubtrace_gpu._estimators.spectral import controls
from mubtrace_gpu._linalg import tall
from mubtrace_gpu._linalg.bounds import spectral_bounds
from mubtrace_gpu._linalg.lanczos import Lanczos, combine
from mubtrace_gpu._linalg.quadrature.arbitrary import Arbitrary
from mubtrace_gpu._linalg.quadrature.integrands import Bracketed
from mubtrace_gpu._linalg.quadrature.resolvents import Inverse, Logarithm
from mubtrace_gpu._linalg.quadrature.smoothed import Smoothed
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._sampling.tally import Tally


@given(st.floats(0.1, 8), st.integers(2, 90), st.booleans(), st.integers(0, 99))
def test_error_bounds_hold_for_each_column(decades, steps, complex_, seed):
    rng = np.random.default_rng(seed)
    spectrum = 10 ** rng.uniform(-decades, 0, 70)
    A = with_spectrum(spectrum, complex_=complex_, seed=seed)
    X = rng.standard_normal((70, 3)).astype(A.dtype)
    T = Lanczos(as_operator(A, "numpy", None), X.copy(), 0.5).advance(steps)
    eigenvalues, vectors = np.linalg.eigh(A)
    weights = abs(vectors.conj().T @ X).T ** 2
    assert np.allclose(T.moments(), weights @ (2 * eigenvalues[:, None]) ** np.arange(5))
    for f in (
        Logarithm(spectrum.min()),
        Inverse(spectrum.min()),
        Bracketed(lambda x: np.exp(-300 * x), 0.0),
        Bracketed(lambda x: np.exp(40 * x), 1.0),
        Smoothed(np.linspace(0, 1, 9), 0.05, 1, 0.01),
    ):
        value, truncation, rounding = f.quadrature(T)
        truth = weights / T.mass[:, None] @ f(eigenvalues)
        size = abs(truth).max() + abs(value)
        assert np.all(abs(value - truth) <= truncation + rounding + 1e-13 * size)


HARD_SPECTRA = {
    "graded": lambda r, n: 10 ** r.uniform(-r.uniform(1, 10), 0, n),
    "clustered": lambda r, n: (
        r.choice(r.uniform(-1, 2, 5), n) + r.normal(0, 10 ** r.uniform(-7, -2), n)
    ),
    "outliers": lambda r, n: np.r_[r.uniform(1, 2, n - 5), 10 ** r.uniform(1, 6, 5)],
    "indefinite": lambda r, n: r.normal(size=n) * 10 ** r.uniform(-5, 0, n),
}
SHAPES = {
    "step": lambda y: y > 0,
    "band": lambda y: (y > 0) & (y < 0.3),
    "kink": np.abs,
    "slight kink": lambda y: y + 0.05 * np.abs(y),
    "cusp": lambda y: np.exp(-np.sqrt(np.abs(100 * y))),
    "spike": lambda y: np.exp(-((y / 0.003) ** 2)),
    "wave": lambda y: np.exp(3j * y),
}


@pytest.mark.parametrize("family", HARD_SPECTRA)
@given(st.sampled_from(list(SHAPES)), st.sampled_from([8, 20, 50, 110]), st.integers(0, 999))
def test_the_bound_from_moments_holds_for_any_function(family, shape, steps, seed):
    rng = np.random.default_rng(seed)
    spectrum = HARD_SPECTRA[family](rng, 400)
    place = np.quantile(spectrum, rng.uniform(0.1, 0.9))

    def f(x):
        return SHAPES[shape]((x - place) / spectrum.std())

    operator, scale = as_operator(sp.diags_array(spectrum), "numpy", None), abs(spectrum).max()
    assessments = map(Arbitrary(f).assess, spectral_bounds(operator, scale))
    integrand = next(assessment for assessment in assessments if assessment.settled).integrand
    X = rng.standard_normal((400, 3))
    value, truncation, rounding = integrand.quadrature(
        Lanczos(operator, X.copy(), scale).advance(steps)
    )
    truth = f(spectrum) @ X**2 / (X**2).sum(axis=0)
    assert np.all(abs(value - truth) <= truncation + rounding + 1e-13 * abs(truth))


@pytest.mark.parametrize(
    ("f", "steps", "most"),
    [
        (np.exp, 10, 1e-10),
        (np.sqrt, 20, 1e-11),
        (lambda x: abs(x - 3), 100, 5e-3),
        (lambda x: x > 3, 100, 0.03),
    ],
    ids=["entire", "analytic", "kink", "step"],
)
def test_that_bound_is_tight_enough_to_use(f, steps, most):
    operator = as_operator(sp.diags_array(np.linspace(1, 5, 3000)), "numpy", None)
    integrand = next(
        r for r in map(Arbitrary(f).assess, spectral_bounds(operator, 4.0)) if r.settled
    ).integrand
    T = Lanczos(operator, np.ones((3000, 1)), 4.0).advance(steps)
    assert integrand.quadrature(T).truncation < most


def test_the_spread_of_bounds_merges_across_batches():
    bounds = np.random.default_rng(0).random(10) * 1e200
    first, second = (
        Tally(len(part), *np.zeros((3, 1)), part.sum(), None, np.hypot.reduce(part))
        for part in (bounds[:3], bounds[3:])
    )
    assert (first + second).bias_bound_deviation == pytest.approx(
        1e200 * np.std(bounds / 1e200, ddof=1)
    )


def test_a_second_pass_applies_the_inverse(backend):
    A, X = with_spectrum(np.linspace(1, 3, 30)), np.eye(30, 2)
    operator = as_operator(A, backend, None)
    device = operator.backend
    T = Lanczos(operator, device.to_device(X.copy()), 1.0).advance(20)
    again = Lanczos(operator, device.to_device(X.copy()), 1.0)
    image = device.to_host(combine(device, again, Inverse().image(T, 0)))
    assert np.allclose(A @ image / (A @ image)[0, 0], X)


def test_the_spectral_bounds_enclose_the_spectrum():
    eigenvalues = np.r_[0.02, np.linspace(0.1, 1, 5000), 1.01]
    for bounds in spectral_bounds(as_operator(sp.diags_array(eigenvalues), "numpy", None), 1.0):
        low, high = bounds.enclosure
        assert low <= 0.02 < 1.01 <= high
        if bounds.jacobi.steps > 170:
            break
    assert (low, high) == pytest.approx((0.02, 1.01), abs=1e-6)
    assert 0.01 <= Logarithm().assess(bounds).integrand.lower_bound <= 0.02


def test_a_probes_slopes_do_not_depend_on_it():
    rng = np.random.default_rng(0)
    moments = 5 + rng.random((16, 3))
    values = 50 * moments[:, 1:2] + rng.random((16, 1))
    before = controls.leave_one_out(moments, values, 8, 1e-16)
    moments[6:8] += 1
    values[6:8] += 40
    changed = (controls.leave_one_out(moments, values, 8, 1e-16) != before).any(axis=(1, 2))
    assert changed.tolist() == [i != 3 for i in range(8)]


@pytest.mark.parametrize("rank", [0, 1, 6])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_gram_matrix_s_rounding_adds_no_direction_to_a_basis(monkeypatch, rank, imaginary):
    rng, exact = np.random.default_rng(0), tall.inner

    def gaussian(*shape):
        return rng.standard_normal(shape) + imaginary * rng.standard_normal(shape)

    def inner(X, Y):
        """As it rounds for a constant eigenvector of a few million rows."""
        errors = gaussian(8, 8)
        return exact(X, Y) * (1 + 3e-13 * (errors + errors.conj().T))

    monkeypatch.setattr(tall, "inner", inner)
    U, V = (np.linalg.qr(gaussian(rows, 8))[0][:, :rank] for rows in (200, 8))
    Q = tall.left_singular_vectors(U * 10.0 ** -np.arange(rank) @ V.conj().T, 1.5e-7)
    np.testing.assert_allclose(abs(U.conj().T @ Q), np.eye(rank), atol=1e-7)
