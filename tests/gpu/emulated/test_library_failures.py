"""Planted failures of NVIDIA's libraries, as the real CuPy passes them on or keeps them quiet."""

import numpy as np
import pytest
import scipy.sparse
from gpu import emulator
from gpu.calls import on_device
from gpu.library_calls import CASES, check_on_the_device, check_the_failure
from matrices import grid_laplacian

import mubtrace_gpu as mt
from mubtrace_gpu._backends.cuda import spmm

WITH_INFO = [
    ("cholesky", "cusolverDnDpotrf"),
    ("lu", "cusolverDnDgetrf"),
    ("lu", "cusolverDnDgetrs"),
    ("qr", "cusolverDnDgeqrf"),
    ("qr", "cusolverDnDorgqr"),
    ("eigenvalues", "cusolverDnXsyevd"),
    ("eigenvectors", "cusolverDnXsyevd"),
    ("block eigenvalues", "cusolverDnDsyevjBatched"),
    ("block eigenvectors", "cusolverDnDsyevjBatched"),
]
LIBRARIES = {"cusol": "cuSOLVER", "cubla": "cuBLAS", "cuspa": "cuSPARSE"}
OTHERS = [
    ("eigenvalues", "cusolverDnXsyevd_bufferSize"),
    ("inverse", "cublasDtrsm*"),
    ("qr", "cublas*emm*"),
    ("products", "cusparseSpMM"),
]


@pytest.mark.parametrize("case", CASES)
def test_without_a_failure(case):
    check_on_the_device(case)


@pytest.mark.parametrize(("case", "routine"), WITH_INFO + OTHERS)
def test_a_status(case, routine):
    with emulator.failing(routine, status=7):
        check_the_failure(case, LIBRARIES[routine[:5]])


@pytest.mark.parametrize(("case", "routine"), WITH_INFO)
def test_a_negative_info(case, routine):
    with emulator.failing(routine, info=-2):
        check_the_failure(case, "cuSOLVER")


@pytest.mark.parametrize(("case", "routine"), [WITH_INFO[1], *WITH_INFO[5:]])
def test_a_positive_info(case, routine):
    with emulator.failing(routine, info=2):
        check_the_failure(case, "cuSOLVER")


def test_a_true_one_is_the_matrixs_fault():
    A = on_device(np.array([[1.0, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]))
    with pytest.raises(ValueError, match="must be positive definite"):
        mt.logdet(A, method="exact")
    with pytest.raises(ValueError, match="singular"):
        mt.logabsdet(on_device(np.array([[1.0, 2, 4], [2, 4, 8], [1, 1, 1]])), method="exact")


@pytest.mark.parametrize(
    ("case", "routine", "status"),
    [(*WITH_INFO[0], 2), (*OTHERS[1], 3), (*OTHERS[3], 2)],
)
def test_a_library_that_cannot_allocate_means_a_full_gpu(case, routine, status):
    call, A, _ = CASES[case]
    with emulator.failing(routine, status=status), pytest.raises(MemoryError, match="ALLOC_FAILED"):
        call(on_device(A), backend="cupy")


def test_many_small_components_go_in_batches():
    A = on_device(scipy.sparse.block_diag([[[5.0, 4], [4, 5]]] * 10_000, "csr"))
    memory = emulator.memories[0]
    memory.capacity = memory.used + 2**24  # one batch would take 83 MB of workspace
    found = mt.trace_function(A, np.sqrt, method="exact", backend="cupy")
    assert (found.backend, found.value) == ("cupy", pytest.approx(40_000))


def test_a_passing_lack_of_memory_does_not_close_the_direct_route():
    A = on_device(grid_laplacian(9))
    keywords = {"power": 4, "method": "plain", "samples": 8, "seed": 0}
    expected = mt.trace(A, **keywords)
    with emulator.failing("cusparseSpMM", status=2), pytest.warns(RuntimeWarning, match="memory"):
        assert mt.trace(A, **keywords).value == pytest.approx(expected.value)
    assert not spmm.fallback_reason(A.dtype, A.indices.dtype)
