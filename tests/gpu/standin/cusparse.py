"""CuPy's internal cuSPARSE bindings. As those do, these see nothing but addresses and numbers."""

import ctypes
import itertools
import threading
import types

import numpy as np
import scipy.sparse

from .machine import machine, require_live

CUSPARSE_INDEX_32I = 2
CUSPARSE_INDEX_64I = 3
CUSPARSE_INDEX_BASE_ZERO = 0
CUSPARSE_OPERATION_NON_TRANSPOSE = 0
CUSPARSE_ORDER_COL = 1
CUSPARSE_ORDER_ROW = 2

_INDEX = {CUSPARSE_INDEX_32I: np.int32, CUSPARSE_INDEX_64I: np.int64}
_VALUE = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}
_CSR_ALGORITHMS = (0, 4, 6, 12)
_descriptors = {}
_numbers = itertools.count(1)


class CuSparseError(RuntimeError):
    pass


def _create(name, **fields):
    machine.counts[name] += 1
    number = next(_numbers)
    _descriptors[number] = types.SimpleNamespace(thread=threading.get_ident(), **fields)
    return number


def _read(address, count, dtype, on_device=True):
    size = count * np.dtype(dtype).itemsize
    if on_device:
        require_live(address, size)
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype)


def createCsr(
    rows,
    cols,
    nnz,
    csrRowOffsets,
    csrColind,
    csrValues,
    csrRowOffsetsType,
    csrColIndType,
    idxBase,
    valueType,
):
    assert idxBase == CUSPARSE_INDEX_BASE_ZERO
    assert csrRowOffsetsType == csrColIndType
    assert nnz > 0, "CuPy itself never gives cuSPARSE an empty matrix"
    index = _INDEX[csrColIndType]
    arrays = (
        (csrValues, nnz, _VALUE[valueType]),
        (csrColind, nnz, index),
        (csrRowOffsets, rows + 1, index),
    )
    return _create("createCsr", shape=(rows, cols), arrays=arrays, type=valueType)


def createDnMat(rows, cols, ld, values, valueType, order):
    if ld < {CUSPARSE_ORDER_ROW: cols, CUSPARSE_ORDER_COL: rows}[order]:
        raise CuSparseError("CUSPARSE_STATUS_INVALID_VALUE")
    fields = {"ld": ld, "address": values, "type": valueType, "order": order}
    return _create("createDnMat", shape=(rows, cols), **fields)


def dnMatSetValues(desc, values):
    _descriptors[desc].address = values


def destroySpMat(desc):
    machine.counts["destroySpMat"] += 1
    del _descriptors[desc]


def destroyDnMat(desc):
    machine.counts["destroyDnMat"] += 1
    del _descriptors[desc]


def _dense(block):
    by_rows = block.order == CUSPARSE_ORDER_ROW
    lines, length = block.shape if by_rows else block.shape[::-1]
    flat = _read(block.address, (lines - 1) * block.ld + length, _VALUE[block.type])
    strides = (block.ld * flat.itemsize, flat.itemsize)
    view = np.lib.stride_tricks.as_strided(flat, (lines, length), strides)
    return view if by_rows else view.T


def spMM_bufferSize(handle, opA, opB, alpha, matA, matB, beta, matC, computeType, alg):
    machine.counts["spMM_bufferSize"] += 1
    return _workspace(matA, matB)


def _workspace(matA, matB):
    return _descriptors[matA].shape[0] + 8 * _descriptors[matB].shape[1]


def spMM(handle, opA, opB, alpha, matA, matB, beta, matC, computeType, alg, externalBuffer):
    a, b, c = (_descriptors[number] for number in (matA, matB, matC))
    assert handle == _handle(), "a handle serves one thread and one device"
    assert {a.thread, b.thread, c.thread} == {threading.get_ident()}, "a shared descriptor"
    assert opA == opB == CUSPARSE_OPERATION_NON_TRANSPOSE
    if alg not in _CSR_ALGORITHMS or not a.type == b.type == c.type == computeType:
        raise CuSparseError("CUSPARSE_STATUS_NOT_SUPPORTED")
    if a.shape[1] != b.shape[0] or c.shape != (a.shape[0], b.shape[1]):
        raise CuSparseError("CUSPARSE_STATUS_INVALID_VALUE")
    require_live(externalBuffer, _workspace(matA, matB))
    machine.counts["spMM"] += 1
    machine.record("spMM")
    data, indices, indptr = (_read(*array) for array in a.arrays)
    assert (indptr[0], indptr[-1]) == (0, len(indices))
    assert 0 <= indices.min() <= indices.max() < a.shape[1]
    A = scipy.sparse.csr_array((data, indices, indptr), shape=a.shape)
    alpha, beta = (_read(x, 1, _VALUE[computeType], on_device=False)[0] for x in (alpha, beta))
    C = _dense(c)
    with np.errstate(all="ignore"):
        C[...] = alpha * (A @ _dense(b)) + beta * C


def _handle():
    return hash((threading.get_ident(), machine.current.device))
