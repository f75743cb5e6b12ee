"""The one warning of a long run, and the bar's total. Time passes only on the fixture `clock`."""

import inspect
import re
import threading
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import grid_laplacian
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._operators.base import Operator
from mubtrace_gpu._sampling.bar import Bar
from mubtrace_gpu._sampling.progress import Progress

A = (grid_laplacian(30) + 0.5 * sp.eye_array(900)).tocsr()
GROUPS = np.where(np.arange(900) < 30, 7, np.arange(900) // 300)
# Group 7's trace is a tenth of what it was, and its noise is the same.
UNEVEN = A - sp.diags_array(0.9 * A.diagonal() * (GROUPS == 7))
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
TIME = r"([\d.]+) (second|minute|hour|day)"


@pytest.fixture
def slow(clock):
    """Makes an operator that takes so many seconds for each column, and for each call."""

    def operator(matrix, column=0.0, call=lambda X: 0, blocks=True):
        def product(X):
            clock.now += call(X) + column * X.size / len(X)
            return matrix @ X

        matmat = product if blocks else None
        return LinearOperator(matrix.shape, product, matmat=matmat, dtype=matrix.dtype)

    return operator


@pytest.fixture
def timed(clock):
    """Returns a call's result, its seconds, and each warning with the second at which it came."""

    def call(function, *arguments, **keywords):
        start, heard = clock.now, []
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = lambda text, *_: heard.append((clock.now - start, str(text)))
            result = function(*arguments, **keywords)
        return result, clock.now - start, heard

    return call


@pytest.fixture
def readings(monkeypatch):
    seen = []
    monkeypatch.setattr(Bar, "show", lambda _, reading, **__: seen.append(reading))
    return seen


def seconds_after(words, text):
    found = re.search(f"{words} {TIME}", text)
    return found and float(found[1]) * SECONDS[found[2]]


PLAIN = {"method": "plain"}
LONG_CALLS = {  # the function, its matrix, a column's seconds, its keywords, and what drives it
    "mean": (mt.trace, A, 0.5, PLAIN | {"rtol": 1e-3}, "its tolerance is ±4"),
    "fixed count": (mt.trace, A, 0.5, PLAIN | {"samples": 600}, r"0\.(4.|5) s a product"),
    "sketch": (mt.trace, A, 0.5, {"rtol": 1e-4}, "its tolerance is ±0.4"),
    "xtrace": (mt.trace, A, 0.5, {"rtol": 1e-4, "method": "xtrace"}, "its tolerance is ±0.4"),
    "hutch++": (mt.trace, A, 0.5, {"rtol": 1e-4, "method": "hutch++"}, "its tolerance is ±0.4"),
    "group": (mt.trace, UNEVEN, 0.1, PLAIN | {"groups": GROUPS}, r"group 7 \(30 rows\)"),
    "sweep": (mt.diagonal, A, 0.5, {}, "900 unit vectors"),
    "quadrature": (mt.logdet, A, 0.05, PLAIN | {"rtol": 1e-3}, r"\d+ Lanczos steps"),
    "shifts": (mt.trace_inverse, A, 0.05, PLAIN | {"shifts": [0, 1], "rtol": 2e-3}, "entry 0"),
    "entries": (mt.diagonal_inverse, A, 0.02, PLAIN | {"rtol": 0.06}, r"entry \d+"),
}


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.long] * (c in ("xtrace", "hutch++"))) for c in LONG_CALLS],
)
def test_a_long_run_warns_once_and_its_advice_holds(case, slow, timed):
    function, matrix, column, keywords, driver = LONG_CALLS[case]
    operator, keywords = slow(matrix, column), keywords | {"seed": 1}
    _, seconds, [(when, text)] = timed(function, operator, **keywords)
    assert when < min(60, seconds / 5)
    assert re.search(driver, text)
    forecast = seconds_after("take (?:about|at least)", text)
    assert forecast < 4 * seconds
    assert "take at least" in text or forecast > seconds / 4

    remedies = re.findall(r"(atol|rtol|samples)=([\d.e+-]+) ([^;]*)", text)
    assert len(remedies) >= (1 if "samples" in keywords else 2)
    for keyword, value, rest in remedies:
        given = {keyword: int(value) if keyword == "samples" else float(value)}
        estimate, shorter, heard = timed(function, operator, **keywords | given)
        assert shorter <= 1.05 * seconds_after("at most", rest) < seconds / 2
        assert estimate.converged
        assert not heard
        assert re.search("allows an error|interval", rest)


