"""What crosses the bus for a prepared matrix, a graph object and a solve."""

import gc
import importlib

import numpy as np
import pytest
import scipy.sparse as sp
from gpu.calls import assert_same, on_device
from matrices import grid_laplacian

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted

A = grid_laplacian(70) + sp.eye_array(4900, format="csr")
OPTIONS = {"samples": 8, "seed": 0}


def moved(machine, call):
    """The result of a call, and the bytes that it moved either way."""
    machine.clear_counts()
    return call(), machine.counts["uploaded_bytes"] + machine.counts["downloaded_bytes"]


def test_the_matrix_goes_up_once_and_new_values_go_without_indices(machine):
    P = mt.prepare(A, backend="cupy")
    mt.logdet(P, **OPTIONS)
    found, size = moved(machine, lambda: mt.logdet(P, **OPTIONS))
    assert found.backend == "cupy"
    assert size < 4900
    Q, size = moved(machine, lambda: P.with_values(2 * A))
    assert size == A.data.nbytes
    assert_same(mt.logdet(Q, **OPTIONS), mt.logdet(2 * A, backend="numpy", **OPTIONS))


@pytest.mark.parametrize("dense", [False, True])
def test_a_device_matrix_is_copied_there(machine, dense):
    host = A[:300, :300].toarray() if dense else A
    given = on_device(host)
    P, size = moved(machine, lambda: mt.prepare(given))
    assert size < 500
    (given if dense else given.data)[...] = 1
    for backend in "auto", "numpy":
        assert mt.trace(P, power=2, backend=backend).value == pytest.approx((host * host).sum())
    assert mt.trace(P.with_values(2 * host)).value == pytest.approx(2 * host.trace())


def test_an_iterative_solve_stays_on_the_device(machine):
    cupy, b = importlib.import_module("cupy"), np.arange(4900.0)
    given, right = on_device(A), on_device(b)
    mt.solve(given, right)
    with restricted(only=["conjugate gradients"]) as seen:
        x, size = moved(machine, lambda: mt.solve(given, right))
    assert seen.taken == ["conjugate gradients"]
    assert isinstance(x, cupy.ndarray)
    assert size < 4900
    for each in x, mt.solve(A, right), mt.solve(A, right, backend="numpy"):
        assert np.linalg.norm(A @ each.get() - b) <= 1e-8 * np.linalg.norm(b)
    assert isinstance(mt.solve(given, b), np.ndarray)


def test_a_graph_keeps_device_memory_only_if_it_lives_there(machine):
    edges = np.column_stack(sp.triu(A, 1).nonzero())
    expected = mt.heat_trace(mt.from_edges(edges), 1, backend="numpy", **OPTIONS)
    for graph, kept in (mt.from_edges(edges), False), (mt.from_edges(on_device(edges)), True):
        pool = importlib.import_module("cupy").get_default_memory_pool()
        gc.collect()
        before = pool.used_bytes()
        for _ in range(2):
            assert_same(mt.heat_trace(graph, 1, backend="cupy", **OPTIONS), expected)
        gc.collect()
        assert (pool.used_bytes() - before >= 8 * graph.nodes) == kept  # the Laplacian's vectors
