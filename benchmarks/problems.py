"""The graphs and matrices that the benchmarks use."""

from __future__ import annotations

import functools
import os
import runpy
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import mubtrace_gpu as mt

DATA = Path(os.environ.get("MUBTRACE_DATA") or Path(__file__).parents[2] / "shared" / "data")
PAPER_GRAPHS = ("cit-HepTh", "ca-AstroPh", "ca-GrQc", "wiki-Vote")
# The tests' folder is kept off the path, where its modules would hide others.
rmat = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "matrices.py"))["rmat"]


def snap_file(name: str, folder: Path = DATA) -> Path:
    for path in (folder / f"{name}.txt.gz", folder / f"{name}.txt"):
        if path.exists():
            return path
    raise FileNotFoundError(
        f"{name}.txt.gz, from the Stanford SNAP collection, is not in {folder}; "
        "put it there, or set MUBTRACE_DATA"
    )


@functools.lru_cache(maxsize=2)
def graph(name: str) -> Any:
    """The float64 CSR adjacency matrix of "rmat-SCALE" or of a SNAP graph."""
    if name.startswith("rmat-"):
        return rmat(int(name.removeprefix("rmat-")))
    return mt.read_graph(snap_file(name), directed=False).adjacency


def arcs(name: str) -> Any:
    """The float64 CSR matrix of a directed SNAP graph."""
    return mt.read_graph(snap_file(name), directed=True).arcs


def weighted(A: Any, dtype: Any) -> Any:
    """A graph with a weight between 0.5 and 1.5 on each edge."""
    upper = sp.triu(A, format="csr")
    upper.data = np.random.default_rng(0).uniform(0.5, 1.5, upper.nnz).astype(dtype)
    return sp.csr_array(upper + upper.T)


def grid(side: int, dimensions: int, shift: float = 0.0) -> tuple[Any, Any]:
    """The Dirichlet Laplacian L of a grid plus shift·I, and its eigenvalues."""
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    modes = 4 * np.sin(np.pi / 2 * np.arange(1, side + 1) / (side + 1)) ** 2
    L = functools.reduce(functools.partial(sp.kronsum, format="csr"), [path] * dimensions)
    eigenvalues = functools.reduce(np.add.outer, [modes] * dimensions).ravel()
    return sp.csr_array(L + shift * sp.eye_array(side**dimensions)), eigenvalues + shift


def shifted_grid(side: int, shift: float) -> tuple[Any, float]:
    """A square grid's matrix, with its exact log-determinant."""
    A, eigenvalues = grid(side, 2, shift)
    return A, float(np.log(eigenvalues).sum())


def field(side: int, dimensions: int, shift: float) -> tuple[Any, Any]:
    """The precision matrix (L + shift·I)² of a Gaussian field, and its eigenvalues."""
    A, eigenvalues = grid(side, dimensions, shift)
    square = A @ A
    square.sort_indices()
    return square, eigenvalues**2


def autoregression(n: int, rho: float) -> Any:
    """The precision matrix of a stationary AR(1) series."""
    diagonal = np.r_[1, np.full(n - 2, 1 + rho**2), 1]
    return sp.diags_array([-rho, diagonal, -rho], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def mesh(n: int, shift: float) -> Any:
    """The graph Laplacian of a Delaunay triangulation of random points, plus shift·I."""
    triangles = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    edges = sp.csr_array((np.ones(triangles.size), ends), shape=(n, n))
    A = (edges + edges.T > 0).astype(float)
    return sp.csr_array(sp.diags_array(A.sum(axis=1) + shift) - A)


def matern(n: int, length: float = 0.2, noise: float = 1e-3) -> Any:
    """The Matérn 3/2 covariance of random points in the unit square."""
    points, K = np.random.default_rng(0).random((n, 2)), np.empty((n, n))
    for i in range(0, n, 256):
        r = 3**0.5 / length * cdist(points[i : i + 256], points)
        K[i : i + 256] = (1 + r) * np.exp(-r)
    K[np.diag_indices(n)] += noise
    return K


def shifted_laplacian(name: str) -> Any:
    """L + I of a graph."""
    A = graph(name)
    return sp.csr_array(sp.diags_array(A.sum(axis=1) + 1) - A)


def crossed_effects(levels: tuple[int, ...], observations: int) -> Any:
    """ZᵀZ + I for crossed random effects, of which the second has Zipf's frequencies."""
    rng, blocks = np.random.default_rng(0), []
    for factor, count in enumerate(levels):
        shares = 1 / np.arange(1, count + 1) if factor == 1 else np.ones(count)
        chosen = rng.choice(count, observations, p=shares / shares.sum())
        entries = np.ones(observations), (np.arange(observations), chosen)
        blocks.append(sp.csr_array(entries, shape=(observations, count)))
    Z = sp.hstack(blocks, format="csr")
    return sp.csr_array(Z.T @ Z + sp.eye_array(Z.shape[1])).sorted_indices()


def grounded(A: Any) -> Any:
    """The Laplacian of a graph's largest component, without its last row and column."""
    labels = connected_components(A)[1]
    largest = labels == np.bincount(labels).argmax()
    A = sp.csr_array(A)[largest][:, largest]
    return sp.csr_array(sp.diags_array(A.sum(axis=1)) - A)[:-1, :-1].sorted_indices()


def triangulation(n: int) -> Any:
    """The adjacency matrix of a Delaunay triangulation of random points."""
    return (mesh(n, 0) < 0).astype(float)


def roads(n: int) -> Any:
    """A triangulation's minimum spanning tree, with a fifth of its other edges."""
    points, edges = np.random.default_rng(0).random((n, 2)), sp.triu(triangulation(n), format="coo")
    ends = edges.row.astype(np.intc), edges.col.astype(np.intc)
    lengths = np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1)
    tree = minimum_spanning_tree(sp.csr_array((lengths, ends), shape=(n, n)))
    chosen = np.random.default_rng(1).random(edges.nnz) < 0.2
    kept = tree + sp.csr_array((chosen.astype(float), ends), shape=(n, n))
    return (kept + kept.T > 0).astype(float)


FACTORISED = {
    "(400² L + 0.01 I)²": lambda: field(400, 2, 0.01)[0],
    "Delaunay mesh, grounded": lambda: grounded(triangulation(200_000)),
    "road-like graph, grounded": lambda: grounded(roads(100_000)),
    "crossed random effects": lambda: crossed_effects((100_000, 5000, 200), 600_000),
    "40³ L": lambda: grid(40, 3)[0],
    "ca-AstroPh, grounded": lambda: grounded(graph("ca-AstroPh")),
}