def graded_groups():
    """Return an operator of rank 10, and 20 groups whose traces span two orders of magnitude."""
    groups = np.arange(3000) // 150
    U = np.random.default_rng(0).normal(size=(3000, 10)) * np.logspace(-0.5, 0.5, 20)[groups, None]
    return aslinearoperator(U) @ aslinearoperator(U.T), groups


def test_dear_probes_are_offered_an_rtol_and_no_atol_that_swamps_most_values(slow, timed):
    matrix, groups = graded_groups()
    keywords = {"groups": groups, "seed": 1}
    _, seconds, [(_, text)] = timed(mt.trace, slow(matrix, 3.0), **keywords)
    assert all(int(lost) <= 10 for lost in re.findall(r"exceeds (\d+) of them", text))
    rtol = float(re.search(r"rtol=(\S+)", text)[1])
    _, shorter, heard = timed(mt.trace, slow(matrix, 3.0), rtol=rtol, **keywords)
    assert shorter < seconds / 4
    [(_, text)] = heard  # a pilot for balancing is not taken for the whole run
    assert "its tolerance is" in text


def test_a_pilot_is_not_said_to_be_shortened_by_samples(slow):
    with pytest.raises(UserWarning, match=r"pilot.*samples=8 limits only what follows"):
        mt.logdet(slow(grid_laplacian(30), 2.0), rtol=0.3, seed=0, **PLAIN)


@pytest.mark.parametrize("blocks", [True, False])
@pytest.mark.parametrize(
    ("function", "keywords", "products"),
    [
        (mt.trace, {"samples": 5000, "method": "plain"}, 25),
        (mt.trace, {"method": "exact"}, 25),
        (mt.trace, {"method": "xtrace", "rtol": 1e-4}, 80),
        (mt.logdet, {"samples": 64}, 20),
        (mt.logdet, {"method": "exact"}, 25),
        (mt.spectral_density, {"method": "plain"}, 160),
        (mt.diagonal_inverse, {"samples": 64}, 100),
    ],
)
def test_it_comes_early_and_can_be_an_error(function, keywords, products, blocks, slow, clock):
    with pytest.raises(UserWarning, match=f"take (about|at least) {TIME}.*samples="):
        function(slow(A, 1.0, blocks=blocks), seed=0, **keywords)
    assert clock.now < products


def test_it_names_the_callers_line_from_the_callers_thread(slow, backend):
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *given: seen.append((*given[2:4], threading.get_ident()))
        line = inspect.currentframe().f_lineno + 1
        mt.trace(slow(A, 1.0, blocks=False), samples=150, method="plain", backend=backend)
    assert seen == [(__file__, line, threading.get_ident())]


@pytest.mark.parametrize("function", [mt.trace, mt.logdet, mt.diagonal])
def test_no_value_depends_on_the_clock(function, slow, timed):
    (fast, _, none), (late, _, heard) = (
        timed(function, slow(A, column), seed=2, rtol=0.005) for column in (0, 20)
    )
    assert (len(none), len(heard)) == (0, 1)
    assert np.array_equal(fast.value, late.value)
    assert (fast.matvecs, fast.method) == (late.matvecs, late.method)


def compiling():
    """Return the seconds of code that is compiled for each shape."""
    shapes = set()
    return lambda X: 0 if X.shape in shapes else shapes.add(X.shape) or 8


@pytest.mark.parametrize(
    "call", [compiling, lambda: lambda X: 0.2], ids=["slow at first", "as slow for one column"]
)
@pytest.mark.parametrize("function", [mt.trace, mt.logdet])
def test_slow_calls_raise_no_false_alarm(function, call, slow, timed):
    operator = slow(A, 1e-3, call())
    _, seconds, heard = timed(function, operator, samples=600, method="plain", seed=0)
    assert 2 < seconds < 120
    assert not heard


