"""Intervals hold over all entries, and for each entry on its own."""

import functools

import numpy as np
import pytest
from known_diagonals import (
    HUBS,
    ISOLATED,
    LEAVES,
    field,
    holds,
    lollipop,
    of_exponential,
    of_function,
    shifted_laplacian,
    social,
    twisted,
)
from scipy.stats import binom

import mubtrace_gpu as mt

GRAPH, RUNS = social(100), 40
CASES = {
    "field": (mt.diagonal_inverse, field(5, 3, 0.05), np.reciprocal),
    "complex logarithm": (
        functools.partial(mt.diagonal_function, f=np.log),
        twisted(field(9)),
        np.log,
    ),
    "Laplacian": (mt.diagonal_inverse, shifted_laplacian(GRAPH), np.reciprocal),
    "centrality": (mt.subgraph_centrality, GRAPH, None),
    "lollipop": (mt.subgraph_centrality, lollipop(40, 60), None),
    "even power": (functools.partial(mt.diagonal, power=6), GRAPH, lambda x: x**6),
    "odd power": (
        functools.partial(mt.diagonal, power=7),
        shifted_laplacian(GRAPH),
        lambda x: x**7,
    ),
}


def least_covered(intervals):
    """What a coverage of 93% falls under once in ten thousand times."""
    return binom.ppf(1e-4, intervals, 0.93)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"samples": 32}) for name in CASES]
    + [(name, {"rtol": 0.2}) for name in ("field", "Laplacian", "lollipop")],
    ids=str,
)
def test_intervals_cover(name, options, only_sampling):
    call, A, f = CASES[name]
    truth = of_function(A, f).round(13) if f else of_exponential(A)
    estimates = [call(A, seed=seed, **options) for seed in range(RUNS)]
    covered = np.array([holds(e, truth) for e in estimates])
    assert all(e.converged for e in estimates)
    assert covered.mean() >= 0.93
    assert covered.sum(axis=0).min() >= least_covered(RUNS)
    for kind in HUBS, LEAVES, ISOLATED:
        assert covered[:, kind].sum() >= least_covered(covered[:, kind].size)
