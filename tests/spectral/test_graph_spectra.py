"""The Estrada index, the heat trace, the entropy and the spectral density."""

import json

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from known_spectra import TIMES, graph_sums, near, shifted_grid, smoothed
from matrices import covers, hypercube, random_graph
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main

FUNCTIONS = {
    "estrada": mt.estrada_index,
    "heat": lambda G, **keywords: mt.heat_trace(G, TIMES, **keywords),
    "entropy": mt.von_neumann_entropy,
}
each_function = pytest.mark.parametrize("name", FUNCTIONS)


def scattered():
    """Several components and isolated nodes, shuffled."""
    parts = [random_graph(40, 0.15), hypercube(3), hypercube(1), hypercube(1), sp.csr_array((5, 5))]
    order = np.random.default_rng(0).permutation(57)
    return sp.block_diag(parts, "csr")[order][:, order]


@each_function
@pytest.mark.parametrize("route", [{}, {"samples": 32}, {"samples": 16, "method": "plain"}])
def test_a_disconnected_graph_with_isolated_nodes(name, route, backend):
    estimate = FUNCTIONS[name](scattered(), seed=0, backend=backend, **route)
    assert near(estimate, graph_sums(scattered())[name])
    assert np.all(estimate.stderr < 0.25 * estimate.value)
    assert (estimate.method == "exact") == (not route)


@each_function
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_graphs_are_read_as_simple(name):
    A = scattered()
    truth = graph_sums(A)[name]
    for G in (3 * sp.triu(A) + sp.eye_array(57), A.toarray() > 0, nx.from_scipy_sparse_array(A)):
        assert FUNCTIONS[name](G).value == pytest.approx(truth, rel=1e-11)


@pytest.mark.parametrize("n", [0, 1, 4])
def test_graphs_without_edges(n):
    G = np.zeros((n, n))
    assert mt.estrada_index(G).value == n
    assert mt.heat_trace(G, [0, 5]).value.tolist() == [n, n]
    assert mt.von_neumann_entropy(G).value == 0


@pytest.mark.large
def test_a_hypercube():
    from scipy.special import comb, entr

    G, k = hypercube(14), np.arange(15)
    heat = mt.heat_trace(G, [0.1, 3], seed=0)
    assert near(heat, (1 + np.exp(-heat.times / 7)) ** 14)
    assert near(mt.estrada_index(G, seed=0), (2 * np.cosh(1)) ** 14)
    assert near(mt.von_neumann_entropy(G, seed=0), comb(14, k) @ entr(2 * k / G.nnz))


def test_one_time_gives_one_number():
    assert float(mt.heat_trace(hypercube(2), 1)) == pytest.approx((1 + np.exp(-1)) ** 2)


def test_the_heat_trace_ends_at_the_number_of_components():
    count = nx.number_connected_components(nx.from_scipy_sparse_array(scattered()))
    assert mt.heat_trace(scattered(), [1e30, 1e308]).value.tolist() == [count, count]


@pytest.mark.parametrize("route", [{}, {"samples": 32}, {"samples": 32, "method": "plain"}])
@pytest.mark.filterwarnings("ignore:.*simple undirected graph is meant")
def test_an_estrada_index_that_overflows(route):
    clique = np.ones((750, 750))
    assert near(mt.estrada_index(clique, log=True, seed=0, **route), 749)
    with pytest.raises(ValueError, match="log=True"):
        mt.estrada_index(clique, **route)
    assert near(mt.estrada_index(clique[:700, :700], seed=0, **route), np.exp(699))


@pytest.mark.parametrize("samples", [None, 16])
def test_density(samples, backend):
    A, eigenvalues = shifted_grid(7, -2)
    result = mt.spectral_density(A, points=30, samples=samples, seed=0, backend=backend)
    assert isinstance(result, mt.Estimate)
    assert result.grid.shape == result.density.shape == (30,)
    assert result.density.sum() * np.diff(result.grid)[0] == pytest.approx(1, abs=1e-3)
    assert np.allclose(result.density, smoothed(eigenvalues, result), 1e-9, 1e-9) != bool(samples)
    assert near(result, smoothed(eigenvalues, result))


@pytest.mark.large
def test_density_on_a_given_grid_meets_its_tolerance():
    A, eigenvalues = shifted_grid(120, 0)
    grid = np.linspace(-1, 9, 41)
    result = mt.spectral_density(aslinearoperator(A), points=grid, bandwidth=0.3, seed=0)
    assert np.array_equal(result.grid, grid)
    assert result.converged
    assert np.max(result.interval[1] - result.density) <= 0.01 * result.density.max()
    assert covers(result, smoothed(eigenvalues, result)).mean() > 0.8


@pytest.mark.parametrize("value", [0, 2, -1e150, 1e-150])
@pytest.mark.parametrize("samples", [None, 16])
def test_density_of_a_single_eigenvalue(value, samples):
    result = mt.spectral_density(value * sp.eye_array(50), samples=samples)
    assert np.allclose(
        result.density * result.bandwidth, smoothed(value, result) * result.bandwidth
    )
    assert np.trapezoid(result.density, result.grid) == pytest.approx(1, abs=1e-3)


@pytest.fixture
def files(tmp_path):
    from scipy.io import mmwrite

    mmwrite(tmp_path / "matrix.mtx", shifted_grid(8, 1)[0])
    mmwrite(tmp_path / "graph.mtx", scattered())
    return tmp_path


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("logdet matrix.mtx", mt.logdet),
        ("trace-inverse matrix.mtx", mt.trace_inverse),
        ("density matrix.mtx --points 20", lambda A, **k: mt.spectral_density(A, points=20, **k)),
        ("estrada graph.mtx --log", lambda G, **k: mt.estrada_index(G, log=True, **k)),
        ("heat-trace graph.mtx --times 0 2", lambda G, **k: mt.heat_trace(G, [0, 2], **k)),
        ("entropy graph.mtx", mt.von_neumann_entropy),
    ],
)
def test_subcommands(command, call, files, capsys, monkeypatch):
    monkeypatch.chdir(files)
    assert main(f"{command} --samples 16 --seed 1 --json --plot out.svg".split()) == 0
    expected = call(mt.read_matrix(command.split()[1]), samples=16, seed=1).to_dict()
    assert expected.items() <= json.loads(capsys.readouterr().out).items()
    assert "95% interval" in (files / "out.svg").read_text()


def test_an_array_is_printed_as_a_table(files, capsys):
    assert main(["heat-trace", str(files / "graph.mtx")]) == 0
    times, values, _, _ = np.loadtxt(capsys.readouterr().out.splitlines()).T
    assert values == pytest.approx(graph_sums(scattered(), times)["heat"])


def test_many_times_on_a_small_graph_start_no_pilot():
    """A pilot's fits at each time would take longer than all the eigenvalues."""
    n, times = 400, np.logspace(-2, 2, 250)
    ring = np.roll(np.eye(n), 1, axis=0)
    e = mt.heat_trace(ring + ring.T, times)
    assert (e.method, e.samples, e.matvecs) == ("exact", 0, 0)
    eigenvalues = 1 - np.cos(2 * np.pi * np.arange(n) / n)
    np.testing.assert_allclose(e.value, np.exp(-np.outer(times, eigenvalues)).sum(axis=1), 1e-11)
