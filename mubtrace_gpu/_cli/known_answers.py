"""The checks of `mubtrace selftest`. Between them they run every kernel of a backend.

The truth is a closed form or dense linear algebra, on small integers where that makes it exact.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._applications.matrix_functions import logdet
from .._applications.trace import trace
from .._applications.triangles import triangles
from .._backends import get_backend
from .._backends.entries import SparseEntries
from .._backends.interface import Backend, Csr
from .._backends.laplacians import Laplacian
from .._backends.rounding import SUM_ERROR, product_error, sparse_terms
from .._mub import MUB
from .._probes import NAMES, make_probes

_DTYPES = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
_INDEX_TYPES = (np.int32, np.int64)


def checks_for(backend: Backend) -> dict[str, Callable[[Backend], None]]:
    checks: dict[str, Callable[[Backend], None]] = {
        "mutually unbiased bases": _bases,
        "estimates from each kind of probe": _estimates,
        "products, column sums and the recurrence": _products,
        "the rounding of long rows": _long_rows,
        "exact triangle counts": _counts,
        "wedges, and each node's triangles": _wedges,
        "the diagonal of a cube": _cubes,
        "products of sign probes": _sign_products,
        "deflation and Lanczos quadrature": _methods,
        "passes over the entries, and dense factorisations": _passes,
        "Laplacians from a graph's pattern": _laplacian_products,
        "Laplacians, components and colours": _graph_passes,
    }
    if backend.name == "cupy":
        checks["CuPy inputs, on a stream of their own"] = _device_inputs
    return checks


def _expect(what: str, found: Any, truth: Any, tolerance: float = 0.0) -> None:
    if np.shape(found) != np.shape(truth):
        raise AssertionError(f"{what}: shape {np.shape(found)}, not {np.shape(truth)}")
    if not (error := np.max(np.abs(found - truth))) <= tolerance:
        size = np.max(np.abs(truth))
        raise AssertionError(f"{what}: off by {error:.3g} in {size:.3g}; {tolerance:.3g} allowed")


def _integers(
    shape: tuple[int, ...], dtype: Any, seed: int = 0, density: float = 1
) -> NDArray[Any]:
    rng = np.random.default_rng(seed)
    re, im = rng.integers(-4, 5, (2, *shape)) * (rng.random(shape) < density)
    return (re + 1j * im if np.dtype(dtype).kind == "c" else re).astype(dtype)


def _csr(A: Any, index: Any, *, pattern: bool) -> Csr:
    A = scipy.sparse.csr_array(A)
    data = None if pattern else A.data
    return Csr(A.shape[0], A.indptr.astype(index), A.indices.astype(index), data)


def _bases(backend: Backend) -> None:
    for dim in (7, 9, 16):
        bases, indices = np.divmod(np.arange(dim * (dim + 1)), dim)
        V = backend.to_host(MUB(dim).vectors(bases, indices, backend=backend.name))
        overlaps = np.where(bases[:, None] == bases, np.eye(len(bases)), 1 / dim)
        _expect(f"overlaps in dimension {dim}", np.abs(V.conj().T @ V) ** 2, overlaps, 1e-12)


def _estimates(backend: Backend) -> None:
    A = _integers((121, 121), float, density=0.1) + np.diag(np.arange(121.0))
    _expect(
        "tr A³ by a sweep",
        trace(A, power=3, rtol=0, backend=backend.name).value,
        np.trace(A @ A @ A),
    )
    for probe, dtype in itertools.product(NAMES, _DTYPES[:2]):
        options: dict[str, Any] = {
            "method": "plain",
            "samples": 600,
            "probe": probe,
            "dtype": dtype,
            "seed": 1,
        }
        found = trace(A, backend=backend.name, **options)
        _expect(
            f"tr A, {probe} in {dtype}",
            found.value,
            np.trace(A),
            3 * (found.interval[1] - found.value),
        )
        if backend.name != "numpy":
            same = trace(A, backend="numpy", **options).value
            tolerance = 100 * float(np.finfo(dtype).eps) * same
            _expect(f"{probe} in {dtype} against numpy", found.value, same, tolerance)


def _products(backend: Backend) -> None:
    n, there, back = 701, backend.to_device, backend.to_host
    for dtype, index in itertools.product(_DTYPES, _INDEX_TYPES):
        A = _integers((n, n), dtype, density=0.02)
        A[0], A[1] = 0, 3  # an empty row and a full one
        product = backend.sparse_product(_csr(A, index, pattern=False), dtype)
        for k in (1, 38):
            case = f"{dtype}, {np.dtype(index)} indices, width {k}"
            V, P = _integers((n, k), dtype, 1), _integers((n, k), dtype, 2)
            a, b, c = _integers((3, k), float, 3)
            W, block = A @ V, there(P.copy())
            _expect(f"Av, {case}", back(product.multiply(there(V))), W)
            _expect(f"p†Av, {case}", back(product.form(block, there(V))), (P.conj() * W).sum(0))
            P = a * W + c * P
            sums = product.step(there(V), block, there(a), there(c))
            _expect(f"step, {case}", back(sums), (V.conj() * P).real.sum(0))
            P = P + b * V
            sums = backend.update(there(V), block, there(b))
            _expect(f"update, {case}", back(sums), (P.conj() * P).real.sum(0))


def _long_rows(backend: Backend) -> None:
    """A star, whose hub's equal terms would all round one way in a plain sum."""
    leaves = np.arange(1, n := 20_001)
    for dtype in _DTYPES:
        A = scipy.sparse.csr_array((np.full(n - 1, 0.1, dtype), (0 * leaves, leaves)), shape=(n, n))
        product = backend.sparse_product(_csr(A, np.int32, pattern=False), dtype)
        found = backend.to_host(product.multiply(backend.to_device(np.ones((n, 2), dtype))))[0]
        truth, eps = np.full(2, complex(A.data[0]) * (n - 1)), float(np.finfo(dtype).eps)
        allowed = product_error(sparse_terms(n - 1), eps) * abs(truth[0])
        _expect(f"a hub's row in {dtype}", found, truth, allowed)
        entries = backend.entries(_csr(A, np.int32, pattern=False).mapped(backend.to_device))
        radius = backend.to_host(entries.discs().radii)[0]
        _expect(f"its radius in {dtype}", radius, abs(truth[0]), SUM_ERROR * abs(truth[0]))


