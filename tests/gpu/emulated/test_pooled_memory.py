"""What a call on a framework's array leaves in CuPy's real pool, and what a full device does.

The tensors are on the CPU, and the calls upload them.
"""

import concurrent.futures
import gc
import threading

import cupy
import numpy as np
import pytest
from gpu import emulator
from matrices import grid_laplacian
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

torch = pytest.importorskip("torch")
hessian = pytest.importorskip("mubtrace_gpu.torch").hessian
GRID = grid_laplacian(12).toarray()
OPTIONS = {"samples": 8, "seed": 0, "backend": "cupy"}


@pytest.fixture
def taken(monkeypatch):
    """The bytes that the driver has given to a new pool, of which no earlier array holds a part."""
    outer, pool = cupy.get_default_memory_pool(), cupy.cuda.MemoryPool()
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    gc.collect()
    before = sum(memory.used for memory in emulator.memories)
    cupy.cuda.set_allocator(pool.malloc)
    yield lambda: sum(memory.used for memory in emulator.memories) - before
    cupy.cuda.set_allocator(outer.malloc)


@pytest.mark.parametrize("device", [0, 1])
@pytest.mark.parametrize("own_stream", [False, True])
def test_all_is_given_back(taken, device, own_stream):
    with cupy.cuda.Device(device), cupy.cuda.Stream(null=not own_stream):
        assert mt.logdet(torch.tensor(GRID), **OPTIONS).backend == "cupy"
        assert taken() == 0


def test_so_it_is_for_a_damped_hessian_and_for_columns_of_edges(taken):
    w = torch.ones(len(GRID), dtype=torch.float64, requires_grad=True)
    mt.logdet(hessian(w @ torch.tensor(GRID) @ w, w) + aslinearoperator(GRID), **OPTIONS)
    assert taken() == 0
    mt.triangles(tuple(torch.tensor(np.argwhere(np.triu(GRID, 1)).T)), backend="cupy")
    assert taken() == 0


def test_but_not_after_a_call_on_another_array(taken):
    mt.logdet(GRID, **OPTIONS)
    assert taken() > GRID.nbytes


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_also_while_an_error_is_kept(taken, error):
    def f(x):
        raise error("from the caller's function")

    with pytest.raises(error, match="from the caller's") as caught:
        mt.diagonal_function(torch.tensor(GRID), f, **OPTIONS)
    assert ", in f\n" in str(caught.value.__cause__)
    assert taken() == 0


def test_a_cache_that_was_enough_stays(taken):
    cupy.empty(2**24, np.uint8)
    mt.logdet(torch.tensor(GRID), **OPTIONS)
    assert taken() == 2**24


def test_so_do_arrays_and_another_streams_cache(taken):
    kept = cupy.arange(1024)
    with cupy.cuda.Stream():
        cupy.empty(2**20, np.uint8)
    mt.logdet(torch.tensor(GRID), **OPTIONS)
    assert taken() == 2**20 + kept.nbytes
    assert kept.get().tolist() == list(range(1024))


def test_a_call_that_begins_beside_another_threads_cache(taken):
    """The first call leaves a large cache, and drops it while the second is running."""
    first_is_warm, second_has_begun, first_has_ended = (threading.Event() for _ in range(3))

    def in_first(x):
        first_is_warm.set()
        assert second_has_begun.wait(60)
        return x

    def in_second(x):
        second_has_begun.set()
        assert first_has_ended.wait(60)
        return x

    def run(A, f):
        return mt.trace_function(torch.tensor(A), f, method="exact", backend="cupy").value

    large = grid_laplacian(24).toarray()
    with concurrent.futures.ThreadPoolExecutor() as threads:
        first = threads.submit(run, large, in_first)
        assert first_is_warm.wait(60)
        second = threads.submit(run, GRID, in_second)
        assert first.result() == pytest.approx(large.trace())
        first_has_ended.set()
        assert second.result() == pytest.approx(GRID.trace())
    assert taken() == 0


def test_a_full_device_gives_up_its_matrix_or_says_why_not():
    given, memory = cupy.asarray(GRID), emulator.memories[0]
    cupy.get_default_memory_pool().free_all_blocks()
    memory.capacity = memory.used
    with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        with pytest.warns(RuntimeWarning, match="runs on the CPU"):
            assert mt.logdet(given.T).value == pytest.approx(np.linalg.slogdet(GRID)[1])
        with pytest.warns(RuntimeWarning), pytest.raises(MemoryError, match=r"free some$"):
            mt.logdet(given[::2, ::2])
