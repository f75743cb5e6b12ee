"""A warning's advice follows from its cause, and works when it is followed."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

PATH = sp.csr_array(sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(600, 600)))
STIFF = PATH @ PATH @ PATH + 1e-10 * sp.eye_array(600)


def warning_of(call):
    with pytest.warns(mt.ConvergenceWarning) as said:
        assert not call().converged
    return " ".join(str(each.message) for each in said)


@pytest.fixture
def shallow(monkeypatch):
    """Lanczos gives up sooner, for speed."""
    monkeypatch.setattr("mubtrace_gpu._linalg.quadrature.integrands.Integrand.most_steps", 64)
    monkeypatch.setattr("mubtrace_gpu._linalg.quadrature.resolvents.Logarithm.most_steps", 64)
    monkeypatch.setattr("mubtrace_gpu._linalg.bounds.MOST_STEPS", 64)


@pytest.mark.usefixtures("shallow")
@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("keywords", [{"samples": 8}, {"method": "plain", "max_samples": 8}])
def test_only_what_applies_is_offered_for_an_ill_conditioned_matrix(stored, keywords):
    A = STIFF if stored else aslinearoperator(STIFF)
    said = warning_of(lambda: mt.logdet(A, seed=0, **keywords))
    assert ("stored matrix" in said) == (not stored)
    assert ("`samples`" in said) == ("samples" in keywords)
    assert ("method='auto'" in said) == ("method" in keywords)
    assert "float64" not in said
    assert mt.logdet(STIFF, seed=0).converged


def test_double_precision_is_not_offered_to_a_run_that_has_it():
    A = sp.diags_array(np.arange(1.0, 201) % 3 + 1)
    said = warning_of(lambda: mt.logdet(A, method="plain", rtol=0, seed=0))
    assert "that is rounding" in said
    assert "float64" not in said


@pytest.mark.long
def test_a_pole_beside_the_spectrum_does_not_swamp_the_samples():
    """The leverages of a ridge regression. The bounds on its spectrum reach past the pole at −1."""
    rng, weights, k = np.random.default_rng(0), 1 / np.arange(1, 3001), 480_000
    X = sp.csr_array(
        (np.ones(k), (np.arange(k) // 12, rng.choice(3000, k, p=weights / sum(weights))))
    )
    hat = aslinearoperator(X) @ aslinearoperator(X.T)
    e = mt.diagonal_function(hat, lambda x: x / (x + 1), samples=8, seed=0)
    rows = X[:500].toarray()
    truth = (rows * np.linalg.solve((X.T @ X).toarray() + np.eye(3000), rows.T).T).sum(axis=1)
    assert e.converged
    assert np.median(e.interval[1] - e.value) < 1
    assert np.mean((e.interval[0][:500] < truth) & (truth < e.interval[1][:500])) > 0.9


def test_a_weak_bridge_that_the_plain_method_cannot_see_points_to_the_default():
    leaves, bridge = 10_000, 1e-6
    star = sp.coo_array((np.ones(leaves), (np.zeros(leaves, int), np.arange(1, leaves + 1))))
    star.resize(leaves + 1, leaves + 1)
    upper = sp.block_diag([star, star], "lil")
    upper[0, leaves + 1] = bridge
    G, n = sp.csr_array(upper + upper.T), 2 * (leaves + 1)
    with pytest.raises(ValueError, match="method='auto' scales"):
        mt.kirchhoff_index(G, weight=True, method="plain", seed=0)
    # In a tree, each edge's resistance counts for every pair of nodes that it separates.
    truth = 2 * leaves * (n - 1) + (n / 2) ** 2 / bridge
    low, high = mt.kirchhoff_index(G, weight=True, seed=0).interval
    assert low <= truth <= high