def _counts(backend: Backend) -> None:
    _expect(
        "K₇₀",
        triangles(np.ones((70, 70)), method="exact", backend=backend.name).value,
        math.comb(70, 3),
    )
    arcs = _integers((300, 300), float, density=0.05) != 0
    edges = (arcs | arcs.T) * (1 - np.eye(300))
    for index in _INDEX_TYPES:
        oriented = backend.graphs.orient(
            backend.graphs.simple_graph(_csr(arcs, index, pattern=True))
        )
        degrees = edges.sum(axis=0)
        order = np.argsort(-degrees, kind="stable")
        U = np.tril(edges[np.ix_(order, order)])
        _expect("paths", backend.graphs.count_paths(oriented), (U @ U).sum())
        for hubs, graph in (0, oriented), (128, oriented), (128, _csr(U, index, pattern=True)):
            count = backend.graphs.hub_triangles(graph, hubs)
            count += backend.graphs.count_triangles(backend.graphs.drop_hubs(graph, hubs))
            _expect(f"triangles with {hubs} hubs", count, np.trace(edges @ edges @ edges) / 6)


def _wedges(backend: Backend) -> None:
    """The denser graph's triangles are found by masks of hubs, and the other's by searching."""
    for index, density in itertools.product(_INDEX_TYPES, (0.1, 0.4)):
        half = np.triu(abs(_integers((300, 300), float, density=density)), 1)
        W, edges = half + half.T, (half + half.T > 0).astype(float)
        graph, back = _csr(edges, index, pattern=True), backend.to_host
        _expect(
            "counts", back(backend.graphs.node_triangles(graph)), (edges @ edges * edges).sum(1) / 2
        )
        sums, R = (
            backend.graphs.triangle_weights(_csr(W, index, pattern=False), 4.0),
            np.cbrt(W / 4),
        )
        _expect("weights", back(sums), (R @ R * R).sum(1) / 2, 1e-9)
        wedges = backend.graphs.wedges(graph)
        closed = wedges.count_closed(1, 5, 10_005)
        share = np.trace(edges @ edges @ edges) / 6 / wedges.total
        _expect("closed wedges", closed, 10_000 * share, 250)  # five standard deviations
        _expect(
            "draws", closed, get_backend("numpy").graphs.wedges(graph).count_closed(1, 5, 10_005)
        )


