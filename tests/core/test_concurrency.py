import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import grid_laplacian, rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.interface import Csr

GRAPH = rmat(12)
MATRIX = grid_laplacian(70) + sp.eye_array(4900)


def jobs(seed, backend):
    options = {"seed": seed, "backend": backend}
    return (
        mt.triangles(GRAPH, samples=32, **options),
        mt.triangles(GRAPH, method="exact", **options),
        mt.trace(MATRIX, power=3, samples=32, **options),
    )


@pytest.mark.large
def test_calls_from_several_threads(backend):
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(jobs, range(6), [backend] * 6))
    assert together == [jobs(seed, backend) for seed in range(6)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("name", ["native", "numpy"])
def test_a_child_after_fork(name):
    if name not in mt.available_backends():
        pytest.skip(f"no {name} backend")
    alone = jobs(1, name)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(jobs, (1, name)).get(timeout=120) == alone


@pytest.mark.skipif("native" not in mt.available_backends(), reason="no native backend")
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_signal_stops_a_native_kernel_midway():
    """The handler runs only between chunks, so the output shows how far the kernel had come."""
    native, n = get_backend("native"), 4000
    indices = np.tile(np.arange(n, dtype=np.int32), n)
    product = native.sparse_product(
        Csr(n, np.arange(n + 1, dtype=np.int32) * n, indices), np.dtype(float)
    )
    V, P, ones = np.ones((n, 4096)), np.zeros((n, 4096)), np.ones(4096)

    def interrupt_once_started():
        while not P[0, 0]:
            threading.Event().wait(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_once_started, daemon=True).start()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MUBTRACE_NUM_THREADS", "2")
            with pytest.raises(KeyboardInterrupt):
                product.step(V, P, ones, ones)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (P[0, 0], P[-1, 0]) == (n, 0)
