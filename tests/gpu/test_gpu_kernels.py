"""Every kernel, through the backend's own launches, against NumPy.

On the stand-in, threads run in both orders, and one order is searched for races and overflows.
Sizes fill no block, and some rows are empty. `.ci/emulated` runs the same tests on the PTX, which
shows that the kernels stay in bounds.
"""

import importlib

import numpy as np
import pytest
import scipy.sparse
from gpu.awkward import DTYPES, INDEX_TYPES, csr, integers, ragged, to_dense
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.interface import Csr, Stream
from mubtrace_gpu._backends.rounding import SUM_ERROR
from mubtrace_gpu._cli import known_answers
from mubtrace_gpu._fields import field_of_order

numpy = get_backend("numpy")
KEY = 2**64 - 59
F32 = np.dtype(np.float32)
STREAMS = [
    *(Stream(kind, 301, KEY) for kind in ("rademacher", "gaussian", "unit", "sweep")),
    *(Stream("binary", n, KEY, field_of_order(N)) for n, N in [(1, 2), (301, 512), (77, 2**32)]),
    *(
        Stream("complete", min(N, 100), KEY, field_of_order(N))
        for N in (2, 3, 8, 125, 101, 3**20, 65521**2, 2**32 - 5, 2**32)
    ),
    Stream("complete", 5, KEY, field_of_order(7)),
]


def cuda(module):
    return importlib.import_module(f"mubtrace_gpu._backends.cuda.{module}")


@pytest.fixture(params=[None, 2], ids=["whole grid", "two blocks"])
def grid(request, gpu, monkeypatch):
    """With a grid smaller than the work, every grid-stride loop goes round."""
    if request.param:
        launch = cuda("launch")
        monkeypatch.setattr(launch, "MAX_BLOCKS", request.param)
        monkeypatch.setattr(launch, "MAX_GRID_Y", request.param)


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
def test_probes(gpu, grid, dtype):
    for stream in STREAMS:
        start = 9 if stream.kind == "sweep" else 2**40
        for count in (1, 5, 70):
            found = gpu.to_host(gpu.probes(stream, start, count, dtype))
            expected = numpy.probes(stream, start, count, dtype)
            assert found.dtype == dtype
            assert_allclose(found, expected, rtol=0, atol=50 * np.finfo(dtype).eps, err_msg=stream)


@pytest.mark.parametrize("order", [2, 7, 9, 16, 27])
def test_all_bases_are_mutually_unbiased(gpu, order):
    field = field_of_order(order)
    bases, indices = np.divmod(np.arange(order * (order + 1), dtype=np.uint64), np.uint64(order))
    V = gpu.to_host(gpu.basis_vectors(field, bases, indices))
    assert_allclose(V, numpy.basis_vectors(field, bases, indices), atol=1e-14)
    same = bases[:, None] == bases
    assert_allclose(
        abs(V.conj().T @ V) ** 2, np.where(same, np.eye(len(same)), 1 / order), atol=1e-14
    )
    assert gpu.basis_vectors(field, bases[:0], indices[:0]).shape == (order, 0)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    "shape", [(1, 1), (9001, 1), (2051, 3), (700, 33), (5, 97), (0, 2), (3, 0)]
)
def test_column_sums_and_recurrence(gpu, grid, dtype, shape):
    n, k = shape
    V, P = integers(shape, dtype, 1), integers(shape, dtype, 2)
    a, b, c = integers((3, k), float, 3)
    A = scipy.sparse.eye_array(max(n, 1), k=0 if n < 2 else 1, dtype=dtype).tocsr()[:n, :n]
    on = gpu.to_device
    dots = gpu.to_host(gpu.column_dots(on(V), on(P)))
    assert dots.dtype == np.result_type(dtype, np.float64)
    assert_array_equal(dots, (V.conj() * P).sum(axis=0))

    product, block = gpu.sparse_product(csr(A), dtype), on(P)
    P = a * (A @ V) + c * P
    sums = product.step(on(V), block, on(a), on(c))
    assert_array_equal(gpu.to_host(sums), (V.conj() * P).real.sum(axis=0))
    P = P + b * V
    sums = gpu.update(on(V), block, on(b))
    assert_array_equal(gpu.to_host(sums), (P.conj() * P).real.sum(axis=0))
    assert_array_equal(gpu.to_host(block), P)


def test_single_precision_is_summed_in_double(gpu):
    X = gpu.to_device(np.full((3000, 2), 1 + 2**-23, np.float32))
    assert_allclose(gpu.to_host(gpu.column_dots(X, X)), 3000 * (1 + 2**-23) ** 2, rtol=1e-13)


