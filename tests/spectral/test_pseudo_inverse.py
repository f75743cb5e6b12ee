"""`pseudo=True` of solve and diagonal_inverse, against dense pseudo-inverses."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from graphs.electrical import FACTORS, FAMILIES, adjacency, held, pseudo_inverse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt

GRID = sp.csr_array(laplacian(adjacency(nx.grid_2d_graph(8, 9), 1)))
TURN = sp.eye_array(72, k=1) + sp.eye_array(72, k=-71)
MATRICES = {
    "Laplacian": GRID,
    "components": sp.block_diag(
        [GRID, sp.csr_array((2, 2)), 1e3 * GRID, [[1, -1], [-1, 1]]], "csr"
    ),
    "thin plate": GRID @ GRID,
    "complex": GRID + 1e-3j * (TURN - TURN.T),
}
FORMS = {"sparse": sp.csr_array, "dense": lambda L: L.toarray(), "operator": aslinearoperator}
CASES = [(name, "sparse") for name in MATRICES]
CASES += [("components", "dense"), ("Laplacian", "operator"), ("complex", "operator")]


@pytest.mark.parametrize(("name", "form"), CASES)
@pytest.mark.parametrize("without", [[], FACTORS])
def test_against_the_dense_pseudo_inverse(restrict, backend, name, form, without):
    restrict(without=without)
    L, truth = FORMS[form](MATRICES[name]), pseudo_inverse(MATRICES[name])
    b = np.random.default_rng(0).normal(3, 1, (len(truth), 2))
    x = mt.solve(L, b, pseudo=True, rtol=1e-11, backend=backend)
    assert_allclose(x, truth @ b, atol=1e-8 * abs(x).max())
    found = mt.diagonal_inverse(L, pseudo=True, rtol=0.3, seed=0, backend=backend)
    assert found.converged
    assert held(found, truth.diagonal().real) >= (0.9 if without else 1)


@pytest.mark.statistical
@pytest.mark.parametrize("family", FAMILIES)
def test_coverage(family):
    """Entries may all move together, so the mean over the seeds is allowed three of its errors."""
    L = laplacian(FAMILIES[family]())
    truth = pseudo_inverse(L).diagonal()
    runs = (mt.diagonal_inverse(L, pseudo=True, samples=8, seed=seed) for seed in range(40))
    shares = [held(run, truth) for run in runs]
    assert np.mean(shares) >= max(0.95 - 3 * np.std(shares) / 40**0.5, 0.93)


def test_a_constant_is_no_current():
    assert not mt.solve(GRID, np.full(72, 0.1), pseudo=True).any()
    assert not mt.solve(np.zeros((3, 3)), [1, 2, 3], pseudo=True).any()
    assert not mt.diagonal_inverse(np.zeros((3, 3)), pseudo=True).value.any()


@pytest.mark.parametrize("mean", [1e6, 1e13])
@pytest.mark.parametrize("only", [*FACTORS, "conjugate gradients"])
def test_a_large_mean_does_not_loosen_the_tolerance(restrict, backend, only, mean):
    seen = restrict(only=[only])
    b = np.random.default_rng(0).integers(-9, 9, 72)
    x = mt.solve(GRID, b + mean, pseudo=True, backend=backend)
    assert np.linalg.norm(GRID @ x - (b - b.mean())) <= 1e-8 * np.linalg.norm(b - b.mean())
    assert seen.taken == [only]


def test_single_precision_rows_are_taken_to_sum_to_zero():
    W = adjacency(nx.wheel_graph(300), 3).astype(np.float32)
    L, truth = laplacian(W), pseudo_inverse(laplacian(W.astype(float)))
    assert abs(L.astype(float).sum(axis=1)).max() > 1e-6
    assert_allclose(mt.diagonal_inverse(L, pseudo=True, rtol=1e-9).value, truth.diagonal(), 1e-8)
    assert_allclose(mt.solve(L, np.eye(300)[7], pseudo=True), truth[7], atol=1e-9)


def test_an_operator_that_has_only_single_precision():
    L = laplacian(FAMILIES["regular"]()).astype(np.float32)

    def multiply(X):
        if X.dtype != np.float32:
            raise TypeError("expected float32")
        return L @ X

    operator = LinearOperator(L.shape, multiply, matmat=multiply, dtype=np.float32)
    truth = pseudo_inverse(L.astype(float)).diagonal()
    for options in {}, {"samples": 16, "seed": 0}:
        found = mt.diagonal_inverse(operator, pseudo=True, **options)
        assert held(found, truth) > 0.9
        assert np.mean(abs(found.value / truth - 1)) < 0.25


def test_a_prepared_matrix_keeps_its_factor_apart(monkeypatch):
    P, b, truth = mt.prepare(GRID), np.arange(72.0), pseudo_inverse(GRID)
    assert_allclose(mt.diagonal_inverse(P, pseudo=True).value, truth.diagonal())
    with pytest.raises(ValueError, match="pseudo=True"):
        mt.solve(P, b)
    assert_allclose(mt.solve(P.with_values(2 * GRID), b, pseudo=True), truth @ b / 2)
    monkeypatch.setattr("mubtrace_gpu._applications.grounding._tied_entries", None)
    assert_allclose(mt.solve(P, b, pseudo=True), truth @ b)


def second_differences(n):
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    return sp.csr_array(D.T @ D)


@pytest.mark.parametrize(
    ("L", "message"),
    [
        (
            GRID + 1e-9 * sp.eye_array(72),
            "rows sum to zero.* sums to 1e-09.*written with few digits",
        ),
        (laplacian(FAMILIES["hub"](), normed=True), "rows sum to zero"),
        (aslinearoperator(GRID + sp.eye_array(72)), "rows sum to zero"),
        (-GRID, "positive semidefinite"),
        (GRID @ GRID - 0.5 * GRID, "positive semidefinite"),
        (second_differences(40), "only null vectors are constant on each component"),
        (aslinearoperator(sp.block_diag([GRID, GRID])), "constant, if an operator"),
    ],
)
def test_other_matrices_are_refused(L, message):
    with pytest.raises(ValueError, match=message):
        mt.diagonal_inverse(L, pseudo=True)
    with pytest.raises(ValueError, match=message):
        mt.diagonal_inverse(L, pseudo=True, samples=8, seed=0)
    with pytest.raises(ValueError, match=message):
        mt.solve(L, np.arange(L.shape[0]) ** 2, pseudo=True)


def test_pseudo_is_a_flag():
    with pytest.raises(TypeError, match="pseudo must be True or False, got 'no'"):
        mt.solve(GRID, np.ones(72), pseudo="no")
