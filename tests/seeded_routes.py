"""Print what seeded calls on every route give, to show that a change alters no result.

    python tests/seeded_routes.py > before.txt    # and the same after it; then compare the two

The lines depend on the machine, so none is stored.
"""

import hashlib
import itertools
import warnings

import numpy as np
import scipy.sparse as sp
from matrices import grid_laplacian, random_graph, rmat
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt


def shifted(A, shift):
    return sp.csr_array(A + shift * sp.eye_array(A.shape[0]))


def inputs():
    """Definite matrices and graphs, of which each sends the plan another way."""
    hubs, x = rmat(11), np.linspace(0, 1, 700)
    kernel = np.exp(-abs(np.subtract.outer(x, x)) / 0.3) + 1e-3 * np.eye(len(x))
    chain = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    definite = {
        "small": shifted(grid_laplacian(6), 1).toarray(),
        "chain": shifted(chain, 1e-4),
        "grid": shifted(grid_laplacian(60), 0.3),
        "hubs in single": shifted(sp.diags_array(hubs.sum(axis=1)) - hubs, 1).astype("f4"),
        "kernel": kernel,
        "operator": aslinearoperator(shifted(grid_laplacian(30), 0.5)),
    }
    return definite, {"hubs": rmat(9), "connected": random_graph(400, 0.04)}


def unsymmetric(A):
    return A @ (sp.eye_array(A.shape[0]) + sp.eye_array(A.shape[0], k=1) / 3).tocsr()


def gradient(A, **keywords):
    import torch

    from mubtrace_gpu.torch import logdet

    K = torch.tensor(A.toarray() if sp.issparse(A) else A, requires_grad=True)
    (value := logdet(K, **keywords)).backward()
    return value.item(), K.grad.numpy()


OF_MATRICES = {
    "trace": lambda A, **k: mt.trace(A, power=5, **k),
    "groups": lambda A, **k: mt.trace(A, power=3, groups=np.arange(A.shape[0]) ** 2 % 7, **k),
    "diagonal": lambda A, **k: mt.diagonal(A, power=5, **k),
    "logdet": mt.logdet,
    "shifts": lambda A, **k: mt.logdet(A, shifts=[0, 0.1, 3], **k),
    "logabsdet": lambda A, **k: mt.logabsdet(-A if hasattr(A, "matvec") else unsymmetric(A), **k),
    "trace_inverse": mt.trace_inverse,
    "along": lambda A, **k: mt.trace_inverse(A, B=shifted(sp.eye_array(A.shape[0], k=1), 1), **k),
    "trace_function": lambda A, **k: mt.trace_function(A, np.sqrt, **k),
    "diagonal_inverse": mt.diagonal_inverse,
    "diagonal_function": lambda A, **k: mt.diagonal_function(A, np.log1p, **k),
    "density": lambda A, **k: mt.spectral_density(A, points=12, **k),
}
OF_GRAPHS = [
    *(mt.triangles, mt.estrada_index, mt.subgraph_centrality, mt.von_neumann_entropy),
    *(mt.log_spanning_trees, mt.kirchhoff_index, mt.kemeny_constant),
    *(mt.effective_resistance, mt.electrical_closeness),
]
BUDGETS = [{"rtol": 0.05}, {"samples": 24}, {"samples": 8, "method": "plain"}]


def outcome(function, A, keywords):
    try:
        found = function(A, seed=0, **keywords)
    except ValueError as error:
        return f"refused: {type(error).__name__}"
    if isinstance(found, tuple):
        return f"{found[0]!r} {hashlib.md5(found[1]).hexdigest()[:8]}"
    numbers = np.ravel([found.value, *found.interval])
    digest = hashlib.md5(numbers).hexdigest()[:8]
    return f"{found.method} {found.samples} {found.matvecs} {numbers[0]:.9g} {digest}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    definite, graphs = inputs()
    calls = [
        *itertools.product(OF_MATRICES.items(), definite.items(), BUDGETS),
        *itertools.product([("logdet", mt.logdet)], definite.items(), [{"rtol": 1e-7}]),
        *itertools.product([(f.__name__, f) for f in OF_GRAPHS], graphs.items(), BUDGETS),
        *itertools.product([("gradient", gradient)], [("kernel", definite["kernel"])], BUDGETS),
    ]
    for (call, function), (name, A), keywords in calls:
        print(f"{call}, {name}, {keywords}: {outcome(function, A, keywords)}", flush=True)
