"""cuSOLVER and cuBLAS as CuPy has them: a failure is silent unless errstate asks for it."""

import contextlib
import threading
import warnings

import numpy as np
import scipy.linalg

from .arrays import apply, called_by_the_library, function
from .machine import machine

_state = threading.local()


class CUSOLVERError(RuntimeError):
    pass


class CuSparseError(RuntimeError):
    pass


class CUBLASError(RuntimeError):
    pass


@contextlib.contextmanager
def errstate(*, linalg=None):
    outer, _state.raises = getattr(_state, "raises", False), linalg == "raise"
    try:
        yield
    finally:
        _state.raises = outer


def _report(name, info=0):
    """What CuPy does with a routine's `info`, or with one that is planted."""
    raises, info = getattr(_state, "raises", False), machine.planted.get(name, info)
    assert raises or not called_by_the_library(), f"CuPy would ignore a failure of {name}"
    if info and raises:
        raise np.linalg.LinAlgError(
            f"Error reported by {name} in cuSOLVER. devInfo = [{info}]. Please refer to the manual."
        )


def _report_argument(name):
    """The LU routines heed no errstate. This returns a positive `info` that is planted."""
    if (info := machine.planted.get(name, 0)) < 0:
        raise ValueError(f"illegal value in {-info}-th argument of internal routine ({name})")
    return info


def cholesky(a):
    def compute(values):
        L, info = scipy.linalg.get_lapack_funcs("potrf", (values,))(values, lower=True)
        _report("cholesky", info)
        return np.ascontiguousarray(L)

    return apply("cholesky", compute, "", (a,), {})


def _eigenvalues(name, a):
    def compute(values):
        if values.ndim > 2:  # Jacobi's method, with the workspace reported in CuPy's issue 7261
            count, n, _ = values.shape
            assert n <= 256 or not called_by_the_library(), "Jacobi's method is slow at this size"
            if (numbers := count * (1025 + n * n + 2 * n)) >= 2**31:
                raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
            function("empty")(numbers, values.dtype)
        _report(name)
        return getattr(np.linalg, name)(values)

    return apply(name, compute, "", (a,), {})


def eigh(a):
    return _eigenvalues("eigh", a)


def eigvalsh(a):
    return _eigenvalues("eigvalsh", a)


def qr(a):
    def compute(values):
        _report("qr")
        Q, R = np.linalg.qr(values)
        return np.asfortranarray(Q), R

    return apply("qr", compute, "", (a,), {})


def lu_factor(a, overwrite_a=False, check_finite=True):
    def compute(values):
        getrf = scipy.linalg.get_lapack_funcs("getrf", (values,))
        lu, piv, zero = getrf(values, overwrite_a=overwrite_a)
        if zero := _report_argument("lu_factor") or zero:
            message = f"Diagonal number {zero} is exactly zero. Singular matrix."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return lu, piv

    return apply("lu_factor", compute, "", (a,), {})


def lu_solve(lu_and_piv, b, trans=0, overwrite_b=False, check_finite=True):
    def compute(lu, piv, block):
        _report_argument("lu_solve")
        assert lu.flags.f_contiguous, "CuPy would copy the factors for each solve"
        assert block.dtype == lu.dtype, "CuPy would cast the block to the factors' type"
        return np.asfortranarray(scipy.linalg.lu_solve((lu, piv), block, trans, check_finite=False))

    return apply("lu_solve", compute, "", (*lu_and_piv, b), {})


def solve_triangular(a, b, trans=0, lower=False):
    def compute(triangle, block):
        assert triangle.flags.f_contiguous, "CuPy would copy the triangle for each solve"
        assert block.dtype == triangle.dtype, "CuPy would cast the block to the triangle's type"
        found = scipy.linalg.solve_triangular(triangle, block, trans, lower, check_finite=False)
        return np.asfortranarray(found)

    return apply("solve_triangular", compute, "", (a, b), {})
