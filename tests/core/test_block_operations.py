"""Each backend, and each SIMD level of the native one, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import grid_laplacian, random_graph, rmat

from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.blocks import BlockPool
from mubtrace_gpu._backends.extension import find_extension, thread_count
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.native import NativeBackend
from mubtrace_gpu._probes import NAMES, make_probes

EXTENSION = find_extension()[0]
LEVELS = (
    {k.level: NativeBackend(EXTENSION, k) for k in EXTENSION.supported_levels()}
    if EXTENSION
    else {}
)
REFERENCE = get_backend("numpy")
CASES = {
    "n": st.integers(1, 70),
    "k": st.integers(1, 70),
    "dtype": st.sampled_from("fdFD").map(np.dtype),
    "index": st.sampled_from([np.int32, np.int64]),
    "ones": st.booleans(),
}


@pytest.fixture(params=LEVELS)
def level(request):
    return LEVELS[request.param]


def as_csr(A, index=np.int32, ones=False):
    return Csr(
        A.shape[0], A.indptr.astype(index), A.indices.astype(index), None if ones else A.data
    )


def check_products(chosen, n, k, dtype, index, ones):
    rng = np.random.default_rng(n)

    def random(*shape):
        real, imaginary = rng.standard_normal((2, *shape))
        return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)

    def check(actual, expected):
        tolerance = 100 * np.finfo(dtype).eps * (1 + abs(expected).max() + n)
        np.testing.assert_allclose(chosen.to_host(actual), expected, atol=tolerance, rtol=0)

    A = (rng.random((n, n)) < rng.random((n, 1)) - 0.2) * (1 if ones else random(n, n))
    X, Y, (a, c) = random(n, k), random(n, k), rng.standard_normal((2, k))
    product = chosen.sparse_product(as_csr(sp.csr_array(A.astype(dtype)), index, ones), dtype)
    x, y, a_there, c_there = (chosen.to_device(array.copy()) for array in (X, Y, a, c))
    check(product.multiply(x), A @ X)
    check(chosen.column_dots(x, y), (X.conj() * Y).sum(axis=0))
    check(product.form(x, y), (X.conj() * (A @ Y)).sum(axis=0))
    P = a * (A @ X) + c * Y
    check(product.step(x, y, a_there, c_there), (X.conj() * P).sum(axis=0).real)
    check(y, P)
    check(chosen.update(x, y, c_there), (abs(P + c * X) ** 2).sum(axis=0))
    check(y, P + c * X)
    z, b, D = chosen.to_device(Y.copy()), a - c, a * X + c * (P + c * X)
    squares = chosen.descend(x, y, z, a_there, c_there, chosen.to_device(b))
    check(squares, (abs(Y + b * D) ** 2).sum(axis=0))
    check(y, D)
    check(z, Y + b * D)
    check(x, X)
    B = np.tril(A) + np.tril(A, -1).conj().T
    mirrored = chosen.sparse_product(as_csr(sp.csr_array(B.astype(dtype)), index, ones), dtype)
    check(mirrored.symmetric_form(x), (X.conj() * (B @ X)).sum(axis=0))
    for family in "mub", "rademacher":
        stream = make_probes(family, n, seed=k).stream
        images, forms = (way(stream, 3, k) for way in (product.probe_images, product.probe_forms))
        if chosen.name == "numpy" or dtype.kind == "c":
            assert images is forms is None
        else:
            signs = REFERENCE.probes(stream, 3, k, dtype)
            check(images, A @ signs)
            check(forms, (signs * (A @ signs)).sum(axis=0))


@given(**CASES)
def test_products(backend, n, k, dtype, index, ones):
    check_products(get_backend(backend), n, k, dtype, index, ones)


@given(**CASES)
def test_products_at_each_level(level, n, k, dtype, index, ones):
    check_products(level, n, k, dtype, index, ones)


@pytest.mark.parametrize("family", NAMES)
@pytest.mark.parametrize("n", [1, 33, 2187, 9001])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_probes_at_each_level(level, family, n, dtype):
    arguments = make_probes(family, n, seed=1).stream, 5, 63, np.dtype(dtype)
    np.testing.assert_allclose(level.probes(*arguments), REFERENCE.probes(*arguments), atol=1e-6)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_graph_kernels_at_each_level(level, index):
    A = rmat(12)
    graph = as_csr(A, index, ones=True)
    U, expected = level.graphs.orient(graph), REFERENCE.graphs.orient(graph)
    assert (U.to_scipy() != expected.to_scipy()).nnz == 0
    assert level.graphs.count_paths(U) == REFERENCE.graphs.count_paths(expected)
    total = REFERENCE.graphs.count_triangles(expected)
    for hubs in (0, 1, 100, 2048, 2100, U.n):
        assert (
            level.graphs.hub_triangles(U, hubs)
            + level.graphs.count_triangles(level.graphs.drop_hubs(U, hubs))
            == total
        )
    for matrix in (graph, U):
        for family in ("mub", "rademacher"):
            stream = make_probes(family, matrix.n, seed=0).stream
            Y = matrix.to_scipy() @ REFERENCE.probes(stream, 3, 37, np.dtype(float))
            forms = level.sparse_product(matrix, np.dtype(float)).cubic_forms(stream, 3, 37)
            np.testing.assert_array_equal(forms, (Y * (matrix.to_scipy() @ Y)).sum(axis=0))


@given(
    i=st.integers(0, 29),
    j=st.integers(0, 29),
    change=st.sampled_from([0, 1, 1j]),
    dtype=st.sampled_from("fdFD"),
)
def test_the_symmetry_scan(level, i, j, change, dtype):
    G = random_graph(30, 0.3).toarray()
    A = G + 1j * (np.triu(G) - np.tril(G))
    A[i, j] += change
    A = (A if dtype in "FD" else A.real).astype(dtype)
    assert level.is_hermitian(as_csr(sp.csr_array(A))) == (A == A.conj().T).all()
    B = A != 0
    simple = (B == B.T).all() and not B.diagonal().any()
    assert level.is_simple(as_csr(sp.csr_array(B), ones=True)) == simple


def test_the_thread_count_changes_no_bit(level, monkeypatch):
    A, stream, results = rmat(12), make_probes("gaussian", 2**12, seed=0).stream, []
    for threads in (1, 2, 7):
        for module in "native", "native.products":
            monkeypatch.setattr(
                f"mubtrace_gpu._backends.{module}.thread_count", lambda t=threads: t
            )
        X = level.probes(stream, 0, 40, np.dtype(float))
        results.append(level.sparse_product(as_csr(A), X.dtype).form(X, X).tobytes())
    assert len(set(results)) == 1


@pytest.mark.parametrize(("dtype", "k"), [("d", 32), ("d", 28), ("f", 48), ("D", 20)])
def test_a_product_too_large_for_the_cache(level, dtype, k):
    A = grid_laplacian(170).astype(dtype)
    X = np.random.default_rng(0).integers(-9, 9, (A.shape[0], k)).astype(dtype)
    np.testing.assert_array_equal(level.sparse_product(as_csr(A), X.dtype).multiply(X), A @ X)


def test_a_large_block_is_reused_only_once_nothing_views_it():
    pool, like = BlockPool(), ((2**16, 32), np.dtype(float))
    first = pool.empty(*like)
    address, view = first.ctypes.data, first[5:].view(complex)
    del first
    second = pool.empty(*like)
    assert not np.shares_memory(second, view)
    del view
    assert pool.empty(*like).ctypes.data == address


def test_threads_follow_affinity_and_the_setting(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.delenv("MUBTRACE_NUM_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert thread_count() == 6
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert thread_count() == 4
    for setting, threads in ("2", 2), ("64", 6):
        monkeypatch.setenv("MUBTRACE_NUM_THREADS", setting)
        assert thread_count() == threads
    monkeypatch.setenv("MUBTRACE_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="MUBTRACE_NUM_THREADS"):
        thread_count()
