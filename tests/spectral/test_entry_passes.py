"""Each backend's passes over the entries, orderings and factors, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import grid_laplacian, random_graph, random_matrix
from scipy.sparse.csgraph import connected_components

from mubtrace_gpu._backends import get_backend, host_memory
from mubtrace_gpu._backends.extension import find_extension
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.places import on_host
from mubtrace_gpu._backends.reference import cholesky, orderings
from mubtrace_gpu._operators import as_operator

each_type = pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
each_form = pytest.mark.parametrize("form", [sp.csr_array, np.ascontiguousarray, np.asfortranarray])
UNLIMITED = np.inf, np.inf, np.inf


def home(value):
    """An array, a sparse matrix or a sequence of them, on the host."""
    if isinstance(value, list | tuple):
        return [home(each) for each in value]
    return value.on_host() if isinstance(value, Csr) else on_host(value)


def entries_of(A, backend="numpy"):
    return as_operator(A, backend, None).entries()


def definite(n, dtype, density=0.1):
    kept = random_graph(n, density).toarray() + np.eye(n)
    A = random_matrix(n, hermitian=True, complex_=dtype is np.complex128) * kept + np.eye(n)
    sizes = np.linspace(1, 3, n)
    return (A * np.outer(sizes, sizes)).astype(dtype)


@each_type
@each_form
def test_discs_squares_and_spectrum(dtype, form, backend):
    A, factors = definite(70, dtype), np.linspace(1, 2, 70)
    entries, wide = entries_of(form(A), backend), A.astype(complex)
    centres, radii = home(entries.discs())
    assert np.array_equal(centres, A.diagonal().real)
    assert np.allclose(radii, np.abs(wide - np.diag(centres)).sum(axis=1), rtol=1e-13)
    squares = (abs(wide * np.outer(factors, factors)) ** 2).sum(axis=1)
    assert np.allclose(home(entries.squares(factors)), squares)
    assert np.allclose(entries.spectrum().eigenvalues, np.linalg.eigvalsh(wide), rtol=1e-12)


@each_type
def test_scaling_and_higher_diagonals(dtype, backend):
    A, factors = definite(40, dtype), np.linspace(1, 2, 40)
    entries = entries_of(sp.csr_array(A), backend)
    scaled, _ = entries.scaled(factors, A.dtype)
    assert np.allclose(home(scaled.content).to_scipy().toarray(), A * np.outer(factors, factors))
    powers = [np.linalg.matrix_power(A / 2, k).diagonal() for k in (3, 4)]
    assert np.allclose(home(entries.higher_diagonals(0.5)), powers)


@each_type
@each_form
def test_asymmetry_is_measured_and_removed(dtype, form, backend):
    A, factors = definite(300, dtype, 0.5), np.linspace(1, 2, 300)
    assert entries_of(form(A), backend).asymmetry(factors) is None
    A[7, 290] += 0.25
    A[130, 129] += 0.125
    K, entries = A.astype(complex) - A.conj().T, entries_of(form(A), backend)
    scaled, found = abs(K) * np.outer(factors, factors), entries.asymmetry(factors)
    assert found.place == (7, 290)
    expected = scaled.max(), np.linalg.norm(scaled), np.linalg.norm(K)
    assert (found.worst, found.scaled_norm, found.norm) == pytest.approx(expected, rel=1e-6)
    mean = entries.hermitian_part()
    assert mean.asymmetry(factors) is None
    assert np.allclose(mean.spectrum().eigenvalues, np.linalg.eigvalsh(A - K / 2), rtol=1e-12)


@each_type
@each_form
def test_an_approximate_inverse_meets_its_definition(dtype, form, backend):
    A = definite(60, dtype)
    entries = entries_of(form(A), backend)
    pattern = entries.neighbourhoods(A.diagonal().real.astype(float) ** -0.5, 7)
    G = home(entries.approximate_inverse(pattern)).to_scipy().toarray()
    assert entries_of(form(-A), backend).approximate_inverse(pattern) is None
    pattern = home(pattern)
    assert np.array_equal(G, np.tril(G))
    assert np.diff(pattern.indptr).max() == 8
    assert np.allclose((G @ A @ G.conj().T).diagonal(), 1, rtol=1e-12)
    assert abs(np.tril(G @ A, -1) * pattern.to_scipy().toarray()).max() < 1e-12


@given(
    st.integers(1, 400), st.floats(0, 12), st.sets(st.floats(0, 1), max_size=2), st.integers(1, 9)
)
def test_sparse_neighbourhoods_are_the_same_everywhere(backend, n, degree, places, width):
    A = (random_graph(n, min(degree / n, 1)) + 2 * sp.eye_array(n)).tolil()
    for place in places:
        A[round(place * (n - 1))] = A[:, round(place * (n - 1))] = 1
    found, expected = (
        home(entries_of(A, name).neighbourhoods(np.ones(n), width)) for name in (backend, "numpy")
    )
    assert np.array_equal(found.indptr, expected.indptr)
    assert np.array_equal(found.indices, expected.indices)


@pytest.mark.parametrize("hub", [0, 450, 900])
def test_an_intercept_costs_no_other_row_its_neighbours_wherever_it_is(backend, hub):
    """The others keep those within three steps on the grid, and the hub its nearest entries."""
    grid, others = sp.csr_array(abs(grid_laplacian(30))), np.delete(np.arange(901), hub)
    A, truth = np.ones((901, 901)), np.ones((901, 901), bool)
    A[np.ix_(others, others)] = grid.toarray()
    truth[np.ix_(others, others)] = (grid @ grid @ grid).toarray() != 0
    truth[hub, : max(hub - 40, 0)] = False
    pattern = home(entries_of(sp.csr_array(A), backend).neighbourhoods(np.ones(901), 40))
    assert np.array_equal(pattern.to_scipy().toarray() != 0, np.tril(truth))


def test_nor_do_rows_that_are_long_only_within_a_dense_block(backend):
    """A sixth of the rows are hubs, which reach no more than their own 90."""
    grid = sp.csr_array(abs(grid_laplacian(30)))
    A = sp.block_diag([grid, *[sp.csr_array(np.ones((90, 90)))] * 2], "csr")
    pattern = home(entries_of(sp.csr_array(A), backend).neighbourhoods(np.ones(1080), 40))
    truth = np.tril((grid @ grid @ grid).toarray() != 0)
    assert np.array_equal(pattern.to_scipy().toarray()[:900, :900] != 0, truth)


def test_neighbours_are_the_strongest_and_ties_go_to_the_nearest(backend):
    A = np.random.default_rng(0).integers(4, size=(90, 90)).astype(float)
    factors = np.resize([1.0, 2.0], 90)
    pattern = home(entries_of(A + A.T, backend).neighbourhoods(factors, 5))
    for i, row in enumerate(np.split(pattern.indices, pattern.indptr[1:-1])):
        ranked = sorted(range(i), key=lambda j: ((A + A.T)[i, j] * factors[j], j))
        assert row.tolist() == [*sorted(ranked[-5:]), i]


@each_type
@pytest.mark.parametrize("kind", ["dense", "tiles", "band", "sparse", "no compiler"])
def test_factors(dtype, kind, backend, monkeypatch):
    if kind == "tiles":
        monkeypatch.setattr(cholesky, "_MAX_TILE_ROWS", 23)
    if kind == "no compiler":
        monkeypatch.setattr(orderings, "find_extension", lambda: (None, ""))

    def factorise(A):
        entries = entries_of(sp.csr_array(A), backend)
        if kind == "band":
            return entries.band_factor(entries.band())
        return (
            entries.cholesky()
            if kind in ("dense", "tiles")
            else entries.elimination(entries.fill(*UNLIMITED)).factorise()
        )

    A = definite(80, dtype, 0.04)
    factor = factorise(A)
    wide = A.astype(factor.dtype)
    X = random_matrix(80, hermitian=False, complex_=dtype is np.complex128)[:, :11]
    assert np.log(home(factor.pivots)).sum() == pytest.approx(np.linalg.slogdet(wide)[1], rel=1e-13)
    assert np.allclose(wide @ home(factor.solve(X)), X, atol=1e-12)
    inverse, places = np.linalg.inv(wide), np.random.default_rng(0).integers(0, 80, (2, 50))
    places = A.nonzero() if kind in ("sparse", "no compiler") else places
    assert home(factor.inverse_diagonal()) == pytest.approx(inverse.diagonal().real)
    assert factor.selected_inverse(*places) == pytest.approx(inverse[tuple(places)])
    A[40, 40] = 1e-9
    A[40, 41] = A[41, 40] = 1
    assert factorise(A) is None


def filled(pattern, order):
    """The lengths of the Cholesky factor's columns, by eliminating in the dense pattern."""
    B, lengths = (pattern.toarray() != 0)[order][:, order], []
    for j in range(len(B)):
        below = j + 1 + np.flatnonzero(B[j + 1 :, j])
        B[np.ix_(below, below)] = True
        lengths.append(1 + len(below))
    return np.array(lengths)


