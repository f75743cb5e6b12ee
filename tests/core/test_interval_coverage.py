"""95% intervals must cover at least 92% of 500 seeded runs: 3 standard deviations below 95%."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from matrices import covers, dense_triangles, grid_laplacian, hypercube, random_graph, random_matrix
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._sampling.tally import Tally

RUNS = 500
_rng = np.random.default_rng(0)
_u, _V = _rng.standard_normal(64), _rng.standard_normal((60, 3))
OPERATORS = {
    "dense": random_matrix(50, hermitian=True, complex_=False),
    "complex": random_matrix(30, hermitian=False, complex_=True),
    "rank one": np.outer(_u, _u),
    "indefinite": _V * [1, -1, -0.5] @ _V.T,
    "grid": grid_laplacian(8).toarray(),
    "circulant": scipy.linalg.circulant(0.7 ** np.minimum(np.arange(64), 64 - np.arange(64))),
    "block-diagonal": np.kron(np.eye(4), np.ones((16, 16))),
    "hypercube": (hypercube(6) + 2 * sp.eye_array(64)).toarray(),
    "all ones": np.ones((64, 64)),
    "spike": np.diag(np.r_[1e4, 1 + _rng.random(63)]),
}


def coverage(estimate, truth):
    runs = [estimate(seed) for seed in range(RUNS)]
    assert all(e.converged for e in runs)
    return np.mean([covers(e, truth) for e in runs]), runs


@pytest.mark.statistical
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(
    ("probe", "budget"),
    [
        ("mub", {"samples": 16}),
        ("mub", {"samples": 100}),
        ("mub", {"rtol": 0.2}),
        ("mub-complete", {"samples": 32}),
        ("mub-complete", {"rtol": 0.2}),
        ("rademacher", {"samples": 32}),
    ],
    ids=str,
)
def test_coverage(name, probe, budget):
    A = OPERATORS[name]
    budget = budget | {"atol": 0.1 * np.linalg.norm(A)}

    def estimate(seed):
        return mt.trace(A, method="plain", probe=probe, seed=seed, **budget)

    assert coverage(estimate, A.trace())[0] >= 0.92


@pytest.mark.statistical
def test_intervals_are_not_needlessly_wide():
    A = OPERATORS["dense"]
    _, runs = coverage(lambda seed: mt.trace(A, method="plain", samples=100, seed=seed), A.trace())
    ideal = 1.96 * np.sqrt(((A**2).sum() - (A.diagonal() ** 2).sum()) / 100)
    assert ideal < np.mean([e.interval[1] - e.value for e in runs]) < 1.1 * ideal


@pytest.mark.statistical
@pytest.mark.parametrize("method", ["auto", "plain"])
def test_triangle_coverage(method):
    A = sp.block_diag([random_graph(60, 0.2), np.ones((16, 16))], format="csr")

    def estimate(seed):
        return mt.triangles(A, method=method, samples=32, seed=seed)

    assert coverage(estimate, dense_triangles(A))[0] >= 0.92


@pytest.mark.statistical
def test_unit_probes_allow_for_a_stored_spike():
    A = OPERATORS["spike"]

    def estimate(seed):
        return mt.trace(A, method="plain", probe="unit", samples=20, seed=seed)

    assert coverage(estimate, A.trace())[0] >= 0.92


@pytest.mark.parametrize(
    ("A", "options", "why"),
    [
        (OPERATORS["dense"], {"samples": 1}, "one sample"),
        (np.eye(9), {"samples": 5}, "equal samples"),
        (aslinearoperator(OPERATORS["spike"]), {"samples": 50, "probe": "unit"}, "unit probes"),
    ],
)
def test_the_result_says_when_samples_support_no_interval(A, options, why):
    with pytest.warns(mt.ConvergenceWarning, match=why):
        e = mt.trace(A, method="plain", seed=0, **options)
    assert (e.converged, e.interval) == (False, (-math.inf, math.inf))
    assert e.to_dict()["interval"] == [None, None]


@given(
    sizes=st.lists(st.integers(1, 20), min_size=3, max_size=6),
    scale=st.sampled_from([1e-200, 1, 1e200]),
)
def test_merged_tallies_have_the_moments_of_all_samples(sizes, scale):
    samples = np.random.default_rng(0).exponential(size=sum(sizes))
    first, *rest = (Tally.of(scale * part) for part in np.split(samples, np.cumsum(sizes)[:-1]))
    tally = sum(rest, first)
    assert tally.sum(0) / scale == pytest.approx(samples.sum())
    assert tally.deviation / scale == pytest.approx(samples.std(ddof=1))
    assert tally.skewness == pytest.approx(abs(scipy.stats.skew(samples)))