def test_nor_does_a_run_that_deflation_or_an_exact_method_cuts_short(slow, timed):
    factor = np.random.default_rng(0).normal(size=(2000, 40))
    low_rank = aslinearoperator(factor) @ aslinearoperator(factor.T)
    for operator, method in (slow(low_rank, 0.3), "xtrace"), (slow(A, 0.05), "exact"):
        estimate, seconds, heard = timed(mt.trace, operator, rtol=1e-7, seed=0)
        assert (estimate.method, heard) == (method, [])
        assert seconds > 20
    assert not timed(mt.trace, slow(low_rank, 0.3), rtol=1e-7, seed=0, method="xtrace")[2]


def test_nor_do_few_samples_that_overstate_the_need(slow, timed):
    runs = [timed(mt.trace, slow(A, 0.07), rtol=1e-3, seed=seed, **PLAIN) for seed in range(30)]
    assert not any(heard for _, seconds, heard in runs if seconds < 150)
    assert sum(seconds < 150 for _, seconds, _ in runs) > 5


def test_a_miss_and_a_long_run_are_one_warning(slow, timed):
    keywords = PLAIN | {"rtol": 1e-6, "max_samples": 1000, "seed": 0}
    _, seconds, [(_, early), (_, last)] = timed(mt.trace, slow(A, 1.0), **keywords)
    assert seconds_after("predicted to miss.*, in about", early) == pytest.approx(seconds, rel=0.1)
    assert "was reached" in last


def test_a_restart_in_double_precision_does_not_warn_again(clock, monkeypatch, timed):
    precisions, count = set(), Operator._count

    def slowly(self, X):
        count(self, X)
        precisions.add(self.precision.name)
        clock.now += 10 * X.shape[1]

    monkeypatch.setattr(Operator, "_count", slowly)
    matrix = (grid_laplacian(12) + 1e-4 * sp.eye_array(144)) @ (grid_laplacian(12))
    keywords = PLAIN | {"samples": 40, "dtype": "float32", "seed": 0}
    *_, heard = timed(mt.trace_inverse, matrix @ matrix, **keywords)
    assert precisions == {"float32", "float64"}
    assert sum("predicted" in text for _, text in heard) == 1


@pytest.mark.parametrize("function", [mt.effective_resistance, mt.electrical_closeness])
def test_the_advice_for_a_graph_holds(function, clock, monkeypatch, timed):
    def slowly(self, X):
        count(self, X)
        clock.now += 0.02 * X.shape[1]

    count, graph = Operator._count, (grid_laplacian(12) < 0).astype(float)
    monkeypatch.setattr(Operator, "_count", slowly)
    _, seconds, [(_, text)] = timed(function, graph, seed=0, **PLAIN)
    assert seconds / 2 < seconds_after("take about", text) < 2 * seconds
    remedies = re.findall(r"([ar]tol)=(\S+) ([^;]*)", text)
    assert remedies
    for keyword, value, rest in remedies:
        _, shorter, heard = timed(function, graph, seed=0, **PLAIN, **{keyword: float(value)})
        assert shorter <= seconds_after("at most", rest)
        assert not heard


def test_the_shifts_to_come_are_counted(clock, monkeypatch, timed):
    def slowly(self, later):
        repeat(self, later)
        clock.now += 20

    repeat = Progress.repeat
    monkeypatch.setattr(Progress, "repeat", slowly)
    matrix = (scale := sp.diags_array(np.logspace(0, 5, 900))) @ A @ scale  # no shared run
    _, seconds, [(when, text)] = timed(mt.logdet, matrix, shifts=np.arange(30.0), seed=0)
    assert when <= 60
    assert seconds_after("take about", text) == pytest.approx(seconds - when, rel=0.1)
    assert "more shifts" in text


def test_a_long_solve_is_offered_fewer_digits(slow, timed):
    operator, b = slow(A, 10.0), np.ones(900) + np.arange(900) % 7
    _, seconds, [(when, text)] = timed(mt.solve, operator, b, rtol=1e-12)
    assert when < seconds / 2
    assert "samples" not in text
    rtol = float(re.search(r"rtol=(\S+)", text)[1])
    assert timed(mt.solve, operator, b, rtol=rtol)[1] < 0.8 * seconds


