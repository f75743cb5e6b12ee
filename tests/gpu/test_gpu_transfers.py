"""Arrays go where they are told to, from either side, and reach a worker on the host."""

import importlib

import numpy as np
import pytest
from gpu.calls import CALLS, assert_same, input_for, on_device

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._cluster.parcels import Parcel
from mubtrace_gpu._linalg.tall import beside, column_dots
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._sampling.run import Run
from mubtrace_gpu._sampling.tally import Tally
from mubtrace_gpu._sampling.tasks import evaluate_here


def test_a_transfer_takes_an_array_from_either_side(machine):
    gpu, here = get_backend("cupy"), np.arange(4.0)
    there = gpu.to_device(here)
    machine.clear_counts()
    assert gpu.to_device(there) is beside(there, there) is there
    assert gpu.to_host(here) is gpu.host.to_device(here) is beside(here, here) is here
    assert not +machine.counts
    for copy in gpu.host.to_device(there), gpu.host.to_host(there), beside(there, here):
        np.testing.assert_array_equal(copy, here)
    np.testing.assert_array_equal(beside(here, there).get(), here)


def test_column_dots_come_to_the_host_from_either_side(machine):
    X = np.arange(6.0).reshape(3, 2)
    for block in X, on_device(X):
        np.testing.assert_array_equal(column_dots(block, block), [20, 35])


@pytest.mark.parametrize("full", [(False, True), (True, False)], ids=str)
def test_tallies_merge_although_only_one_had_room(machine, full):
    operator = as_operator(on_device(np.eye(50)), "cupy", None)
    samples, tallies = np.random.default_rng(0).random((2, 3, 50)), []
    for batch, is_full in zip(samples, full, strict=True):
        tally = Tally.of(operator.backend.to_device(batch))
        machine.pool_limit = machine.used[0] * is_full
        tallies.append(tally.kept(operator))
        machine.pool_limit = 0
        assert isinstance(tallies[-1].total, np.ndarray) == is_full
    merged = (tallies[0] + tallies[1]).mapped(operator.backend.to_host)
    np.testing.assert_allclose(merged.deviation, samples.std(axis=(0, 1), ddof=1))


@pytest.mark.parametrize("name", ["hutch++", "diagonal", "diagonal_inverse", "logdet"])
def test_a_task_opens_without_a_device(machine, monkeypatch, name):
    pytest.importorskip("cloudpickle")
    function, options, _ = CALLS[name]
    A, options = on_device(input_for(function, 24)), options | {"samples": 40, "seed": 0}
    expected, uploads = function(A, **options), []

    def evaluate(run, task, start, stop):
        parcel = Parcel(task, "the task")
        machine.clear_counts()
        opened = parcel.open()
        uploads.append(machine.counts["uploads"])
        return evaluate_here(run.operator, opened, start, stop)

    monkeypatch.setattr(Run, "evaluate", evaluate)
    assert_same(function(A, **options), expected)
    assert set(uploads) == {0}


def test_a_parcel_leaves_the_arrays_of_the_callers_code_on_the_device(machine):
    pytest.importorskip("cloudpickle")
    cupy = importlib.import_module("cupy")
    indices = cupy.arange(2)
    ours, theirs = Parcel((Csr(1, indices, indices[:1]), lambda: indices), "a pair").open()
    assert isinstance(ours.indptr, np.ndarray)
    assert isinstance(theirs(), cupy.ndarray)


GRAPH_CALLS = {
    "triangles": (mt.triangles, {"method": "exact"}),
    "wedges": (mt.transitivity, {"method": "wedges", "samples": 500}),
    "clustering": (mt.clustering, {}),
    "estrada": (mt.estrada_index, {"samples": 8}),
    "heat": (mt.heat_trace, {"times": 1.0, "samples": 8}),
    "entropy": (mt.von_neumann_entropy, {"samples": 8}),
    "trees": (mt.log_spanning_trees, {"samples": 8}),
    "trace": (mt.trace, {"power": 4, "samples": 8}),
}


@pytest.mark.parametrize("name", GRAPH_CALLS)
def test_a_graph_goes_up_once_as_its_pattern(machine, name):
    function, options = GRAPH_CALLS[name]
    ends = np.random.default_rng(0).integers(400, size=(30_000, 2))
    graph = mt.from_edges(np.vstack([ends, [400, 400]]), directed=False)
    function(graph, backend="cupy", seed=0, **options)  # with the check of cuSPARSE
    machine.clear_counts()
    function(graph, backend="cupy", seed=0, **options)
    assert (
        0 <= machine.counts["uploaded_bytes"] - graph._pattern.nbytes < 12 * graph.nodes
    )  # a vector
