"""The routines of cuSPARSE that CuPy calls for our backend, by SciPy."""

import ctypes

import numpy as np

from ..common import products
from . import conversions, device  # noqa: F401 (it registers more routines)
from .libraries import create, destroy, give, objects, routine

_ERROR_NAMES = {
    status: ctypes.create_string_buffer(f"CUSPARSE_STATUS_{name}".encode())
    for status, name in [(2, "ALLOC_FAILED"), (3, "INVALID_VALUE"), (7, "INTERNAL_ERROR")]
}

routine(*(f"cusparseDestroy{kind}" for kind in ("SpMat", "DnMat", "DnVec", "MatDescr")))(destroy)


@routine("cusparseCreateMatDescr")
def _create_description(address):
    create(address, None)


@routine("cusparseGetErrorName", "cusparseGetErrorString")
def _describe(status: int):
    """These alone return something else than a status."""
    return ctypes.addressof(_ERROR_NAMES.get(status, _ERROR_NAMES[7]))


@routine("cusparseSetPointerMode")
def _set_pointer_mode(handle, mode: int):
    assert mode == 0, "scalars on the device are not imitated"


@routine("cusparseGetVersion")
def _version(handle, version):
    give(version, 12900, np.int32)


@routine("cusparseCreateDnMat")
def _create_block(address, rows, columns, ld, values, value_type: int, order: int):
    create(address, products.Dense(rows, columns, ld, values, value_type, order))


@routine("cusparseCreateDnVec")
def _create_vector(address, size, values, value_type: int):
    _create_block(address, size, 1, size, values, value_type, products.BY_COLUMNS)


@routine("cusparseDnMatSetValues")
def _set_values(block, values):
    objects[block].address = values


# fmt: off
@routine("cusparseCreateCsr")
def _create_csr(address, rows, columns, nnz, indptr, indices, data, indptr_type: int,
                index_type: int, base: int, value_type: int):
    arrays, types = (indptr, indices, data), (indptr_type, index_type, base, value_type)
    create(address, products.Csr(rows, columns, nnz, *arrays, *types))


@routine("cusparseSpMM_bufferSize")
def _spmm_workspace(handle, op_a: int, op_b: int, alpha, a, b, beta, c, value_type: int,
                    algorithm: int, size):
    give(size, products.workspace_bytes(objects[a], objects[b]))


@routine("cusparseSpMM")
def _spmm(handle, op_a: int, op_b: int, alpha, a, b, beta, c, value_type: int, algorithm: int,
          work):
    operands = alpha, objects[a], objects[b], beta, objects[c]
    products.multiply(device.array, (op_a, op_b), *operands, value_type, algorithm, work)


@routine("cusparseSpMV_bufferSize")
def _spmv_workspace(handle, op: int, alpha, a, x, beta, y, value_type: int, algorithm: int, size):
    _spmm_workspace(handle, op, 0, alpha, a, x, beta, y, value_type, algorithm, size)


@routine("cusparseSpMV")
def _spmv(handle, op: int, alpha, a, x, beta, y, value_type: int, algorithm: int, work):
    _spmm(handle, op, 0, alpha, a, x, beta, y, value_type, algorithm, work)
