"""cuSOLVER and cuBLAS as CuPy has them: a failure is silent unless errstate asks for it."""

import contextlib
import threading

import numpy as np
import scipy.linalg

from .arrays import apply

_state = threading.local()


@contextlib.contextmanager
def errstate(*, linalg=None):
    outer, _state.raises = getattr(_state, "raises", False), linalg == "raise"
    try:
        yield
    finally:
        _state.raises = outer


def cholesky(a):
    def compute(values):
        L, failed = scipy.linalg.get_lapack_funcs("potrf", (values,))(values, lower=True)
        if failed and getattr(_state, "raises", False):
            raise np.linalg.LinAlgError(f"Error reported by potrf in cuSOLVER: devInfo = {failed}")
        return np.ascontiguousarray(L)

    return apply("cholesky", compute, "", (a,), {})


def solve_triangular(a, b, trans=0, lower=False):
    def compute(triangle, block):
        assert triangle.flags.f_contiguous, "CuPy would copy the triangle for each solve"
        assert block.dtype == triangle.dtype, "CuPy would cast the block to the triangle's type"
        found = scipy.linalg.solve_triangular(triangle, block, trans, lower, check_finite=False)
        return np.asfortranarray(found)

    return apply("solve_triangular", compute, "", (a, b), {})
