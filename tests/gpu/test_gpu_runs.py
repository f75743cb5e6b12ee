"""What a run costs on the stand-in's tally; little memory; several threads and devices."""

import gc
import importlib
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from gpu.awkward import csr, integers, ragged
from numpy.testing import assert_array_equal

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend, host_backend
from mubtrace_gpu._backends.interface import Csr, Stream

N = 300
F64 = np.dtype(np.float64)
DENSE = ragged(N, 0.3) * integers((N, N), float)
SPARSE = scipy.sparse.csr_array(DENSE)
SPARSE_BYTES = SPARSE.data.nbytes + SPARSE.indices.nbytes + SPARSE.indptr.nbytes


def module(name):
    return importlib.import_module(f"mubtrace_gpu._backends.cuda.{name}")


@pytest.fixture
def warm(machine):
    """The machine once cuSPARSE's first-use check is out of the way."""
    assert module("spmm").fallback_reason(F64, SPARSE.indices.dtype) == ""
    machine.clear_counts()
    return machine


@pytest.fixture
def batches_of_16(warm, monkeypatch):
    monkeypatch.setattr(type(get_backend("cupy")), "batch_columns", lambda *_: 16)
    return warm


@pytest.mark.parametrize("probe", ["mub", "mub-complete", "rademacher", "gaussian", "unit"])
def test_a_batch_waits_once_and_nothing_but_the_matrix_goes_up(batches_of_16, probe):
    columns = 96 * (2 if probe.startswith("mub") else 1)
    mt.trace(SPARSE, method="plain", samples=96, probe=probe, seed=0, backend="cupy")
    counts = batches_of_16.counts
    checks = probe == "unit"  # of the diagonal's spread
    stored = probe not in ("mub", "rademacher")
    cuts = 2 * stored  # the counts of the long rows' blocks, once
    assert counts["syncs"] == columns // 16 + 2 * checks + cuts
    assert (counts["uploads"], counts["uploaded_bytes"]) == (3, SPARSE_BYTES)
    assert counts["downloaded_bytes"] == 8 * (columns + cuts) + 9 * checks
    assert counts["spMM"] == stored * columns // 16
    assert counts["createCsr"] == counts["createDnMat"] / 2 == counts["spMM_bufferSize"] == stored
    assert counts["public_products"] == 0


@pytest.mark.parametrize("method", ["plain", "auto"])
def test_a_batch_of_triangle_probes_waits_once_and_reads_no_values(batches_of_16, method):
    tallies = []
    for samples in (16, 48):
        batches_of_16.clear_counts()
        mt.triangles(SPARSE, method=method, samples=samples, seed=0, backend="cupy")
        tallies.append(batches_of_16.counts)
    assert tallies[1] - tallies[0] == {"syncs": 4, "launches": 4 * 7, "downloaded_bytes": 64 * 8}
    assert tallies[0]["uploaded_bytes"] == SPARSE_BYTES - SPARSE.data.nbytes
    assert tallies[0]["spMM"] == 0


def test_block_operations_never_wait(warm):
    gpu = get_backend("cupy")
    stream, factors = Stream("rademacher", N), gpu.xp.ones(4)
    product = gpu.sparse_product(csr(DENSE, pattern=True), F64)
    V, P = gpu.probes(stream, 0, 4, F64), gpu.probes(stream, 4, 4, F64)
    product.multiply(V)  # which cuts the long rows
    warm.clear_counts()
    product.form(V, P), product.step(V, P, factors, factors), gpu.update(V, P, factors)
    for shortcut in product.cubic_forms, product.probe_forms, product.probe_images:
        shortcut(stream, 0, 4)
    gpu.recurrence(V, 1.0, 16.0, 0.0).step(product)
    assert warm.counts["syncs"] == 0


def test_a_run_leaves_nothing_behind(warm):
    gc.disable()  # device memory must not wait for the collector
    try:
        mt.trace(SPARSE, power=3, samples=20, backend="cupy")
        mt.triangles(SPARSE, samples=20, backend="cupy")
        assert warm.used[0] == 0
    finally:
        gc.enable()
    assert warm.counts["createCsr"] == warm.counts["destroySpMat"] > 0
    assert warm.counts["createDnMat"] == warm.counts["destroyDnMat"]


