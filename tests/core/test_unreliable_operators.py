"""Operators that are random or coarse, too few probes, and what a long run tells its caller."""

import io
import sys
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import covers, grid_laplacian, random_matrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt

DATA = np.random.default_rng(0).normal(size=(400, 40)) / np.arange(1, 41) ** 0.75
MEAN = DATA.T @ DATA / 400


def on_batches(seed, *, blocks):
    """With `blocks`, all the columns of a call share its batch."""
    rng = np.random.default_rng(seed)

    def product(X):
        batch = DATA[rng.integers(400, size=8)]
        return batch.T @ (batch @ X) / 8

    return LinearOperator((40, 40), product, matmat=product if blocks else None, dtype=float)


@pytest.mark.statistical
@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("power", [1, 2])
def test_random_products_get_the_plain_mean(blocks, power):
    truth, seeds = np.linalg.matrix_power(MEAN, power), 100
    runs = [
        mt.trace(on_batches(s, blocks=blocks), power=power, samples=48, seed=s)
        for s in range(seeds)
    ]
    assert {run.method for run in runs} == {"plain"}
    assert (
        np.mean([covers(run, np.trace(truth)) for run in runs])
        >= 0.95 - 3 * (0.0475 / seeds) ** 0.5
    )


@pytest.mark.parametrize("blocks", [False, True])
def test_nothing_of_a_random_operator_is_exact(blocks, backend):
    A, keywords = on_batches(0, blocks=blocks), {"seed": 0, "backend": backend}
    trace, diagonal = (
        mt.trace(A, rtol=0.2, **keywords),
        mt.diagonal(A, rtol=0, atol=0.2, **keywords),
    )
    assert (trace.method, diagonal.method) == ("plain", "plain")
    assert abs(trace.value - np.trace(MEAN)) < 4 * trace.stderr
    assert np.all(abs(diagonal.value - MEAN.diagonal()) < 5 * diagonal.stderr)


@pytest.mark.parametrize(
    "call",
    [
        mt.logdet,
        mt.spectral_density,
        lambda A: mt.trace_function(A, np.abs, method="plain"),
        lambda A: mt.trace(A, method="xtrace"),
        lambda A: mt.trace(A, method="hutch++", samples=100),
    ],
)
def test_all_else_refuses_it(call):
    with pytest.raises(ValueError, match="two different products"):
        call(on_batches(0, blocks=True))


@pytest.mark.parametrize("period", [2, 3, 4, 6])
def test_batches_that_come_round_again_are_noticed(period):
    calls = iter(range(10**6))

    def product(x):
        batch = DATA[next(calls) % period :: period]
        return batch.T @ (batch @ x) / len(batch)

    with pytest.raises(ValueError, match="two different products"):
        mt.logdet(LinearOperator((40, 40), product, dtype=float))


@pytest.mark.parametrize("hold", [1, 10])
def test_two_batches_are_noticed_even_if_the_first_check_sees_one(hold):
    def two_batches(seed):
        rng, calls = np.random.default_rng(seed), iter(range(10**6))
        sizes = np.repeat(
            1 + rng.integers(2, size=5000) if hold == 1 else np.resize([1, 2], 500), hold
        )
        return LinearOperator((20, 20), lambda x: sizes[next(calls)] * x, dtype=float)

    for seed in range(50):
        with pytest.raises(ValueError, match="two different products"):
            mt.logdet(two_batches(seed))
        assert mt.diagonal(two_batches(seed), rtol=0.3, seed=0).method == "plain"
        assert mt.trace(two_batches(seed), rtol=0.3, seed=0).method == "plain"


@pytest.mark.parametrize("product", [lambda x: x + 3, lambda x: x + 1e-5, np.tanh, np.abs])
def test_a_map_that_is_not_linear_is_refused(product):
    with pytest.raises(ValueError, match="not linear"):
        mt.logdet(LinearOperator((40, 40), product, dtype=float))


def test_a_noisy_quadratic_form_is_not_called_exact():
    rng = np.random.default_rng(0)
    form = mt.QuadraticForm(lambda X: (abs(X) ** 2).sum(axis=0) + rng.normal(size=X.shape[1]), 10)
    estimate = mt.trace(form, seed=0)
    assert estimate.method == "plain"
    assert abs(estimate.value - 10) < 4 * estimate.stderr


@pytest.mark.parametrize("precision", ["f4", "f2"])
@pytest.mark.parametrize("n", [20, 5000])
def test_hidden_rounding_is_in_a_traces_interval(precision, n):
    A = LinearOperator(
        (n, n), lambda x: (1.2345678 * x).astype(precision).astype(float), dtype=float
    )
    assert covers(mt.trace(A, seed=0), 1.2345678 * n)
    assert covers(mt.diagonal(A, seed=0), 1.2345678).all()


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.parametrize(("probe", "fewest"), [("mub", 6), ("rademacher", 11)])
@pytest.mark.parametrize("stiff", [2, 3], ids=["spring", "triangle"])
def test_few_discrete_probes_give_no_interval_and_enough_give_a_true_one(probe, fewest, stiff):
    A, seeds = sp.block_diag([grid_laplacian(6), 1e6 * (stiff * np.eye(stiff) - 1)], "csr"), 300
    for samples in range(2, fewest):
        few = mt.trace(aslinearoperator(A), probe=probe, samples=samples, seed=0)
        assert (few.converged, few.interval) == (False, (-np.inf, np.inf))
    runs = [mt.trace(A, method="plain", probe=probe, samples=fewest, seed=s) for s in range(seeds)]
    assert all(run.converged for run in runs)
    assert np.mean([covers(run, A.trace()) for run in runs]) >= 0.95 - 3 * (0.0475 / seeds) ** 0.5


