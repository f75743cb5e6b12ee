"""Converged runs hold the truth, over spectra × functions × budgets × precisions.

Each case is drawn from its seed: a spectrum of the family, a function with its feature somewhere in
that spectrum, a budget, a precision, and whether the matrix is stored or an operator.
"""

import os

import numpy as np
import pytest
from known_spectra import sparse_with_spectrum
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

pytestmark = [
    pytest.mark.statistical,
    pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning"),
]
ROWS, CASES = 600, int(os.environ.get("MUBTRACE_CASES", 60))

SPECTRA = {
    "graded": lambda r: 10 ** r.uniform(-r.uniform(1, 6), 0, ROWS),
    "clustered": lambda r: (
        r.choice(r.uniform(0.1, 2, 5), ROWS) + r.normal(0, 10 ** r.uniform(-6, -2), ROWS)
    ),
    "outliers": lambda r: np.r_[
        r.uniform(1, 2, ROWS - 6), 10 ** r.uniform(1, 4, 4), 10 ** r.uniform(-3, -1, 2)
    ],
    "indefinite": lambda r: r.normal(0.5, 1, ROWS) * 10 ** r.uniform(-r.uniform(0, 4), 0, ROWS),
}
BUDGETS = [
    {"samples": 8},
    {"samples": 24},
    {"rtol": 0.1},
    {"rtol": 0.02},
    {"method": "plain", "rtol": 0.1},
]


def draw_function(r, spectrum):
    t, width = (
        np.quantile(spectrum, r.uniform(0.05, 0.95)),
        np.subtract(*np.quantile(spectrum, [0.9, 0.1])),
    )
    functions = [
        lambda x: 1.0 * (x > t),
        lambda x: 1.0 * (np.abs(x) < abs(t)),
        lambda x: np.abs(x - t),
        lambda x: np.exp(-np.abs(x / t)),
        lambda x: x * x / (x * x + t * t),
        lambda x: np.sqrt(np.abs(x)),
        lambda x: np.exp(-(((x - t) / (0.05 * width)) ** 2)),
    ]
    sums = [(lambda A, f=f, **k: mt.trace_function(A, f, **k), f) for f in functions]
    if spectrum.min() > 0:
        sums += [(mt.logdet, np.log), (mt.trace_inverse, np.reciprocal)] * 2
    return sums[r.integers(len(sums))]


def eigenvalues(A):
    """Of the entries as they are stored, whatever their precision."""
    count, labels = connected_components(A != 0)
    B = A.toarray().astype(float)
    return np.concatenate(
        [np.linalg.eigvalsh(B[labels == k][:, labels == k]) for k in range(count)]
    )


def run_case(family, seed):
    r = np.random.default_rng([seed, len(family)])
    A = sparse_with_spectrum(SPECTRA[family](r), seed).astype(r.choice(["f4", "f8"]))
    spectrum = eigenvalues(A)
    function, f = draw_function(r, spectrum)
    given = aslinearoperator(A) if r.random() < 0.3 else A
    estimate = function(given, seed=seed, max_samples=400, **BUDGETS[r.integers(len(BUDGETS))])
    return estimate, f(spectrum).sum()


@pytest.mark.usefixtures("only_sampling")
@pytest.mark.parametrize("family", SPECTRA)
def test_converged_runs_cover(family, monkeypatch):
    # Shallower than in use, for speed; that only leaves the bound more to cover.
    monkeypatch.setattr("mubtrace_gpu._linalg.quadrature.arbitrary.Arbitrary.most_steps", 100)
    runs = [run_case(family, seed) for seed in range(CASES)]
    held = [e.interval[0] <= truth <= e.interval[1] for e, truth in runs if e.converged]
    print(f"{family}: {sum(held)} of {len(held)} converged runs hold the truth")
    assert len(held) >= CASES / 4
    assert np.mean(held) >= 0.93
    # Those that did not converge are honest too, by 95% less three binomial standard deviations.
    every = [e.interval[0] <= truth <= e.interval[1] for e, truth in runs]
    assert np.mean(every) >= 0.95 - 3 * (0.0475 / CASES) ** 0.5
