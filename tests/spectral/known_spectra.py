"""Hermitian matrices and graphs whose spectra are known, and the sums over them."""

import functools

import numpy as np
import scipy.sparse as sp
from matrices import grid_laplacian
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import cdist
from scipy.special import entr

TIMES = np.array([0, 0.1, 1, 10, 100])


def shifted_grid(side, shift):
    """The matrix, and its eigenvalues in closed form."""
    path = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    A = sp.csr_array(grid_laplacian(side) + shift * sp.eye_array(side**2))
    return A, (path[:, None] + path + shift).ravel()


def grid_graph(*sides):
    paths = (sp.eye_array(n, k=1) + sp.eye_array(n, k=-1) for n in sides)
    return sp.csr_array(functools.reduce(sp.kronsum, paths))


def matern(n, noise):
    """A Matérn covariance of n random points in the unit square."""
    r = cdist(*[np.random.default_rng(0).random((n, 2))] * 2) * 3**0.5 / 0.2
    return (1 + r) * np.exp(-r) + noise * np.eye(n)


def dense(A):
    """The entries of a matrix or an operator, in double precision."""
    A = A.toarray() if sp.issparse(A) else A @ np.eye(A.shape[0])
    return A.astype(np.result_type(A.dtype, float))


def twisted(A):
    """A complex Hermitian matrix with the same moduli."""
    upper = sp.triu(A, 1) * np.exp(0.3j)
    return sp.csr_array(upper + upper.conj().T + sp.diags_array(A.diagonal()))


def with_spectrum(eigenvalues, *, complex_=False, seed=0):
    rng, n = np.random.default_rng(seed), len(eigenvalues)
    Q = np.linalg.qr(rng.standard_normal((n, n)) + (complex_ and 1j * rng.standard_normal((n, n))))[
        0
    ]
    return (Q * eigenvalues) @ Q.conj().T


def sparse_with_spectrum(eigenvalues, seed=0):
    """A diagonal matrix of even order, turned by two layers of random plane rotations."""
    rng, n = np.random.default_rng(seed), len(eigenvalues)
    A = sp.diags_array(np.asarray(eigenvalues, float))
    for _ in range(2):
        i, j = rng.permutation(n).reshape(2, -1)
        angles = rng.uniform(0.5, 1, n // 2)
        c, s = np.cos(angles), np.sin(angles)
        R = sp.csr_array((np.r_[c, c, s, -s], (np.r_[i, j, i, j], np.r_[i, j, j, i])))
        A = R @ A @ R.T
    return sp.csr_array((A + A.T) / 2)


def graph_sums(adjacency, times=TIMES):
    """By dense eigenvalues and SciPy's Laplacians."""
    A = adjacency.toarray().astype(float)
    plain, normalised = (
        np.maximum(np.linalg.eigvalsh(laplacian(A, normed=normed)), 0) for normed in (False, True)
    )
    return {
        "estrada": np.exp(np.linalg.eigvalsh(A)).sum(),
        "heat": np.exp(-np.outer(times, normalised)).sum(axis=1),
        "entropy": entr(plain / plain.sum()).sum(),
    }


def smoothed(eigenvalues, result):
    z = (result.grid[:, None] - eigenvalues) / result.bandwidth
    return np.exp(-z * z / 2).mean(axis=1) / (result.bandwidth * np.sqrt(2 * np.pi))


def near(estimate, truth):
    """Within twice the interval, which a seeded run of a sound method does not miss by chance."""
    half = np.real(estimate.interval[1] - estimate.value)
    return bool(np.all(np.abs(estimate.value - truth) <= 2 * half + 1e-10 * np.abs(truth)))