@pytest.mark.parametrize(
    ("call", "stage"),
    [
        (lambda G: mt.logdet(A.toarray(), method="exact", backend="numpy"), "factorising"),
        (lambda G: mt.triangles(G, method="exact", backend="numpy"), "triangles"),
        (lambda G: mt.node_triangles(G, backend="numpy"), "triangles"),
    ],
)
def test_an_exact_method_is_timed_by_its_shares(call, stage, clock, monkeypatch):
    def slowly(self, job, done):
        clock.now += 100
        share(self, job, done)

    share = Progress.share
    monkeypatch.setattr(Progress, "share", slowly)
    monkeypatch.setattr("mubtrace_gpu._backends.reference.cholesky._MAX_TILE_ROWS", 50)
    monkeypatch.setattr("mubtrace_gpu._backends.reference.graphs._PANEL_PATHS", 50)
    monkeypatch.setattr("mubtrace_gpu._backends.reference.wedges._PANEL_PRODUCTS", 50)
    with pytest.raises(UserWarning, match=f"take about .*{stage}' is \\d+% done"):
        call((A @ A != 0).astype(float))


@pytest.mark.long
@pytest.mark.skipif("native" not in mt.available_backends(), reason="needs the extension")
def test_a_compiled_kernel_reports_its_shares_and_can_be_stopped_there(monkeypatch):
    def interrupt(_, job, done):
        heard.append((job, done))
        raise KeyboardInterrupt

    heard, complete = [], sp.csr_array(2 - 2 * np.eye(1800))
    monkeypatch.setattr(Progress, "share", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mt.clustering(complete, weight=True, backend="native")
    assert [job for job, done in heard if 0 <= done < 1] == ["weighing triangles"]
    assert mt.logdet(A, backend="native", samples=8).converged  # no listener is left behind


def test_a_call_that_cannot_be_watched_is_judged_by_its_cost(monkeypatch):
    monkeypatch.setattr(
        "mubtrace_gpu._backends.reference.factors.eigenvalue_flops", lambda *_: 1e14
    )
    with pytest.raises(UserWarning, match="75 minutes more, by a model"):
        mt.trace_function(A.toarray()[:40, :40], np.sqrt, method="exact", backend="numpy")


def test_the_command_shows_it_as_it_comes(tmp_path, clock, monkeypatch, capsys):
    def slowly(self, X):
        count(self, X)
        clock.now += X.shape[1]
        shown.append(capsys.readouterr().err)

    count, shown = Operator._count, []
    monkeypatch.setattr(Operator, "_count", slowly)
    sp.save_npz(path := tmp_path / "A.npz", A)
    assert main(["logdet", str(path), "--method", "plain", "--samples", "200"]) == 0
    (place,) = (i for i, text in enumerate(shown) if "predicted to take" in text)
    assert place < len(shown) / 2
    assert re.search(r"--samples \d+", shown[place])


def test_the_total_is_that_of_the_whole_run(slow, readings, timed):
    keywords = PLAIN | {"groups": GROUPS, "progress": True, "seed": 0}
    estimate, seconds, _ = timed(mt.trace, slow(UNEVEN, 0.1), **keywords)
    counted = [reading for reading in readings if reading.unit == "probes"]
    assert all(reading.at_least for reading in counted if reading.total == 32)
    first = next(reading for reading in counted if not reading.at_least)
    assert first.n == 32
    assert estimate.samples / 4 < first.total < 4 * estimate.samples
    assert seconds / 4 < first.left < 4 * seconds


@pytest.mark.parametrize(
    "function",
    [mt.trace, mt.diagonal, mt.logdet, mt.logabsdet, mt.diagonal_inverse, mt.spectral_density],
)
@pytest.mark.parametrize("keywords", [{"rtol": 0.1}, {"samples": 40}, {"method": "exact"}])
def test_no_long_stretch_of_products_lacks_a_total(function, keywords, readings):
    def product(X):
        latest = readings[-1] if readings else None
        unforeseen.append(0 if latest and latest.total else X.size / len(X))
        return matrix @ X

    matrix, unforeseen = A[:200, :200], []
    operator = LinearOperator(matrix.shape, product, rmatvec=product, matmat=product, dtype=float)
    function(operator, progress=True, seed=0, **keywords)
    assert sum(unforeseen) <= 40  # those that examine the operator, before and after


def test_a_long_run_goes_on_if_only_a_missed_tolerance_is_an_error(slow):
    with pytest.warns(UserWarning, match="predicted to take"):  # noqa: PT031
        warnings.simplefilter("error", mt.ConvergenceWarning)
        assert mt.trace(slow(A, 0.5), method="plain", samples=600).converged
