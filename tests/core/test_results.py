"""What every result offers, and what it reports of its run."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from matrices import grid_laplacian

import mubtrace_gpu as mt

A = grid_laplacian(7).toarray() + np.eye(49)


@pytest.mark.parametrize(
    "function",
    [mt.trace, mt.diagonal, mt.spectral_density, lambda G, **k: mt.heat_trace(G, [1, 2], **k)],
)
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_results_compare_by_value(function):
    first, again, other = (function(A, samples=16, seed=seed) for seed in (0, 0, 1))
    assert first == again == pickle.loads(pickle.dumps(first))
    assert first != other
    assert first != first.to_dict()
    assert len({first, again, other}) == 2
    assert first != function(A, samples=16, seed=0, confidence=0.9)


@pytest.mark.parametrize("samples", [49, 500])
def test_an_exact_answer_in_place_of_n_probes_reports_none(samples):
    eigenvalues, keywords = np.linalg.eigvalsh(A), {"samples": samples, "seed": 0}
    for e, terms in [
        (mt.trace(A, power=3, method="hutch++", **keywords), eigenvalues**3),
        (mt.trace(A, power=3, method="xtrace", **keywords), eigenvalues**3),
        (mt.logdet(A, **keywords), np.log(eigenvalues)),
        (mt.trace_inverse(A, **keywords), 1 / eigenvalues),
        (mt.trace_function(A, np.sqrt, **keywords), np.sqrt(eigenvalues)),
    ]:
        assert (e.method, e.samples, e.random_bits) == ("exact", 0, 0)
        assert e.value == pytest.approx(terms.sum(), rel=1e-12)


@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_a_pilot_that_gives_way_to_the_exact_answer_is_counted():
    path = scipy.sparse.eye_array(500, k=1)
    e = mt.heat_trace(path, 1e4, seed=0)
    assert (e.method, e.samples, e.random_bits) == ("exact", 16, 16 * 2 * 9)
    eigenvalues = 1 - np.cos(np.pi * np.arange(500) / 499)
    assert e.value == pytest.approx(np.exp(-1e4 * eigenvalues).sum())
