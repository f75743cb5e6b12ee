"""The plan, which is a function of numbers and needs no matrix."""

import inspect
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mubtrace_gpu._estimators.spectral.decisions import (
    Action,
    Analysis,
    Blocks,
    Configuration,
    PilotForecast,
    Question,
    Request,
    Stage,
)
from mubtrace_gpu._estimators.spectral.plan import plan

import mubtrace_gpu as mt
from mubtrace_gpu._backends.costs import CPU, GPU
from mubtrace_gpu._backends.factor import SymbolicFactor
from mubtrace_gpu._linalg.matrix import Properties
from mubtrace_gpu._linalg.quadrature.arbitrary import Arbitrary
from mubtrace_gpu._linalg.quadrature.resolvents import Inverse, Logarithm
from mubtrace_gpu._sampling.settings import Settings

DEFAULTS = {name: p.default for name, p in inspect.signature(mt.logdet).parameters.items()}
LOG, STEP = Logarithm(), Arbitrary(np.sign)
GRID = Properties(250_000, "sparse", 1_250_000)
WIDE_BAND, FILL = SymbolicFactor(None, 1.25e8, 6e10), SymbolicFactor(None, 8e6, 2e9)
ORDERED = {"band": WIDE_BAND, "reordered": True, "fill": FILL}
ENDLESS_FILL = {"reordered": True, "fill": SymbolicFactor(None, math.inf, math.inf)}
FACTORS = {Action.DENSE, Action.BAND, Action.SPARSE, Action.EIGENVALUES, Action.BLOCKS}


def ask(properties, *forecasts, f=LOG, memory=2e10, costs=CPU, device=None, found=None, **keywords):
    given = DEFAULTS | keywords
    question = Question(f, given["method"] == "auto")
    request = Request(question, Settings.from_call(given), 2, costs, memory, device)
    return plan(properties, request, Analysis(forecasts=forecasts, **(found or {})))


def ready(needed, steps=20, configuration=None, **others):
    return PilotForecast(
        configuration or Configuration(), Stage.READY, 0, steps, 8, 8, needed, **others
    )


def bounds_problem(steps, configuration=None):
    return PilotForecast(configuration or Configuration(), Stage.BOUNDING, steps)


def dense(n, variance=0):
    return Properties(n, "dense", n * n, variance=variance)


def test_a_narrow_band_is_factorised_at_once():
    chain = Properties(10**6, "sparse", 3 * 10**6)
    assert ask(chain, found={"band": SymbolicFactor(None, 2e6, 4e6)}).action is Action.BAND


def test_an_easy_matrix_is_sampled_without_being_ordered():
    found = {"band": WIDE_BAND}
    assert ask(GRID, found=found).action is Action.PILOT
    assert ask(GRID, ready(8), found=found).action is Action.LANCZOS


def test_a_long_run_is_worth_an_ordering_and_then_a_factorisation():
    assert ask(GRID, ready(8000), found={"band": WIDE_BAND}).action in (Action.REORDER, Action.FILL)
    assert ask(GRID, ready(8000), found=ORDERED).action is Action.SPARSE


def test_a_search_that_was_given_up_is_repeated_only_for_a_larger_stake():
    found = {"reordered": True, "fill_work": 20e9}
    fsai, tried = Configuration(False, "fsai", 40), frozenset({Action.COLOUR})
    actions = [ask(GRID, ready(k, 20, fsai, tried=tried), found=found).action for k in (20, 20_000)]
    assert actions == [Action.LANCZOS, Action.FILL]


@given(st.floats(2, 5.5), st.floats(5, 11), st.sampled_from([LOG, Inverse(), STEP]))
def test_nothing_dense_is_begun_that_does_not_fit(digits, memory_digits, f):
    n, memory = int(10**digits), 10**memory_digits
    step = ask(dense(n), ready(math.inf), f=f, memory=memory)
    assert step.action not in FACTORS or 8 * n * n <= memory


def test_no_sparse_factor_is_begun_that_does_not_fit():
    hard = ready(
        8000, tried=frozenset({Action.COLOUR}), configuration=Configuration(False, "fsai", 40)
    )
    assert ask(GRID, hard, found=ORDERED, memory=1e8).action is Action.LANCZOS
    assert ask(GRID, hard, found=ORDERED, memory=1e9).action is Action.SPARSE


def test_nor_is_a_preconditioner():
    operator = Properties(100_000, "operator")
    assert ask(operator, bounds_problem(500), memory=1e7).configuration.preconditioner is None


