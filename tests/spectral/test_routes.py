"""Factorisations, solves and preconditioners: right sums, and taken when they should be."""

import numpy as np
import pytest
import scipy.sparse as sp
from known_spectra import near, shifted_grid
from matrices import covers, random_graph
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend, host_backend, resources
from mubtrace_gpu._estimators.spectral import configurations
from mubtrace_gpu._linalg.factor.cholesky import BandCholesky
from mubtrace_gpu._linalg.preconditioners import Fsai, Nystrom

EXACTLY = {"rtol": 0, "atol": 1e-3}
each_factorisation = pytest.mark.parametrize(
    "method", [f"{kind} Cholesky" for kind in ("dense", "band", "sparse")]
)


def chain(n, link=-1.0):
    return sp.diags_array([link, 2, np.conj(link)], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def kernel(n, noise, *, smooth=False, complex_=False):
    rng = np.random.default_rng(0)
    x, phases = rng.random((n, 2)), np.exp(2j * np.pi * rng.random(n))
    r = cdist(x, x) / 0.2
    K = (np.exp(-r * r / 2) if smooth else (1 + r) * np.exp(-r)) + noise * np.eye(n)
    return K * np.outer(phases, phases.conj()) if complex_ else K


def field(side, shift):
    A, eigenvalues = shifted_grid(side, shift)
    return A @ A, eigenvalues**2


@pytest.mark.parametrize("arrange", [sp.csr_array, shuffled])
@pytest.mark.parametrize("link", [-1.0, 1j, np.float32(-1)], ids=["real", "complex", "single"])
def test_a_long_chain_is_exact(arrange, link, backend):
    A = arrange(chain(20_000, link).astype(np.result_type(link)))
    estimate = mt.logdet(A, backend=backend)
    where = host_backend(get_backend(backend)).name
    assert (estimate.method, estimate.converged, estimate.backend) == ("exact", True, where)
    assert estimate.value == pytest.approx(np.log(20_001), rel=1e-9)
    assert covers(estimate, np.log(20_001))


def test_a_field_to_one_nat():
    A, eigenvalues = field(120, 1e-3)
    estimate = mt.logdet(shuffled(A), rtol=0, atol=1, seed=0)
    assert (estimate.method, estimate.value) == (
        "exact",
        pytest.approx(np.log(eigenvalues).sum(), abs=1e-5),
    )


def test_a_star_and_a_tree_have_no_fill():
    n, children = 60_000, np.arange(1, 60_000)
    for parents in (0 * children, (children - 1) // 2):
        edges = sp.csr_array((np.ones(n - 1), (children, parents)), shape=(n, n))
        # By the matrix-tree theorem, a tree's Laplacian without one row has determinant 1.
        estimate = mt.logdet(sp.csr_array(laplacian(edges + edges.T))[:-1, :-1], **EXACTLY)
        assert (estimate.converged, estimate.value) == (True, pytest.approx(0, abs=1e-6))
    assert estimate.method == "exact"


@pytest.mark.parametrize("samples", [None, 40])
def test_the_inverse_of_a_field_is_sampled_through_solves(samples, backend):
    A, eigenvalues = field(60, 1e-3)
    B = None if samples else aslinearoperator(sp.eye_array(60**2))
    estimate = mt.trace_inverse(A, B=B, samples=samples, seed=0, backend=backend)
    assert estimate.method.startswith("solves")
    assert estimate.converged
    assert near(estimate, (1 / eigenvalues).sum())
    assert estimate.samples == samples if samples else estimate.samples > 0


def test_the_inverse_of_a_complex_chain():
    n = 5000
    assert near(mt.trace_inverse(chain(n, 1j), seed=0), n * (n + 2) / 6)
    n = 1500
    exact = mt.trace_inverse(chain(n, 1j), rtol=1e-13, seed=0)
    assert (exact.method, exact.value) == ("exact", pytest.approx(n * (n + 2) / 6, rel=1e-9))


@pytest.mark.parametrize(("link", "dtype"), [(-1.0, "f8"), (-1.0, "f4"), (1j, "c16")])
def test_many_digits_of_a_trace_come_from_selected_inversion(link, dtype, backend):
    n = 4000
    A = shuffled(chain(n, link)).astype(dtype)
    estimate = mt.trace_inverse(A, rtol=1e-6, seed=0, backend=backend)
    assert (estimate.method, estimate.converged) == ("exact", True)
    assert estimate.matvecs < n / 4
    assert covers(estimate, n * (n + 2) / 6)


def test_so_do_those_of_the_kirchhoff_index_of_a_weighted_tree_with_a_hub(backend):
    n, rng = 4000, np.random.default_rng(0)
    nodes, weights = np.arange(1, n), 10 ** rng.uniform(-1, 1, n - 1)
    parents = np.where(nodes < n / 2, 0, nodes - rng.integers(1, 4, n - 1))
    below = np.ones(n)
    for node, parent in zip(nodes[::-1], parents[::-1], strict=True):
        below[parent] += below[node]
    upper = sp.csr_array((weights, (parents, nodes)), shape=(n, n))
    estimate = mt.kirchhoff_index(upper + upper.T, weight=True, rtol=1e-5, seed=0, backend=backend)
    assert (estimate.method, estimate.converged) == ("exact", True)
    assert estimate.matvecs < n / 2
    # An edge's resistance counts once for every pair of nodes that it separates.
    assert covers(estimate, (below[1:] * (n - below[1:]) / weights).sum())


@each_factorisation
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
def test_every_factor_gives_every_answer(method, dtype, backend, restrict):
    """The matrix has a hub, and rows of very different sizes."""
    n, rng = 150, np.random.default_rng(0)
    links = sp.triu(random_graph(n, 0.03), 1).toarray()
    links[0, 1:] = 1
    links = (
        links * rng.uniform(0.1, 1, (n, n)) * (1j ** rng.random((n, n)) if dtype == "c16" else 1)
    )
    links, sizes = links + links.conj().T, 2.0 ** rng.integers(-8, 8, n)
    A = ((np.diag(abs(links).sum(axis=1) + 0.01) - links) * np.outer(sizes, sizes)).astype(dtype)
    B = (A != 0) * rng.uniform(0, 1, (n, n)) * np.outer(sizes, sizes)
    scaled = A.astype(complex) / np.outer(sizes, sizes)
    inverse = np.linalg.inv(scaled) / np.outer(sizes, sizes)
    seen = restrict(only=[method, f"unit vectors with {method}"])
    A, options = sp.csr_array(A), {"backend": backend, "rtol": 1e-9}
    for estimate, truth in [
        (mt.logdet(A, **options), np.linalg.slogdet(scaled)[1] + 2 * np.log(sizes).sum()),
        (mt.trace_inverse(A, **options), inverse.trace().real),
        (mt.diagonal_inverse(A, **options), inverse.diagonal().real),
        (mt.trace_inverse(A, B=sp.csr_array(B), **options), (inverse * B.T).sum()),
    ]:
        assert estimate.method == "exact"
        np.testing.assert_allclose(estimate.value, truth, rtol=1e-10)
    assert [name.endswith(method) for name in seen.taken] == [True] * 4


@pytest.mark.parametrize("distance", [1, 900])
def test_a_derivative_takes_selected_inversion_only_within_the_factor(distance, backend, restrict):
    n, seen = 2000, restrict(without=["dense Cholesky"])
    B = sp.eye_array(n, k=distance, format="csr")
    estimate = mt.trace_inverse(chain(n), B=B, rtol=1e-7, seed=0, backend=backend)
    i = np.arange(1, n - distance + 1)
    assert covers(estimate, (i * (n + 1 - distance - i)).sum() / (n + 1))
    assert estimate.converged
    assert (seen.taken[-1] == "sparse Cholesky") == (distance == 1)


@pytest.mark.parametrize("function", [mt.logdet, mt.trace_inverse])
@each_factorisation
@pytest.mark.parametrize("shift", [0, -1e-9])
def test_no_factorisation_takes_a_singular_matrix(function, method, shift, restrict):
    """With unequal weights and signs, its last pivot is rounding, of either sign."""
    seen = restrict(only=[method])
    for seed in range(10):
        rng, edges = (
            np.random.default_rng(seed),
            sp.triu(random_graph(200, 0.05, seed), format="csr"),
        )
        edges.data = rng.uniform(0.1, 10, edges.nnz)
        sizes = sp.diags_array(rng.choice([-1, 1], 200) * 10 ** rng.uniform(-3, 3, 200))
        A = sizes @ (laplacian(edges + edges.T) + shift * sp.eye_array(200)) @ sizes
        with pytest.raises(ValueError, match="positive definite"):
            function(A)
    assert seen.taken == [method] * 10


def test_without_memory_a_chain_is_sampled_honestly(monkeypatch):
    monkeypatch.setattr(resources, "free_bytes", lambda: 10_000)
    estimate = mt.logdet(chain(3000) + sp.eye_array(3000), seed=0)
    assert estimate.method.startswith("lanczos")
    assert near(estimate, np.log(3 + 2 * np.cos(np.pi * np.arange(1, 3001) / 3001)).sum())


@pytest.mark.usefixtures("only_sampling")
@pytest.mark.parametrize(("dtype", "complex_"), [("f8", False), ("f4", False), ("c16", True)])
def test_a_kernel_is_preconditioned(dtype, complex_, backend, restrict):
    restrict(without=["nystrom"] * complex_)  # which is cheaper for so few complex rows
    K = kernel(500, 1e-3, complex_=complex_).astype(dtype)
    estimate = mt.logdet(K, seed=0, backend=backend)
    assert "fsai" in estimate.method
    assert near(estimate, np.linalg.slogdet(K.astype(complex))[1])
    assert estimate.stderr < 0.2
    assert estimate.matvecs < 400


@pytest.mark.usefixtures("only_sampling")
@pytest.mark.parametrize("complex_", [False, True])
def test_a_smooth_kernel_as_an_operator_gets_nystrom(complex_):
    K = kernel(1100, 1e-6, smooth=True, complex_=complex_)
    estimate = mt.logdet(aslinearoperator(K), rtol=1e-3, seed=0)
    assert "nystrom" in estimate.method
    assert near(estimate, np.linalg.slogdet(K)[1])
    assert estimate.matvecs < 10_000


@pytest.mark.usefixtures("only_sampling")
def test_an_ill_conditioned_sparse_matrix_is_preconditioned():
    A, eigenvalues = field(45, 0.02)
    estimate = mt.logdet(A, rtol=1e-3, seed=0)
    assert "fsai" in estimate.method
    assert near(estimate, np.log(eigenvalues).sum())


@pytest.fixture(params=[Fsai(4), Nystrom(20)], ids=lambda kind: kind.name)
def preconditioner(request, restrict, monkeypatch):
    """Each kind in turn is the only method, and is narrow enough to leave something to sample."""
    monkeypatch.setattr(configurations, "KINDS", [request.param])
    seen = restrict(only=[name := f"sampling with {request.param.name}"])
    yield
    assert set(seen.offered) == {name}


def test_preconditioned_sums_are_the_same_on_every_backend(preconditioner, backend):
    got, expected = (
        mt.logdet(kernel(100, 0.1), samples=24, seed=0, backend=b) for b in (backend, "numpy")
    )
    assert got.value == pytest.approx(expected.value, rel=1e-7)


@pytest.mark.parametrize("shift", [0, -1e-3])
def test_a_preconditioner_hides_no_singularity(preconditioner, shift):
    centring = np.eye(100) - 1 / 100
    with pytest.raises(ValueError, match="positive definite"):
        mt.logdet(centring @ kernel(100, 0.1) @ centring + shift * np.eye(100), seed=0)


@pytest.mark.statistical
def test_preconditioned_intervals_cover(preconditioner):
    K, seeds = kernel(150, 0.01), 100
    held = [
        covers(mt.logdet(K, samples=16, seed=seed), np.linalg.slogdet(K)[1])
        for seed in range(seeds)
    ]
    assert np.mean(held) >= 0.95 - 3 * (0.0475 / seeds) ** 0.5


def test_a_method_that_takes_over_from_solves_keeps_their_factor(restrict, monkeypatch):
    made, factorise = [], BandCholesky._factorise
    monkeypatch.setattr(
        BandCholesky, "_factorise", lambda *a, **k: made.append(1) or factorise(*a, **k)
    )
    n, seen = 1500, restrict(without=["dense Cholesky", "sparse Cholesky", "sampling"])
    estimate = mt.trace_inverse(chain(n), B=aslinearoperator(sp.eye_array(n)), rtol=1e-6, seed=0)
    assert seen.taken == ["solves with band Cholesky", "unit vectors with band Cholesky"]
    assert len(made) == 1
    assert covers(estimate, n * (n + 2) / 6)


def test_the_identity_has_a_determinant_of_exactly_one():
    assert mt.logdet(sp.eye_array(1000)).interval == (0, 0)


def test_an_inverse_is_sampled_though_one_eigenvalue_dwarfs_the_rest(restrict):
    """A log-determinant is preconditioned at once here, in ways that an inverse cannot take."""
    n, seen = 300, restrict(only=["sampling"])
    e = mt.trace_inverse(np.eye(n) + 1, seed=0)
    assert seen.taken == ["sampling"]
    assert e.value == pytest.approx(n - 1 + 1 / (n + 1), rel=0.02)