def test_blocks_may_be_strided_or_of_two_dtypes(gpu):
    X, Y = integers((40, 6), np.float32), integers((3, 40), np.complex128)
    dots = gpu.column_dots(gpu.to_device(X)[:, ::2], gpu.to_device(Y).T)
    assert_array_equal(gpu.to_host(dots), (X[:, ::2] * Y.T).sum(axis=0))
    block = gpu.to_device(X)
    gpu.update(block[:, ::2], block[:, 1::2], gpu.to_device(np.arange(6.0))[::2])
    assert_array_equal(gpu.to_host(block)[:, 1::2], X[:, 1::2] + [0, 2, 4] * X[:, ::2])


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_sparse_product(gpu, dtype, index):
    stored = ragged(67)
    for A, pattern in [
        (stored * integers((67, 67), dtype), False),
        (stored, True),
        (0 * stored, True),
    ]:
        product = gpu.sparse_product(csr(A, index, pattern), dtype)
        for k in (1, 7, 7, 40):
            X = integers((67, k), dtype, k)
            Y = product.multiply(gpu.to_device(X))
            assert (Y.dtype, Y.flags.c_contiguous) == (dtype, True)
            assert_array_equal(gpu.to_host(Y), A @ X)


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("longest", [0, 1, 127, 128, 300, 2**15 - 1, 2**15])
@pytest.mark.long
def test_cubic_forms_at_the_edge_of_each_integer_width(gpu, index, longest):
    """Row 3 lists the places where the first column is +1, so its y is as large as can be."""
    n = 2 * longest + longest // 8 + 150
    order = 1 << (n - 1).bit_length()
    for stream in Stream("binary", n, 5, field_of_order(order)), Stream("rademacher", n, 5):
        count = 3 if longest > 300 else 37
        X = numpy.probes(stream, 11, count, np.dtype(np.int64))
        rows = np.repeat([3, *range(20, 60), n - 2], [longest, *[min(longest, 1)] * 41])
        plus = np.flatnonzero(X[:, 0] > 0)[:longest]
        entries = (np.ones(len(rows), int), (rows, np.append(plus, [3] * (len(rows) - longest))))
        A = scipy.sparse.csr_array(entries, shape=(n, n))
        Y = A @ X
        assert Y[3, 0] == longest
        forms = gpu.sparse_product(csr(A, index, True), F32).cubic_forms(stream, 11, count)
        assert_array_equal(gpu.to_host(forms), (Y * (A @ Y)).sum(axis=0))


def test_cubic_forms_across_blocks_and_only_for_signs_and_ones(gpu, grid):
    A, stream = ragged(211, 0.3).astype(F32), Stream("rademacher", 211, 5)
    Y = A @ numpy.probes(stream, 0, 64, np.dtype(float))
    product = gpu.sparse_product(csr(A, pattern=True), F32)
    assert_array_equal(gpu.to_host(product.cubic_forms(stream, 0, 64)), (Y * (A @ Y)).sum(axis=0))
    assert product.cubic_forms(Stream("gaussian", 211, 5), 0, 4) is None
    assert gpu.sparse_product(csr(2 * A), F32).cubic_forms(stream, 0, 4) is None


def check_wedges(gpu, edges, index):
    graph = csr(edges, index, True)
    assert_array_equal(
        gpu.to_host(gpu.graphs.node_triangles(graph)), (edges @ edges * edges).sum(1) / 2
    )
    roots = edges * (1 + np.add.outer(*[np.arange(len(edges))] * 2) % 3)
    sums = gpu.graphs.triangle_weights(csr(8 * roots**3, index, False), 8.0)
    np.testing.assert_allclose(gpu.to_host(sums), (roots @ roots * roots).sum(1) / 2, rtol=1e-13)
    wedges, twin = gpu.graphs.wedges(graph), get_backend("numpy").graphs.wedges(graph)
    assert wedges.total == twin.total
    if twin.total:
        draws = 2**64 - 1, 2**32 - 300, 2**32 + 400
        assert wedges.count_closed(*draws) == twin.count_closed(*draws)


