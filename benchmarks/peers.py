"""Other libraries, each called at its best.

A peer is a function of the matrix that does any conversion, outside the timing, and returns the
call to time. Estimators get single precision where that is accurate enough.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mubtrace_gpu._backends.extension import thread_count

os.environ.setdefault("CUPY_PYLOPS", "0")
Estimator = Callable[[int, int], float]  # (budget, seed)
Quadrature = Callable[[int, int, int], float]  # (samples, depth, seed)


def _cube(A: Any) -> LinearOperator:
    A = A.astype(np.float32)

    def apply(X: Any) -> Any:
        return A @ (A @ (A @ np.ascontiguousarray(X, np.float32)))

    return LinearOperator(A.shape, apply, apply, apply, np.float32)


def _imate(function: str, A: Any, samples: int, depth: int, seed: int, **options: Any) -> float:
    import imate

    return getattr(imate, function)(
        A,
        method="slq",
        lanczos_degree=depth,
        min_num_samples=samples,
        max_num_samples=samples,
        outlier_significance_level=1e-15,  # its default drops samples, which biases the mean
        num_threads=thread_count(),
        seed=seed,
        **options,
    )


def _jax_matrix(A: Any, dtype: Any) -> Any:
    import jax
    from jax.experimental.sparse import BCSR

    jax.config.update("jax_enable_x64", True)
    return BCSR.from_scipy_sparse(A.astype(dtype))


def scipy_hutchpp(A: Any) -> Estimator:
    from scipy.sparse.linalg._expm_multiply import traceest

    cube = _cube(A)
    return lambda budget, seed: traceest(cube, budget, seed)


def pylops_hutchpp(A: Any) -> Estimator:
    import pylops
    from pylops.utils.estimators import trace_hutchpp

    cube = pylops.aslinearoperator(_cube(A))

    def estimate(budget: int, seed: int) -> float:
        np.random.seed(seed)
        return trace_hutchpp(cube, 3 * budget)

    return estimate


def primate_hutchpp(A: Any) -> Estimator:
    from primate.trace import hutchpp

    cube = _cube(A)
    return lambda budget, seed: hutchpp(cube, m=budget, mode="full", seed=seed)


def matfree_xtrace(A: Any) -> Estimator:
    import jax
    from matfree import stochtrace

    matrix, like = _jax_matrix(A, np.float32), np.ones(A.shape[0], np.float32)

    @functools.partial(jax.jit, static_argnums=0)
    def estimate(budget: int, key: Any, M: Any) -> Any:
        sampler = stochtrace.sampler_normal(like, num=budget)
        run = stochtrace.estimator_leave_one_out(stochtrace.leave_one_out_xtrace(), sampler)
        return run(lambda x: M @ (M @ (M @ x)), key)

    return lambda budget, seed: float(estimate(budget, jax.random.PRNGKey(seed), matrix))


def imate_cube(A: Any, dtype: Any = np.float32) -> Estimator:
    A = sp.csr_matrix(A, dtype=dtype)
    return lambda budget, seed: _imate("trace", A, budget, 2, seed, p=3)


CUBE_TRACE = {
    "primate Hutch++": primate_hutchpp,
    "SciPy Hutch++": scipy_hutchpp,
    "PyLops Hutch++": pylops_hutchpp,
    "matfree XTrace": matfree_xtrace,
    "imate": imate_cube,
}


def imate_logdet(A: Any, dtype: Any) -> Quadrature:
    return functools.partial(_imate, "logdet", sp.csr_matrix(A, dtype=dtype))


def imate_shifts(A: Any, shifts: Any, dtype: Any) -> Quadrature:
    """Without a second matrix it knows how the eigenvalues move, and one run serves all shifts."""
    from imate import AffineMatrixFunction

    family = AffineMatrixFunction(sp.csr_matrix(A, dtype=dtype))
    return functools.partial(_imate, "logdet", family, parameters=np.asarray(shifts, dtype))


def primate_logdet(A: Any, dtype: Any) -> Quadrature:
    from primate.operators import MatrixFunction
    from primate.trace import hutch

    A = sp.csc_matrix(A, dtype=dtype)

    def estimate(samples: int, depth: int, seed: int) -> float:
        M = MatrixFunction(A, fun=np.log, deg=depth, orth=0, dtype=dtype)
        return float(np.ravel(hutch(M, converge="count", count=samples, seed=seed))[0])

    return estimate


def matfree_logdet(A: Any, dtype: Any) -> Quadrature:
    import jax
    from matfree import decomp, funm, stochtrace

    matrix, like = _jax_matrix(A, dtype), np.ones(A.shape[0], dtype)

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def batch(samples: int, depth: int, key: Any, M: Any) -> Any:
        integrand = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(depth, reortho="none"))
        sampler = stochtrace.sampler_signs(like, num=samples)
        return stochtrace.estimator_monte_carlo(integrand, sampler)(lambda x: M @ x, key)

    def estimate(samples: int, depth: int, seed: int) -> float:
        size = min(samples, 8)  # it keeps every Lanczos vector of a batch
        keys = jax.random.split(jax.random.PRNGKey(seed), -(-samples // size))
        return float(np.mean([batch(size, depth, key, matrix) for key in keys]))

    return estimate


LOGDET = {
    f"{name} ({dtype})": functools.partial(peer, dtype=np.dtype(dtype))
    for name, peer in {
        "imate": imate_logdet,
        "matfree": matfree_logdet,
        "primate": primate_logdet,
    }.items()
    for dtype in ("float32", "float64")
}


def _masked_product(L: Any, dot: bool) -> int:
    """Return the number of triangles by Sandia's method, from the strictly lower part L of A."""
    import graphblas as gb

    wedges = L.mxm(L.T if dot else L, gb.semiring.plus_pair[gb.dtypes.INT64]).new(mask=L.S)
    return wedges.reduce_scalar(allow_empty=False).value


