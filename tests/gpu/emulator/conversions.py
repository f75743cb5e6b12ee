"""The routines of cuSPARSE with which a script converts and adds CuPy's sparse matrices, by SciPy.

The backend calls none of them.
"""

import numpy as np
import scipy.sparse

from ..common.products import INDEX_TYPES, VALUE_TYPES, host_array
from . import device
from .libraries import create, destroy, give, objects, routine

routine("cusparseDestroySpVec")(destroy)


def _integers(address, count):
    return device.array(address, count, np.int32)


def _csr(shape, nnz, data, indptr, indices):
    arrays = data, _integers(indices, nnz), _integers(indptr, shape[0] + 1)
    return scipy.sparse.csr_array(arrays, shape=shape)


def _store(A, data, indptr, indices, dtype, index=np.int32):
    """Write a compressed matrix's arrays. Those with no address are not wanted."""
    outputs = (data, A.data, dtype), (indptr, A.indptr, index), (indices, A.indices, index)
    for address, values, kind in outputs:
        if address:
            device.array(address, len(values), kind)[:] = values


@routine("cusparseCreateIdentityPermutation")
def _identity(handle, n: int, order):
    _integers(order, n)[:] = np.arange(n)


@routine("cusparseXcsr2coo")
def _expand_rows(handle, indptr, nnz: int, m: int, rows):
    _integers(rows, nnz)[:] = np.repeat(np.arange(m), np.diff(_integers(indptr, m + 1)))


@routine("cusparseXcoo2csr")
def _compress_rows(handle, rows, nnz: int, m: int, indptr):
    _integers(indptr, m + 1)[:] = np.searchsorted(_integers(rows, nnz), np.arange(m + 1))


@routine("cusparseXcoosort_bufferSizeExt")
def _sort_workspace(handle, m: int, n: int, nnz: int, rows, columns, size):
    give(size, 16 * nnz)


@routine("cusparseXcoosortByRow")
def _sort_by_row(handle, m: int, n: int, nnz: int, rows, columns, permutation):
    arrays = [_integers(address, nnz) for address in (columns, rows, permutation)]
    order = np.lexsort(arrays[:2])
    for array in arrays:
        array[:] = array[order]


@routine("cusparseXcoosortByColumn")
def _sort_by_column(handle, m: int, n: int, nnz: int, rows, columns, permutation):
    _sort_by_row(handle, n, m, nnz, columns, rows, permutation)


@routine("cusparseCreateSpVec")
def _create_sparse_vector(address, size, nnz, indices, data, index: int, base: int, kind: int):
    create(address, [(indices, nnz, INDEX_TYPES[index]), (data, nnz, VALUE_TYPES[kind])])


@routine("cusparseGather")
def _gather(handle, dense, sparse):
    indices, data = (device.array(*array) for array in objects[sparse])
    data[:] = objects[dense].values(device.array)[indices, 0]


@routine("cusparseSparseToDense_bufferSize", "cusparseDenseToSparse_bufferSize")
def _dense_workspace(handle, source, target, algorithm: int, size):
    give(size, 0)


@routine("cusparseSparseToDense")
def _to_dense(handle, sparse, dense):
    objects[dense].values(device.array)[...] = objects[sparse].values(device.array).toarray()


@routine("cusparseDenseToSparse_analysis", "cusparseDenseToSparse_convert")
def _from_dense(handle, dense, sparse):
    A, B = scipy.sparse.csr_array(objects[dense].values(device.array)), objects[sparse]
    _store(A, B.data, B.indptr, B.indices, A.dtype, INDEX_TYPES[B.index_type])
    B.nnz = A.nnz


@routine("cusparseSpMatGetSize")
def _size(sparse, rows, columns, nnz):
    for address, name in (rows, "rows"), (columns, "columns"), (nnz, "nnz"):
        give(address, getattr(objects[sparse], name))


# fmt: off
@routine("cusparseCsr2cscEx2_bufferSize")
def _transpose_workspace(handle, m, n, nnz, data, indptr, indices, new_data, new_indptr,
                         new_indices, kind, action, base, algorithm, size):
    give(size, 0)


@routine("cusparseCsr2cscEx2")
def _transpose(handle, m: int, n: int, nnz: int, data, indptr, indices, new_data, new_indptr,
               new_indices, kind: int):
    A = _csr((m, n), nnz, device.array(data, nnz, VALUE_TYPES[kind]), indptr, indices)
    _store(A.tocsc(), new_data, new_indptr, new_indices, A.dtype)


@routine("cusparse{}csrgeam2_bufferSizeExt", types="SDCZ")
def _sum_workspace(dtype, handle, m, n, alpha, a, a_nnz, a_data, a_indptr, a_indices, beta, b,
                   b_nnz, b_data, b_indptr, b_indices, c, c_data, c_indptr, c_indices, size):
    give(size, 0)


def _sum(shape, *terms):
    """Return the sum of these matrices, in which entries that cancel stay."""
    parts = [_csr(shape, *term).tocoo() for term in terms]
    data, *places = (np.concatenate([getattr(part, name) for part in parts])
                     for name in ("data", "row", "col"))
    return scipy.sparse.csr_array((data, places), shape=shape)


@routine("cusparseXcsrgeam2Nnz")
def _sum_pattern(handle, m: int, n: int, a, a_nnz: int, a_indptr, a_indices, b, b_nnz: int,
                 b_indptr, b_indices, c, c_indptr, c_nnz):
    C = _sum((m, n), (a_nnz, np.ones(a_nnz), a_indptr, a_indices),
             (b_nnz, np.ones(b_nnz), b_indptr, b_indices))
    _store(C, 0, c_indptr, 0, C.dtype)
    give(c_nnz, C.nnz, np.int32)


@routine("cusparse{}csrgeam2", types="SDCZ")
def _sum_values(dtype, handle, m: int, n: int, alpha, a, a_nnz: int, a_data, a_indptr, a_indices,
                beta, b, b_nnz: int, b_data, b_indptr, b_indices, c, c_data, c_indptr, c_indices):
    x = host_array(alpha, 1, dtype) * device.array(a_data, a_nnz, dtype)
    y = host_array(beta, 1, dtype) * device.array(b_data, b_nnz, dtype)
    C = _sum((m, n), (a_nnz, x, a_indptr, a_indices), (b_nnz, y, b_indptr, b_indices))
    _store(C, c_data, c_indptr, c_indices, dtype)