def check_graph(gpu, arcs, index, all_hubs):
    edges = ((arcs | arcs.T) & ~np.eye(len(arcs), dtype=bool)).astype(float)
    graph = gpu.graphs.simple_graph(csr(arcs, index, True))
    assert_array_equal(to_dense(gpu, graph), edges)
    assert gpu.graphs.simple_graph(graph).indices is graph.indices
    if graph.nnz:
        check_wedges(gpu, edges, index)

    degrees = edges.sum(axis=0)
    order = np.argsort(-degrees, kind="stable")[: np.count_nonzero(degrees)]
    U = np.tril(edges[np.ix_(order, order)])
    oriented = gpu.graphs.orient(csr(edges, index, True))
    assert_array_equal(to_dense(gpu, oriented), U)

    backwards = csr(U[:, ::-1], index, True)
    unsorted = Csr(len(U), backwards.indptr, len(U) - 1 - backwards.indices)
    triangles = np.trace(edges @ edges @ edges) / 6
    for upward in oriented, csr(U, index, True), unsorted:
        assert gpu.graphs.count_paths(upward) == (U @ U).sum()
        assert gpu.graphs.count_triangles(upward) == triangles
    for hubs in all_hubs:
        R = U[hubs:, hubs:]
        for upward in oriented, unsorted:
            assert_array_equal(to_dense(gpu, gpu.graphs.drop_hubs(upward, hubs)), R)
            assert gpu.graphs.hub_triangles(upward, hubs) == triangles - (R @ R * R).sum()


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.long
def test_graph_operations(gpu, grid, index):
    arcs = ragged(601, 0.01)
    arcs[:, [0, 200]] = False  # isolated nodes
    check_graph(gpu, arcs, index, [0, 1, 64, 130, 580, 599])


def test_hub_masks_in_several_passes(gpu, monkeypatch):
    monkeypatch.setattr(cuda("triangles"), "_MASK_WORDS", 1)
    check_graph(gpu, ragged(150, 0.1), np.int32, [65, 150])


def check_credits(gpu, monkeypatch, edges, index, hubs):
    """Left alone, a small graph would have 32-bit indices, and all its nodes as hubs or none."""
    monkeypatch.setattr(cuda("layouts"), "index_type", lambda size: np.dtype(index))
    monkeypatch.setattr(cuda("graphs"), "hub_count", lambda U, *_, **__: min(hubs, U.n))
    counts = gpu.to_host(gpu.graphs.node_triangles(csr(edges, index, True)))
    assert_array_equal(counts, (edges @ edges * edges).sum(1) / 2)
    half = np.triu(integers(edges.shape, float))  # with zeros and negative ones
    roots, graph = half + half.T, csr(edges, index, True)
    graph = graph.with_values(8 * roots[edges != 0] ** 3)
    roots *= edges
    sums = gpu.to_host(gpu.graphs.triangle_weights(graph, 8.0))
    assert_allclose(
        sums, (roots @ roots * roots).sum(1) / 2, rtol=0, atol=1e-13 * 64 * counts.max()
    )


