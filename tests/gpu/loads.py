"""Count the kernels' loads on the emulated device: python tests/gpu/emulate.py tests/gpu/loads.py

These are counts, and no times. A load is one instruction of one thread on global memory, and may be
an atomic. Sorts, scans and cuSPARSE's products are imitated, and so are not counted.

The first table has the loads and stores of each kernel's busiest thread, and in brackets the mean,
on a grid of n nodes with a hub that is joined to nearly all. Each is the worst of the hub's three
places: first, middle and last. Kernels whose busiest thread makes 40 or fewer are left out. Two
rows grow with n, along with their means. The hub of `closed_walks` has degree d = n/32, and lies on
about d² walks. `inverse_rows` has at most 2¹⁵ threads, which then take several rows each.

The second table has the loads of whole calls on R-MAT graphs that are on the device, against those
of the exact total count. The scales are given as arguments. Its brackets have only the kernels that
find triangles, without the checks and the orientation that all counts share. With weights, each
triangle reads its three.
"""

import functools
import sys
from unittest import mock

import numpy as np
import scipy.sparse
from gpu import emulator
from gpu.calls import on_device
from gpu.standin.kernels import kernel_names
from matrices import grid_laplacian, rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.cuda.sources import INSTANCES, source
from mubtrace_gpu._backends.interface import Csr, Stream
from mubtrace_gpu._backends.laplacians import Laplacian

PLACES = {"first": 0.0, "middle": 0.5, "last": 1.0}
HUB_COUNT = "mubtrace_gpu._backends.cuda.graphs.hub_count"  # or these graphs would get no masks
COUNTS = {
    "total": functools.partial(mt.triangles, method="exact"),
    "node_triangles": mt.node_triangles,
    "clustering": mt.clustering,
    "weighted": functools.partial(mt.clustering, weight=True),
}


def kernels_of(*files):
    return {name for file in files for name in kernel_names(source(file, INSTANCES[file][0]))}


def bordered(inner, border, corner, place):
    """The symmetric matrix with one more row and column, which are full, at one of PLACES."""
    n, column = len(border), scipy.sparse.csr_array(border[:, None])
    A = scipy.sparse.block_array([[inner, column], [column.T, np.array([[corner]])]], format="csr")
    order = np.insert(np.arange(n), round(PLACES[place] * n), n)
    return A[order][:, order].sorted_indices()


def field_with_intercept(side, place):
    """The precision matrix of a field on a grid and of an intercept, given one datum a node."""
    weights = 1 + np.arange(side**2) % 3 / 2
    field = grid_laplacian(side) + scipy.sparse.diags_array(weights + 1)
    return bordered(field, weights, weights.sum() + 1, place)


def graph_with_hub(side, place):
    """A grid with triangles, and a hub that is joined to all but every 100th node."""
    upper = scipy.sparse.triu(abs(grid_laplacian(side)), 1)
    upper = upper + scipy.sparse.eye_array(side**2, k=side + 1)
    return bordered(upper + upper.T, 1.0 * (np.arange(side**2) % 100 > 0), 0.0, place)


def with_dense_blocks(side):
    """A grid, and apart from it a clique and a complete bipartite graph, of 80 nodes each."""
    halves = np.kron(1 - np.eye(2), np.ones((40, 40)))
    blocks = np.ones((80, 80)) + np.eye(80), grid_laplacian(side), halves + 50 * np.eye(80)
    return scipy.sparse.csr_array(scipy.sparse.block_diag([*map(scipy.sparse.csr_array, blocks)]))


def with_weights(graph):
    upper = scipy.sparse.triu(graph, 1, "csr").astype(float)
    upper.data = np.random.default_rng(0).uniform(0.5, 2, upper.nnz)
    return upper + upper.T


def mean(launch):
    """Return the loads and stores of the average thread."""
    return (launch.loads + launch.stores) / launch.threads


def busiest(launches):
    """Return the launch with the busiest thread, for each kernel."""
    return {each.name: each for each in sorted(launches, key=lambda each: each.busiest)}


def passes_beside_a_hub(side, place):
    """Return the launches of every kernel that reads a sparse matrix."""
    gpu, graph = get_backend("cupy"), graph_with_hub(side, place)
    n, real = graph.shape[0], np.dtype(float)
    # A hub of degree d makes d² closed walks, so theirs is joined to one node in 32.
    smaller_hub = bordered(grid_laplacian(side), 1.0 * (np.arange(n - 1) % 32 == 0), 1.0, place)
    A, B, W = (
        Csr(n, each.indptr, each.indices, each.data).mapped(gpu.to_device)
        for each in (field_with_intercept(side, place), smaller_hub, with_weights(graph))
    )
    G, entries, ones, signs = (
        W.with_values(None),
        gpu.entries(A),
        gpu.ones(n),
        Stream("rademacher", n, 0),
    )
    graphs, product = gpu.graphs, gpu.sparse_product(A, real)
    with emulator.recording() as record, mock.patch(HUB_COUNT, return_value=64):
        gpu.scan_structure(A)
        for each in entries.discs, entries.row_sums, entries.components, entries.adjoint:
            each()
        entries.asymmetry(ones)
        entries.squares(ones)
        entries.colours(16)
        entries.approximate_inverse(entries.neighbourhoods(ones, 12))
        for power in 1, 2, 3, 4:
            (entries if power < 3 else gpu.entries(B)).power_diagonal(power)
        product.probe_images(signs, 0, 2)
        product.probe_forms(signs, 0, 2)
        gpu.sparse_product(G, real).cubic_forms(signs, 0, 2)
        graphs.simple_graph(A)
        graphs.laplacian(G, True)
        gpu.laplacian_product(Laplacian.of(G, normalised=True), real).multiply(gpu.ones((n, 2)))
        graphs.wedges(G).count_closed(0, 0, 4096)
        U = graphs.orient(G)
        graphs.count_paths(U)
        graphs.hub_triangles(U, 64)
        graphs.count_triangles(U)
        graphs.node_triangles(G)
        graphs.triangle_weights(W, 1.0)
        graphs.cube_diagonal(A, hermitian=False, signed=False)
    return record.launches


def triangle_loads(graph, *names):
    """Return the loads of these COUNTS: of each call, and of its kernels that find triangles."""
    finding = kernels_of("triangles", "credits")
    G, W, loads = on_device(graph.astype(float)), on_device(with_weights(graph)), []
    for name in names:
        with emulator.recording() as record:
            COUNTS[name](W if name == "weighted" else G)
        parts = record.launches, [each for each in record.launches if each.name in finding]
        loads.append([sum(each.loads for each in part) for part in parts])
    return np.array(loads)


def main(scales):
    sides = 45, 128, 362
    print("| kernel |", " | ".join(f"n = {side**2 + 1:,}" for side in sides), "|")
    columns = [
        busiest(launch for place in PLACES for launch in passes_beside_a_hub(side, place))
        for side in sides
    ]
    for name in sorted(set.intersection(*map(set, columns))):
        if columns[-1][name].busiest > 40:
            cells = (f"{each[name].busiest:,} ({mean(each[name]):,.0f})" for each in columns)
            print(f"| `{name}` |", " | ".join(cells), "|")
    print("\n| R-MAT |", " | ".join(COUNTS), "|")
    for scale in scales:
        loads = triangle_loads(rmat(scale), *COUNTS)
        total = "{:,.0f} ({:,.0f}) million".format(*loads[0] / 1e6)
        cells = ("{:.2f}× ({:.2f}×)".format(*ratios) for ratios in loads[1:] / loads[0])
        print(f"| {scale} | {total} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or [14, 16])
