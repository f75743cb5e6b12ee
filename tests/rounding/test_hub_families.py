"""Every estimator holds the truth on matrices with hubs, against extended arithmetic.

Each case is drawn from its seed: a matrix of the family, the order of its rows, its precision, the
form in which it is given, and a budget.
"""

import os
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hub_matrices import FAMILIES, mp
from matrices import covers
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

pytestmark = pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
CASES = int(os.environ.get("MUBTRACE_CASES", 6))
BUDGETS = [{}, {"samples": 24}, {"rtol": 1e-4}, {"rtol": 0.2, "method": "plain"}]
NULL = 1e-30  # an eigenvalue under this is the Laplacian's own zero


def by_kind(A, power):
    return np.bincount(A.kinds, A.diagonal_of(lambda x: x**power))


def density_at(x):
    return lambda y: mp.npdf(y, x, 0.25)


def reciprocal(x):
    return 1 / x if x > NULL else 0


def kirchhoff(G):
    return len(G.kinds) * G.laplacian().trace_of(reciprocal)


def kemeny(G):
    return G.laplacian().normalised().trace_of(reciprocal)


def closeness(G):
    diagonal = G.laplacian().diagonal_of(reciprocal)
    return 1 / (len(diagonal) * diagonal + diagonal.sum())


def log_trees(G):
    return G.laplacian().trace_of(lambda x: mp.log(x) if x > NULL else -mp.log(len(G.kinds)))


def entropy(G):
    total = mp.mpf(G.laplacian().trace_of(lambda x: x))
    return G.laplacian().trace_of(lambda x: -x / total * mp.log(x / total) if x > NULL else 0)


def saturating(x):
    return x / (x + 1)


# The kind of input, the call, and its truth from the exact matrix.
ESTIMATORS = {
    "trace": ("adjacency", lambda A, **k: mt.trace(A, power=4, **k), lambda A: by_kind(A, 4).sum()),
    "trace of a definite matrix": (
        "definite",
        lambda A, **k: mt.trace(A, power=3, **k),
        lambda A: by_kind(A, 3).sum(),
    ),
    "groups": ("adjacency", None, lambda A: by_kind(A, 4)),
    "diagonal": (
        "adjacency",
        lambda A, **k: mt.diagonal(A, power=6, **k),
        lambda A: A.diagonal_of(lambda x: x**6),
    ),
    "logdet": ("definite", mt.logdet, lambda A: A.trace_of(mp.log)),
    "shifts": (
        "definite",
        lambda A, **k: mt.logdet(A, shifts=[0, 0.5], **k),
        lambda A: [A.trace_of(lambda x, t=t: mp.log(x + t)) for t in (0, 0.5)],
    ),
    "logabsdet": ("definite", lambda A, **k: mt.logabsdet(-A, **k), lambda A: A.trace_of(mp.log)),
    "trace_inverse": ("definite", mt.trace_inverse, lambda A: A.trace_of(lambda x: 1 / x)),
    "along B": (
        "definite",
        lambda A, **k: mt.trace_inverse(A, B=sp.eye_array(A.shape[0]), **k),
        lambda A: A.trace_of(lambda x: 1 / x),
    ),
    "diagonal_inverse": ("definite", mt.diagonal_inverse, lambda A: A.diagonal_of(lambda x: 1 / x)),
    "trace_function": (
        "adjacency",
        lambda A, **k: mt.trace_function(A, lambda x: np.exp(x / 4), **k),
        lambda A: A.trace_of(lambda x: mp.exp(x / 4)),
    ),
    "diagonal_function": (
        "definite",
        lambda A, **k: mt.diagonal_function(A, saturating, **k),
        lambda A: A.diagonal_of(saturating),
    ),
    "spectral_density": (
        "adjacency",
        lambda A, **k: mt.spectral_density(A, points=[0, 0.3], bandwidth=0.25, **k),
        lambda A: [A.trace_of(density_at(x)) / len(A.kinds) for x in (0, 0.3)],
    ),
    "estrada_index": ("graph", mt.estrada_index, lambda G: G.trace_of(mp.exp)),
    "subgraph_centrality": ("graph", mt.subgraph_centrality, lambda G: G.diagonal_of(mp.exp)),
    "heat_trace": (
        "graph",
        lambda G, **k: mt.heat_trace(G, 1e7, **k),
        lambda G: G.laplacian().normalised().trace_of(lambda x: mp.exp(-1e7 * x)),
    ),
    "von_neumann_entropy": ("graph", mt.von_neumann_entropy, entropy),
    "log_spanning_trees": ("graph", mt.log_spanning_trees, log_trees),
    "kirchhoff_index": ("graph", mt.kirchhoff_index, kirchhoff),
    "kemeny_constant": ("graph", mt.kemeny_constant, kemeny),
    "electrical_closeness": ("graph", mt.electrical_closeness, closeness),
    "inverse by group": ("definite", mt.trace_inverse, lambda A: by_kind(A, -1)),
}