def graphblas_triangles(A: Any, sort: bool, dot: bool) -> Callable[[], int]:
    """Return a call that counts the triangles. With `sort` it first sorts by falling degree."""
    import graphblas as gb

    gb.ss.config["nthreads"] = thread_count()
    matrix = gb.io.from_scipy_sparse(A.astype(bool))
    degrees = np.diff(A.indptr)

    def count() -> int:
        B = matrix
        if sort:
            nodes = np.argsort(-degrees, kind="stable")
            B = matrix[nodes, nodes].new()
        return _masked_product(gb.select.tril(B, -1).new(), dot)

    return count


def _networkit_graph(A: Any) -> Any:
    import networkit as nk

    nk.setNumberOfThreads(thread_count())
    lower = sp.tril(A).tocoo()
    G = nk.Graph(A.shape[0])
    G.addEdges((lower.row.astype(np.uint64), lower.col.astype(np.uint64)))
    G.sortEdges()
    return G


def networkit_clustering(A: Any) -> Callable[[], Any]:
    import networkit as nk

    G = _networkit_graph(A)
    return lambda: nk.centrality.LocalClusteringCoefficient(G, turbo=True).run().scores()


def networkit_transitivity(A: Any) -> Callable[[int], float]:
    """From a number of wedges."""
    import networkit as nk

    return functools.partial(nk.globals.ClusteringCoefficient.approxGlobal, _networkit_graph(A))


def networkit_resistances(A: Any, u: Any, v: Any, eps: float) -> Callable[[], Any]:
    """It computes every edge's, and returns those between these ends."""
    import networkit as nk

    G = _networkit_graph(A)
    G.indexEdges()
    ids = [G.edgeId(*ends) for ends in zip(u.tolist(), v.tolist(), strict=True)]

    def run() -> Any:
        algorithm = nk.centrality.ApproxSpanningEdge(G, eps)
        algorithm.run()
        return np.array(algorithm.scores())[ids]

    return run


def networkit_pseudo_diagonal(A: Any, nodes: Any, eps: float) -> Callable[[], Any]:
    """It computes the whole diagonal of L⁺, and returns these nodes' entries."""
    import networkit as nk

    G = _networkit_graph(A)

    def run() -> Any:
        algorithm = nk.centrality.ApproxElectricalCloseness(G, eps)
        algorithm.run()
        return np.array(algorithm.getDiagonal())[nodes]

    return run


