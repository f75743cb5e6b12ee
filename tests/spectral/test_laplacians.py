"""An unweighted graph's Laplacians, applied from its pattern, against dense algebra."""

import functools
import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse.csgraph

import mubtrace_gpu as mt
from mubtrace_gpu._applications import graphs
from mubtrace_gpu._backends import get_backend, host_backend
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.laplacians import Laplacian, LaplacianEntries
from mubtrace_gpu._backends.native import products
from mubtrace_gpu._backends.rounding import product_error
from mubtrace_gpu._operators.stored import LaplacianOperator


def adjacency(n, degree, isolated=(), hub=None, seed=0):
    half = np.triu(np.random.default_rng(seed).random((n, n)) < degree / n, 1) | np.eye(
        n, k=1, dtype=bool
    )
    A = half | half.T
    if hub is not None:
        A[hub], A[:, hub], A[hub, hub] = True, True, False
    A[list(isolated)], A[:, list(isolated)] = False, False
    return A.astype(float)


GRAPHS = {
    "short rows": adjacency(150, 2),
    "long rows and a hub": adjacency(150, 30, hub=70),
    "isolated nodes and components": adjacency(150, 0.3, isolated=[0, 1, *range(9, 150, 10)]),
    "isolated nodes and a hub": adjacency(150, 30, isolated=[5, 149], hub=0),
}
each_graph = pytest.mark.parametrize("A", GRAPHS.values(), ids=GRAPHS)
each_kind = pytest.mark.parametrize("normalised", [False, True])


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(graphs, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(products, "_MANY_FACTORS", 0)


def pattern(A, index=np.int32):
    A = scipy.sparse.csr_array(A)
    return Csr(A.shape[0], A.indptr.astype(index), A.indices.astype(index))


def dense_laplacian(A, normalised):
    linked = A.any(axis=1)
    A, degrees = A[linked][:, linked], A.sum(axis=1)[linked]
    return (np.diag(degrees) - A) / np.outer(degrees, degrees) ** (normalised / 2)


@each_graph
@each_kind
@pytest.mark.parametrize(("dtype", "index"), [("float64", np.int32), ("float32", np.int64)])
def test_products_and_steps(backend, A, normalised, dtype, index):
    chosen, truth = get_backend(backend), dense_laplacian(A, normalised)
    there, back = chosen.to_device, chosen.to_host
    L = Laplacian.of(pattern(A, index).mapped(there), normalised=normalised)
    product, rng = chosen.laplacian_product(L, np.dtype(dtype)), np.random.default_rng(1)
    for k in 1, 7, 35:
        (V, P), (a, c) = rng.normal(size=(2, L.n, k)).astype(dtype), rng.normal(size=(2, k))
        atol = 100 * np.finfo(dtype).eps * abs(truth).max()
        np.testing.assert_allclose(back(product.multiply(there(V))), truth @ V, atol=atol)
        dots = product.step(there(V), block := there(P.copy()), there(a), there(c))
        np.testing.assert_allclose(back(block), P := a * (truth @ V) + c * P, atol=5 * atol)
        np.testing.assert_allclose(back(dots), (V * P).sum(axis=0), atol=L.n * atol)


@each_graph
@each_kind
def test_passes_over_the_entries(backend, A, normalised):
    chosen, M = get_backend(backend), dense_laplacian(A, normalised)
    there, back, n = chosen.to_device, chosen.to_host, len(M)
    entries = LaplacianEntries(
        Laplacian.of(pattern(A).mapped(there), normalised=normalised), chosen
    )
    factors = np.random.default_rng(0).uniform(0.5, 2, n)
    scaled, squares = entries.scaled(there(factors), np.dtype(float))
    for each, truth in (entries, M), (scaled, M * np.outer(factors, factors)):
        centres, radii = map(back, each.discs())
        np.testing.assert_allclose([centres, centres + radii], [np.diag(truth), abs(truth).sum(1)])
        np.testing.assert_allclose(back(each.row_sums()), truth.sum(axis=1), atol=1e-12)
        if powers := each.higher_diagonals(0.5):
            diagonals = [np.diag(np.linalg.matrix_power(truth / 2, k)) for k in (3, 4)]
            np.testing.assert_allclose([*map(back, powers)], diagonals)
        assert bool(powers) == (A.sum(axis=1).max() < 100)
        rows, columns = truth.nonzero()
        assert each.band().entries == n * ((rows - columns).max() + 1)
        assert "_formed" not in vars(each)
        for weakest in 0, 0.4, 1:
            _, labels = scipy.sparse.csgraph.connected_components(abs(truth) > weakest + 1e-9)
            found = back(each.components(weakest and weakest + 1e-9))
            assert set(found) == set(labels)
            assert np.array_equal(found[:, None] == found, labels[:, None] == labels)
        np.testing.assert_allclose(each.content.on_host().to_scipy().toarray(), truth)
    np.testing.assert_allclose(back(squares), (truth**2).sum(axis=1))
    np.testing.assert_allclose(back(entries.squares(there(factors))), (truth**2).sum(axis=1))


def test_colours_differ_within_two_steps(backend):
    chosen, A = get_backend(backend), GRAPHS["isolated nodes and components"]
    L = Laplacian.of(pattern(A).mapped(chosen.to_device), normalised=False)
    colours, M = chosen.to_host(LaplacianEntries(L, chosen).colours(16)), dense_laplacian(A, False)
    i, j = np.triu(abs(M) @ abs(M), 1).nonzero()
    assert (colours[i] != colours[j]).all()


@each_kind
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_hubs_equal_terms_keep_to_the_bound_on_rounding(backend, normalised, dtype):
    chosen, leaves = get_backend(backend), 50_000
    star = mt.from_edges(np.stack([np.zeros(leaves, int), 1 + np.arange(leaves)], axis=1))._pattern
    L = Laplacian.of(star.mapped(chosen.to_device), normalised=normalised)
    operator, X = LaplacianOperator(L, np.dtype(dtype), chosen), np.full((L.n, 2), 0.1, dtype)
    X[0] = 0
    truth = -float(X[1, 0]) * (leaves**0.5 if normalised else leaves)
    found = chosen.to_host(operator.multiply(chosen.to_device(X)))[0].astype(float)
    assert abs(found / truth - 1).max() <= product_error(operator.terms, operator.eps)


SUMS = {
    "heat": lambda G, **o: mt.heat_trace(G, [0.1, 1], **o),
    "entropy": mt.von_neumann_entropy,
    "trees": mt.log_spanning_trees,
}


@each_graph
@pytest.mark.parametrize("call", SUMS.values(), ids=SUMS)
@pytest.mark.parametrize(
    "options", [{"method": "exact"}, {"samples": 8, "seed": 0}], ids=["exact", "sampled"]
)
def test_a_sum_is_that_of_the_formed_matrix(backend, A, call, options, monkeypatch):
    found = call(A, backend=backend, **options)
    of = Laplacian.of
    monkeypatch.setattr(
        Laplacian, "of", lambda graph, **o: of(graph.on_host(), **o).formed(host_backend())
    )
    expected = call(A, backend="numpy", **options)
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-6)
    assert found.method == expected.method


@pytest.mark.parametrize(
    ("name", "function"), [*itertools.product(["numpy", "native"], SUMS), ("native", "estrada")]
)
def test_no_array_is_as_large_as_the_indices(name, function):
    call = (SUMS | {"estrada": functools.partial(mt.estrada_index, method="plain")})[function]
    if name not in mt.available_backends():
        pytest.skip("needs the compiled extension")
    call(GRAPHS["short rows"], samples=8, seed=0, backend=name)  # for the imports
    ends = np.random.default_rng(0).integers(4000, size=(800_000, 2))
    if function != "estrada":  # which would renumber the others
        ends[0] = 4000  # an isolated node
    graph = mt.from_edges(ends, directed=False)
    tracemalloc.start()
    try:
        call(graph, samples=8, seed=0, backend=name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < graph._pattern.indices.nbytes
