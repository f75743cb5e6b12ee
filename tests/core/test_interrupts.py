"""Long calls into LAPACK and SuperLU give way to Ctrl-C, and their answers stay the same.

The thresholds are lowered, so that small inputs take the routes of large ones.
"""

import functools
import gc
import itertools
import operator
import os
import select
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import grid_laplacian, random_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee

import mubtrace_gpu as mt
from mubtrace_gpu._backends import interrupts, lu, panel_lu
from mubtrace_gpu._backends.interface import Csr
from mubtrace_gpu._backends.interrupts import interruptibly, matmul
from mubtrace_gpu._backends.reference import cholesky, factors, orderings
from mubtrace_gpu._linalg import tall
from mubtrace_gpu._linalg.factor import patterns
from mubtrace_gpu._sampling.progress import Progress

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
HOSTS = [name for name in mt.available_backends() if name != "cupy"]
# Python discards a KeyboardInterrupt that arrives in a finaliser or a callback of the garbage
# collector, as Hypothesis and JAX install. So the child presses Ctrl-C again, as a user would.
ENDLESS = """
import os, signal, time
parent = os.getppid()
for _ in range(10):
    os.kill(parent, signal.SIGINT)
    time.sleep(10)
"""

GRID = grid_laplacian(12)
SKEWED = sp.csr_array(GRID + sp.eye_array(144, k=1) / 3)
BAND = sp.diags_array([-1.0, -1, 5, -1, -1], offsets=range(-2, 3), shape=(144, 144), format="csr")
BLOCKS = sp.block_diag([grid_laplacian(3) * (1 + j) for j in range(16)], "csr")


def logdet(A):
    return np.linalg.slogdet(A.toarray())[1]


def root_diagonal(A):
    return scipy.linalg.sqrtm(A.toarray()).diagonal()


def root_trace(A):
    return root_diagonal(A).sum()


trace_root = functools.partial(mt.trace_function, f=np.sqrt)
diagonal_root = functools.partial(mt.diagonal_function, f=np.sqrt)
IN_PIECES = {
    "dense LU": (mt.logabsdet, SKEWED, logdet),
    "dense Cholesky": (mt.logdet, GRID, logdet),
    "band Cholesky": (mt.logdet, BAND, logdet),
    "eigenvalues of components": (trace_root, BLOCKS, root_trace),
}
IN_A_CHILD = {
    "sparse LU": (mt.logabsdet, SKEWED, logdet),
    "eigenvalues": (trace_root, GRID, root_trace),
    "eigenvectors": (diagonal_root, GRID, root_diagonal),
    "band Cholesky": (mt.logdet, GRID[:90][:, :90], logdet),
}


@pytest.fixture
def children(monkeypatch):
    """The processes that the test has started. Ctrl-C raises, even in a job in the background."""
    started, start = [], interrupts._start
    monkeypatch.setattr(interrupts, "_start", lambda: started.append(start()) or started[-1])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield started
    signal.signal(signal.SIGINT, previous)
    assert all(child is None or child.returncode is not None for child in started)


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(interrupts, "PIECE", 2000)
    monkeypatch.setattr(lu, "LONG", 0)
    monkeypatch.setattr(panel_lu, "_PANEL_BYTES", 7 * 16)
    monkeypatch.setattr(cholesky, "_MAX_TILE_ROWS", 50)


def frozen(A):
    A = A.copy()
    for array in A.data, A.indices, A.indptr:
        array.flags.writeable = False
    return A


@pytest.mark.parametrize("name", HOSTS)
@pytest.mark.parametrize("method", IN_PIECES)
def test_work_in_pieces_stops_midway(method, name, short_pieces, restrict, monkeypatch):
    function, A, truth = IN_PIECES[method]
    given, shares = frozen(A), []
    seen = restrict(only=[method])

    def interrupt(_, job, share):
        shares.append(share)
        if share > 0.2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "share", interrupt)
        with pytest.raises(KeyboardInterrupt):
            function(given, backend=name)
    assert shares == sorted(shares)
    assert shares[-1] < 1
    assert function(given, backend=name).value == pytest.approx(truth(A), rel=1e-11)
    assert seen.taken == [method] * 2
    assert (given != A).nnz == 0


