"""`trace_function` of several functions, times a second matrix, and as a ratio."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_spectra import dense, with_spectrum
from matrices import covers, random_matrix
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit

import mubtrace_gpu as mt
from mubtrace_gpu._sampling.intervals import Interval
from mubtrace_gpu._sampling.ratios import Ratio, RatioTally
from mubtrace_gpu._sampling.tally import Tally

X, Y, Z = map(sp.csr_array, ([[0, 1.0], [1, 0]], [[0, -1j], [1j, 0]], [[1.0, 0], [0, -1]]))


def at(spins, site, *paulis):
    before, after = sp.eye_array(2**site), sp.eye_array(2 ** (spins - site - len(paulis)))
    return functools.reduce(sp.kron, [before, *paulis, after]).tocsr()


def heisenberg(spins):
    return sum(at(spins, i, P, P) for i in range(spins - 1) for P in (X, Y, Z)).real / 4


def ising(spins, field):
    bonds = sum(at(spins, i, Z, Z) for i in range(spins - 1))
    return -(bonds + field * sum(at(spins, i, X) for i in range(spins))) / 4


def boltzmann(*betas):
    return [lambda x, beta=beta: np.exp(-beta * x) for beta in betas]


def truth(A, functions, B=None, normalize=False):
    A, B = dense(A), np.eye(A.shape[0]) if B is None else dense(B)
    x, V = np.linalg.eigh(A)
    values = np.array([f(x) for f in functions])
    return values @ (V.conj() * (B @ V)).sum(axis=0) / (values.sum(axis=1) if normalize else 1)


def assert_within(estimate, value, widest):
    """The truth is within twice the 95% interval, which is narrow enough to show a fault."""
    half_width = np.real(estimate.interval[1] - estimate.value)
    assert estimate.converged
    assert np.all(abs(estimate.value - value) <= 2 * half_width)
    assert np.all(half_width <= widest * abs(value))


def pair(complex_a, complex_b, hermitian, n=48):
    """B has much of A and of I in it, so that the traces are large beside their noise."""
    A = with_spectrum(np.linspace(-1, 2, n), complex_=complex_a)
    noise = random_matrix(n, hermitian=hermitian, complex_=complex_b, seed=1) / n
    phase = 1 + 2j * (complex_b and not hermitian)
    return A, noise + phase * (3 * np.eye(n) + (A if complex_b else A.real))


KINDS = [(False, False, False), (False, True, True), (False, True, False), (True, False, False)]
KINDS += [(True, True, True), (True, True, False)]
MIXED = [np.exp, np.abs, lambda x: np.exp(1j * x)]


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_exact_products(backend, kind, normalize):
    A, B = pair(*kind)
    e = mt.trace_function(A, MIXED, B=B, normalize=normalize, method="exact", backend=backend)
    assert e.method == "exact"
    assert_allclose(e.value, truth(A, MIXED, B, normalize), rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_sampled_products(kind):
    (A, B), normalize = pair(*kind), kind[0] == kind[1]
    e = mt.trace_function(A, MIXED[::2], B=B, normalize=normalize, samples=32, seed=0)
    assert_within(e, truth(A, MIXED[::2], B, normalize), 0.15)


@pytest.mark.parametrize("second", ["none", "itself", "other"])
def test_all_backends_agree(backend, second):
    H = heisenberg(7)
    B, functions = {"none": None, "itself": H, "other": at(7, 2, Z, Z)}[second], boltzmann(1, 8)
    keywords = {"B": B, "normalize": B is not None, "samples": 24, "seed": 0}
    e, reference = (
        mt.trace_function(H, functions, backend=b, **keywords) for b in (backend, "numpy")
    )
    assert e.method == "lanczos+controls+deflation"
    assert_within(e, truth(H, functions, B, B is not None), 0.3)
    assert_allclose(e.value, reference.value, rtol=1e-6)


def test_one_run_serves_all_functions():
    H, functions, keywords = heisenberg(8), boltzmann(0.5, 1, 4), {"samples": 8, "seed": 0}
    together = mt.trace_function(H, functions, **keywords)
    alone = [mt.trace_function(H, f, **keywords) for f in functions]
    assert together.matvecs == max(e.matvecs for e in alone)
    assert_allclose(together.value, [e.value for e in alone], rtol=1e-3)


def test_a_mean_energy_takes_no_more_recurrences_than_a_trace():
    H, keywords = heisenberg(8), {"normalize": True, "samples": 16, "seed": 0, "method": "plain"}
    own, copy = (mt.trace_function(H, boltzmann(2), B=B, **keywords) for B in (H, H.copy()))
    assert_allclose(own.value, copy.value, rtol=1e-3)
    assert own.matvecs < copy.matvecs / 2


def test_the_ratio_is_far_surer_than_its_parts():
    H, keywords = heisenberg(8), {"samples": 64, "seed": 0, "method": "plain"}
    (f,) = boltzmann(30)
    ratio = mt.trace_function(H, f, B=H, normalize=True, **keywords)
    part = mt.trace_function(H, f, **keywords)
    assert_within(ratio, truth(H, [f], H, True)[0], 1e-3)
    assert part.stderr > 0.05 * part.value


@pytest.mark.parametrize("keywords", [{}, {"samples": 32}])
def test_shapes(keywords):
    A, B = pair(False, False, True)
    for more in ({}, {"B": B}, {"B": A}, {"B": B, "normalize": True}, {"normalize": True}):
        one, listed = (
            mt.trace_function(A, f, seed=0, **more, **keywords) for f in (np.exp, iter([np.exp]))
        )
        assert {type(x) for x in (one.value, one.stderr, *one.interval)} == {float}
        assert {x.shape for x in (listed.value, listed.stderr, *listed.interval)} == {(1,)}
        assert_allclose([one.value, *listed.value], truth(A, [np.exp], **more)[0], rtol=0.1)


@pytest.mark.parametrize("operators", [(False, False), (False, True), (True, True)])
def test_a_diagonal_matrix(operators):
    A, B = sp.diags_array(np.linspace(0, 3, 40)), random_matrix(40, hermitian=False, complex_=False)
    first, second = (
        aslinearoperator(M) if o else M for M, o in zip((A, B), operators, strict=True)
    )
    e = mt.trace_function(first, np.exp, B=second, method="exact")
    assert e.value == pytest.approx(np.exp(A.diagonal()) @ B.diagonal(), rel=1e-11)


def test_equal_samples_of_a_diagonal_matrix_are_not_trusted_with_a_second_one():
    A, B = sp.diags_array(np.linspace(1, 2, 40)), sp.csr_array((40, 40))
    with pytest.warns(mt.ConvergenceWarning, match="may be chance"):
        mt.trace_function(A, np.sqrt, B=B, samples=8, seed=0)


@settings(max_examples=8)
@given(st.integers(-120, 120), st.integers(-120, 120), st.integers(-120, 120))
def test_units_do_not_matter(a, b, c):
    (A, B), keywords = pair(False, False, False, 16), {"samples": 16, "seed": 0, "method": "plain"}
    e = mt.trace_function(
        A * 2.0**a, lambda x: 4.0**c * np.exp(x / 2.0**a), B=B * 2.0**b, normalize=True, **keywords
    )
    plain = mt.trace_function(A, np.exp, B=B, normalize=True, **keywords)
    assert_allclose(np.array(e.interval) / 2.0**b, plain.interval, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rounding_shows_in_an_exact_product_of_an_ill_conditioned_matrix(dtype):
    """The eigenvectors are Hadamard's, so that the entries and the truth are exact."""
    x = 2.0 ** -np.linspace(0, 44 if dtype == "float64" else 16, 16).round()
    V, B = hadamard(16) / 4, np.random.default_rng(0).integers(-9, 9, size=(16, 16))
    A = ((V * x) @ V.T).astype(dtype)
    e = mt.trace_function(A, [np.log, np.sqrt], B=B, method="exact", rtol=0.5)
    exact = np.array([np.log(x), np.sqrt(x)]) @ np.diag(V.T @ B @ V)
    assert np.all(abs(e.value - exact) <= e.interval[1] - e.value + 1e-12 * abs(exact))
    assert_allclose(e.value, exact, rtol=1e-3)