@pytest.mark.parametrize(("index", "hubs"), [(np.int32, 0), (np.int64, 3), (np.int32, 999)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_cube_s_diagonal_with_any_number_of_hubs(gpu, monkeypatch, index, hubs, dtype):
    monkeypatch.setattr(cuda("graphs"), "hub_count", lambda U, *_, **__: min(hubs, U.n))
    A = integers((150, 150), dtype) * (with_cliques(150) + np.eye(150)).astype(dtype)
    cube = gpu.graphs.cube_diagonal(csr(A, index), hermitian=False, signed=True)
    assert_array_equal(gpu.to_host(cube.values), (A @ A * A.T).sum(1))
    B = abs(A).astype(float)
    assert_allclose(gpu.to_host(cube.sizes), (B @ B * B.T).sum(1), rtol=1e-13)


def with_cliques(n):
    """A hub, an isolated node and cliques."""
    arcs = ragged(n, 0.01)
    arcs[5:35, 5:35] = arcs[-12:, -12:] = arcs[7] = arcs[9] = True
    arcs[1], arcs[:, 1] = False, False
    return ((arcs | arcs.T) & ~np.eye(n, dtype=bool)).astype(float)


@pytest.mark.parametrize(
    ("index", "hubs", "words"),
    [
        (np.int32, 0, 32),
        (np.int64, 0, 32),
        (np.int32, 3, 32),
        (np.int64, 300, 2),
        (np.int32, 999, 32),
    ],
)
def test_each_node_s_triangles_with_any_number_of_hubs(gpu, monkeypatch, index, hubs, words):
    monkeypatch.setattr(cuda("triangles"), "_MASK_WORDS", words)
    check_credits(gpu, monkeypatch, with_cliques(401), index, hubs)


def test_masks_shrink_to_the_memory_that_is_free(machine, monkeypatch):
    """Half of it holds 3 of a node's 7 words, or 2 with the places of their weights."""
    monkeypatch.setattr(cuda("triangles"), "free_bytes", lambda: 2 * 24 * 400)
    check_credits(get_backend("cupy"), monkeypatch, with_cliques(401), np.int32, 400)
    names = [launch[0] for launch in machine.launches]
    assert (names.count("credit_shared_hubs"), names.count("weigh_shared_hubs")) == (3, 4)


def test_a_hub_is_shared_by_more_edges_than_a_thread_can_count(gpu, monkeypatch):
    """One block takes all 4,950 edges of a clique, so each warp meets hub 0 over 500 times."""
    monkeypatch.setattr(cuda("launch"), "MAX_BLOCKS", 1)
    check_credits(gpu, monkeypatch, 1 - np.eye(100), np.int32, 100)


@settings(max_examples=15, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.integers(2, 90), st.floats(0, 0.5), st.integers(0, 90))
def test_each_node_s_triangles_in_any_small_graph(any_gpu, monkeypatch, n, density, hubs):
    upper = np.triu(np.random.default_rng(n).random((n, n)) < density, 1)
    upper[0, 1] = True
    check_credits(any_gpu, monkeypatch, (upper | upper.T).astype(float), np.int32, hubs)


@pytest.mark.parametrize("arcs", [np.zeros((0, 0)), np.zeros((3, 3)), np.eye(4), np.ones((9, 9))])
def test_degenerate_graphs(gpu, arcs):
    check_graph(gpu, arcs != 0, np.int32, [0, 2, 512])


@settings(max_examples=20, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sets(st.tuples(st.integers(0, 11), st.integers(0, 11))), st.integers(0, 12))
def test_any_small_graph(gpu, pairs, hubs):
    arcs = np.zeros((12, 12), bool)
    for pair in pairs:
        arcs[pair] = True
    check_graph(gpu, arcs, np.int32, [hubs])


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
def test_products_from_seeds_where_rows_cross_pieces(gpu, grid, dtype, index):
    """Rows end just before, at and just after the ends of a warp's loads and pieces."""
    lengths = [0, 31, 1, 0, 0, 33, 191, 256, 1, 255, 700, 0, 68, 1, *[3, 0] * 400, 700, 700, 0]
    n, rng = len(lengths), np.random.default_rng(0)
    stored = rng.permuted(np.arange(n) < np.array(lengths)[:, None], axis=1)
    stream = Stream("binary", n, KEY, field_of_order(1024))
    X = numpy.probes(stream, 2**40, 19, dtype)
    for A in stored * (integers((n, n), dtype) + 5), stored:
        product = gpu.sparse_product(csr(A, index, A is stored), dtype)
        assert_array_equal(gpu.to_host(product.probe_images(stream, 2**40, 19)), A @ X)
        forms = gpu.to_host(product.probe_forms(stream, 2**40, 19))
        assert_array_equal(forms, (X * (A @ X)).sum(axis=0))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_the_fused_recurrence_is_the_plain_one(gpu, grid, dtype):
    half = ragged(301, 0.02) * integers((301, 301), dtype)
    A, X = csr(half + half.conj().T), integers((301, 35), dtype)
    X[:, 3] = 0
    rows = []
    for backend in gpu, numpy:
        recurrence = backend.recurrence(backend.to_device(X.copy()), 8.0, 16.0, 1e-6)
        product = backend.sparse_product(A, dtype)
        for _ in range(3):
            recurrence.step(product)
        rows.append(recurrence.take_rows())
    assert_allclose(*rows, rtol=0, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_passes_over_an_unsymmetric_matrix(gpu, grid, dtype, index):
    n, back = 131, gpu.to_host
    A = ragged(n, 0.04) * integers((n, n), dtype) + np.diag(np.arange(n) % 3).astype(dtype)
    wide, factors = A.astype(complex), 1.0 + np.arange(n) % 4
    sparse = gpu.entries(csr(A, index).mapped(gpu.to_device))
    for entries in sparse, gpu.entries(gpu.to_device(A)):
        centres, radii = map(back, entries.discs())
        assert_array_equal(centres, A.diagonal().real)
        assert_allclose(radii, abs(wide - np.diag(A.diagonal())).sum(axis=1))
        for power in (1, 2, 3, 4) if entries is sparse else (1, 2):
            truth = np.linalg.matrix_power(wide, power).diagonal()
            assert_array_equal(back(entries.power_diagonal(power)), truth)
        gaps = abs(wide - wide.conj().T) * np.outer(factors, factors)
        found = entries.asymmetry(gpu.to_device(factors))
        assert_allclose([found.worst, gaps[found.place]], gaps.max())
        assert_allclose([found.scaled_norm, found.norm], [norm(gaps), norm(wide - wide.conj().T)])
    assert_array_equal(back(sparse.row_sums()), wide.sum(axis=1))
    assert_array_equal(sparse.adjoint().on_host().to_scipy().toarray(), wide.conj().T)
    for matrix, truth in [
        (sparse.hermitian_part(), (wide + wide.conj().T) / 2),
        (sparse.scaled(factors, dtype)[0], wide * np.outer(factors, factors)),
    ]:
        assert_array_equal(matrix.content.on_host().to_scipy().toarray(), truth)


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_passes_over_rows_that_are_cut_into_blocks(gpu, monkeypatch, dtype, index):
    """Full rows come first, last and between empty ones, and their blocks are added in stages."""
    monkeypatch.setattr(cuda("matrix"), "_MIN_BLOCK_TERMS", 1)
    monkeypatch.setattr(cuda("long_rows"), "_MAX_BLOCKS", 3)
    n, back = 97, gpu.to_host
    stored = ragged(n, 0.02)
    stored[[0, -1]] = stored[:, n // 2] = True
    stored[[1, *range(10, 40), n // 2 - 1, n // 2 + 1, -2]] = False
    A = stored * integers((n, n), dtype)
    wide, factors = A.astype(complex), 1.0 + np.arange(n) % 4
    entries = gpu.entries(csr(A, index).mapped(gpu.to_device))
    assert entries._blocks.is_cut
    centres, radii = map(back, entries.discs())
    assert_array_equal(centres, A.diagonal().real)
    assert_allclose(radii, abs(wide - np.diag(A.diagonal())).sum(axis=1))
    assert_array_equal(back(entries.row_sums()), wide.sum(axis=1))
    scaled, squares = entries.scaled(gpu.to_device(factors), np.dtype(dtype))
    truth = wide * np.outer(factors, factors)
    assert_array_equal(scaled.content.on_host().to_scipy().toarray(), truth)
    assert_allclose(back(squares), (abs(truth) ** 2).sum(axis=1))
    for power, factor in (1, 1), (2, 1), (3, 0.5), (4, 0.5):
        truth = np.linalg.matrix_power(factor * wide, power).diagonal()
        assert_array_equal(back(entries.power_diagonal(power, factor)), truth)


def test_a_hub_s_sums_keep_to_the_model_of_rounding(any_gpu):
    """Equal terms all round one way. A sum that overflows is infinite, as in a short row."""
    n, back = 70_000, any_gpu.to_host
    indptr, indices = np.int32([0] + [n] * n), np.arange(n, dtype=np.int32)
    for value in 0.1, 1e306:
        star = Csr(n, indptr, indices, np.full(n, value)).mapped(any_gpu.to_device)
        assert back(any_gpu.entries(star).row_sums())[0] == pytest.approx(n * value, rel=SUM_ERROR)


@pytest.mark.parametrize("index", INDEX_TYPES)
def test_components_where_many_links_lead_from_one_root(gpu, grid, index):
    links = np.random.default_rng(0).random((401, 401)) < 0.002
    A = csr(links | links.T, index, True)
    count, truth = connected_components(A.to_scipy())
    assert 20 < count < 200
    assert_array_equal(gpu.to_host(gpu.entries(A.mapped(gpu.to_device)).components()), truth)


@pytest.mark.parametrize("check", ["_passes", "_graph_passes"])
def test_the_selftests_passes(gpu, grid, check):
    getattr(known_answers, check)(gpu)


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("normalised", [False, True])
def test_laplacians(gpu, grid, index, normalised):
    arcs = np.triu(ragged(601, 0.01), 1)
    arcs[[0, 200]], arcs[:, [0, 200]] = False, False
    graph = csr(arcs | arcs.T, index, True)
    found, expected = (
        backend.graphs.laplacian(backend.graphs.drop_isolated(graph), normalised).on_host()
        for backend in (gpu, numpy)
    )
    assert found.n < 601
    assert_array_equal(found.indices, expected.indices)
    assert_allclose(found.to_scipy().toarray(), expected.to_scipy().toarray(), rtol=1e-15)
