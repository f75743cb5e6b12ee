"""The sparse Cholesky factor, compiled and in NumPy, against dense algebra and closed forms."""

import dataclasses
import functools
import importlib.util
import signal
import sys
import tracemalloc

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from known_diagonals import field, twisted
from matrices import covers
from signals import stopped_by

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend, resources
from mubtrace_gpu._backends.costs import CPU
from mubtrace_gpu._backends.extension import find_extension
from mubtrace_gpu._backends.factor import SymbolicFactor
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.reference import dissection, multifrontal, orderings
from mubtrace_gpu._backends.reports import reported_to

NATIVE = find_extension()[0]
needs_compiler = pytest.mark.skipif(not NATIVE, reason="the factor is compiled")
needs_metis = pytest.mark.skipif(
    not (NATIVE and importlib.util.find_spec("pymetis")), reason="PyMetis has no wheel here"
)
each_host = pytest.mark.parametrize("host", ["numpy", pytest.param("native", marks=needs_compiler)])
each_kind = pytest.mark.parametrize("twist", [sp.csr_array, twisted], ids=["real", "complex"])


def entries_of(A, host):
    A = sp.csr_array(A).sorted_indices()
    return get_backend(host).entries(Csr(A.shape[0], A.indptr, A.indices, A.data))


def elimination(A, host, order=None):
    entries = entries_of(A, host)
    if order is None:
        return entries.elimination(entries.fill(np.inf, np.inf, np.inf))
    if NATIVE:
        return entries.elimination(orderings.analysed(entries.content, order, NATIVE))
    return entries.elimination(SymbolicFactor(order, 0, 0))


def dominant(n, density, seed, margin=0.1):
    """A positive definite matrix in whose factor no entry cancels."""
    links = sp.random_array((n, n), density=density, format="csr", random_state=seed)
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + margin) - links)


def grid(side, dimensions):
    """A grid's Dirichlet Laplacian, with its log-determinant and the diagonal of its inverse."""
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    modes = 4 * np.sin(angles / 2) ** 2
    squares = 2 / (side + 1) * np.sin(np.outer(np.arange(1, side + 1), angles)) ** 2
    A, eigenvalues = path, modes
    for _ in range(dimensions - 1):
        A, eigenvalues = sp.kronsum(A, path), np.add.outer(eigenvalues, modes)
    diagonal = 1 / eigenvalues
    for _ in range(dimensions):
        diagonal = np.tensordot(diagonal, squares, (0, 1))
    return sp.csr_array(A), np.log(eigenvalues).sum(), diagonal.ravel()


def check(A, plan, columns):
    """Compare all that a factor gives with dense algebra, and return the pattern of L + L†."""
    n, dense, factor = A.shape[0], A.toarray(), plan.factorise()
    inverse, place = np.linalg.inv(dense), np.argsort(plan.order)
    L = np.linalg.cholesky(dense[np.ix_(plan.order, plan.order)])
    filled = ((L != 0) | (L != 0).T)[np.ix_(place, place)]
    np.testing.assert_allclose(factor.pivots, L.diagonal().real ** 2, rtol=1e-11)
    np.testing.assert_array_equal(factor.terms, (L != 0).sum(axis=1)[place])
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal().real, rtol=1e-11)
    entries = factor.selected_inverse(*filled.nonzero())
    np.testing.assert_allclose(entries, inverse[filled], atol=1e-11)
    X = dense @ np.random.default_rng(0).standard_normal((n, columns))
    np.testing.assert_allclose(factor.solve(X), inverse @ X, atol=1e-10)  # after the inversions
    return filled


@each_host
@each_kind
@given(
    n=st.integers(1, 90),
    density=st.floats(0, 0.4),
    columns=st.integers(1, 70),
    seed=st.integers(0, 2**32 - 1),
    ordered=st.booleans(),
)
def test_any_pattern_in_any_order(host, twist, n, density, columns, seed, ordered):
    A, rng = twist(dominant(n, density**2, seed)), np.random.default_rng(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multifrontal, "_NARROWEST", 1 + seed % 5)
        plan = elimination(A, host, None if ordered else rng.permutation(n))
    filled = check(A, plan, columns)
    assert plan.holds(*filled.nonzero())
    for place in rng.integers(n, size=(5, 2, 1)):
        assert plan.holds(*place) == filled[tuple(place)].item()