needs_compiler = pytest.mark.skipif(not find_extension()[0], reason="the ordering is compiled")


@needs_compiler
@given(st.integers(1, 160), st.floats(0, 0.2), st.integers(0, 3), st.booleans(), st.integers(0, 99))
def test_an_ordering_counts_its_own_fill(n, density, hubs, twins, seed):
    A = (random_graph(n, density**2 * 4, seed) + sp.eye_array(n)).tolil()
    A[:hubs], A[:, :hubs] = 1, 1
    A = sp.csr_array(sp.kron(A, np.ones((2, 2))) if twins else A)
    order, entries, flops, _ = entries_of(A).fill(*UNLIMITED)
    assert sorted(order) == list(range(A.shape[0]))
    lengths = filled(A, order)
    assert (entries, flops) == (lengths.sum(), (lengths**2).sum())


@needs_compiler
def test_orderings_are_good_and_stop_at_their_limits():
    from scipy.sparse.linalg import splu

    A = grid_laplacian(60)
    entries = entries_of(A)
    _, size, flops, _ = entries.fill(*UNLIMITED)
    assert size < 1.2 * splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).L.nnz
    for limits in (size - 1, np.inf, np.inf), (np.inf, flops - 1, np.inf):
        assert entries.fill(*limits).entries == np.inf
    assert entries.fill(np.inf, np.inf, A.nnz) is None
    children = np.arange(1, 5000)
    tree = sp.csr_array((np.ones(4999), (children, (children - 1) // 3)), shape=(5000, 5000))
    assert entries_of(tree + tree.T + sp.eye_array(5000)).fill(*UNLIMITED).entries == 9999


def test_the_spectrum_by_components(backend):
    blocks = [definite(n, np.complex128, 1) for n in (3, 1, 5, 3, 1, 8)]
    order = np.random.default_rng(0).permutation(21)
    A = sp.block_diag(blocks, "csr")[order][:, order]
    entries = entries_of(A, backend)
    assert sorted(np.bincount(home(entries.components()))) == [1, 1, 3, 3, 5, 8]
    assert entries.components(weakest=1e9).max() == 20
    found = np.sort(entries.block_spectrum(entries.components()).eigenvalues)
    assert np.allclose(found, np.linalg.eigvalsh(A.toarray()))


@given(st.integers(1, 300), st.floats(0, 3), st.sampled_from([0, 0.5]), st.integers(0, 99))
def test_components_are_scipys(backend, n, degree, weakest, seed):
    A = sp.triu(random_graph(n, min(degree / n, 1), seed), format="csr").astype(float)
    A.data = np.random.default_rng(seed).random(A.nnz) + 0.01
    A = A + A.T + sp.eye_array(n)
    count, expected = connected_components(A > weakest)
    found = home(entries_of(A, backend).components(weakest))
    assert found.max() + 1 == count == len(set(zip(found, expected, strict=True)))


def test_colours_differ_within_distance_two(backend):
    A = grid_laplacian(32)
    colours = home(entries_of(A, backend).colours(16))
    i, j = sp.triu(abs(A) @ abs(A), 1).nonzero()
    assert (colours[i] != colours[j]).all()


@pytest.mark.parametrize("count", [8, 13, 32])
def test_colours_round_hubs_are_even_and_the_same_on_every_cpu(count, backend):
    A = random_graph(300, 0.02).tolil()
    A[:3, 3:], A[3:, :3] = 1, 1
    colours = home(entries_of(A, backend).colours(count))
    assert backend == "cupy" or np.array_equal(colours, entries_of(A).colours(count))
    assert np.bincount(colours).max() < 2 * 300 / count


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("columns", [1, 4, 7, 31, 33])
def test_thin_dense_products(dtype, columns, backend):
    rng, device = np.random.default_rng(0), get_backend(backend)
    A, X = (rng.integers(-3, 4, (2051, k)).astype(dtype) for k in (2051, columns))
    product = device.dense_product(A).multiply(device.to_device(X))
    assert np.array_equal(device.to_host(product), A @ X)


def test_free_memory_is_within_a_containers_limit(tmp_path, monkeypatch):
    files = {"most": "5000\n", "used": "3000\n", "memory.stat": "active 1\ncache 700\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert host_memory.free_bytes() > 2**20
    monkeypatch.setattr(host_memory, "_GROUPS", [(str(tmp_path), "none", "most", "used", "cache")])
    monkeypatch.setattr(host_memory, "_limited_groups", host_memory._limited_groups.__wrapped__)
    assert host_memory.free_bytes() == 2700
    assert host_memory.memory_limit() == 5000