@pytest.mark.parametrize(
    ("method", "name"),
    [
        pytest.param(
            method, name, marks=[pytest.mark.long] * (name != HOSTS[0] or "band" in method)
        )
        for method in IN_A_CHILD
        for name in HOSTS
    ],
)
def test_work_in_a_child_is_killed(method, name, children, restrict, monkeypatch):
    function, A, truth = IN_A_CHILD[method]
    given, exchange = frozen(A), interrupts._exchange
    seen = restrict(only=[method])
    monkeypatch.setattr(interrupts, "LONG", 0)
    with monkeypatch.context() as patch:
        patch.setattr(interrupts, "_exchange", lambda child, *_: exchange(child, exec, [ENDLESS]))
        with pytest.raises(KeyboardInterrupt):
            function(given, backend=name)
    assert [child.returncode for child in children] == [-signal.SIGKILL]
    monkeypatch.setattr(interrupts, "_exchange", lambda *job: exchange(*job) or pytest.fail("here"))
    assert function(given, backend=name).value == pytest.approx(truth(A), rel=1e-11)
    assert len(children) == 2
    assert seen.taken == [method] * 2
    assert (given != A).nnz == 0


def test_a_small_call_and_another_thread_start_no_child(children):
    for function, A, _ in IN_A_CHILD.values():
        function(A)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(interruptibly, np.inf, os.getpid).result() == os.getpid()
    assert not children


def test_a_child_passes_on_its_answer_its_error_and_its_death(children):
    assert interruptibly(np.inf, os.getpid) == children[0].pid
    assert interruptibly(np.inf, os.write, 1, b"as SuperLU may print") == 20
    assert interruptibly(np.inf, signal.raise_signal, signal.SIGINT) is None
    with pytest.raises(ZeroDivisionError):
        interruptibly(np.inf, operator.truediv, 1, 0)
    with pytest.raises(MemoryError, match="ended before it could answer"):
        interruptibly(np.inf, signal.raise_signal, signal.SIGKILL)


def test_ctrl_c_is_heard_at_every_line_of_the_wait(children, monkeypatch):
    """A tracer raises at each of the first lines in turn, those of the standard library too."""
    start, previous = interrupts._start, sys.gettrace()

    def tracer(_, event, __):
        if event == "line" and next(countdown) == 0:
            raise KeyboardInterrupt
        return tracer

    monkeypatch.setattr(interrupts, "_POLL_SECONDS", 1e-4)
    monkeypatch.setattr(interrupts, "_start", lambda: (start(), sys.settrace(tracer))[0])
    for line in range(100):
        countdown = itertools.count(line, -1)
        gc.disable()  # whose callbacks would discard the interrupt
        try:
            with pytest.raises(KeyboardInterrupt):
                interruptibly(np.inf, time.sleep, 60)
        finally:
            sys.settrace(previous)
            gc.enable()