def test_fiellers_interval_is_the_set_of_ratios_that_the_samples_allow():
    rng = np.random.default_rng(0)
    denominators = rng.chisquare(2, 20)
    samples = np.column_stack([denominators**1.5 + rng.normal(size=20), denominators])
    tally, ratio = RatioTally(**vars(Tally.of(samples)), samples=samples), Ratio(samples.mean(0))

    def at_two_errors(tally):
        stderr = tally.deviation / 20**0.5
        return Interval(tally.sum(0) / 20, stderr, 2 * stderr, 0 * stderr)

    found = ratio.interval(tally, at_two_errors(tally), at_two_errors(ratio.residuals(tally)))
    candidates = np.linspace(0, 5, 50_001)
    residuals = samples[:, :1] - candidates * samples[:, 1:]
    allowed = candidates[abs(residuals.mean(0)) <= 2 * residuals.std(0, ddof=1) / 20**0.5]
    assert found.noise[0] == pytest.approx(abs(allowed - found.value).max(), abs=2e-4)


def test_a_denominator_that_may_be_zero_leaves_only_its_own_ratio_without_an_interval():
    A, B = with_spectrum(np.linspace(-1, 1, 48)), np.diag(np.arange(48.0))
    with pytest.warns(mt.ConvergenceWarning, match="cannot tell its tr f.A. from zero"):
        e = mt.trace_function(
            A, [np.exp, np.sin], B=B, normalize=True, samples=16, seed=0, method="plain"
        )
    assert not e.converged
    assert np.isfinite(e.interval).tolist() == [[True, False]] * 2


