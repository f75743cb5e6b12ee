"""A call that needs each routine of cuSOLVER, cuBLAS and cuSPARSE, with its value by NumPy."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from gpu.calls import on_device
from matrices import grid_laplacian

import mubtrace_gpu as mt
from mubtrace_gpu._estimators.spectral import configurations
from mubtrace_gpu._linalg.preconditioners import Nystrom
from mubtrace_gpu._plan.switch import restricted

SPARSE = scipy.sparse.csr_array(grid_laplacian(6))
DENSE = SPARSE.toarray() + 0.01
UNSYMMETRIC = DENSE + np.triu(DENSE, 1) / 2
PAIRS = [np.array([[2.0 + j, 1], [1, 3]]) for j in range(400)]
BLOCKS = scipy.sparse.block_diag(PAIRS, "csr")
BLOCK_ROOTS = np.concatenate([scipy.linalg.sqrtm(pair).diagonal() for pair in PAIRS])
CUBE = np.linalg.matrix_power(SPARSE.toarray(), 3)


def _trace_of_root(A, **keywords):
    return mt.trace_function(A, np.sqrt, method="exact", **keywords).value


def _diagonal_of_root(A, **keywords):
    return mt.diagonal_function(A, np.sqrt, method="exact", **keywords).value


def _exactly(function):
    return lambda A, **keywords: function(A, method="exact", **keywords).value


def _trace_of_cube(A, **keywords):
    return mt.trace(A, power=3, method="xtrace", samples=80, seed=0, **keywords).value


def _by_nystrom(A, **keywords):
    """A multiple of I plus a matrix of low rank, which leaves no variance."""
    with (
        mock.patch.object(configurations, "KINDS", [Nystrom(6)]),
        mock.patch.object(Nystrom, "applies", return_value=True),
        restricted(only=["sampling with nystrom"]),
    ):
        return mt.logdet(A, samples=16, seed=0, **keywords).value


# The function, its matrix, and the true value.
CASES = {
    "cholesky": (_exactly(mt.logdet), DENSE, np.linalg.slogdet(DENSE)[1]),
    "inverse": (_exactly(mt.diagonal_inverse), DENSE, np.linalg.inv(DENSE).diagonal()),
    "lu": (_exactly(mt.logabsdet), UNSYMMETRIC, np.linalg.slogdet(UNSYMMETRIC)[1]),
    "eigenvalues": (_trace_of_root, DENSE, scipy.linalg.sqrtm(DENSE).trace()),
    "eigenvectors": (_diagonal_of_root, DENSE, scipy.linalg.sqrtm(DENSE).diagonal()),
    "block eigenvalues": (_trace_of_root, BLOCKS, BLOCK_ROOTS.sum()),
    "block eigenvectors": (_diagonal_of_root, BLOCKS, BLOCK_ROOTS),
    "qr": (_by_nystrom, np.eye(100) + 5, np.log(501)),
    "products": (_trace_of_cube, SPARSE, CUBE.trace()),
}


def _matches(case, found):
    return found == pytest.approx(CASES[case][2], rel=1e-3 if case == "qr" else 1e-9)


def check_on_the_device(case):
    call, A, _ = CASES[case]
    assert _matches(case, call(on_device(A), backend="cupy"))


def check_the_failure(case, library):
    """With a failure planted, "auto" still gives the true value, and "cupy" names the cause."""
    call, A, _ = CASES[case]
    with pytest.warns(RuntimeWarning, match=f"{library} failed.*runs on the CPU"):
        assert _matches(case, call(on_device(A)))
    with pytest.raises(ValueError, match=f"{library} failed.*or name backend='n"):
        call(on_device(A), backend="cupy")
