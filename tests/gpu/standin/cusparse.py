"""CuPy's internal cuSPARSE bindings. As those do, these see nothing but addresses and numbers."""

import itertools
import threading

import numpy as np

from ..common import products
from .machine import machine, require_live

CUSPARSE_INDEX_32I, CUSPARSE_INDEX_64I = products.INDEX_TYPES
CUSPARSE_INDEX_BASE_ZERO = 0
CUSPARSE_OPERATION_NON_TRANSPOSE = 0
CUSPARSE_ORDER_COL, CUSPARSE_ORDER_ROW = products.BY_COLUMNS, products.BY_ROWS

_descriptors = {}
_numbers = itertools.count(1)


def _create(name, descriptor):
    machine.counts[name] += 1
    descriptor.thread = threading.get_ident()
    _descriptors[number := next(_numbers)] = descriptor
    return number


def _read(address, count, dtype):
    require_live(address, count * np.dtype(dtype).itemsize)
    return products.host_array(address, count, dtype)


def createCsr(*arguments):
    return _create("createCsr", products.Csr(*arguments))


def createDnMat(*arguments):
    return _create("createDnMat", products.Dense(*arguments))


def dnMatSetValues(desc, values):
    _descriptors[desc].address = values


def destroySpMat(desc):
    machine.counts["destroySpMat"] += 1
    del _descriptors[desc]


def destroyDnMat(desc):
    machine.counts["destroyDnMat"] += 1
    del _descriptors[desc]


def spMM_bufferSize(handle, opA, opB, alpha, matA, matB, beta, matC, computeType, alg):
    machine.counts["spMM_bufferSize"] += 1
    return products.workspace_bytes(_descriptors[matA], _descriptors[matB])


def spMM(handle, opA, opB, alpha, matA, matB, beta, matC, computeType, alg, externalBuffer):
    a, b, c = (_descriptors[number] for number in (matA, matB, matC))
    assert handle == _handle(), "a handle serves one thread and one device"
    assert {a.thread, b.thread, c.thread} == {threading.get_ident()}, "a shared descriptor"
    products.multiply(_read, (opA, opB), alpha, a, b, beta, c, computeType, alg, externalBuffer)
    machine.counts["spMM"] += 1
    machine.record("spMM")


def _handle():
    return hash((threading.get_ident(), machine.current.device))