@pytest.mark.parametrize("keywords", [{}, {"samples": 16}])
@pytest.mark.parametrize("shift", [735, 900])
def test_a_denominator_that_underflows_is_refused(keywords, shift):
    A, B = pair(False, False, True)
    with pytest.raises(ValueError, match=r"tr f\[1\]\(A\), which is zero.*underflows"):
        mt.trace_function(
            A + shift * np.eye(48), boltzmann(0.1, 1), B=B, normalize=True, **keywords
        )


@pytest.mark.parametrize(
    ("f", "keywords", "error", "words"),
    [
        ([], {}, ValueError, "f is empty"),
        ([np.exp, 2], {}, TypeError, r"f\[1\] must be callable"),
        ({"a": np.exp}, {}, TypeError, "sequence of functions, got dict"),
        ([np.exp, np.log], {}, ValueError, r"f\[1\] returned NaN"),
        ([np.exp, np.log], {"samples": 8}, ValueError, r"f\[1\] returned NaN"),
        ([np.sum], {"samples": 8}, ValueError, r"f\[0\] must act on each entry"),
        (np.exp, {"normalize": 1}, TypeError, "normalize must be True or False"),
        (np.exp, {"B": np.eye(3)}, ValueError, "B must have A's 2 rows"),
        (np.exp, {"B": [[1, np.nan], [0, 1]]}, ValueError, "B: .*NaN"),
    ],
)
def test_bad_input(f, keywords, error, words):
    with pytest.raises(error, match=words):
        mt.trace_function([[1.0, 2], [2, 1]], f, **keywords)


def test_a_constant_ratio_has_an_interval_with_the_samples_that_the_warning_asks_for():
    keywords = {"B": sp.eye_array(256), "normalize": True, "seed": 0}
    call = functools.partial(mt.trace_function, heisenberg(8), boltzmann(10), **keywords)
    with pytest.warns(mt.ConvergenceWarning, match="draw at least") as heard:
        assert "deflation" in call(samples=16).method  # whose probes give no samples
    advised = int(str(heard[0].message).split()[-1])
    assert advised > 16
    assert_allclose(call(samples=advised).interval, 1, rtol=1e-6)