def run_case(name, family, seed, backend, leaves):
    """The estimate and the truth; or None, if the matrix is rightly refused.

    Rounding its entries may leave it singular, and `logabsdet` samples A†A, which may be. So
    may a Laplacian that the plain method leaves unscaled, and then the default must answer.
    """
    r, (kind, call, truth) = np.random.default_rng([seed, len(family), len(name)]), ESTIMATORS[name]
    form = r.choice(["sparse", "sparse", "operator", "dense"]) if kind != "graph" else "sparse"
    form = (
        "sparse" if (name, form) == ("logabsdet", "operator") else form
    )  # or a dense LU of minutes
    graph, definite = FAMILIES[family](r, min(leaves, 600) if form == "dense" else leaves)
    single, keywords = r.random() < 0.5, dict(BUDGETS[r.integers(len(BUDGETS))])
    A = replace(definite if kind == "definite" else graph, hubs_last=r.random() < 0.5)
    A = A.mapped(lambda part: part.astype("f4" if single else "f8"))
    if kind == "definite" and A.exact().trace_of(lambda x: x < 1e-9):
        return None
    given = A.matrix().toarray() if form == "dense" else A.matrix()
    given = aslinearoperator(given) if form == "operator" else given
    keywords |= {"weight": True} if kind == "graph" else {}
    keywords |= {"dtype": "float32"} if r.random() < 0.2 else {}
    if name == "groups":
        call, keywords = mt.trace, keywords | {"power": 4, "groups": A.kinds}
    keywords |= {"groups": A.kinds} if name == "inverse by group" else {}
    try:
        estimate = call(given, seed=seed, backend=backend, max_samples=200, **keywords)
    except ValueError as error:
        if "method='auto' scales the Laplacian" in str(error):
            return call(given, seed=seed, backend=backend, weight=True), truth(A.exact())
        if "as they square its condition number" not in str(error):
            raise
        return None
    return estimate, truth(A.exact())


def share_held(estimate, truth):
    """A point stands for a value that is right to 12 digits."""
    return np.mean(covers(estimate, truth) | np.isclose(estimate.value, truth, 1e-12, 0))


def check(cases, backend, leaves):
    runs = [run for case in cases if (run := run_case(*case, backend, leaves))]
    held = [share_held(*run) for run in runs if run[0].converged]
    print(f"{sum(held):.1f} of {len(held)} converged runs hold the truth, of {len(runs)}")
    assert len(held) >= len(runs) / 2
    # 95% less three binomial standard deviations. Runs that did not converge are honest too.
    for shares in held, [share_held(*run) for run in runs]:
        assert np.mean(shares) >= 0.95 - 3 * (0.0475 / len(shares)) ** 0.5


@pytest.mark.statistical
@pytest.mark.parametrize("family", FAMILIES)
def test_converged_runs_cover(family):
    check([(name, family, seed) for name in ESTIMATORS for seed in range(CASES)], "auto", 20_000)


@pytest.mark.long
def test_every_backend_covers(backend):
    cases = [(name, list(FAMILIES)[i % 3], 100 + i) for i, name in enumerate(ESTIMATORS)]
    if backend == "cupy":  # this case takes two million products, and so a minute on the stand-in
        case = "electrical_closeness", "weak bridges"
        cases[cases.index((*case, 120))] = *case, 122
    check(cases, backend, 600)
