"""Single precision at the bottom of its range, where a GPU's kernels read zeros."""

import cupy
import cupyx.scipy.sparse
import numpy as np
import pytest
import scipy.sparse
from matrices import covers, dense_triangles, grid_laplacian
from numpy.testing import assert_allclose

import mubtrace_gpu as mt
from mubtrace_gpu._operators import as_operator

GRID = grid_laplacian(10).toarray()
POINTS = np.random.default_rng(0).uniform(0, 14, (100, 2))
KERNEL = np.exp(-(((POINTS[:, None] - POINTS) ** 2).sum(axis=2))).astype(np.float32)
FORMS = {
    "dense": cupy.asarray,
    "strided": lambda A: cupy.asarray(A.repeat(2, axis=1))[:, ::2],
    "coo": lambda A: cupyx.scipy.sparse.coo_matrix(scipy.sparse.coo_matrix(A)),
    "dense, from the host": np.asarray,
    "sparse, from the host": scipy.sparse.csr_array,
    "prepared on the host": lambda A: mt.prepare(scipy.sparse.csr_array(A)),
    "prepared on the device": lambda A: mt.prepare(cupy.asarray(A)),
}


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("scale", [1e-38, 1e-41])
@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_of_denormals(form, scale, dtype):
    A = (GRID * scale).astype(np.float32)
    given, wide, on_gpu = FORMS[form](A), A.astype(float), {"backend": "cupy", "dtype": dtype}
    assert_allclose(mt.trace(given, **on_gpu).value, wide.trace(), rtol=1e-12)
    assert_allclose(mt.trace(given, power=2, **on_gpu).value, (wide**2).sum(), rtol=1e-12)
    truth = np.linalg.slogdet(wide)[1]
    assert_allclose(mt.logdet(given, method="exact", **on_gpu).value, truth, rtol=1e-12)
    sampling = {"method": "plain", "samples": 32, "seed": 0, "confidence": 0.999, **on_gpu}
    assert covers(mt.logdet(given, **sampling), truth)
    b = wide[0].astype(np.float32)
    assert_allclose(mt.solve(given, cupy.asarray(b)).get(), np.eye(100)[0], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-19, 1e-18])
@pytest.mark.parametrize("function", [mt.trace, mt.diagonal])
def test_products_that_become_denormal(function, scale):
    A, keywords = (GRID * scale).astype(np.float32), {"samples": 16, "seed": 0, "method": "plain"}
    A[0, 1] *= 2  # or a square would take one product
    found = function(FORMS["coo"](A), power=2, **keywords)
    assert_allclose(found.value, function(A.astype(float), power=2, **keywords).value, rtol=1e-5)


@pytest.mark.parametrize("form", ["dense", "coo", "edges"])
def test_a_denormal_weight_is_an_edge(form):
    W = KERNEL - np.eye(100, dtype=np.float32)
    assert ((0 < W) & (W < np.finfo(np.float32).tiny)).sum() > 100
    if form == "edges":
        table = np.column_stack([np.argwhere(np.triu(W)), W[np.triu(W) > 0]]).astype(np.float32)
        given = mt.from_edges(cupy.asarray(table), weight=True)
    else:
        given = FORMS[form](W)
    assert mt.triangles(given, method="exact").value == dense_triangles(W)
    roots, degrees = np.cbrt(W.astype(float) / W.max()), (W > 0).sum(axis=1)
    truth = (roots @ roots * roots).sum(axis=1) / (degrees * (degrees - 1))
    assert_allclose(mt.clustering(given, weight=True).value, truth, rtol=1e-12)


def test_a_gaussian_kernel_stays_in_single_precision_and_is_not_copied():
    given = cupy.asarray(KERNEL)
    assert as_operator(given, "cupy", None).array.data.ptr == given.data.ptr