@pytest.mark.parametrize("program", [None, "/missing/python", "/bin/false", sys.executable])
def test_without_a_child_the_work_is_done_here(program, children, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", program)
        patch.setattr(interrupts, "_CHILD", "import a_module_that_is_missing")
        assert interruptibly(np.inf, os.getpid) == os.getpid()


def test_a_child_keeps_to_the_limit_on_threads(children):
    with pytest.importorskip("threadpoolctl").threadpool_limits(1):
        assert interruptibly(np.inf, os.getenv, "MKL_NUM_THREADS") == "1"


@pytest.mark.long
def test_a_child_does_not_outlive_a_parent_that_is_killed(tmp_path):
    """The child holds a named pipe open, so its end shows as the end of that."""
    os.mkfifo(path := tmp_path / "alive")
    job = f"import time; alive = open({str(path)!r}, 'w'); time.sleep(60)"
    call = f"from {interrupts.__name__} import interruptibly; interruptibly(1e99, exec, {job!r})"
    with subprocess.Popen([sys.executable, "-c", call]) as parent, path.open() as alive:
        parent.kill()
        assert select.select([alive], [], [], 30)[0]


@pytest.mark.long
def test_a_matching_and_a_basis_from_a_child(children, monkeypatch):
    monkeypatch.setattr(interrupts, "LONG", 0)
    A = sp.csr_array([[2.0, 1, 0], [2, 0, 0], [0, 2, 1]])  # two rows claim the first column
    assert list(patterns._matched_rows(Csr(3, A.indptr, A.indices, A.data))) == [1, 0, 2]
    Y = np.random.default_rng(0).standard_normal((50, 4))
    Q = tall.orthonormal(Y)
    assert Q @ (Q.T @ Y) == pytest.approx(Y)
    assert len(children) == 2


@given(st.tuples(*[st.integers(0, 40)] * 3), st.sampled_from([1, 1j]), st.sampled_from("CF"))
def test_a_product_in_pieces(shape, unit, order):
    (m, k, n), rng = shape, np.random.default_rng(0)
    A, B = (unit * rng.integers(-9, 9, (m, k))).copy(order) / 1, rng.integers(-9, 9, (k, n)) / 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interrupts, "PIECE", 20)
        np.testing.assert_array_equal(matmul(A, B), A @ B, strict=True)


@given(st.integers(1, 120), st.integers(0, 7), st.booleans(), st.booleans())
def test_a_band_in_pieces(n, width, complex_, definite):
    A = np.triu(np.tril(random_matrix(n, hermitian=True, complex_=complex_), width), -width)
    A += 4 * np.eye(n)
    A[2 * n // 3, 2 * n // 3] *= 1 if definite else -1
    X = np.arange(3.0 * n, dtype=A.dtype).reshape(n, 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interrupts, "PIECE", 100)
        factor = factors.band_cholesky(sp.csr_array(A), min(width + 1, n))
        assert (factor is not None) == definite
        if definite:
            assert factor.pivots == pytest.approx(np.linalg.cholesky(A).diagonal().real ** 2)
            assert A @ factor.solve(X) == pytest.approx(X, abs=1e-10)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("n", [1, 14, 15, 100])
def test_an_lu_by_panels_is_lapacks(n, complex_, short_pieces):
    A = np.asfortranarray(random_matrix(n, hermitian=False, complex_=complex_) - np.eye(n))
    expected, swaps = scipy.linalg.lu_factor(A)
    found = panel_lu.lu_by_panels(A)
    assert np.array_equal(found[1], swaps)
    np.testing.assert_allclose(found[0], expected, atol=1e-11)


def test_a_zero_pivot_in_a_later_panel_is_refused(short_pieces):
    A = np.random.default_rng(0).standard_normal((40, 40))
    A[30] = A[20]
    with pytest.raises(ValueError, match="singular"):
        mt.logabsdet(A)


@pytest.mark.parametrize("method", ["dense Cholesky", "sparse Cholesky"])
def test_an_inverse_in_pieces(method, short_pieces, restrict):
    seen = restrict(only=[method])
    A = sp.csr_array(GRID + 0.2j * (sp.eye_array(144, k=1) - sp.eye_array(144, k=-1)))
    A += sp.eye_array(144)
    found = mt.diagonal_inverse(A, backend="numpy").value
    assert found == pytest.approx(np.linalg.inv(A.toarray()).diagonal().real, rel=1e-11)
    assert seen.taken == [method]


def test_sorting_a_hubs_neighbours_first_changes_no_order(monkeypatch):
    monkeypatch.setattr(orderings, "_LONG_ROW", 3)
    links = np.random.default_rng(0).random((200, 200)) < 0.01
    A = frozen(sp.csr_array(links | links.T | np.eye(200, dtype=bool)))
    found = orderings._cuthill_mckee(Csr(200, A.indptr, A.indices))
    assert np.array_equal(found, reverse_cuthill_mckee(A.copy(), symmetric_mode=True))