def test_batches_follow_free_memory_and_the_pool_s_limit(machine):
    gpu = get_backend("cupy")
    assert gpu.batch_columns(2**20, 3) == 128
    assert gpu.batch_columns(2**23, 3) == 16
    taken = gpu.xp.zeros(2**29, np.uint8)
    assert gpu.batch_columns(2**23, 3) == 8
    machine.pool_limit = taken.nbytes + 2**27
    assert gpu.batch_columns(2**23, 3) == 2
    assert gpu.batch_columns(2**40, 3) == 1
    machine.pool_limit, machine.capacity = 0, 2**40
    assert gpu.batch_columns(4 * 10**8, 3) * 10**8 < 2**31


def test_what_the_pool_has_cached_counts_as_free(machine):
    gpu = get_backend("cupy")
    gpu.xp.zeros(machine.capacity * 7 // 8, np.uint8)
    assert gpu.xp.cuda.runtime.memGetInfo()[0] == machine.capacity // 8
    assert gpu.batch_columns(2**23, 3) == 16


def test_cusparse_gets_aligned_copies_of_views(warm):
    gpu, X = get_backend("cupy"), integers((N, 3), float)

    def shifted(array):
        view = gpu.to_device(np.append(array.flat[:1], array))[1:].reshape(array.shape)
        assert view.data.ptr % 16
        return view

    product = gpu.sparse_product(csr(DENSE).mapped(shifted), F64)
    assert_array_equal(gpu.to_host(product.multiply(shifted(X))), DENSE @ X)
    assert warm.counts["spMM"] == 1


def test_running_out_of_memory_halves_the_batch(warm):
    options = {"power": 3, "method": "plain", "samples": 64, "seed": 0, "backend": "cupy"}
    roomy = mt.trace(SPARSE, **options)
    syncs = warm.counts["syncs"]
    warm.capacity, warm.phantom_bytes = SPARSE_BYTES + 3 * 20 * N * 8, 2**30
    tight = mt.trace(SPARSE, **options)
    assert warm.counts["syncs"] - syncs >= 8 > syncs
    assert (tight.value, tight.matvecs) == (roomy.value, roomy.matvecs)


def test_a_sketch_whose_memory_is_taken_away_gives_way_to_the_plain_mean(warm):
    options = {"power": 3, "samples": 64, "seed": 0, "backend": "cupy"}
    assert mt.trace(SPARSE, **options).method == "xtrace"
    plain = mt.trace(SPARSE, method="plain", **options)
    warm.capacity, warm.phantom_bytes = 3 * SPARSE_BYTES, 2**30
    with pytest.warns(RuntimeWarning, match="sketch did not fit"):
        found = mt.trace(SPARSE, **options)
    assert (found.method, found.value, found.samples) == ("plain", plain.value, 64)


@pytest.mark.parametrize("pattern", [False, True])
def test_a_mapped_matrix_too_large_for_the_device_passes_through_it(warm, tmp_path, pattern):
    n = 4000
    A = scipy.sparse.random_array((n, n), density=0.03, format="csr", rng=0)
    A.data = np.ones(A.nnz) if pattern else np.ceil(4 * A.data)
    for name in ("indptr", "indices", "data"):
        np.save(tmp_path / name, getattr(A, name))
    arrays = [np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in ("indptr", "indices")]
    data = None if pattern else np.load(tmp_path / "data.npy", mmap_mode="r")
    gpu, X = get_backend("cupy"), integers((n, 2), float)
    warm.capacity = A.indices.nbytes // 2
    tracemalloc.start()
    product = gpu.sparse_product(Csr(n, *arrays, data), F64)
    Y = product.multiply(gpu.to_device(X))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.indices.nbytes  # which includes the stand-in's device memory
    assert_array_equal(gpu.to_host(Y), A @ X)
    warm.clear_counts()
    product.multiply(Y)
    whole = A.indices.nbytes + (0 if pattern else A.data.nbytes)
    assert 0.8 * whole < warm.counts["uploaded_bytes"] < whole  # some panels stay
    assert warm.counts["syncs"] == 0
    assert product.cubic_forms(Stream("rademacher", n), 0, 2) is None


@pytest.mark.parametrize("A", [SPARSE, DENSE, DENSE.T], ids=["sparse", "C", "F"])
def test_streaming_changes_no_estimate(warm, A):
    options = {"power": 3, "method": "plain", "samples": 20, "seed": 0}
    warm.capacity = SPARSE_BYTES * 2 // 3
    found = mt.trace(A, backend="cupy", **options)
    assert found.value == mt.trace(A, backend="numpy", **options).value


@pytest.mark.parametrize("pattern", [False, True])
@pytest.mark.parametrize("most", [1, 700])
def test_products_are_split_where_cusparse_would_overflow(any_gpu, monkeypatch, most, pattern):
    monkeypatch.setattr(module("spmm"), "MAX_ENTRIES", most)
    monkeypatch.setattr(module("spmm"), "MAX_BLOCK_ENTRIES", 3 * 70)
    A, X = DENSE[:70, :70], integers((70, 7), float)
    product = any_gpu.sparse_product(csr(A, pattern=pattern), F64)
    Y = any_gpu.to_host(product.multiply(any_gpu.to_device(X)))
    assert_array_equal(Y, ((A != 0) if pattern else A) @ X)


@pytest.mark.parametrize("method", ["exact", "plain", "auto"])
def test_a_graph_too_large_for_the_device_is_prepared_on_the_cpu(warm, method):
    options = {"method": method, "seed": 0, "samples": None if method == "exact" else 20}
    warm.capacity = 70_000
    with pytest.warns(RuntimeWarning, match="run on the CPU"):
        found = mt.triangles(SPARSE, backend="cupy", **options)
    assert found.value == pytest.approx(mt.triangles(SPARSE, backend="numpy", **options).value)
    assert found.backend == f"cupy+{host_backend().name}"


def test_so_is_the_cube_of_a_matrix_that_only_just_fits(warm):
    A = scipy.sparse.csr_array(integers((400, 400), float) * ragged(400, 0.1))
    warm.capacity = warm.used[0] + 40 * A.nnz
    with pytest.warns(RuntimeWarning, match="run on the CPU"):
        found = mt.trace(A, power=3, method="exact", backend="cupy")
    assert found.value == (A @ A).multiply(A.T).sum()
    assert found.backend == host_backend().name


def test_hub_masks_fit_the_memory_there_is(machine):
    gpu, numpy = get_backend("cupy"), get_backend("numpy")
    oriented = numpy.graphs.orient(
        numpy.graphs.simple_graph(csr(ragged(2000, 0.003), pattern=True))
    )
    machine.capacity = oriented.indices.nbytes + 2000 * 8 * 20  # all masks: 32 words a node
    assert gpu.graphs.hub_triangles(oriented, 2000) == numpy.graphs.count_triangles(oriented)


def test_threads_share_no_descriptor_handle_or_workspace(any_gpu):
    product = any_gpu.sparse_product(csr(DENSE), F64)

    def work(seed):
        X = integers((N, 5), float, seed)
        for _ in range(5):
            assert_array_equal(any_gpu.to_host(product.multiply(any_gpu.to_device(X))), DENSE @ X)
        return mt.trace(SPARSE, power=2, samples=20, seed=seed, backend="cupy").value

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(8)))
    options = {"power": 2, "samples": 20, "backend": "numpy"}
    expected = [mt.trace(SPARSE, seed=seed, **options).value for seed in range(8)]
    assert found == pytest.approx(expected, rel=1e-12)


def test_each_stream_has_its_own_workspace_and_each_device_its_own_check(warm):
    gpu = get_backend("cupy")
    product, X = gpu.sparse_product(csr(DENSE), F64), gpu.xp.ones((N, 2))
    product.multiply(X)
    with gpu.xp.cuda.Stream():
        product.multiply(X)
    assert warm.counts["spMM_bufferSize"] == 2
    with gpu.xp.cuda.Device(1):
        with pytest.raises(ValueError, match="on GPU 0, but the work is on GPU 1"):
            module("columns").sum_partials(X)
        assert mt.trace(SPARSE, samples=20, backend="cupy").backend == "cupy"
    assert warm.counts["public_products"] > 0