def test_a_scout_that_goes_on_and_on_is_given_up_in_time():
    actions = [
        ask(GRID, bounds_problem(steps), found=ORDERED).action for steps in (8, 16, 500, 8000)
    ]
    assert actions == [Action.PILOT] * 2 + [Action.SPARSE] * 2


@pytest.mark.parametrize("n", [10, 1000, 3000])
def test_a_small_dense_matrix_is_factorised(n):
    assert ask(dense(n, variance=100)).action is Action.DENSE


def test_a_large_kernel_is_preconditioned_unless_the_tolerance_is_out_of_reach():
    first = ask(dense(20_000, variance=1000))
    assert (first.action, first.configuration.preconditioner) == (Action.PILOT, "fsai")
    assert ask(dense(20_000, variance=0.1)).configuration.preconditioner is None
    actions = [
        ask(dense(20_000, 1000), ready(k, 4, first.configuration)).action for k in (8, 10**6)
    ]
    assert actions == [Action.LANCZOS, Action.DENSE]


def test_an_operator_gets_nystrom_once_its_pilot_runs_long():
    operator = Properties(100_000, "operator")
    assert ask(operator, bounds_problem(8)).configuration.preconditioner is None
    first = ask(operator, bounds_problem(500)).configuration
    second = ask(operator, bounds_problem(4000), bounds_problem(3000, first)).configuration
    assert (first[1:3], second[1:3]) == (("nystrom", 64), ("nystrom", 256))
    assert ask(operator, bounds_problem(500), f=Inverse()).configuration.preconditioner is None


def test_a_stuck_quadrature_is_rescued_if_that_takes_minutes_and_not_hours():
    def action(n, **keywords):
        found = {"blocks": Blocks(None, n**2, n**3)}
        return ask(
            Properties(n, "sparse", 9 * n), ready(math.inf, 1024), f=STEP, found=found, **keywords
        ).action

    assert action(8000) in (Action.EIGENVALUES, Action.BLOCKS)
    assert action(30_000) is action(8000, max_samples=20) is Action.LANCZOS


@given(st.integers(100, 10**6), st.integers(1, 99), st.floats(1, 1e6), st.sampled_from([LOG, STEP]))
def test_named_samples_and_the_plain_method_are_always_sampled(n, samples, needed, f):
    properties, found = Properties(n, "sparse", 3 * n), {"band": SymbolicFactor(None, 2 * n, 4 * n)}
    for forecasts in (), (bounds_problem(5000),), (ready(needed),):
        assert ask(properties, *forecasts, f=f, found=found, samples=samples).action not in FACTORS
        plain = ask(properties, *forecasts, f=f, found=found, method="plain")
        assert plain.action in (Action.PILOT, Action.LANCZOS)
        assert plain.configuration == Configuration()


def test_a_blurred_pilot_starts_again_in_double_precision():
    single = Properties(50_000, "operator", single=True)
    assert ask(single).configuration.single
    assert not ask(
        single, PilotForecast(Configuration(single=True), Stage.NEEDS_DOUBLE)
    ).configuration.single


def test_a_gpu_samples_where_a_cpu_factorises():
    pilot = ready(500, tried=frozenset({Action.COLOUR}))
    actions = [ask(GRID, pilot, found=ORDERED, costs=costs).action for costs in (CPU, GPU)]
    assert actions[0] is Action.SPARSE
    assert actions[1] not in FACTORS


def test_a_gpu_factorises_a_dense_matrix_itself_if_it_has_room():
    properties, hopeless = Properties(30_000, "sparse", 10**6), ready(1e9, tried=frozenset(Action))
    options = {"f": Inverse(), "costs": GPU, "max_samples": 10**9, "found": ENDLESS_FILL}
    roomy, full = (ask(properties, hopeless, device=size, **options) for size in (1e11, 1e8))
    assert (roomy.action, roomy.on_host) == (Action.DENSE, False)
    assert (full.action, full.on_host) == (Action.DENSE, True)
    assert full.price > 30 * roomy.price


def test_a_gpu_leaves_out_the_higher_moments_of_long_rows():
    stencil = Properties(10**6, "sparse", 27 * 10**6)
    assert ask(GRID, costs=GPU).configuration.degree == ask(stencil).configuration.degree == 4
    assert ask(stencil, costs=GPU).configuration.degree == 2
