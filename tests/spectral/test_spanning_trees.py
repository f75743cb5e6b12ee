"""Spanning trees and the Kirchhoff index, against enumeration, closed forms and NetworkX."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_spectra import grid_graph as grid
from known_spectra import near
from matrices import covers, hypercube, random_graph
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted

BOTH = mt.log_spanning_trees, mt.kirchhoff_index


def weighted(A, spread):
    W = sp.triu(A, format="csr").astype(float)
    W.data = np.random.default_rng(0).lognormal(0, spread, W.nnz)
    return W + W.T


def truths(A):
    """From the eigenvalues. The second is right only for a connected graph."""
    sizes = np.bincount(connected_components(A != 0)[1])
    eigenvalues = np.linalg.eigvalsh(laplacian(A.toarray().astype(float)))[len(sizes) :]
    trees = np.log(eigenvalues).sum() - np.log(sizes).sum()
    return dict(zip(BOTH, (trees, A.shape[0] * (1 / eigenvalues).sum()), strict=True))


@given(
    weights=st.dictionaries(
        st.sampled_from(list(itertools.combinations(range(7), 2))),
        st.sampled_from([1e-3, 0.5, 1, 3, 40]),
        max_size=10,
    )
)
def test_against_a_list_of_all_forests(weights, backend):
    G = nx.empty_graph(7)
    G.add_weighted_edges_from((u, v, w) for (u, v), w in weights.items())
    size = 7 - nx.number_connected_components(G)
    forests = [
        math.prod(weights[edge] for edge in edges)
        for edges in itertools.combinations(weights, size)
        if not edges or nx.is_forest(nx.Graph(edges))
    ]
    for weight, truth in (True, sum(forests)), (False, len(forests)):
        found = mt.log_spanning_trees(G, weight=weight, backend=backend)
        assert found.value == pytest.approx(math.log(truth), abs=1e-9)
    if size == 6:
        truth = nx.effective_graph_resistance(G, "weight", invert_weight=False)
        assert mt.kirchhoff_index(G, weight=True, backend=backend).value == pytest.approx(truth)


@pytest.mark.parametrize(
    ("G", "trees", "resistance"),
    [
        (nx.complete_graph(30), 30**28, 29),
        (nx.cycle_graph(41), 41, (41**3 - 41) / 12),
        (nx.path_graph(50), 1, (50**3 - 50) / 6),
        (nx.star_graph(60), 1, 60**2),
        (nx.petersen_graph(), 2000, 33),
        (nx.path_graph(2), 1, 1),
        (nx.empty_graph(1), 1, 0),
        (nx.empty_graph(0), 1, 0),
    ],
)
def test_closed_forms(G, trees, resistance, backend):
    for function, truth in zip(BOTH, (math.log(trees), resistance), strict=True):
        e = function(G, backend=backend)
        assert (e.method, e.value) == ("exact", pytest.approx(truth, rel=1e-11))


@pytest.mark.parametrize("function", BOTH)
@pytest.mark.parametrize("options", [{}, {"method": "plain"}, {"dtype": "float32"}])
def test_every_backend_samples_alike(function, options, backend):
    W = weighted(random_graph(120, 0.1), 1).astype(np.float32)
    e, same = (
        function(W, weight=True, samples=16, seed=0, backend=b, **options)
        for b in (backend, "numpy")
    )
    assert e.stderr > 0
    assert near(e, truths(W)[function])
    assert e.value == pytest.approx(same.value, rel=1e-4 if "dtype" in options else 1e-7)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_weights_of_any_size(scale, backend):
    W = weighted(grid(6, 7), 4)
    trees, resistance = truths(W).values()
    found = (f(scale * W, weight=True, backend=backend).value for f in BOTH)
    assert [*found] == pytest.approx([trees + 41 * math.log(scale), resistance / scale], rel=1e-6)


GRAPHS = {
    "grid": grid(9, 8, 7),
    "weighted": weighted(random_graph(200, 0.05), 1.5),
    "barbell": nx.to_scipy_sparse_array(nx.barbell_graph(60, 3)),
    "components": sp.block_diag([grid(12, 12), hypercube(7), np.zeros((2, 2)), grid(2)], "csr"),
}


@pytest.mark.statistical
@pytest.mark.usefixtures("only_sampling")
@pytest.mark.parametrize(
    ("function", "name", "budget"),
    [
        (mt.log_spanning_trees, "components", {"samples": 16}),
        (mt.log_spanning_trees, "weighted", {"rtol": 1e-3}),
        (mt.kirchhoff_index, "grid", {"rtol": 3e-3}),
        (mt.kirchhoff_index, "weighted", {"samples": 16}),
        (mt.kirchhoff_index, "barbell", {"samples": 32}),
    ],
)
def test_coverage_and_bias(function, name, budget):
    A, count = GRAPHS[name], 60
    truth = truths(A)[function]
    runs = [function(A, weight=True, seed=seed, **budget) for seed in range(count)]
    assert all(e.converged and e.method.startswith("lanczos") for e in runs)
    assert np.mean([covers(e, truth) for e in runs]) >= 0.95 - 3 * (0.0475 / count) ** 0.5
    errors = np.array([e.value - truth for e in runs])
    assert abs(errors.mean()) <= errors.std() * (3.5 / count**0.5 + 1 / 3) + 1e-9 * truth
    assert name != "barbell" or all("deflation" in e.method for e in runs)


@pytest.mark.large
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_graphs_too_large_for_dense_algebra():
    d = 17
    eigenvalues, counts = 2 * np.arange(1, d + 1), [math.comb(d, k + 1) for k in range(d)]
    assert near(
        mt.log_spanning_trees(hypercube(d), seed=0), np.log(eigenvalues) @ counts - d * np.log(2)
    )
    assert near(mt.kirchhoff_index(hypercube(d), seed=0), 2**d * (1 / eigenvalues) @ counts)
    n = 200_000
    cycle = sp.eye_array(n, k=1) + sp.eye_array(n, k=n - 1)
    assert covers(mt.log_spanning_trees(cycle), math.log(n))
    assert near(mt.kirchhoff_index(cycle, seed=0), (n**3 - n) / 12)


@pytest.mark.parametrize(
    "G", [GRAPHS["components"], nx.empty_graph(2), sp.block_diag([grid(3), [[0]]])]
)
def test_a_disconnected_graph_has_no_kirchhoff_index(G, backend):
    with pytest.raises(ValueError, match="disconnected"):
        mt.kirchhoff_index(G, backend=backend)


@pytest.mark.parametrize("function", BOTH)
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_weights_that_are_refused(function, backend):
    W = np.kron(np.eye(2), np.ones((4, 4)))
    W[0, 7] = 1e-30
    truth = np.log(16 * 16 * 1e-30) if function is mt.log_spanning_trees else 16 / 1e-30
    assert function(W, weight=True, backend=backend).value == pytest.approx(truth, rel=1e-12)
    with (
        restricted(without=["sparse Cholesky"]),
        pytest.raises(ValueError, match="tied to the rest too weakly"),
    ):
        function(W, weight=True, backend=backend)
    with pytest.raises(ValueError, match="not negative"):
        function(-W, weight=True, backend=backend)


@pytest.mark.parametrize("function", [mt.logdet, mt.trace_inverse])
@pytest.mark.parametrize("form", [sp.csr_array, np.asarray, aslinearoperator])
def test_the_refusal_of_a_laplacian_points_here(function, form, backend):
    for name in "weighted", "components":
        L = laplacian(GRAPHS[name].toarray())
        with pytest.raises(ValueError, match=r"log_spanning_trees.*kirchhoff_index"):
            function(form(L), backend=backend)
    with pytest.raises(ValueError, match="positive definite") as refusal:
        function(form(L - np.eye(len(L))), backend=backend)
    assert "Laplacian" not in str(refusal.value)
