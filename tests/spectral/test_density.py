"""Sampled densities: their quadrature's bound, fine bandwidths, outliers and precision."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import near, shifted_grid, smoothed
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.native.wavefront import phases_for
from mubtrace_gpu._estimators.spectral.kernel_polynomial import truncation
from mubtrace_gpu._linalg.lanczos import Lanczos
from mubtrace_gpu._linalg.quadrature.smoothed import Smoothed
from mubtrace_gpu._operators import as_operator

HOSTS = [name for name in mt.available_backends() if name != "cupy"]
SPECTRA = {
    "band": lambda r, n: np.cos(r.uniform(0, np.pi, n)),
    "gap": lambda r, n: r.choice([-1, 1], n) * r.uniform(0.5, 1, n),
    "outliers": lambda r, n: np.r_[r.normal(0, 0.01, n - 6), r.uniform(-1, 1, 6)],
    "few values": lambda r, n: r.choice(r.uniform(-1, 1, 4), n),
    "far from zero": lambda r, n: 300 + r.uniform(-1, 1, n),
}


def ring(n, flux=0.0):
    """Return a tight-binding ring, which a flux makes complex, and its eigenvalues."""
    hop = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    hop = hop * np.exp(1j * flux) if flux else hop
    return sp.csr_array(hop + hop.conj().T), 2 * np.cos(2 * np.pi * np.arange(n) / n + flux)


def held(result, eigenvalues):
    truth = smoothed(eigenvalues, result)
    return (result.interval[0] <= truth) & (truth <= result.interval[1])


@given(
    st.sampled_from(list(SPECTRA)),
    st.integers(2, 300),
    st.floats(-4, 1),
    st.sampled_from([np.float32, np.float64]),
    st.integers(0, 99),
)
def test_each_probe_is_within_its_bound_after_any_number_of_steps(kind, steps, digits, dtype, seed):
    rng = np.random.default_rng(seed)
    eigenvalues, X = SPECTRA[kind](rng, 400).astype(dtype), rng.standard_normal((400, 2), dtype)
    operator = as_operator(sp.diags_array(eigenvalues).tocsr(), HOSTS[0], None)
    T = Lanczos(operator, X.copy(), 0.5).advance(steps)
    f = Smoothed(eigenvalues[-12:] + 10**digits * rng.normal(0, 3, 12), 10**digits, 400, 0.01)
    value, truncation, rounding = f.quadrature(T)
    truth = X.T.astype(float) ** 2 / T.mass[:, None] @ f(eigenvalues.astype(float))
    assert np.all(abs(value - truth) <= truncation + rounding)


@pytest.mark.parametrize("name", HOSTS)
def test_continued_fractions_match_a_dense_inverse(name):
    rng = np.random.default_rng(0)
    alpha, beta, x = rng.normal(size=(70, 3)), rng.uniform(1, 2, (70, 3)), np.linspace(-40, 5, 37)
    g, w, s = get_backend(name).continued_fractions(alpha[:40], beta[:40], x, 0.05)
    for column, (a, b) in enumerate(zip(alpha.T, beta.T, strict=True)):
        T = np.diag(a) + np.diag(b[:-1], 1) + np.diag(b[:-1], -1)
        M = (x + 0.05j)[:, None, None] * np.eye(70) - T
        first, rest, whole = (
            np.linalg.inv(B)[:, 0, 0] for B in (M[:, :40, :40], M[:, 40:, 40:], M)
        )
        assert np.allclose(g[column], first, 1e-11, 0)
        assert np.allclose(g[column] + w[column] / (1 / rest - s[column]), whole, 1e-11, 0)


@pytest.mark.large
@pytest.mark.parametrize("flux", [0, 0.3])
@pytest.mark.parametrize(("method", "steps"), [("plain", 2), ("auto", 3.2)])
def test_a_fine_bandwidth_takes_steps_in_proportion(flux, method, steps):
    A, eigenvalues = ring(2**14, flux)
    grid = np.linspace(-2.1, 2.1, 101)
    result = mt.spectral_density(A, points=grid, bandwidth=0.002, samples=6, seed=0, method=method)
    assert result.method == {"plain": "lanczos", "auto": "chebyshev"}[method]
    assert result.converged
    assert held(result, eigenvalues).mean() > 0.9
    # A point of the band has 7 eigenvalues to a bandwidth, so a probe's deviation is 28%.
    inner = abs(grid) < 1.9
    errors = (result.value / (smoothed(eigenvalues, result) + 1e-300) - 1)[inner]
    assert np.sqrt(np.mean(errors**2)) < 1.3 * 0.28 / 6**0.5
    assert 1024 < result.matvecs / 12 < steps * 2 / 0.002


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("ones", [False, True])
def test_steps_of_chebyshev_match_a_plain_recurrence(backend, dtype, ones, monkeypatch):
    monkeypatch.setattr("mubtrace_gpu._backends.native.products.CHUNK_ROWS", 16)
    monkeypatch.setattr("mubtrace_gpu._backends.native.wavefront.CHUNK_ROWS", 16)
    rng = np.random.default_rng(0)
    flux = 0.3 * dtype.startswith("complex")
    parts = [ring(300, flux)[0], hub_graph(90), sp.csr_array((20, 20)), ring(77)[0]]
    A = sp.block_diag(parts, "csr").astype(dtype)
    A = (A != 0).astype(dtype) if ones else A
    operator = as_operator(A, backend, None)
    v, p = rng.normal(size=(2, A.shape[0], 23)).astype(dtype)
    V, P = (operator.backend.to_device(block.copy()) for block in (v, p))
    sums = operator.backend.to_host(operator.chebyshev(V, P, 0.1, -0.3, 6))
    rtol = 500 * operator.eps
    for crossed, squares in sums:
        v, p = 0.1 * (A @ v) - 0.3 * v - p, v
        assert np.allclose(squares, (abs(v) ** 2).sum(axis=0), rtol, 0)
        assert np.allclose(crossed, (p.conj() * v).real.sum(axis=0), 0, rtol * squares.max())
    assert np.allclose(operator.backend.to_host(V), v, 0, rtol * abs(v).max())


@given(st.lists(st.integers(1, 4), min_size=1, max_size=60), st.integers(1, 9), st.integers(1, 5))
def test_a_wavefront_takes_each_step_after_the_neighbours(sizes, steps, threads):
    level = np.repeat(np.arange(len(sizes)), sizes)
    levels = np.split(np.arange(len(level)), np.cumsum(sizes)[:-1])
    done = np.zeros(len(level), int)
    for tasks, starts in phases_for(levels, steps, 100, threads):
        before = done.copy()
        for job in np.split(tasks, starts[1:-1]):
            seen = before.copy()  # a job cannot count on another of its phase
            for step, chunk in job:
                assert seen[chunk] == done[chunk] == step
                assert seen[abs(level - level[chunk]) <= 1].min() >= step
                seen[chunk] = done[chunk] = step + 1
    assert np.all(done == steps)


@given(st.floats(-2.5, -1.6), st.floats(1, 8), st.floats(-1.1, 1.1))
def test_the_bound_on_a_gaussians_series_holds(digits, resolution, centre):
    width, x = 10**digits, np.cos(np.pi * (np.arange(2**13) + 0.5) / 2**13)
    c = scipy.fft.dct(np.exp(-0.5 * ((x - centre) / width) ** 2)) / len(x)
    degree = int(resolution / width)
    assert abs(c[degree + 1 :]).sum() <= truncation(degree, width) + 1e-12


@pytest.mark.large
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shift", [0, 5])
def test_moments_are_within_their_bound_where_rounding_does_not_average_out(dtype, shift):
    # Real signs weigh the eigenvalues of these blocks exactly, and all blocks round alike.
    A = sp.kron(sp.eye_array(2**13), [[shift, 0.7j], [-0.7j, shift]], "csr")
    A = A + sp.diags_array(np.repeat([0, 0.3], 2**13))
    grid = shift + np.linspace(-0.8, 1.1, 381)
    keywords = {"samples": 16, "probe": "rademacher", "seed": 0}
    A = A.astype(np.result_type(dtype, np.complex64))
    eigenvalues = np.linalg.eigvalsh(A[[0, 1, -2, -1]][:, [0, 1, -2, -1]].toarray().astype(complex))
    result = mt.spectral_density(A, points=grid, bandwidth=0.01, **keywords)
    assert result.method == "chebyshev"
    assert held(result, eigenvalues).all()
    assert np.all(result.interval[1] - result.value < 0.005 * result.value.max())


@pytest.mark.large
def test_the_band_covers_weight_that_rounding_moves_off_a_shifted_spectrum():
    A = sp.kron(sp.eye_array(2**13), [[50, 0.7j], [-0.7j, 50]], "csr").astype(np.complex64)
    hop = float(np.float32(0.7))
    keywords = {"samples": 16, "probe": "rademacher", "seed": 0, "rtol": 0.1}
    grid = 50 + np.linspace(-0.9, 0.9, 361)
    result = mt.spectral_density(A, points=grid, bandwidth=0.01, **keywords)
    assert result.method == "chebyshev"
    assert held(result, np.array([50 - hop, 50 + hop])).all()


def test_a_lattice_gives_one_density_on_every_backend(backend):
    A, eigenvalues = ring(2**14)
    keywords = {"points": np.linspace(-2, 2, 9), "bandwidth": 0.05, "samples": 6, "seed": 0}
    found = mt.spectral_density(A, backend=backend, **keywords)
    assert found.method == "chebyshev"
    assert np.allclose(found.value, mt.spectral_density(A, backend=HOSTS[0], **keywords).value)
    assert near(found, smoothed(eigenvalues, found))


def test_outliers_are_resolved_in_few_products():
    rng = np.random.default_rng(0)
    outliers = np.array([-20, 7, 30, 55, 100])
    eigenvalues = np.r_[rng.normal(0, 0.05, 2**14), outliers]
    A, grid = aslinearoperator(sp.diags_array(eigenvalues)), np.r_[outliers, outliers + 1, 0]
    result = mt.spectral_density(A, points=grid, bandwidth=0.1, samples=16, seed=0)
    # Signs weigh each eigenvalue of a diagonal matrix exactly, so only the quadrature errs.
    truth = smoothed(eigenvalues, result)
    assert np.allclose(result.value, truth, 0.01, 0.02 * truth[0])
    assert result.matvecs < 32 * 60  # a polynomial on the whole interval would need 1,000 steps


def test_backends_agree_after_orthogonality_is_lost(backend):
    A = sp.random_array((150, 150), density=0.05, random_state=np.random.default_rng(0))
    found, twin = (
        mt.spectral_density(A + A.T, points=40, bandwidth=0.2, samples=6, seed=0, backend=name)
        for name in (backend, "numpy")
    )
    assert np.allclose(found.value, twin.value, 0, 1e-7 * twin.value.max())
    assert near(found, smoothed(np.linalg.eigvalsh((A + A.T).toarray()), found))


@pytest.mark.large
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1, 1e6), (1e60, 0), (1e-60, 0)])
def test_single_precision_is_taken_only_where_it_does_no_harm(scale, shift):
    A, _ = ring(2**15)
    grid = np.linspace(-2, 2, 9)
    keywords = {"samples": 6, "seed": 0}
    double = mt.spectral_density(A, points=grid, bandwidth=0.2, dtype="float64", **keywords)
    B = scale * A + shift * sp.eye_array(2**15)
    found = mt.spectral_density(B, points=scale * grid + shift, bandwidth=0.2 * scale, **keywords)
    difference = abs(found.value * scale / double.value - 1).max()
    assert 1e-10 < difference < 1e-5 if (scale, shift) == (1, 0) else difference < 1e-7


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.parametrize("bandwidth", [1e-300, 1e-17, 1e-9, 1e9, 1e300])
def test_extreme_bandwidths_end_with_true_intervals(bandwidth):
    eigenvalues = np.arange(60.0)
    grid = [-1e300, 0, 7, 7.5, 1e30]
    A = sp.diags_array(eigenvalues)
    result = mt.spectral_density(A, points=grid, bandwidth=bandwidth, samples=16, seed=0)
    assert np.isfinite(result.interval).all()
    with np.errstate(over="ignore"):
        assert held(result, eigenvalues).all()


def test_a_fixed_count_warns_if_rounding_makes_the_band_wider_than_the_peak():
    A = sp.kron(sp.eye_array(200), [[2.0, 1.0], [1.0, 2.0]], "csr")
    keywords = {"points": [1, 2, 3], "samples": 16, "seed": 0}
    with pytest.warns(mt.ConvergenceWarning, match="bandwidth of 1e-14"):
        result = mt.spectral_density(A, bandwidth=1e-14, **keywords)
    assert not result.converged
    assert held(result, np.repeat([1.0, 3.0], 200)).all()
    assert mt.spectral_density(A, bandwidth=1e-10, **keywords).converged
    off_the_spectrum = keywords | {"points": [2], "rtol": 0}
    assert mt.spectral_density(A, bandwidth=0.01, **off_the_spectrum).converged


def hub_graph(n):
    B = sp.triu(
        sp.random_array((n, n), density=4 / n, random_state=np.random.default_rng(1)), 1
    ).tolil()
    B[0, 1:] = 1
    return sp.csr_array(B + B.T)


def disordered_ring(n):
    return ring(n, 0.3)[0] + sp.diags_array(np.random.default_rng(1).uniform(-1, 1, n))


@pytest.mark.long
@pytest.mark.large
@pytest.mark.parametrize("make", [hub_graph, disordered_ring])
@pytest.mark.parametrize(
    "keywords", [{"samples": 8, "dtype": "float32"}, {"method": "plain", "rtol": 0.1}]
)
def test_intervals_cover(make, keywords):
    A = make(800)
    eigenvalues, grid = np.linalg.eigvalsh(A.toarray()), np.linspace(-2, 2, 21)
    covered = [
        held(mt.spectral_density(A, points=grid, bandwidth=0.05, seed=k, **keywords), eigenvalues)
        for k in range(20)
    ]
    # The points are 4 bandwidths apart, and so nearly independent: this is 3 standard errors.
    assert np.mean(covered) > 0.95 - 3 * (0.05 * 0.95 / 420) ** 0.5


@pytest.mark.long
@pytest.mark.large
def test_intervals_of_a_lattice_cover():
    A, eigenvalues = shifted_grid(182, 0)  # which is large enough for single precision
    keywords = {"points": np.linspace(0, 8, 41), "bandwidth": 0.05, "samples": 6}
    results = [mt.spectral_density(A, seed=k, **keywords) for k in range(20)]
    assert results[0].method == "chebyshev"
    covered = np.mean([held(result, eigenvalues) for result in results])
    assert covered > 0.95 - 3 * (0.05 * 0.95 / 820) ** 0.5
