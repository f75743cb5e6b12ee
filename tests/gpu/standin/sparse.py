"""cupyx.scipy.sparse and its LinearOperator, with their habits: Fortran-ordered products, indices
that go unchecked, and a product that tidies its matrix in place.
"""

import numpy as np
import scipy.sparse

from .arrays import asarray, function, ndarray, unwrap, wrap
from .machine import machine


class _Sparse:
    ndim = 2
    __array_ufunc__ = None

    def __init__(self, arg1, shape=None):
        if scipy.sparse.issparse(arg1):
            shape, arrays = arg1.shape, self._from_scipy(arg1.asformat(self.format))
        else:
            arrays = (arg1[0], *arg1[1]) if self.format == "coo" else arg1
            if not all(isinstance(array, ndarray) for array in arrays):
                raise ValueError("data and indices must be cupy arrays")
            machine.counts["syncs"] += 1
        if arrays[0].dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self.shape = tuple(shape)
        self.__dict__.update(zip(self._fields, arrays, strict=True))

    def _from_scipy(self, matrix):
        return [asarray(getattr(matrix, field)) for field in self._fields]

    @property
    def dtype(self):
        return self.data.dtype

    @property
    def nnz(self):
        return self.data.size

    def _scipy(self):
        data, *index = (unwrap(getattr(self, field)).copy() for field in self._fields)
        parts = (data, tuple(index)) if self.format == "coo" else (data, *index)
        try:
            matrix = getattr(scipy.sparse, f"{self.format}_array")(parts, shape=self.shape)
            if self.format in ("csr", "csc"):
                matrix.check_format()
        except ValueError as error:
            raise AssertionError(f"an illegal memory access on a real GPU: {error}") from None
        return matrix

    def _convert(self, kind):
        machine.counts["syncs"] += 1
        matrix = self._scipy().asformat(kind.format)
        matrix.sum_duplicates()
        result = object.__new__(kind)
        result.shape = self.shape
        result.__dict__.update({name: wrap(getattr(matrix, name).copy()) for name in kind._fields})
        return result

    def get(self):
        machine.counts.update(syncs=1, downloaded_bytes=self.data.nbytes)
        return self._scipy()

    def __matmul__(self, other):
        assert self.format == "csr", "CuPy would convert it, at 72 bytes an entry"
        machine.raise_if_planted("sparse product")
        matrix = self
        if not matrix.has_canonical_format:
            matrix.__dict__.update(matrix._convert(csr_matrix).__dict__)
        machine.counts["public_products"] += 1
        return wrap(np.asfortranarray(matrix._scipy() @ unwrap(other)))


class csr_matrix(_Sparse):
    format = "csr"
    _fields = ("data", "indices", "indptr")

    @property
    def has_canonical_format(self):
        if "_canonical" not in self.__dict__:
            machine.counts["syncs"] += 1
            self._canonical = self._scipy().has_canonical_format
        return self._canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        self._canonical = value


class csc_matrix(_Sparse):
    format = "csc"
    _fields = ("data", "indices", "indptr")


class coo_matrix(_Sparse):
    format = "coo"
    _fields = ("data", "row", "col")


class dia_matrix(_Sparse):
    format = "dia"
    _fields = ("data", "offsets")


def issparse(x):
    return isinstance(x, _Sparse)


class LinearOperator:
    ndim = 2

    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None):
        self.shape, self._matvec, self._matmat = tuple(shape), matvec, matmat
        self._CustomLinearOperator__matmat_impl = matmat
        self._rmatvec, self._CustomLinearOperator__rmatmat_impl = rmatvec, None
        trial = dtype is None
        self.dtype = self.matvec(function("zeros")(shape[1])).dtype if trial else np.dtype(dtype)

    def matvec(self, x):
        return self._matvec(x).reshape(self.shape[0], *x.shape[1:])

    def rmatvec(self, x):
        if self._rmatvec is None:
            raise NotImplementedError("rmatvec is not defined")
        return self._rmatvec(x).reshape(self.shape[1], *x.shape[1:])

    def matmat(self, X):
        if self._matmat is not None:
            return self._matmat(X)
        return function("hstack")([self.matvec(column.reshape(-1, 1)) for column in X.T])