def _triangles(shares: Any, degrees: Any) -> int:
    """Return the triangles from the share of closed wedges, at each node or over all."""
    degrees = np.asarray(degrees, float)
    return round(float(np.sum(np.multiply(shares, degrees * (degrees - 1)))) / 6)


def networkit_triangles(A: Any) -> Callable[[], int]:
    shares, degrees = networkit_clustering(A), np.diff(A.indptr)
    return lambda: _triangles(shares(), degrees)


EXACT_TRIANGLES = {
    "GraphBLAS (sorted, saxpy)": functools.partial(graphblas_triangles, sort=True, dot=False),
    "GraphBLAS (sorted, dot)": functools.partial(graphblas_triangles, sort=True, dot=True),
    "GraphBLAS (unsorted, saxpy)": functools.partial(graphblas_triangles, sort=False, dot=False),
    "GraphBLAS (unsorted, dot)": functools.partial(graphblas_triangles, sort=False, dot=True),
    "NetworKit": networkit_triangles,
}


def _arrow_ends(path: str) -> tuple[Any, Any, int]:
    """Return the two columns of a file of edges, and the number of nodes."""
    import pyarrow.csv
    import pyarrow.parquet

    if path.endswith(".parquet"):
        edges = pyarrow.parquet.read_table(path)
    else:
        edges = pyarrow.csv.read_csv(
            path,
            pyarrow.csv.ReadOptions(column_names=["u", "v"]),
            pyarrow.csv.ParseOptions(delimiter="\t"),
            pyarrow.csv.ConvertOptions(column_types={"u": "int32", "v": "int32"}),
        )
    u, v = (column.to_numpy() for column in edges.columns)
    return u, v, int(max(u.max(), v.max())) + 1


def graphblas_file(path: str, dot: bool) -> int:
    """Return a file's triangles. Only the lower triangle is built, already sorted by degree."""
    import graphblas as gb

    gb.ss.config["nthreads"] = thread_count()
    u, v, n = _arrow_ends(path)
    degrees, ranks = np.bincount(u, minlength=n) + np.bincount(v, minlength=n), np.empty(n, np.intc)
    ranks[np.argsort(-degrees)] = np.arange(n)
    u, v = ranks[u], ranks[v]
    L = gb.Matrix.from_coo(np.maximum(u, v), np.minimum(u, v), True, nrows=n, ncols=n)
    return _masked_product(L, dot)


def networkit_file(path: str, arrow: bool) -> int:
    import networkit as nk

    nk.setNumberOfThreads(thread_count())
    if arrow:
        u, v, n = _arrow_ends(path)
        G = nk.GraphFromCoo((u.astype(np.uint64), v.astype(np.uint64)), n=n)
    else:
        G = nk.graphio.EdgeListReader("\t", 0).read(path)
    shares = nk.centrality.LocalClusteringCoefficient(G, turbo=True).run().scores()
    return _triangles(shares, nk.centrality.DegreeCentrality(G).run().scores())


def igraph_file(path: str) -> int:
    import igraph

    G = igraph.Graph.Read_Edgelist(path, directed=False)
    return _triangles(G.transitivity_undirected(), G.degree())


# These take a file's name and give its triangles, and all of that is timed.
TABLE_TRIANGLES = {
    "PyArrow, GraphBLAS (saxpy)": functools.partial(graphblas_file, dot=False),
    "PyArrow, GraphBLAS (dot)": functools.partial(graphblas_file, dot=True),
    "PyArrow, NetworKit": functools.partial(networkit_file, arrow=True),
}
TEXT_TRIANGLES = TABLE_TRIANGLES | {
    "NetworKit": functools.partial(networkit_file, arrow=False),
    "igraph": igraph_file,
}


def block_hutchinson(A: Any, xp: Any, columns: int, power: int) -> float:
    """What one writes by hand for tr(A) or a symmetric tr(A³), with NumPy or with CuPy."""
    rng, total = xp.random.default_rng(0), 0.0
    for _ in range(columns // 32):
        bits = rng.integers(0, 2, size=(A.shape[0], 32), dtype=xp.int8)
        Y = (2 * bits - 1).astype(A.dtype)
        if power == 3:
            Y = A @ Y
        total += xp.vdot(Y, A @ Y)
    return float(total) / columns
