"""The routines of cuBLAS that CuPy calls for our backend, by NumPy and SciPy."""

import numpy as np
import scipy.linalg

from ..common.products import VALUE_TYPES, host_array, transformed
from . import device
from .libraries import give, matrix, objects, routine


@routine("cublasGetPointerMode_v2")
def _get_pointer_mode(handle, mode):
    give(mode, objects[handle].pointer_mode, np.int32)


@routine("cublasSetPointerMode_v2")
def _set_pointer_mode(handle, mode: int):
    objects[handle].pointer_mode = mode


@routine("cublasGetMathMode")
def _get_math_mode(handle, mode):
    give(mode, 0, np.int32)


@routine("cublasSetMathMode")
def _set_math_mode(handle, mode: int):
    assert mode == 0, "tensor cores are not imitated"


def _scalar(handle, address, dtype):
    return (device.array if objects[handle].pointer_mode else host_array)(address, 1, dtype)[0]


def _operand(address, operation, rows, columns, ld, dtype):
    """Return op(A), which has these rows and columns."""
    shape = (columns, rows) if operation else (rows, columns)
    return transformed(matrix(address, *shape, ld, dtype), operation)


# fmt: off
@routine("cublas{}gemm_v2", types="SDCZ")
def _gemm(dtype, handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, A, lda: int,
          B, ldb: int, beta, C, ldc: int):
    alpha, beta = (_scalar(handle, address, dtype) for address in (alpha, beta))
    product = _operand(A, op_a, m, k, lda, dtype) @ _operand(B, op_b, k, n, ldb, dtype)
    C = matrix(C, m, n, ldc, dtype)
    C[...] = alpha * product + (beta * C if beta else 0)


@routine("cublasGemmEx")
def _gemm_ex(handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha, A, a_type: int, lda: int,
             B, b_type: int, ldb: int, beta, C, c_type: int, ldc: int):
    assert a_type == b_type == c_type
    _gemm(VALUE_TYPES[a_type], handle, op_a, op_b, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc)


@routine("cublasGemmStridedBatchedEx")
def _gemm_batched(handle, op_a: int, op_b: int, m: int, n: int, k: int, alpha,
                  A, a_type: int, lda: int, a_step, B, b_type: int, ldb: int, b_step, beta,
                  C, c_type: int, ldc: int, c_step, count: int):
    for i in range(count):
        size = i * np.dtype(VALUE_TYPES[a_type]).itemsize
        _gemm_ex(handle, op_a, op_b, m, n, k, alpha, A + size * a_step, a_type, lda,
                 B + size * b_step, b_type, ldb, beta, C + size * c_step, c_type, ldc)


@routine("cublas{}geam", types="SDCZ")
def _geam(dtype, handle, op_a: int, op_b: int, m: int, n: int, alpha, A, lda: int, beta,
          B, ldb: int, C, ldc: int):
    alpha, beta = (_scalar(handle, address, dtype) for address in (alpha, beta))
    terms = (alpha, A, op_a, lda), (beta, B, op_b, ldb)
    total = sum(x * _operand(at, op, m, n, ld, dtype) for x, at, op, ld in terms if x)
    matrix(C, m, n, ldc, dtype)[...] = total


@routine("cublas{}trsm_v2", types="SDCZ")
def _trsm(dtype, handle, on_right: int, upper: int, op: int, unit: int, m: int, n: int, alpha,
          A, lda: int, B, ldb: int):
    size, B = n if on_right else m, matrix(B, m, n, ldb, dtype)
    trsm = scipy.linalg.get_blas_funcs("trsm", dtype=dtype)
    B[...] = trsm(_scalar(handle, alpha, dtype), matrix(A, size, size, lda, dtype), B,
                  side=on_right, lower=not upper, trans_a=op, diag=unit)
