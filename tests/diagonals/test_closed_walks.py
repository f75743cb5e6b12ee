"""Entries of exp(A) from a node's neighbourhood: alone, and beside probes."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_diagonals import assert_sound, holds, lollipop, of_exponential, social
from signals import stopped_by

import mubtrace_gpu as mt
from mubtrace_gpu._backends import row_powers
from mubtrace_gpu._backends.extension import find_extension
from mubtrace_gpu._backends.row_powers import WalkBounds
from mubtrace_gpu._estimators.diagonals.of_exponential import _row_sums
from mubtrace_gpu._estimators.diagonals.twins import first_twins
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._plan.switch import restricted

HOSTS = [name for name in mt.available_backends() if name != "cupy"]


def symmetric(n, rows, columns, weights=1.0):
    upper = sp.csr_array((np.broadcast_to(weights, len(rows)), (rows, columns)), shape=(n, n))
    return sp.csr_array(upper + upper.T)


def torus(side):
    """A shuffled torus, and the entry that all its nodes have."""
    ring = symmetric(side, np.arange(side), (np.arange(side) + 1) % side)
    order = np.random.default_rng(0).permutation(side**2)
    entry = np.exp(2 * np.cos(2 * np.pi * np.arange(side) / side)).mean() ** 2
    return sp.csr_array(sp.kronsum(ring, ring))[order][:, order], entry


def comet(head, tail, leaves):
    """A lollipop with so many leaves on every tenth node of its path."""
    n, hubs = head + tail, np.repeat(np.arange(head, head + tail, 10), leaves)
    A = sp.block_diag([lollipop(head, tail), sp.csr_array((len(hubs), len(hubs)))], "csr")
    return A + symmetric(n + len(hubs), hubs, n + np.arange(len(hubs)))


@st.composite
def graphs(draw):
    n, rng = draw(st.integers(2, 40)), np.random.default_rng(draw(st.integers(0, 2**32)))
    edges = np.triu(rng.random((n, n)) < draw(st.sampled_from([1.5, 3, 12])) / n, 1)
    edges[0, 1 : draw(st.integers(2, n))] = True
    low, high = draw(st.sampled_from([(0, 0), (-1, 0.5), (-12, 1), (-200, -100)]))
    return symmetric(n, *np.nonzero(edges), 10 ** rng.uniform(low, high, edges.sum()))


@given(graphs(), st.sampled_from([0.5, 1e-2, 1e-7]), st.sampled_from([50, 1000, np.inf]))
def test_every_sum_is_within_its_bound_on_each_backend(A, rtol, limit):
    truth, rows, found = of_exponential(A), np.arange(A.shape[0])[::-1], []
    for host in HOSTS:
        operator = as_operator(A, host, None)
        bounds = WalkBounds(*_row_sums(operator, 1e-3 * rtol**0.5), rtol, 0)
        found.append(sums := operator.entries().closed_walk_sums(rows, bounds, limit))
        ended = np.isfinite(sums.errors)
        assert (abs(sums.values - truth[rows]) <= sums.errors + 1e-10 * truth[rows]).all()
        assert (sums.errors <= rtol * sums.values)[ended].all()
        assert (sums.work <= limit).all()
        assert ended.all() or limit < np.inf
    np.testing.assert_allclose(found[0].values, found[-1].values, rtol=1e-12)
    np.testing.assert_array_equal(found[0].work, found[-1].work)


@given(graphs(), st.sampled_from([0.1, 1e-6]))
def test_the_row_sums_and_the_norm_are_bounded_from_above(A, error):
    sums, norm = _row_sums(as_operator(A, "numpy", None), error)
    term = truth = np.ones(A.shape[0])
    for j in range(1, 200):
        truth = truth + (term := A @ term / (2 * j))
    assert (truth <= sums).all()
    assert (sums <= truth * (1 + 1.01 * error)).all()
    assert norm >= np.linalg.eigvalsh(A.toarray())[-1] * (1 - 1e-14)


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(
    ("options", "rtol", "method"),
    [
        ({}, 1e-2, "walks"),
        ({"rtol": 0, "atol": 0.05}, 1e-2, "walks"),
        ({"method": "exact"}, 1e-11, "exact"),
    ],
)
def test_a_large_mesh_needs_no_probes(host, options, rtol, method):
    A, entry = torus(70)
    e = mt.subgraph_centrality(A, backend=host, **options)
    assert (e.method, e.samples, e.converged) == (method, 0, True)
    assert e.matvecs < 30
    assert holds(e, entry, 1e-12).all()
    assert abs(np.array(e.interval) / entry - 1).max() <= 2 * rtol


def test_a_rows_work_depends_neither_on_the_size_nor_on_a_far_hub():
    def work(side, clique):
        A = sp.block_diag([torus(side)[0], 1 - np.eye(clique)], "csr")
        operator = as_operator(A, "numpy", None)
        bounds = WalkBounds(*_row_sums(operator, 1e-4), 1e-2, 0)
        return operator.entries().closed_walk_sums(np.arange(3), bounds, np.inf).work.tolist()

    small = work(20, 50)
    assert min(small) > 0
    assert work(100, 300) == small


def test_the_panels_of_scipys_products_do_not_grow_in_number(monkeypatch):
    """Each clears n numbers, so their number must be bounded for the work to be linear."""
    panels, unit_rows = [], row_powers._unit_rows
    monkeypatch.setattr(row_powers, "_PANEL_ENTRIES", 100)
    monkeypatch.setattr(
        row_powers, "_unit_rows", lambda *given: panels.append(1) or unit_rows(*given)
    )
    row_powers.centred_diagonals(as_operator(torus(150)[0], "numpy", None).matrix, 2, 0.0, 1.0)
    assert 0 < len(panels) < 10


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_walks_span_hundreds_of_orders_of_magnitude(dtype, restrict):
    A = sp.csr_array(lollipop(3, 200))
    A[0, 1] = A[1, 0] = 700
    seen = restrict(only=["walks"])
    e, truth = mt.subgraph_centrality(A, weight=True, dtype=dtype), of_exponential(A)
    assert seen.taken == ["walks"]
    assert truth.max() / truth.min() > 1e300
    assert holds(e, truth).all()
    assert_sound(e, truth, 0.01)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no interval timer")
@pytest.mark.skipif("native" not in HOSTS, reason="there is no compiled extension")
def test_a_signal_stops_the_kernel():
    """These sums would take seconds, and the last row is written last."""
    n, native = 1000, find_extension()[0]
    A, found = sp.csr_array(1 - np.eye(n)) / 10, np.full((n, 3), -1.0)

    def sums():
        arrays = A.indptr, A.indices, A.data, np.arange(n), np.full(n, np.exp(50))
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        native.closed_walk_sums(*arrays, 100.0, 0.01, 0.0, np.inf, found, 2)

    with stopped_by(signal.SIGVTALRM):
        sums()
    assert (found[-1] == -1).all()


def test_only_rows_that_are_equal_are_twins():
    leaves = symmetric(7, [0, 0, 0, 0, 5], [1, 2, 3, 4, 6], [1, 1, 2, 1, 1])
    assert first_twins(as_operator(leaves, "numpy", None).matrix).tolist() == [0, 1, 1, 3, 1, 5, 6]
    faint = symmetric(4, [0, 0, 2], [1, 2, 3], [1, 1, 1e-30])  # their products agree
    assert first_twins(as_operator(faint, "numpy", None).matrix).tolist() == [0, 1, 2, 3]


@pytest.fixture
def beside_probes(monkeypatch):
    """A small graph is then treated as one that is too large for any method but sampling."""
    monkeypatch.setattr("mubtrace_gpu._plan.plan._eligible", lambda methods, run: methods[-1:])


@pytest.mark.long
def test_walks_and_twins_spare_the_products_of_a_sampled_run(beside_probes):
    A = comet(60, 300, 6)
    e = mt.subgraph_centrality(A, seed=0, backend=HOSTS[0])
    assert e.method == "squares+walks+sweep"
    assert_sound(e, of_exponential(A), 0.01)
    other = mt.subgraph_centrality(A, seed=0, backend="numpy")
    np.testing.assert_allclose(e.value, other.value, rtol=1e-6)
    with restricted(without=["walks"]):
        twins = mt.subgraph_centrality(A, seed=0)
    with restricted(without=["walks", "twins"]):
        assert mt.subgraph_centrality(A, seed=0).matvecs > twins.matvecs > e.matvecs
    assert_sound(twins, of_exponential(A), 0.01)


@pytest.mark.statistical
@pytest.mark.parametrize("A", [comet(200, 400, 4), comet(9, 400, 4), social(600, weighted=True)])
def test_the_large_and_the_small_entries_are_both_covered(A, beside_probes):
    truth = of_exponential(A)
    runs = (mt.subgraph_centrality(A, weight=True, rtol=0.03, seed=seed) for seed in range(20))
    covered = np.mean([holds(e, truth) for e in runs], axis=0)[np.argsort(truth)]
    assert min(third.mean() for third in np.array_split(covered, 3)) >= 0.93
