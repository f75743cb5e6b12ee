"""Runs on worker processes give what local ones give, and leave nothing behind."""

import json
import os
import socket
import threading

import numpy as np
import pytest
import scipy.io
from rigs import Watched, assert_forgotten, assert_same, definite, random_sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu import _backends
from mubtrace_gpu._cli import main
from mubtrace_gpu._cluster.parcels import pack_operator, settle
from mubtrace_gpu._estimators.plain import PlainSampler
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._probes import make_probes
from mubtrace_gpu._sampling.run import Run

A = random_sparse(600)
DENSE = A.toarray() + 1j * A.T.toarray()
DEFINITE = definite(600)
RUNS = {
    "fixed": (mt.trace, A, {"power": 3, "method": "plain", "samples": 333}),
    "adaptive": (mt.trace, A, {"power": 3, "method": "plain", "rtol": 0.05}),
    "one probe a worker": (mt.trace, DENSE, {"method": "plain", "samples": 2, "probe": "gaussian"}),
    "single precision": (mt.trace, A != 0, {"method": "plain", "samples": 40, "dtype": "float32"}),
    "hutch++": (mt.trace, A, {"power": 2, "method": "hutch++", "samples": 60}),
    "xtrace": (mt.trace, DENSE, {"power": 3, "method": "xtrace", "rtol": 0.1}),
    "auto": (mt.trace, aslinearoperator(DEFINITE), {"power": 4}),
    "unit vectors": (mt.trace, aslinearoperator(A[:120, :120]), {"rtol": 0}),
    "oracle": (
        mt.trace,
        mt.QuadraticForm(lambda X: (X.conj() * (A @ X)).sum(0), 600),
        {"samples": 50},
    ),
    "diagonal": (mt.diagonal, A, {"power": 2, "samples": 100}),
    "exact diagonal": (mt.diagonal, aslinearoperator(A), {}),
    "triangles": (mt.triangles, A, {"samples": 100}),
    "plain triangles": (mt.triangles, A, {"method": "plain", "rtol": 0.1}),
    "logdet": (mt.logdet, DEFINITE, {"samples": 200}),
    "adaptive logdet": (mt.logdet, DEFINITE, {"method": "plain", "rtol": 3e-3}),
    "logabsdet": (mt.logabsdet, DEFINITE + A / 100, {"samples": 80}),
    "logabsdet of code": (mt.logabsdet, aslinearoperator(DEFINITE + A / 100), {"samples": 80}),
    "inverse": (mt.trace_inverse, aslinearoperator(DEFINITE), {"samples": 80}),
    "function": (
        lambda B, **k: mt.trace_function(B, lambda x: x**0.5, **k),
        DEFINITE,
        {"samples": 80},
    ),
    "ratios": (
        lambda M, **k: mt.trace_function(M, [np.sqrt, np.log], B=abs(A), normalize=True, **k),
        DEFINITE,
        {"samples": 80},
    ),
    "density": (mt.spectral_density, DEFINITE, {"samples": 80, "points": 20}),
    "estrada": (mt.estrada_index, A, {"samples": 80, "weight": True}),
    "heat": (mt.heat_trace, abs(A), {"times": [0.1, 1], "samples": 80, "weight": True}),
    "unweighted heat": (mt.heat_trace, abs(A), {"times": 1.0, "samples": 80, "weight": False}),
    "unweighted trees": (mt.log_spanning_trees, abs(A), {"samples": 80, "weight": False}),
    "entropy": (mt.von_neumann_entropy, abs(A), {"samples": 80, "weight": True}),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_the_result_is_the_local_one(client, name):
    function, operator, keywords = RUNS[name]
    tasks = client.cluster.scheduler.n_tasks
    found = function(operator, seed=4, client=client, **keywords)
    assert client.cluster.scheduler.n_tasks > tasks
    assert not any(client.has_what().values())
    assert_same(found, function(operator, seed=4, **keywords))


@pytest.mark.parametrize(
    "keywords", [{"method": "plain", "atol": 3.0}, {"method": "hutch++", "samples": 80}]
)
def test_the_operator_is_sent_once_and_used_by_every_worker(client, tmp_path, keywords):
    operator = Watched(A, tmp_path / "log")
    mt.trace(operator, seed=0, client=client, **keywords)
    workers = sorted(client.run(os.getpid).values())
    assert operator.processes("packed") == [os.getpid()]
    assert sorted(operator.processes("arrived")) == workers
    assert sorted(set(operator.processes("product"))) == workers
    assert len(operator.processes("product")) >= 6
    assert_forgotten(client)


def test_a_worker_prepares_any_operator_once_and_counts_each_piece(backend):
    task = PlainSampler(make_probes("mub", 60, 0), 0, 2)
    for matrix in (A[:60, :60], DENSE[:60, :60], aslinearoperator(A[:60, :60])):
        operator = as_operator(matrix, backend, None)
        parcel = pack_operator(operator, backend)
        resident = settle(parcel)
        assert settle(parcel) is resident
        product = resident._operator.product
        for start in (0, 5):
            (tally,), matvecs, name = resident.evaluate(task, start, start + 5)
            np.testing.assert_allclose(tally.total, task(operator, start, start + 5).total)
            assert (matvecs, name) == (20, backend)
        assert resident._operator.product is product


def hide_better_backends(hidden):
    _backends.NAMES = ("numpy",) if hidden else tuple(_backends._MODULES)


def test_each_worker_uses_its_own_best_backend(client):
    best, keywords = mt.available_backends()[0], {"method": "plain", "samples": 64, "seed": 0}
    assert mt.trace(A, client=client, **keywords).backend == best
    assert mt.trace(A, client=client, backend="numpy", **keywords).backend == "numpy"
    client.run(hide_better_backends, True, workers=list(client.nthreads())[:1])
    try:
        mixed = mt.trace(A, client=client, **keywords)
    finally:
        client.run(hide_better_backends, False)
    assert set(mixed.backend.split("+")) == {best, "numpy"}
    assert_same(mixed, mt.trace(A, **keywords))


def test_an_exception_reaches_the_caller(client, tmp_path):
    operator = Watched(A, tmp_path / "log", fault="raise")
    with pytest.raises(ZeroDivisionError, match="the operator's own words") as caught:
        mt.trace(operator, method="plain", samples=400, client=client)
    assert caught.traceback  # which must not keep the workers' data alive
    assert_forgotten(client)
    not_finite = LinearOperator((99, 99), lambda x: x * np.nan, dtype=float)
    with pytest.raises(ValueError, match="returned NaN"):
        mt.trace(not_finite, samples=20, client=client)


class Unopenable(Watched):
    def __reduce__(self):
        return __import__, ("a_module_that_workers_lack",)


def test_an_operator_that_cannot_travel_is_a_clear_error(client, tmp_path):
    lock = threading.Lock()
    tied = LinearOperator((99, 99), lambda x: lock and x, dtype=float)
    with pytest.raises(TypeError, match="cannot be pickled for the workers"):
        mt.trace(tied, samples=20, client=client)
    with pytest.raises(ModuleNotFoundError, match="a_module_that_workers_lack"):
        mt.trace(Unopenable(A, tmp_path / "log"), samples=20, client=client)
    assert not any(client.has_what().values())


@pytest.mark.parametrize("function", [mt.trace, mt.diagonal, mt.triangles])
def test_only_a_live_client_is_accepted(client, function):
    for wrong in (client.scheduler.address, client.cluster, False):
        with pytest.raises(TypeError, match=r"client must be a dask\.distributed Client"):
            function(np.eye(3), client=wrong)
    closed = type(client)(client.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(ValueError, match="not connected"):
        function(np.eye(3), client=closed)


def test_the_command(client, tmp_path, capsys):
    import dask

    path = str(tmp_path / "A.mtx")
    scipy.io.mmwrite(path, A)
    command = ["trace", path, "--samples", "50", "--seed", "1", "--json", "--scheduler"]
    with_tasks = client.cluster.scheduler.n_tasks
    assert main([*command, client.scheduler.address]) == 0
    assert client.cluster.scheduler.n_tasks > with_tasks
    value = json.loads(capsys.readouterr().out)["value"]
    assert value == pytest.approx(mt.trace(A, samples=50, seed=1).value, rel=1e-12)

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        assert main([*command, f"tcp://127.0.0.1:{deaf.getsockname()[1]}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot reach a Dask scheduler" in line


@pytest.mark.parametrize("victims", [1, 2])
def test_killed_workers_change_nothing(client, tmp_path, victims):
    """When both die, so does every copy of the operator."""
    doomed = sorted(client.run(os.getpid).values())[:victims]
    operator = Watched(A, tmp_path / "log", fault=doomed)
    keywords = {"method": "plain", "samples": 400, "seed": 2}
    found = mt.trace(operator, client=client, **keywords)
    client.wait_for_workers(2, timeout=120)
    assert not set(doomed) & set(client.run(os.getpid).values())
    assert_same(found, mt.trace(aslinearoperator(A), **keywords))
    assert_forgotten(client)


def test_a_long_run_is_foreseen_from_the_first_pieces(client, clock, monkeypatch):
    def slowly(self, probes, count):
        clock.now += count
        drew(self, probes, count)

    drew = Run.drew
    monkeypatch.setattr(Run, "drew", slowly)
    with pytest.raises(UserWarning, match=r"about 6[67] minutes.*samples=90 should"):
        mt.trace(np.diag(np.arange(50.0)) + 1, method="plain", samples=4000, client=client)
    assert clock.now < 100
