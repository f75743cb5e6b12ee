"""Graphs, and their resistances from a dense pseudo-inverse."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian

FACTORS = [f"{kind} Cholesky" for kind in ("dense", "band", "sparse")]


def adjacency(G, decades=0.0):
    """The graph's matrix, with weights that are spread evenly over so many powers of ten."""
    upper = sp.triu(nx.to_scipy_sparse_array(G, weight=None), 1, format="csr").astype(float)
    upper.data = 10 ** np.random.default_rng(0).uniform(-decades / 2, decades / 2, upper.nnz)
    return sp.csr_array(upper + upper.T)


def with_hub(G):
    G = nx.convert_node_labels_to_integers(G)
    G.add_edges_from((-1, node) for node in range(0, len(G), 2))
    return G


FAMILIES = {
    "power law": lambda: adjacency(nx.powerlaw_cluster_graph(300, 2, 0.5, seed=0)),
    "regular": lambda: adjacency(nx.random_regular_graph(4, 256, seed=0)),
    "grid": lambda: adjacency(nx.grid_2d_graph(16, 16)),
    "hypercube": lambda: adjacency(nx.hypercube_graph(8)),
    "tree": lambda: adjacency(nx.barabasi_albert_graph(200, 1, seed=0)),
    "cycle": lambda: adjacency(nx.cycle_graph(64)),
    "barbell": lambda: adjacency(nx.barbell_graph(30, 4)),
    "hub": lambda: adjacency(with_hub(nx.grid_2d_graph(15, 15))),
    "weighted": lambda: adjacency(nx.watts_strogatz_graph(200, 6, 0.3, seed=0), 4),
}


def pseudo_inverse(L):
    """L⁺, by inverting L with its null vectors given the eigenvalue 1."""
    L = L.toarray() if sp.issparse(L) else L
    labels = connected_components(L != 0)[1]
    null = (labels[:, None] == labels) / np.bincount(labels)[labels]
    return np.linalg.inv(L + null) - null


def resistances(A):
    P, labels = pseudo_inverse(laplacian(A)), connected_components(A != 0)[1]
    R = P.diagonal()[:, None] + P.diagonal() - 2 * P
    return np.where(labels[:, None] == labels, R, np.inf)


def held(estimate, truth):
    """The share of the entries whose intervals hold the truth, within the truth's own rounding."""
    low, high = estimate.interval
    return np.mean((low <= truth * (1 + 1e-9) + 1e-14) & (truth * (1 - 1e-9) - 1e-14 <= high))
