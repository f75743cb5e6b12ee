"""trace_function, logdet and trace_inverse against closed forms and dense algebra."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import near, shifted_grid, sparse_with_spectrum, with_spectrum
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._estimators.spectral.sampler import LanczosSampler, Problem
from mubtrace_gpu._linalg.quadrature.resolvents import Inverse
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._probes import make_probes


def root_sum(A, **keywords):
    return mt.trace_function(A, np.sqrt, **keywords)


SUMS = [(mt.logdet, np.log), (mt.trace_inverse, np.reciprocal), (root_sum, np.sqrt)]
each_sum = pytest.mark.parametrize(("function", "f"), SUMS, ids=["log", "inverse", "root"])
each_method = pytest.mark.parametrize("method", ["auto", "plain"])
each_form = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])


@each_sum
@each_form
@pytest.mark.parametrize("complex_", [False, True])
def test_sampled_sums_hold_the_truth(function, f, form, complex_, backend):
    eigenvalues = np.linspace(1, 4, 48)
    A = with_spectrum(eigenvalues, complex_=complex_)
    given = form(A.copy())
    estimate = function(given, samples=16, seed=1, backend=backend)
    assert near(estimate, f(eigenvalues).sum())
    assert estimate.samples == 16
    assert 0 < estimate.stderr < 0.05 * estimate.value
    assert np.array_equal(given @ np.eye(48), A)


@each_sum
@each_method
def test_backends_agree(function, f, method, backend):
    A, _ = shifted_grid(9, 1)
    got, reference = (
        function(A, method=method, samples=12, seed=2, backend=name) for name in (backend, "numpy")
    )
    assert got.value == pytest.approx(reference.value, rel=1e-10)
    assert got.matvecs == reference.matvecs


@each_sum
def test_batches_do_not_change_the_result(function, f, monkeypatch):
    A, _ = shifted_grid(20, 0.3)
    whole = function(A, samples=100, seed=3, backend="numpy")
    monkeypatch.setattr(type(get_backend("numpy")), "batch_columns", lambda *_: 6)
    pieces = function(A, samples=100, seed=3, backend="numpy")
    assert (pieces.value, pieces.stderr) == pytest.approx((whole.value, whole.stderr), rel=1e-8)


@each_sum
@pytest.mark.parametrize("probe", ["mub-complete", "rademacher", "gaussian"])
def test_every_family_of_probes(function, f, probe):
    A, eigenvalues = shifted_grid(20, 0.3)
    assert near(function(A, probe=probe, samples=40, seed=4), f(eigenvalues).sum())


@pytest.mark.parametrize("samples", [6, 7, 9, 17, 33, 70])
def test_samples_is_the_count(samples):
    peaked = with_spectrum(np.r_[1e-3, np.linspace(1, 2, 199)])
    estimate = mt.trace_inverse(peaked, samples=samples, seed=0)
    assert estimate.samples == samples
    assert ("deflation" in estimate.method) == (samples >= 16)


@each_method
@pytest.mark.parametrize("samples", [None, 16])
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_a_multiple_of_the_identity(method, samples, form, backend):
    A = form(2 * sp.eye_array(300))
    estimate = mt.logdet(A, method=method, samples=samples, seed=0, backend=backend)
    assert estimate.value == pytest.approx(300 * np.log(2), rel=1e-13)
    assert estimate.converged


@pytest.mark.large
def test_the_identity_is_within_its_rounding(backend):
    identity = aslinearoperator(sp.eye_array(20_000))
    estimate = mt.logdet(identity, atol=1e-6, seed=0, backend=backend)
    assert estimate.interval[0] <= 0 <= estimate.interval[1]
    assert estimate.samples == 16


@each_sum
def test_few_distinct_eigenvalues_end_the_recurrence(function, f):
    eigenvalues = np.resize([1.0, 3.0, 10.0], 600)
    estimate = function(sparse_with_spectrum(eigenvalues), method="plain", samples=64, seed=0)
    assert near(estimate, f(eigenvalues).sum())
    assert estimate.matvecs <= 128 * 10


@each_sum
@each_form
@pytest.mark.parametrize("samples", [None, 4, 100])
@pytest.mark.parametrize("n", [1, 2, 7])
def test_small_matrices_are_exact(function, f, form, samples, n):
    eigenvalues = np.arange(2.0, n + 2)
    estimate = function(form(with_spectrum(eigenvalues, complex_=True)), samples=samples)
    assert estimate.value == pytest.approx(f(eigenvalues).sum(), rel=1e-12)
    assert (estimate.method, estimate.stderr) == ("exact", 0)


@each_sum
@each_method
@each_form
@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize("samples", [None, 16])
def test_extreme_scales(function, f, method, form, scale, samples):
    A, eigenvalues = shifted_grid(10, 1)
    estimate = function(form(A.toarray() * scale), method=method, samples=samples, seed=5)
    assert near(estimate, f(eigenvalues * scale).sum())
    assert estimate.stderr <= 0.02 * abs(estimate.value)


@pytest.mark.parametrize("samples", [None, 16])
def test_rows_of_very_different_sizes(samples):
    A, eigenvalues = shifted_grid(12, 1)
    sizes = np.logspace(-60, 70, 144)
    graded = sp.diags_array(sizes) @ A @ sp.diags_array(sizes)
    logdet = mt.logdet(graded, samples=samples, seed=0)
    assert near(logdet, np.log(eigenvalues).sum() + 2 * np.log(sizes).sum())
    assert logdet.stderr < 1
    inverse = (np.linalg.inv(A.toarray()).diagonal() / sizes**2).sum()
    assert near(mt.trace_inverse(graded, samples=samples, seed=0), inverse)


@pytest.mark.parametrize("tiny", [1e-17, 1e-30, 1e-200])
def test_eigenvalues_lost_in_rounding_are_refused_without_scaling(tiny):
    A = sp.diags_array(np.resize([0.7, tiny, 0.7], 99))
    assert mt.logdet(A, samples=16).value == pytest.approx(np.log(A.diagonal()).sum(), rel=1e-13)
    with pytest.raises(ValueError, match="within rounding"):
        mt.logdet(A, samples=16, method="plain")


@pytest.mark.parametrize("complex_", [False, True])
def test_deflation_takes_all_of_a_low_rank(complex_, backend):
    A = with_spectrum(np.r_[3, 2, np.zeros(38)], complex_=complex_)
    form = aslinearoperator(A)
    estimate = mt.trace_function(form, np.expm1, samples=16, seed=0, backend=backend)
    assert estimate.value == pytest.approx(np.expm1([3, 2]).sum(), rel=1e-10)
    assert (estimate.samples, estimate.converged) == (16, True)


@pytest.mark.large
@pytest.mark.parametrize(("rtol", "dtype"), [(1e-2, None), (1e-4, None), (1e-3, "float32")])
@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_large_grid(rtol, dtype, shift):
    A, eigenvalues = shifted_grid(190, shift)
    rtol = rtol if shift else max(rtol, 1e-3)
    estimate = mt.logdet(A, rtol=rtol, dtype=dtype, seed=6)
    assert near(estimate, np.log(eigenvalues).sum())
    assert estimate.converged
    assert estimate.interval[1] - estimate.value <= rtol * estimate.value


@pytest.mark.large
def test_a_tiny_logdet_is_not_lost_to_single_precision():
    n = 2**15
    A = sp.diags_array([1e-4, 1, 1e-4], offsets=[-1, 0, 1], shape=(n, n))
    truth = np.log1p(2e-4 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))).sum()
    estimate = mt.logdet(A, seed=0)
    assert estimate.value == pytest.approx(truth, rel=1e-2)
    assert estimate.converged


@pytest.mark.large
@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(3j * x),
        lambda x: np.abs(x - 3),
        lambda x: np.exp(-200 * x),
        lambda x: np.exp(-(((x - 2.37) / 0.03) ** 2)),
        lambda x: x > 5,
    ],
    ids=["complex", "kink", "edge", "spike", "step"],
)
def test_awkward_functions(f):
    A, eigenvalues = shifted_grid(40, 0)
    estimate = mt.trace_function(A, f, samples=6, method="plain", rtol=0.1, seed=7)
    assert near(estimate, f(eigenvalues).sum())


@pytest.mark.parametrize("f", [None, np.reciprocal])
def test_a_lone_tiny_eigenvalue_is_not_missed(f):
    eigenvalues = np.r_[1e-9, np.linspace(0.01, 1, 1999)]
    A = aslinearoperator(sparse_with_spectrum(eigenvalues))
    function = functools.partial(mt.trace_function, f=f) if f else mt.trace_inverse
    estimate = function(A, samples=32, seed=0)
    assert estimate.value == pytest.approx((1 / eigenvalues).sum(), rel=1e-3)
    assert near(estimate, (1 / eigenvalues).sum())


def test_the_root_of_a_singular_matrix():
    eigenvalues = np.r_[np.zeros(50), np.linspace(1, 2, 150)]
    for samples in (None, 16):
        estimate = root_sum(with_spectrum(eigenvalues), samples=samples, seed=0)
        assert near(estimate, np.sqrt(eigenvalues).sum())


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("samples", [None, 8])
@pytest.mark.parametrize("backend", ["cupy"], indirect=True)
def test_inputs_on_a_device(form, samples, backend):
    from cupyx.scipy.sparse import csr_matrix
    from cupyx.scipy.sparse.linalg import LinearOperator

    A, eigenvalues = shifted_grid(6, 1)
    dense = get_backend(backend).to_device(A.toarray())
    given = {
        "dense": dense,
        "sparse": csr_matrix(sp.csr_matrix(A)),
        "operator": LinearOperator(A.shape, dense.dot, matmat=dense.dot, dtype=float),
    }[form]
    for function, f in SUMS:
        assert near(function(given, samples=samples, seed=0), f(eigenvalues).sum())


def test_a_pickled_sampler_with_every_part_matches_dense_algebra(backend):
    A, rng = shifted_grid(6, 4)[0], np.random.default_rng(0)
    Q, colours = np.linalg.qr(rng.standard_normal((36, 2)))[0], rng.integers(3, size=36, dtype="u1")
    weights, probes, integrand = rng.uniform(0.5, 1, 36), make_probes("mub", 36, 0), Inverse(4.0)
    problem = Problem(integrand, 8.0, weights=weights)
    sampler = LanczosSampler(probes, problem, 8, steps=12, basis=Q, colours=colours)
    operator = as_operator(A, backend, None)
    sampler(operator, 0, 1)  # fills its cache on the device
    samples = pickle.loads(pickle.dumps(sampler))(operator, 0, 3).head

    P = weights[:, None] * (np.eye(36) - Q @ Q.T)
    B = P.T @ np.linalg.inv(A.toarray()) @ P * (colours[:, None] == colours)
    X = as_operator(A, "numpy", None).probes(probes.stream, 0, 3)
    assert samples == pytest.approx(probes.fold((X * (B @ X)).sum(axis=0), 3), rel=1e-10)


@given(st.integers(1, 60), st.floats(0, 6), st.booleans(), st.integers(0, 99))
def test_any_definite_matrix(n, decades, complex_, seed):
    """A random diagonal matrix has no sampling error, so what remains is its bias bound."""
    eigenvalues = 10 ** np.random.default_rng(seed).uniform(-decades, 0, n)
    A = aslinearoperator(np.diag(eigenvalues + (0j if complex_ else 0)))
    for function, f in SUMS[:2]:
        low, high = function(A, method="plain", samples=16, seed=seed).interval
        assert low <= f(eigenvalues).sum() <= high


@pytest.mark.parametrize("dtype", [bool, np.float32, np.complex64, complex])
def test_a_sparse_matrix_of_zeros_and_ones_in_any_type(dtype, backend):
    keywords = {"samples": 20, "seed": 0, "backend": backend}
    identity, ones = sp.eye_array(50, dtype=dtype), sp.csr_array(np.ones((50, 50), dtype))
    assert mt.logdet(identity, **keywords).value == pytest.approx(0, abs=1e-4)
    assert mt.trace_inverse(identity, **keywords).value == pytest.approx(50, rel=1e-5)
    assert mt.trace_function(ones, np.square, **keywords).value == pytest.approx(2500, rel=1e-4)
    nothing = sp.csr_array((50, 50), dtype=dtype)
    assert mt.trace_function(nothing, np.exp, **keywords).value == pytest.approx(50, rel=1e-5)