def test_a_second_matrix_of_zeros_takes_few_steps():
    H = heisenberg(8)
    result = mt.trace_function(H, boltzmann(1, 10), B=0 * H, samples=16, seed=0)
    assert not np.any([result.value, *result.interval])
    assert result.matvecs < 1000


@pytest.mark.large
def test_entries_beyond_single_precision_are_not_tried_in_it():
    A = sp.diags_array([1e60, 1e60], offsets=[-1, 1], shape=(2**15, 2**15), format="csr")
    result = mt.trace_function(A, lambda x: x / 1e60, B=A / 1e60, samples=8, seed=0)
    assert abs(result.value - A.nnz) < 5 * result.stderr < 0.02 * A.nnz


def test_a_ratio_whose_denominator_is_zero_warns_early_of_a_long_run(clock):
    H = at(8, 0, X) + at(8, 3, Z) + at(8, 5, X, X) / 3  # its spectrum is symmetric about zero

    def product(V):
        clock.now += 0.01 * V.size / len(V)
        return H @ V

    A = LinearOperator(H.shape, product, matmat=product, dtype=float)
    with pytest.raises(UserWarning, match="no finite interval so far"):
        mt.trace_function(A, np.sin, B=A, normalize=True, method="plain", seed=0)
    assert clock.now < 30


def test_functions_that_share_their_loops_variable_are_pointed_out():
    with pytest.warns(UserWarning, match=r"f\[0\] and f\[1\] are the same function"):
        mt.trace_function(np.eye(2), [lambda x: np.exp(-b * x) for b in (1, 2)])  # noqa: B023

    def bound(b):
        return lambda x: np.exp(-b * x)

    e = mt.trace_function(np.eye(2), [bound(1), bound(2), np.exp, np.exp])
    assert_allclose(e.value, 2 * np.exp([-1, -2, 1, 1]))


@pytest.mark.large
@pytest.mark.parametrize(("rtol", "functions"), [(1e-2, boltzmann(1, 6)), (1e-4, boltzmann(0.2))])
def test_a_large_chain_against_free_fermions(rtol, functions):
    """It starts in single precision, whose rounding is too much for the tighter tolerance."""
    H = sum(at(15, i, P, P) for i in range(14) for P in (X, Y)).real / 4
    e = mt.trace_function(H, functions, B=H, normalize=True, rtol=rtol, seed=0)
    modes = np.cos(np.pi * np.arange(1, 16) / 16)
    assert_within(e, np.array([expit(np.log(f(modes))) @ modes for f in functions]), 1.01 * rtol)


CHAINS = {
    "energy": (HEISENBERG := heisenberg(7), HEISENBERG),
    "correlation": (HEISENBERG, at(7, 2, Z, Z)),
    "two ground states": (ising(7, 0.2), at(7, 3, X)),
    "a ground state near a probe": (ising(7, 4), at(7, 2, Z, Z)),
}


@pytest.mark.statistical
@pytest.mark.parametrize("keywords", [{"samples": 24}, {"method": "plain", "rtol": 0, "atol": 0.2}])
@pytest.mark.parametrize("name", CHAINS)
def test_coverage_from_high_to_low_temperature(name, keywords):
    (H, B), functions, seeds = CHAINS[name], boltzmann(0.5, 4, 30), 40
    exact = truth(H, functions, B, True)
    runs = [
        mt.trace_function(H, functions, B=B, normalize=True, seed=seed, **keywords)
        for seed in range(seeds)
    ]
    assert all(run.converged for run in runs)
    # 95% less three binomial standard deviations, at each temperature.
    held = np.mean([covers(run, exact) for run in runs], axis=0)
    assert held.min() >= 0.95 - 3 * (0.0475 / seeds) ** 0.5