@each_host
@each_kind
@pytest.mark.parametrize("blocks", [1, 30], ids=["in the top", "in subtrees"])
def test_wide_supernodes(host, twist, blocks):
    n = 900 if blocks == 1 else 150
    block = twist(dominant(n, 9 / n, 0))
    if blocks == 1:
        check(block, elimination(block, host), 3)
        return
    A, inverse = sp.block_diag([block] * blocks, "csr"), np.linalg.inv(block.toarray())
    factor = elimination(A, host).factorise()
    np.testing.assert_allclose(factor.inverse_diagonal(), np.tile(inverse.diagonal().real, blocks))
    X = np.tile(np.eye(n), (blocks, 1))
    np.testing.assert_allclose(factor.solve(X), np.tile(inverse, (blocks, 1)), atol=1e-11)


@each_host
@each_kind
@pytest.mark.parametrize(("side", "dimensions"), [(20_000, 1), (90, 2), (17, 3)])
def test_grids_have_their_closed_forms(host, twist, side, dimensions, restrict):
    if dimensions == 1:
        i = np.arange(1, side + 1)
        A, logdet, diagonal = field(side, 1, 0), np.log(side + 1), i * (side + 1 - i) / (side + 1)
    else:
        A, logdet, diagonal = grid(side, dimensions)
    restrict(only=["sparse Cholesky"])
    if twist is twisted:  # by a unitary similarity, which keeps both answers
        phases = sp.diags_array(1j ** np.random.default_rng(0).integers(4, size=len(diagonal)))
        A = phases @ A @ phases.conj()
    assert mt.logdet(A, backend=host).value == pytest.approx(logdet, rel=1e-9)
    np.testing.assert_allclose(mt.diagonal_inverse(A, backend=host).value, diagonal, 1e-7)


def with_stored_zeros(A):
    A, extra = A.tocoo(), np.random.default_rng(0).integers(A.shape[0], size=(2, 40))
    places = np.concatenate([[A.row, A.col], extra], axis=1)
    return sp.csr_array((np.append(A.data, np.zeros(40)), tuple(places)), shape=A.shape)


def with_wide_indices(A):
    A = A.copy()
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


