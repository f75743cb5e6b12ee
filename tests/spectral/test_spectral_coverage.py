"""Intervals hold the truth as often as they claim, and variance reduction adds no bias."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from datasets import data_file
from known_spectra import TIMES, graph_sums, near, shifted_grid, sparse_with_spectrum, with_spectrum
from matrices import covers, random_graph
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

pytestmark = pytest.mark.statistical
SEEDS = 60


def cases():
    grid, on_grid = shifted_grid(24, 0.1)
    easy, on_easy = shifted_grid(12, 1.5)
    graded = np.logspace(-2, 0, 200)
    peaked = np.r_[0.01, 0.03, np.linspace(1, 2, 58)]
    G = random_graph(300, 0.03)
    sums, case = graph_sums(G), functools.partial
    return {
        "few probes": (case(mt.logdet, grid, samples=8), np.log(on_grid).sum()),
        "adaptive": (case(mt.trace_inverse, grid), (1 / on_grid).sum()),
        "colours": (case(mt.logdet, easy, rtol=1.8e-5), np.log(on_easy).sum()),
        "operator": (
            case(mt.logdet, aslinearoperator(sparse_with_spectrum(graded))),
            np.log(graded).sum(),
        ),
        "deflation": (
            case(mt.trace_inverse, with_spectrum(peaked), samples=24, dtype="float32"),
            (1 / peaked).sum(),
        ),
        "estrada": (case(mt.estrada_index, G), sums["estrada"]),
        "heat": (case(mt.heat_trace, G, TIMES[1:4], samples=16), sums["heat"][1:4]),
        "entropy": (case(mt.von_neumann_entropy, G, samples=8), sums["entropy"]),
    }


CASES = cases()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("only_sampling")
def test_coverage_and_bias(name, restrict):
    restrict(without=["fsai", "nystrom"])
    function, truth = CASES[name]
    runs = [function(seed=seed) for seed in range(SEEDS)]
    assert all(run.converged for run in runs)
    if name in ("colours", "deflation"):
        assert np.mean([name in run.method for run in runs]) > 0.8
    # 95% less three binomial standard deviations.
    assert np.mean([covers(run, truth) for run in runs]) >= 0.95 - 3 * (0.0475 / SEEDS) ** 0.5
    # The quadrature may add up to a third of one run's standard error.
    errors = np.array([run.value - truth for run in runs])
    assert np.all(abs(errors.mean(axis=0)) <= errors.std(axis=0) * (3.5 / SEEDS**0.5 + 1 / 3))


@pytest.mark.parametrize("name", ["1138_bus.mtx", "bcsstk13.mtx", "mhd1280b.mtx"])
def test_logdet_of_ill_conditioned_matrices(name):
    A = mt.read_matrix(data_file(name))
    truth = np.linalg.slogdet(A.toarray())[1]
    for samples in (None, 16):
        estimate = mt.logdet(A, samples=samples, seed=0)
        assert estimate.converged
        assert near(estimate, truth)
        assert estimate.value == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("name", ["grid", "ca-GrQc.txt"])
def test_auto_has_a_tenth_of_the_variance_at_equal_products(name):
    if name == "grid":
        A = shifted_grid(100, 0.05)[0]
    else:
        G = mt.read_graph(data_file(name)).adjacency.astype(float)
        A = laplacian(G) + sp.eye_array(G.shape[0])
    plain, auto = (mt.logdet(A, method=m, samples=96, seed=0) for m in ("plain", "auto"))
    assert plain.stderr**2 * plain.matvecs > 10 * auto.stderr**2 * auto.matvecs
