"""The routines of cuSOLVER that CuPy calls for our backend, by LAPACK.

As the real ones do, they report a failed factorisation only in `info`, on the device.
"""

import numpy as np
import scipy.linalg

from ..common.products import INVALID_VALUE, VALUE_TYPES, StatusError
from . import device
from .libraries import create, destroy, give, matrix, routine

_JACOBI_WORKSPACE = 1032  # numbers for each matrix of a batch: a batch of 2.08 million overflows

routine("cusolverDnDestroyParams", "cusolverDnDestroySyevjInfo")(destroy)


@routine("cusolverDnCreateParams", "cusolverDnCreateSyevjInfo")
def _create_settings(address):
    create(address, None)


@routine("cusolverGetProperty")
def _version(part: int, value):
    give(value, (12, 0, 0)[part], np.int32)


def _lapack(name, dtype):
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _report(info, status=0, count=1):
    """Write `info`, and return whether the routine may go on, as no failure is planted."""
    device.array(info, count, np.int32)[:] = device.current.info or status
    return not device.current.info


def _eigen(A, w, with_vectors, upper):
    """Overwrite a matrix or a stack of them, and return the status."""
    if not np.isfinite((np.triu if upper else np.tril)(A)).all():
        w[...] = np.nan
        return 1
    if with_vectors:
        w[...], A[...] = np.linalg.eigh(A, "LU"[upper])
    else:
        w[...], A[...] = np.linalg.eigvalsh(A, "LU"[upper]), np.nan
    return 0


# fmt: off
@routine("cusolverDn{}potrf_bufferSize", "cusolverDn{}getrf_bufferSize",
         "cusolverDn{}geqrf_bufferSize", types="SDCZ")
def _factor_workspace(dtype, handle, _: int, n: int, A, lda: int, size):
    give(size, n, np.int32)


@routine("cusolverDn{}potrf", types="SDCZ")
def _potrf(dtype, handle, upper: int, n: int, A, lda: int, work, size: int, info):
    device.array(work, size, dtype)
    if _report(info):
        A = matrix(A, n, n, lda, dtype)
        A[...], status = _lapack("potrf", dtype)(A, lower=not upper, clean=False)
        _report(info, status)


@routine("cusolverDn{}getrf", types="SDCZ")
def _getrf(dtype, handle, m: int, n: int, A, lda: int, work, pivots, info):
    A, pivots = matrix(A, m, n, lda, dtype), device.array(pivots, min(m, n), np.int32)
    pivots[:] = np.arange(1, len(pivots) + 1)
    if _report(info):
        A[...], rows, status = _lapack("getrf", dtype)(A)
        pivots[:] = rows + 1
        _report(info, status)


@routine("cusolverDn{}getrs", types="SDCZ")
def _getrs(dtype, handle, op: int, n: int, k: int, A, lda: int, pivots, B, ldb: int, info):
    if _report(info):
        rows, B = device.array(pivots, n, np.int32) - 1, matrix(B, n, k, ldb, dtype)
        assert 0 <= rows.min() <= rows.max() < n, "a pivot out of range"
        B[...] = _lapack("getrs", dtype)(matrix(A, n, n, lda, dtype), rows, B, trans=op)[0]


@routine("cusolverDn{}geqrf", types="SDCZ")
def _geqrf(dtype, handle, m: int, n: int, A, lda: int, tau, work, size: int, info):
    if _report(info):
        A = matrix(A, m, n, lda, dtype)
        A[...], device.array(tau, min(m, n), dtype)[:], *_ = _lapack("geqrf", dtype)(A)


@routine("cusolverDn{}orgqr_bufferSize", types="SD")
@routine("cusolverDn{}ungqr_bufferSize", types="CZ")
def _orgqr_workspace(dtype, handle, m: int, n: int, k: int, A, lda: int, tau, size):
    give(size, n, np.int32)


@routine("cusolverDn{}orgqr", types="SD")
@routine("cusolverDn{}ungqr", types="CZ")
def _orgqr(dtype, handle, m: int, n: int, k: int, A, lda: int, tau, work, size: int, info):
    if _report(info):
        A = matrix(A, m, n, lda, dtype)
        A[...] = _lapack("orgqr", dtype)(A, device.array(tau, k, dtype))[0]


@routine("cusolverDnXsyevd_bufferSize")
def _syevd_workspace(handle, settings, vectors: int, upper: int, n, a_type: int, A, lda,
                     w_type: int, w, compute_type: int, device_bytes, host_bytes):
    give(device_bytes, 2 * n * n * np.dtype(VALUE_TYPES[a_type]).itemsize)  # as LAPACK's takes
    give(host_bytes, 0)


@routine("cusolverDnXsyevd")
def _syevd(handle, settings, vectors: int, upper: int, n, a_type: int, A, lda, w_type: int, w,
           compute_type: int, work, size, host_work, host_size, info):
    device.array(work, size, np.uint8)
    A, w = matrix(A, n, n, lda, VALUE_TYPES[a_type]), device.array(w, n, VALUE_TYPES[w_type])
    w[:] = A.diagonal().real  # what a failure leaves looks like an answer
    if _report(info):
        _report(info, _eigen(A, w, vectors, upper))


@routine("cusolverDn{}syevjBatched_bufferSize", types="SD")
@routine("cusolverDn{}heevjBatched_bufferSize", types="CZ")
def _syevj_workspace(dtype, handle, vectors: int, upper: int, n: int, A, lda: int, w, size,
                     settings, count: int):
    if (numbers := count * max(_JACOBI_WORKSPACE, n * n)) >= 2**31:
        raise StatusError(INVALID_VALUE)
    give(size, numbers, np.int32)


@routine("cusolverDn{}syevjBatched", types="SD")
@routine("cusolverDn{}heevjBatched", types="CZ")
def _syevj(dtype, handle, vectors: int, upper: int, n: int, A, lda: int, w, work, size: int, info,
           settings, count: int):
    device.array(work, size, dtype)
    A = device.array(A, count * n * lda, dtype).reshape(count, n, lda)[..., :n].swapaxes(1, 2)
    w = device.array(w, count * n, np.finfo(dtype).dtype).reshape(count, n)
    w[...] = A.diagonal(0, 1, 2).real
    if _report(info, count=count):
        _report(info, _eigen(A, w, vectors, upper), count)