def _cubes(backend: Backend) -> None:
    """The denser matrix's triangles are found by masks of hubs, and the other's by searching."""
    for index, (dtype, density) in itertools.product(_INDEX_TYPES, [(float, 0.05), (complex, 0.3)]):
        A = _integers((300, 300), dtype, density=density)
        cube = backend.graphs.cube_diagonal(
            _csr(A, index, pattern=False), hermitian=False, signed=True
        )
        _expect("diagonal", backend.to_host(cube.values), (A @ A * A.T).sum(1))


def _sign_products(backend: Backend) -> None:
    """Wheels, whose hubs' rows need integers of 8, 16 and 32 bits."""
    cases = [(100, "mub", np.int32), (3000, "rademacher", np.int64), (33_000, "mub", np.int32)]
    for n, probe, index in cases:
        rim = np.arange(1, n)
        arcs = (np.append(rim, rim), np.append(0 * rim, np.roll(rim, 1)))
        A = scipy.sparse.csr_array((np.ones(2 * n - 2), arcs), shape=(n, n))
        A = A + A.T
        stream, dtype = make_probes(probe, n, 1).stream, np.dtype(np.float64)
        product = backend.sparse_product(_csr(A, index, pattern=True), dtype)
        Y = A @ get_backend("numpy").probes(stream, 3, 20, dtype)
        found = product.multiply(backend.probes(stream, 3, 20, dtype))
        _expect(f"Ax on {n} nodes", backend.to_host(found), Y)
        if (forms := product.cubic_forms(stream, 3, 20)) is not None:
            _expect(f"xᵀA³x on {n} nodes", backend.to_host(forms), (Y * (A @ Y)).sum(axis=0))
    for dtype, index in itertools.product(_DTYPES[:2], _INDEX_TYPES):
        B, stream = _integers((700, 700), dtype, density=0.02), make_probes("mub", 700, 1).stream
        B[0], B[1] = 0, 3  # an empty row, and one that several warps share
        product = backend.sparse_product(_csr(B, index, pattern=False), dtype)
        X = get_backend("numpy").probes(stream, 3, 20, dtype)
        if (images := product.probe_images(stream, 3, 20)) is not None:
            _expect(f"weighted Ax, {dtype}", backend.to_host(images), B @ X)
        if (forms := product.probe_forms(stream, 3, 20)) is not None:
            _expect(f"weighted xᵀAx, {dtype}", backend.to_host(forms), (X * (B @ X)).sum(axis=0))


def _methods(backend: Backend) -> None:
    n, options = 400, dict[str, Any](samples=16, seed=1, backend=backend.name)
    factor = _integers((n, 5), float)
    for method in ("hutch++", "xtrace"):  # both are exact on a matrix of low rank
        found = trace(factor @ factor.T, method=method, **options)
        _expect(method, found.value, np.square(factor).sum(), 1e-6)
    # The determinant of tridiag(−1, 3, −1) is the Fibonacci number F(2n + 2).
    A = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    truth = (2 * n + 2) * math.log((1 + 5**0.5) / 2) - math.log(5) / 2
    for method in ("plain", "auto"):
        found = logdet(A, method=method, **options)
        _expect(f"logdet, {method}", found.value, truth, 3 * (found.interval[1] - found.value))


def _passes(backend: Backend) -> None:
    n, there, back = 60, backend.to_device, backend.to_host
    ones = there(np.ones(n))
    for dtype, dense in itertools.product(_DTYPES, (False, True)):
        half = _integers((n, n), dtype, density=0.04)
        A = half + half.conj().T + 40 * np.eye(n, dtype=dtype)
        wide, case = A.astype(np.result_type(dtype, float)), f"{dtype}, dense={dense}"
        entries, skewed = (
            backend.entries(there(B) if dense else _csr(B, np.int32, pattern=False).mapped(there))
            for B in (A, A + np.eye(n, k=7, dtype=dtype))
        )
        _expect(f"discs, {case}", sum(map(back, entries.discs())), abs(wide).sum(1), 1e-12)
        _expect(f"squares, {case}", back(entries.squares(ones)), (abs(wide) ** 2).sum(1), 1e-9)
        skew: Any = skewed.asymmetry(ones)
        _expect(f"asymmetry, {case}", skew.norm**2, 2 * (n - 7), 1e-9)
        _expect(f"spectrum, {case}", entries.spectrum().eigenvalues, np.linalg.eigvalsh(wide), 1e-9)
        factor: Any = entries.cholesky()
        inverse = np.linalg.inv(wide).diagonal()
        _expect(f"diagonal of A⁻¹, {case}", back(factor.inverse_diagonal()), inverse, 1e-9)
        _expect(f"solve, {case}", back(factor.solve(there(wide))), np.eye(n), 1e-9)
        found: Any = entries.approximate_inverse(entries.neighbourhoods(ones, 7))
        G = found.on_host().to_scipy()
        _expect(f"FSAI, {case}", (G @ wide @ G.conj().T).diagonal(), np.ones(n), 1e-9)
        if isinstance(entries, SparseEntries):
            _expect(f"row sums, {case}", back(entries.row_sums()), wide.sum(axis=1))
            powers = [np.linalg.matrix_power(wide, k).diagonal() for k in (3, 4)]
            _expect(
                f"powers, {case}", np.array([*map(back, entries.higher_diagonals(1.0))]), powers
            )


