"""Closed forms on stars, whose hubs' equal terms all round one way."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hub_matrices import Hubs, mp
from matrices import covers, rmat
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt


def star(leaves, weight=1.0):
    return Hubs(np.zeros((1, 1)), np.full((1, 1), weight), np.zeros(1), np.array([leaves]))


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_powers_of_a_star_in_single_precision(backend, form):
    m = 4000
    A, groups = form(star(m).matrix().astype("f4")), np.arange(m + 1).clip(max=1)
    keywords = {"power": 4, "samples": 24, "seed": 0, "backend": backend}
    whole, parts = mt.trace(A, **keywords), mt.trace(A, groups=groups, **keywords)
    assert covers(whole, 2 * m**2)
    assert whole.interval[1] - 2 * m**2 < 2e-2 * m**2
    assert covers(parts, [m**2, m**2])[0]
    assert parts.interval[1][0] - m**2 < 1e-2 * m**2


def test_a_hub_with_signs_in_code_that_keeps_to_single_precision():
    """A contrast's column cancels on constant vectors, but not on Lanczos's."""
    m = 30_000
    G = Hubs(np.zeros((1, 1)), np.array([[0.1], [-0.1]]), np.zeros(2), np.full(2, m // 2))
    G = G.mapped(lambda part: part.astype("f4"))
    A = G.matrix()

    def multiply(x):
        assert x.dtype == np.float32
        return A @ x

    code = sp.linalg.LinearOperator(A.shape, multiply, matmat=multiply, dtype="f4")
    assert covers(mt.trace(code, power=4, seed=0, rtol=0.1), G.exact().trace_of(lambda x: x**4))


def test_a_dense_matrix_in_single_precision_keeps_a_useful_interval():
    x = np.linspace(0, 1, 1000)
    K = np.exp(-(np.subtract.outer(x, x) ** 2) / 0.1) + np.eye(1000)
    keywords = {"samples": 16, "seed": 0}
    single, double = (mt.logdet(K, dtype=dtype, **keywords) for dtype in ("f4", "f8"))
    assert single.interval[1] - single.value <= 3 * (double.interval[1] - double.value)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
def test_the_eigenvalues_of_a_constant_matrix():
    e = mt.trace_function(np.full((3000, 3000), 0.1), np.sqrt, rtol=1e-6, seed=0)
    # If LAPACK's zeros come out clean, the interval is a point, whose last bits depend on the BLAS.
    assert covers(e, 300**0.5) or e.value == pytest.approx(300**0.5, rel=1e-14, abs=0)


@pytest.mark.large
def test_two_stars_on_a_weak_bridge(backend):
    m, w, bridge = 300_000, 0.1, 1e-5
    G = Hubs(bridge * (1 - np.eye(2)), w * np.eye(2), np.zeros(2), np.full(2, m)).matrix()
    truth = 2 * m * (2 * m + 1) / w + (m + 1) ** 2 / bridge
    e = mt.kirchhoff_index(G, weight=True, seed=0, backend=backend)
    assert e.converged
    assert abs(e.value - truth) <= 2 * (e.interval[1] - e.value) <= 0.02 * truth


@pytest.mark.parametrize("weight", [1.0, 0.1])
def test_a_factor_with_one_long_row(backend, weight):
    A = star(20_000, weight).laplacian(1e-6)
    exact, keywords = A.exact(), {"seed": 0, "backend": backend}
    e = mt.logdet(A.matrix(), rtol=0, atol=1e-9, **keywords)
    assert e.method == "exact"
    assert covers(e, exact.trace_of(mp.log))
    e = mt.diagonal_inverse(A.matrix(), **keywords)
    assert e.samples == 0
    assert covers(e, exact.diagonal_of(lambda x: 1 / x)).all()


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("function", [mt.logdet, mt.logabsdet, mt.trace_inverse])
def test_single_precision_refuses_no_dominant_matrix(backend, function, dtype):
    A = star(3000).laplacian().mapped(lambda part: part.astype("f4"))
    A.core[0, 0] += 2.0**-10
    sign = -1 if function is mt.logabsdet else 1
    e = function(sign * A.matrix(), dtype=dtype, seed=0, backend=backend)
    truth = A.exact().trace_of((lambda x: 1 / x) if function is mt.trace_inverse else mp.log)
    assert e.converged
    assert abs(e.value - truth) <= 2 * (e.interval[1] - e.value) + 1e-9


def test_a_refusal_in_single_precision_is_retried_with_all_products_counted():
    eigenvalues, calls = np.r_[1e-8, np.ones(99)], []

    def multiply(x):
        calls.append(x.dtype)
        return eigenvalues * x

    A = sp.linalg.LinearOperator((100, 100), multiply, dtype=float)
    e = mt.logdet(A, dtype="float32", method="plain", samples=16, seed=0)
    assert e.value == pytest.approx(math.log(1e-8), rel=1e-4)
    assert (calls[0], calls[-1], e.matvecs) == (np.float32, np.float64, len(calls))


def test_rows_are_not_said_to_sum_to_zero_beside_a_hub():
    A = star(20_000).laplacian(-0.001).matrix().astype("f4")
    with pytest.raises(ValueError, match="indefinite") as refusal:
        mt.logdet(A, seed=0)
    assert "sum to zero" not in str(refusal.value)


@pytest.mark.large
def test_a_power_law_graph_keeps_useful_intervals_in_single_precision(backend):
    A = sp.csr_array(rmat(14, seed=0), dtype="f4")
    L = sp.csr_array(sp.diags_array(A.sum(axis=1) + 1) - A)
    keywords = {"samples": 32, "seed": 0, "dtype": "float32", "backend": backend}
    for function, matrix, more in (mt.trace, A, {"power": 4}), (mt.logdet, L, {}):
        single = function(matrix, **keywords, **more)
        double = function(matrix, **keywords | {"dtype": "float64"}, **more)
        assert abs(single.interval[1] - double.interval[1]) < 2e-4 * double.value


def test_weighted_clustering_of_a_hub(backend):
    """Every pair of the hub's neighbours that is joined is joined by a light edge."""
    n, light = 12_001, 0.001
    rim = np.arange(1, n)
    arcs = np.r_[0 * rim, rim], np.r_[rim, np.roll(rim, 1)]
    U = sp.csr_array((np.r_[np.ones(n - 1), np.full(n - 1, light)], arcs), shape=(n, n))
    e = mt.clustering(U + U.T, weight=True, backend=backend)
    truth = float(Fraction(2, 10 * (n - 2)))
    assert e.method == "exact"
    assert e.interval[0][0] < truth < e.interval[1][0] < truth * (1 + 1e-10)
