"""Steps, ranks, single precision and rounded symmetry: each gets its right value."""

import ctypes

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from datasets import data_file
from known_spectra import near, shifted_grid, sparse_with_spectrum, with_spectrum
from matrices import covers, random_graph
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial.distance import cdist

import mubtrace_gpu as mt

quietly = pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")


def holds(estimate, truth):
    """Converged, and within the interval or the rounding of a reference in double precision."""
    return estimate.converged and (
        covers(estimate, truth) or abs(estimate.value / truth - 1) < 1e-11
    )


def gaussian_kernel(n, width, noise, seed=0):
    x = np.random.default_rng(seed).random((n, 2))
    return np.exp(-cdist(x, x, "sqeuclidean") / width) + noise * np.eye(n)


@pytest.mark.large
@pytest.mark.parametrize(
    "f", [lambda x: x < 2e7, lambda x: np.exp(-1e-4 * x)], ids=["count", "decay"]
)
def test_f_is_flat_wherever_a_shallow_rule_looks(f):
    A = scipy.io.mmread(data_file("bcsstk13.mtx")).tocsr()
    assert holds(mt.trace_function(A, f, seed=0), f(np.linalg.eigvalsh(A.toarray())).sum())


HARD = {
    "a few small negatives": (
        np.r_[np.geomspace(1e-8, 100, 1140), -np.geomspace(1e-6, 1e-2, 60)],
        lambda x: x < 0,
    ),
    "a cluster across a step": (
        np.r_[np.linspace(-1e-4, 2.1e-4, 1150), np.linspace(-9, 9, 50)],
        lambda x: x > 0,
    ),
    "a narrow band beside an outlier": (
        np.r_[np.linspace(1, 2, 1199), 1e6],
        lambda x: abs(x - 1.4) < 0.005,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_a_stored_matrix_gets_its_count(name):
    eigenvalues, f = HARD[name]
    assert holds(
        mt.trace_function(sparse_with_spectrum(eigenvalues), f, seed=0), f(eigenvalues).sum()
    )


@quietly
@pytest.mark.parametrize("name", HARD)
def test_a_sampled_count_holds_the_truth_or_says_that_it_is_wide(name, monkeypatch):
    monkeypatch.setattr("mubtrace_gpu._linalg.quadrature.arbitrary.Arbitrary.most_steps", 128)
    eigenvalues, f = HARD[name]
    estimate = mt.trace_function(sparse_with_spectrum(eigenvalues), f, samples=8, seed=0)
    assert covers(estimate, f(eigenvalues).sum())


def test_many_small_components_are_exact_at_any_size():
    eigenvalues = np.linspace(-1, 2, 60_000)
    turn = sp.kron(sp.eye_array(30_000), [[0.6, 0.8], [-0.8, 0.6]], "csr")
    A = turn @ sp.diags_array(np.random.default_rng(0).permutation(eigenvalues)) @ turn.T
    estimate = mt.trace_function(A, lambda x: x < 1e-6, rtol=1e-4, seed=0)
    assert (estimate.method, estimate.value) == ("exact", 20_000)


def test_a_clear_rank_is_exact_and_an_unclear_one_is_not():
    L = sp.block_diag([laplacian(random_graph(20, 0.5, seed)) for seed in range(9)]).toarray()
    assert mt.trace_function(L, lambda x: x > 0).interval == (171, 171)
    two_scales = scipy.linalg.block_diag(np.eye(5) + 1, 1e-20 * (np.eye(30) + 1))
    F = np.random.default_rng(0).standard_normal((300, 5))
    jittered = np.ones((300, 300)) + 2.0**-44 * np.eye(300), F @ F.T + 1e-12 * np.eye(300)
    for A in two_scales, with_spectrum(np.geomspace(1e-20, 1, 100)), *jittered:
        with pytest.warns(mt.ConvergenceWarning, match="rounding"):
            estimate = mt.trace_function(A, lambda x: x > 0)
        assert (estimate.method, estimate.converged) == ("eigenvalues", False)
        assert covers(estimate, len(A))
    assert mt.trace_function(F @ F.T, lambda x: x > 0).interval == (5, 5)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("route", [{}, {"method": "plain", "rtol": 0.05}], ids=["auto", "plain"])
def test_single_precision_entries_are_exact_numbers(form, route):
    K = gaussian_kernel(200, 2.0, 2e-5).astype("f4")
    eigenvalues, keywords = np.linalg.eigvalsh(K.astype(float)), {"seed": 0, **route}
    for estimate, terms in [
        (
            mt.trace_function(form(K), lambda x: x / (x + 2e-5), **keywords),
            eigenvalues / (eigenvalues + 2e-5),
        ),
        (mt.logdet(form(K), **keywords), np.log(eigenvalues)),
    ]:
        assert estimate.converged
        assert near(estimate, terms.sum())


@pytest.mark.parametrize(
    ("function", "f"), [(mt.logdet, np.log), (mt.trace_inverse, np.reciprocal)]
)
def test_single_precision_widens_where_only_the_scaled_matrix_is_well_conditioned(function, f):
    diagonal = np.r_[1e-3, np.linspace(1, 2, 300), 2e4].astype("f4")
    estimate = function(sp.diags_array(diagonal), method="plain", samples=16, seed=0)
    assert near(estimate, f(diagonal.astype(float)).sum())


def test_naming_single_precision_does_not_round_an_exact_answer():
    A = with_spectrum(np.geomspace(1e-9, 1, 60))
    assert holds(mt.logdet(A, dtype="float32"), np.linalg.slogdet(A)[1])


@pytest.mark.parametrize("samples", [None, 16])
def test_the_root_of_a_semidefinite_matrix_in_single_precision(samples):
    eigenvalues = np.r_[np.zeros(50), np.linspace(1, 2, 150)]
    A = with_spectrum(eigenvalues).astype("f4")
    estimate = mt.trace_function(A, np.sqrt, samples=samples, seed=0)
    assert abs(estimate.value - np.sqrt(eigenvalues).sum()) < 0.02 + 4 * estimate.stderr


def test_only_a_function_that_ends_at_zero_has_eigenvalues_moved_there():
    X = np.random.default_rng(0).standard_normal((300, 50)).astype("f4")
    K = X @ X.T
    truth = np.log(np.linalg.eigvalsh(K.astype(float)) + 1e-4).sum()
    assert holds(mt.trace_function(K, lambda x: np.log(x + 1e-4)), truth)
    indefinite = with_spectrum(np.repeat([-0.04, 1], 100)).astype("f2")
    with pytest.raises(ValueError, match="NaN"):
        mt.trace_function(indefinite, np.sqrt)


@pytest.mark.parametrize("precision", ["f4", "f2"])
def test_equal_entries_that_all_round_one_way(precision):
    for shift in np.geomspace(0.05, 2, 12):
        A, eigenvalues = shifted_grid(12, shift)
        coarse = LinearOperator(A.shape, lambda x, A=A: (A @ x).astype(precision), dtype=float)
        assert holds(mt.logdet(coarse), np.log(eigenvalues).sum())


def test_a_function_that_raises_outside_its_domain():
    from scipy.interpolate import interp1d

    eigenvalues = np.linspace(1, 2, 400)
    f = interp1d([1 - 1e-9, 1.5, 2 + 1e-9], [1, 3, 2])
    estimate = mt.trace_function(sparse_with_spectrum(eigenvalues), f, samples=8, seed=0)
    assert near(estimate, f(eigenvalues).sum())


@pytest.mark.parametrize("raises", [True, False])
def test_code_that_takes_only_single_precision_still_gets_an_answer(raises):
    A = with_spectrum(np.linspace(1, 2, 50)).astype("f4")

    def product(x):
        if raises and x.dtype != np.float32:
            raise ctypes.ArgumentError("array must have data type float32")
        return A @ np.tanh(np.nan_to_num(x.view("f4")[:50])) if x.dtype != "f4" else A @ x

    estimate = mt.logdet(LinearOperator(A.shape, product, dtype="f4"))
    assert holds(estimate, np.linalg.slogdet(A.astype(float))[1])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("samples", [None, 16])
def test_a_posterior_covariance_is_symmetric_enough(form, samples):
    K = gaussian_kernel(400, 0.08, 1e-6, seed=2)
    C = K[:150, :150] - K[:150, 150:] @ scipy.linalg.solve(
        K[150:, 150:], K[150:, :150], assume_a="gen"
    )
    assert abs(C - C.T).max() > 1e-9 * C.diagonal().min()
    estimate = mt.logdet(form(C), samples=samples, seed=0)
    assert estimate.converged
    assert near(estimate, np.linalg.slogdet(C)[1])


def test_and_so_is_one_computed_in_single_precision():
    K = gaussian_kernel(400, 0.08, 1e-3, seed=2).astype("f4")
    C = K[:150, :150] - K[:150, 150:] @ np.linalg.solve(K[150:, 150:], K[150:, :150])
    assert holds(mt.logdet(C), np.linalg.slogdet(C.astype(float))[1])


def test_an_asymmetry_that_is_let_pass_is_in_the_interval():
    rng, S = np.random.default_rng(0), with_spectrum(np.geomspace(1e-4, 1, 100))
    K = 1e-8 * rng.standard_normal((100, 100))
    assert holds(mt.logdet(S + K - K.T), np.linalg.slogdet(S + K - K.T)[1])
    with pytest.raises(ValueError, match="Hermitian"):
        mt.logdet(S + 1000 * (K - K.T))


@pytest.mark.parametrize("precision", ["f4", "f2"])
@pytest.mark.parametrize(
    "route", [{}, {"samples": 32}, {"method": "plain"}], ids=["auto", "samples", "plain"]
)
def test_an_operator_that_is_coarser_than_it_declares(precision, route):
    A = with_spectrum(np.linspace(1, 5, 200)).astype(precision).astype(float)
    A = np.tril(A) + np.tril(A, -1).T

    def rounded(B):
        return LinearOperator(
            A.shape, lambda x: (B @ x.astype(precision)).astype(precision), dtype=float
        )

    eigenvalues = np.linalg.eigvalsh(A)
    for estimate, terms in [
        (mt.logdet(rounded(A), seed=0, **route), np.log(eigenvalues)),
        (mt.trace_function(rounded(A), np.sqrt, seed=0, **route), np.sqrt(eigenvalues)),
    ]:
        assert estimate.converged
        assert near(estimate, terms.sum())
    with pytest.raises(ValueError, match="Hermitian"):
        mt.logdet(rounded(A + 0.02 * np.triu(np.ones_like(A))), **route)


@pytest.mark.statistical
@pytest.mark.usefixtures("only_sampling")
def test_a_bound_that_few_probes_feel_enters_by_its_upper_limit():
    parts = (1 - np.eye(2), 500), (1 - np.eye(3), 250), (np.eye(3, k=1) + np.eye(3, k=-1), 1)
    A = sp.block_diag([sp.kron(sp.eye_array(k), sp.csr_array(B)) for B, k in parts], "csr")
    truth, seeds = sum(k * np.exp(np.linalg.eigvalsh(B)).sum() for B, k in parts), 100
    held = [holds(mt.estrada_index(A, seed=seed), truth) for seed in range(seeds)]
    assert np.mean(held) >= 0.95 - 3 * (0.0475 / seeds) ** 0.5