def _laplacian_products(backend: Backend) -> None:
    """An isolated node, and a hub whose row is summed in blocks."""
    half = np.triu(_integers((200, 200), float, density=0.03) != 0, 1)
    half[0], half[1, 2:] = False, True
    A, there = 1.0 * (half | half.T), backend.to_device
    plain, roots = np.diag(A.sum(axis=1)[1:]) - A[1:, 1:], A.sum(axis=1)[1:] ** 0.5
    for dtype, index, normalised in itertools.product(_DTYPES[:2], _INDEX_TYPES, (False, True)):
        L = Laplacian.of(_csr(A, index, pattern=True).mapped(there), normalised=normalised)
        X, truth = _integers((199, 38), dtype), plain / np.outer(roots, roots) ** normalised
        found = backend.to_host(backend.laplacian_product(L, dtype).multiply(there(X)))
        case = f"Lx, {dtype}, {np.dtype(index)} indices, normalised={normalised}"
        _expect(case, found, truth @ X, 100 * float(np.finfo(dtype).eps) * normalised)


def _graph_passes(backend: Backend) -> None:
    """Paths of 2 to 12 nodes, and isolated ones."""
    A = scipy.sparse.block_diag([np.eye(k, k=1) + np.eye(k, k=-1) for k in [1, *range(1, 13)]])
    A = scipy.sparse.csr_array(A.toarray())
    graph = backend.graphs.drop_isolated(_csr(A, np.int32, pattern=True).mapped(backend.to_device))
    entries: Any = backend.entries(backend.graphs.laplacian(graph, False))
    truth = [2 - 2 * math.cos(math.pi * j / k) for k in range(2, 13) for j in range(k)]
    found = entries.block_spectrum(entries.components()).eigenvalues
    _expect("the Laplacian's spectrum", np.sort(found), np.sort(truth), 1e-12)
    colours = backend.to_host(entries.colours(8))
    i, j = scipy.sparse.triu(A[2:, 2:] + (A @ A)[2:, 2:], 1).nonzero()
    _expect("equal colours within distance 2", (colours[i] == colours[j]).sum(), 0)


def _device_inputs(backend: Backend) -> None:
    import cupy
    import cupyx.scipy.sparse
    from cupyx.scipy.sparse.linalg import LinearOperator

    A = _integers((90, 90), float, density=0.2)
    edges = ((A != 0) | (A.T != 0)) * (1 - np.eye(90))
    with cupy.cuda.Stream(non_blocking=True):
        dense = backend.to_device(A)
        inputs = {
            "array": dense,
            "CSR": cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(A)),
            "CSC": cupyx.scipy.sparse.csc_matrix(scipy.sparse.csc_matrix(A)),
            "COO": cupyx.scipy.sparse.coo_matrix(scipy.sparse.coo_matrix(A)),
            "LinearOperator": LinearOperator(A.shape, dense.dot, matmat=dense.dot, dtype=A.dtype),
        }
        for (name, given), power in itertools.product(inputs.items(), (1, 2, 3)):
            truth = np.trace(np.linalg.matrix_power(A, power))
            _expect(f"tr A^{power}, {name}", trace(given, power=power, rtol=0).value, truth)
        for name in ("array", "CSR", "CSC"):
            count = triangles(inputs[name], method="exact").value
            _expect(f"triangles, {name}", count, np.trace(edges @ edges @ edges) / 6)