FORMS = {
    "single precision": lambda A: A.astype(np.float32),
    "single complex": lambda A: twisted(A).astype(np.complex64),
    "integers": lambda A: sp.csr_array(100 * sp.eye_array(120) - (A != 0)).astype(int),
    "stored zeros without mirrors": with_stored_zeros,
    "64-bit indices": with_wide_indices,
    "by columns": lambda A: sp.csc_array(twisted(A)),
    "disconnected": lambda A: sp.block_diag([A, sp.eye_array(3), A[:7, :7]], "csr"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(form, backend, restrict):
    A, seen = FORMS[form](dominant(120, 0.02, 0)), restrict(only=["sparse Cholesky"])
    dense = A.toarray().astype(complex)
    logdet, diagonal = (f(A, backend=backend).value for f in (mt.logdet, mt.diagonal_inverse))
    assert logdet == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-7)
    np.testing.assert_allclose(diagonal, np.linalg.inv(dense).diagonal().real, rtol=1e-6)
    assert seen.taken == ["sparse Cholesky"] * 2


@each_host
def test_rows_of_any_size_keep_their_digits(host):
    (A, _, diagonal), rng = grid(12, 3), np.random.default_rng(0)
    sizes = 2.0 ** rng.integers(-450, 450, len(diagonal))
    factor = elimination(sp.diags_array(sizes) @ A @ sp.diags_array(sizes), host).factorise()
    np.testing.assert_allclose(factor.inverse_diagonal() * sizes**2, diagonal, rtol=1e-12)


@each_host
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
def test_the_bounds_hold_for_an_ill_conditioned_matrix(host, restrict):
    """A chain's Laplacian squared has a condition number of 2·10¹¹."""
    restrict(only=["sparse Cholesky"])
    n, i = 1000, np.arange(1, 1001)
    A = field(n, 1, 0)
    inverse = np.minimum.outer(i, i) * (n + 1 - np.maximum.outer(i, i)) / (n + 1)
    assert covers(e := mt.logdet(A @ A, backend=host), 2 * np.log(n + 1))
    assert e.interval[1] - e.interval[0] < 0.02
    low, high = mt.diagonal_inverse(A @ A, backend=host).interval
    assert (low <= (inverse**2).sum(axis=0)).all()
    assert (high >= (inverse**2).sum(axis=0)).all()
    assert (high - low < 0.01 * low).all()


@functools.cache
def smooth_kernel():
    """A kernel with its log-determinant and the diagonal of its inverse, from 40 digits."""
    x = np.arange(100)
    K = np.exp(-(np.subtract.outer(x, x) ** 2) / 3200) + 1e-11 * np.eye(100)
    with mpmath.workdps(40):
        L = np.array(mpmath.cholesky(mpmath.matrix(K.tolist())).tolist())
        root = np.zeros_like(L)
        for i in x:  # L⁻¹, by forward substitution
            root[i] = (np.eye(100)[i] - L[i, :i] @ root[:i]) / L[i, i]
        logdet = float(2 * sum(map(mpmath.log, L.diagonal())))
        return K, logdet, (root**2).sum(axis=0).astype(float)


@each_host
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
def test_the_bounds_hold_for_a_kernel_whose_fronts_are_ill_conditioned(host, restrict):
    K, logdet, diagonal = smooth_kernel()
    restrict(only=["sparse Cholesky"])
    assert covers(e := mt.logdet(sp.csr_array(K), backend=host), logdet)
    assert e.interval[1] - e.interval[0] < 1e-3 * abs(logdet)
    low, high = mt.diagonal_inverse(sp.csr_array(K), backend=host).interval
    assert (low <= diagonal).all()
    assert (diagonal <= high).all()
    assert ((high - low) / diagonal).max() < 0.05


@each_host
def test_a_huge_hub_counts_all_its_terms(host, restrict):
    n = 100_000
    spokes = sp.csr_array((np.full(n, -1.0), (np.zeros(n, int), np.arange(1, n + 1))), (n + 1,) * 2)
    A = sp.csr_array(spokes + spokes.T + sp.diags_array(np.r_[n / 3 + 1, np.full(n, 3.0)]))
    hub_last = np.r_[1 : n + 1, 0]
    assert elimination(A, host, hub_last).factorise().terms[0] == n + 1
    restrict(only=["sparse Cholesky"])
    assert covers(mt.logdet(A, backend=host), n * np.log(3))
    assert covers(mt.trace_inverse(A, backend=host), 1 + n * (1 / 3 + 1 / 9))


@each_host
@each_kind
@pytest.mark.parametrize("pivot", [0, -1, np.nan, np.inf])
@pytest.mark.parametrize("place", [0, 500, -100, -1])
def test_a_pivot_that_is_not_positive_and_finite_gives_no_factor(host, twist, pivot, place):
    A = sp.csr_array(twist(grid(11, 3)[0]))
    order = elimination(A, host).order
    A[order[place], order[place]] = pivot
    assert elimination(A, host, order).factorise() is None


@needs_compiler
@each_kind
def test_the_compiled_factor_agrees_with_the_reference_on_any_number_of_threads(twist, monkeypatch):
    A, results = twist(grid(16, 3)[0]), []
    X = A @ np.random.default_rng(0).standard_normal((A.shape[0], 40))
    for host, threads in ("numpy", 1), ("native", 1), ("native", 5):
        monkeypatch.setattr(
            "mubtrace_gpu._backends.native.factors.thread_count", lambda t=threads: t
        )
        factor = elimination(A, host).factorise()
        results.append(
            [np.sort(factor.pivots), factor.selected_inverse(*A.nonzero()), factor.solve(X)]
        )
    for reference, one, several in zip(*results, strict=True):
        np.testing.assert_allclose(one, reference, atol=1e-11)
        np.testing.assert_array_equal(one, several)


@each_host
def test_a_factor_refuses_an_entry_that_it_does_not_hold(host):
    factor = elimination(field(500, 1, 0), host, np.arange(500)).factorise()
    with pytest.raises(ValueError, match="outside the factor's pattern"):
        factor.selected_inverse(np.array([0]), np.array([250]))


@needs_compiler
def test_a_blas_with_wide_integers_is_left_for_the_reference(monkeypatch):
    monkeypatch.setattr("mubtrace_gpu._backends.native.entries.routines", lambda *_: None)
    A, logdet, _ = grid(9, 2)
    plan = elimination(A, "native")
    assert isinstance(plan, multifrontal.MultifrontalElimination)
    assert np.log(plan.factorise().pivots).sum() == pytest.approx(logdet)


@needs_metis
@pytest.mark.parametrize(
    "child", [dissection._CHILD, "raise SystemExit(1)"], ids=["works", "fails"]
)
def test_the_plan_tries_nested_dissection_once_if_it_may_repay(child, restrict, monkeypatch):
    orders, free = [], dataclasses.replace(CPU, process=0, dissection_entry=1)

    def watched(matrix):
        orders.append(dissection.nested_dissection(matrix))
        return orders[-1]

    monkeypatch.setattr(dissection, "_CHILD", child)
    monkeypatch.setattr(orderings, "nested_dissection", watched)
    monkeypatch.setattr(type(get_backend("native")), "costs", free)
    restrict(only=["sparse Cholesky"])
    A, logdet, _ = grid(20, 3)
    assert covers(mt.logdet(A, backend="native"), logdet)
    assert [order is None for order in orders] == ["SystemExit" in child]


@needs_compiler
def test_the_compiled_factor_refuses_what_it_does_not_hold():
    factor = elimination(field(500, 1, 0), "native").factorise()
    for column in 500, -1:
        with pytest.raises(ValueError, match="outside the factor's pattern"):
            factor.selected_inverse(np.array([0]), np.array([column]))
    with pytest.raises(ValueError, match="must be symmetric"):
        elimination(sp.triu(grid(9, 2)[0]), "native", np.arange(81)).factorise()


@each_kind
@pytest.mark.parametrize("A", [grid(14, 3)[0], field(5000, 1, 0), dominant(900, 0.01, 0)])
def test_the_reference_keeps_within_its_quoted_memory(twist, A):
    plan = elimination(twist(A), "numpy")
    tracemalloc.start()
    try:
        plan.factorise().inverse_diagonal()
        assert tracemalloc.get_traced_memory()[1] <= plan.inverse_bytes
    finally:
        tracemalloc.stop()


@each_host
def test_a_factor_that_does_not_fit_is_not_taken(host, restrict, monkeypatch):
    (A, logdet, _), seen = grid(20, 3), restrict()
    free = elimination(A, host).factor_bytes
    monkeypatch.setattr(resources, "free_bytes", lambda: free)
    assert mt.logdet(A, rtol=1e-4, seed=0, backend=host).value == pytest.approx(logdet, rel=2e-4)
    assert "sparse Cholesky" not in seen.taken


@needs_compiler
@pytest.mark.parametrize("job", ["factorising", "selected inversion"])
def test_ctrl_c_stops_a_job_that_has_reported_progress(job):
    """A job first reports after 0.1 s, so the matrix grows until one lasts that long."""
    shares = []

    def report(name, share):
        if name == job:
            shares.append(share)
            signal.raise_signal(signal.SIGINT)

    def longer_and_longer():
        for side in range(28, 61, 4):
            elimination(twisted(grid(side, 3)[0]), "native").factorise().inverse_diagonal()

    with stopped_by(signal.SIGINT), reported_to(report):
        longer_and_longer()
    assert len(shares) == 1
    assert 0 < shares[0] <= 1


@needs_compiler
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no interval timer")
def test_a_signal_stops_a_kernel_that_reports_nothing():
    """This ordering would take seconds, and writes its result only at the end."""
    n = 100_000
    ends = np.random.default_rng(0).integers(0, n, (2, 5 * n))
    A = sp.csr_array((np.ones(10 * n), (ends.ravel(), ends[::-1].ravel())), (n, n))
    pattern, order = orderings.narrow_pattern(A), np.full(n, -1, np.intc)
    search = orderings.find_extension()[0].minimum_degree

    def ordering():
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        search(*pattern, np.inf, np.inf, np.inf, order)

    with stopped_by(signal.SIGVTALRM):
        ordering()
    assert (order == -1).all()


@needs_metis
def test_nested_dissection_repeats_itself_and_reduces_fill():
    A, logdet, _ = grid(20, 3)
    entries = entries_of(A, "native")
    found = entries.dissection()
    assert found.flops < entries.fill(np.inf, np.inf, np.inf).flops
    np.testing.assert_array_equal(found.order, entries.dissection().order)
    assert np.log(entries.elimination(found).factorise().pivots).sum() == pytest.approx(logdet)


@needs_metis
@pytest.mark.parametrize("A", [sp.eye_array(1), sp.eye_array(9), dominant(200, 0.002, 0)])
def test_nested_dissection_takes_isolated_rows(A):
    check(
        sp.csr_array(A),
        entries_of(A, "native").elimination(entries_of(A, "native").dissection()),
        1,
    )


@pytest.mark.parametrize("fault", ["exit", "no output", "no interpreter"])
def test_a_failed_dissection_is_only_an_ordering_of_infinite_size(fault, monkeypatch, tmp_path):
    monkeypatch.setattr(dissection, "_CHILD", "raise SystemExit(1)" if fault == "exit" else "")
    if fault == "no interpreter":
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert entries_of(grid(5, 2)[0], "numpy").dissection().entries == np.inf