def test_a_sketch_is_not_grown_where_a_sweep_is_less_work():
    n = 512
    Q = np.linalg.qr(random_matrix(n, hermitian=False, complex_=True))[0]
    eigenvalues = (-1) ** np.arange(n) / np.arange(1, n + 1)
    estimate = mt.trace(aslinearoperator((Q * eigenvalues) @ Q.conj().T), seed=0)
    assert (estimate.method, estimate.value) == ("exact", pytest.approx(eigenvalues.sum()))
    assert estimate.samples < n / 8


@pytest.mark.parametrize("function", [mt.trace, mt.logdet])
def test_a_run_that_will_miss_its_tolerance_says_so_early(function):
    A, columns = grid_laplacian(150) + sp.eye_array(150**2), []
    operator = LinearOperator(
        A.shape, A.dot, matmat=lambda X: columns.append(X.shape[1]) or A @ X, dtype=float
    )
    with pytest.raises(mt.ConvergenceWarning, match=r"after \d\d probes.*predicted to miss"):
        function(operator, method="plain", rtol=1e-7, max_samples=5000, seed=0)
    assert sum(columns) < 5000


def test_a_run_that_only_just_meets_it_does_not():
    A = grid_laplacian(20)
    for seed in range(20):
        needed = mt.trace(A, method="plain", rtol=2e-3, seed=seed).samples
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert mt.trace(A, method="plain", rtol=2e-3, max_samples=needed, seed=seed).converged


def test_the_bar_moves_before_the_first_probe_has_ended(monkeypatch):
    screen, A, calls = io.StringIO(), grid_laplacian(100) + sp.eye_array(10**4), []
    monkeypatch.setattr(sys, "stderr", screen)

    def product(X):
        calls.append(None)
        for _ in range(3000):  # in the second step of the bounds, until the bar has caught up
            if len(calls) != 9 or "15 products" in screen.getvalue():
                break
            time.sleep(0.01)
        return A @ X

    mt.logdet(LinearOperator(A.shape, product, matmat=product, dtype=float), progress=True, seed=0)
    shown = screen.getvalue()
    assert (
        shown.index("checking")
        < shown.index("pilot")
        < shown.index("15 products")
        < shown.index("sampling")
    )


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.parametrize("noise", [1e-5, 3e-4, 2e-3, 5e-3])
@pytest.mark.parametrize("shared", [False, True], ids=["by entry", "one factor"])
def test_a_small_random_part_is_in_the_interval(noise, shared, backend):
    """One factor for a whole product is the worst case, since it does not average out."""
    A, rng = MEAN + np.eye(40), np.random.default_rng(0)

    def product(X):
        return A @ X * (1 + noise * rng.uniform(-0.7, 0.7, () if shared else X.shape))

    operator = LinearOperator(A.shape, product, matmat=product, dtype=np.float32)
    options = {"seed": 0, "backend": backend}
    for found, truth in [
        (mt.logdet(operator, **options), np.linalg.slogdet(A)[1]),
        (mt.trace(operator, power=2, **options), (A * A).sum()),
        (mt.diagonal(operator, method="exact", **options), A.diagonal()),
    ]:
        low, high = found.interval
        assert covers(found, truth).all()
        assert np.all(high - low < 300 * noise * abs(truth))  # an infinite one would cover too


def partly_random(rows, noise, seed):
    """Ten stiff rows of 400 are fixed, and hide from a norm that these others are not."""
    diagonal, rng = np.where(np.arange(400) < 10, 3000.0, 1), np.random.default_rng(seed)

    def product(X):
        Y = diagonal[:, None] * X.reshape(400, -1)
        Y[rows] *= 1 + noise * rng.uniform(-1, 1)
        return Y

    return LinearOperator((400, 400), product, matmat=product, dtype=np.float32), diagonal


@pytest.mark.parametrize(("rows", "noise"), [(slice(10, None), 1), (slice(0, 1), 0.02)])
def test_a_row_that_changes_much_is_not_hidden_by_the_others(rows, noise):
    runs = [partly_random(rows, noise, seed) for seed in range(20)]
    covered = [covers(mt.diagonal(A, samples=64, seed=0), truth)[rows][0] for A, truth in runs]
    assert np.mean(covered) >= 0.95 - 3 * (0.0475 / 20) ** 0.5
    for function in mt.logdet, mt.diagonal:
        with pytest.raises(ValueError, match="two different products"):
            function(runs[0][0], method="exact")


def test_the_plain_mean_averages_a_small_change_out():
    A, diagonal = partly_random(slice(None), 0.003, 0)
    found = mt.trace(A, rtol=2e-4, seed=0)
    assert (found.method, found.converged) == ("plain", True)
    assert abs(found.value - diagonal.sum()) < 4 * found.stderr


def test_a_small_change_that_begins_late_is_noticed():
    calls = iter(range(10**6))

    def product(x):
        return x * (1 + 5e-3 * (next(calls) > 10 and next(calls) % 4 == 0))

    with pytest.raises(ValueError, match="two different products"):
        mt.logdet(LinearOperator((20, 20), product, dtype=np.float32))
