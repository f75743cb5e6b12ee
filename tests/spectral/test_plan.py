"""The choice among methods, which is a function of their quotes and needs no matrix."""

import inspect
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mubtrace_gpu as mt
from mubtrace_gpu._backends.costs import CPU, GPU
from mubtrace_gpu._backends.factor import SymbolicFactor
from mubtrace_gpu._backends.resources import Resources
from mubtrace_gpu._estimators.question import Question
from mubtrace_gpu._estimators.spectral.configurations import unpreconditioned, with_preconditioners
from mubtrace_gpu._estimators.spectral.forecasts import (
    Configuration,
    Forecast,
    SamplingCosts,
    Stage,
)
from mubtrace_gpu._linalg.factor.cholesky import dense_placement, superlu_cost
from mubtrace_gpu._linalg.factor.eigenvalues import eigenvalue_placement
from mubtrace_gpu._linalg.factor.ordering import MinimumDegree
from mubtrace_gpu._linalg.matrix import Properties
from mubtrace_gpu._linalg.preconditioners import Fsai
from mubtrace_gpu._linalg.quadrature.arbitrary import Arbitrary
from mubtrace_gpu._linalg.quadrature.resolvents import Logarithm
from mubtrace_gpu._operators import as_operator
from mubtrace_gpu._plan.decide import PREMIUM, RESCUE, Decision, decide
from mubtrace_gpu._plan.method import Exploration, Method, Quote
from mubtrace_gpu._plan.plan import Plan
from mubtrace_gpu._sampling.run import Run
from mubtrace_gpu._sampling.settings import Settings

DEFAULTS = {name: p.default for name, p in inspect.signature(mt.logdet).parameters.items()}
LOG, STEP = Logarithm(), Arbitrary(np.sign)
GRID, FILL = Properties(250_000, "sparse", 1_250_000), SymbolicFactor(None, 8e6, 2e9)
AMPLE = Resources(CPU, 2e10)
SUPERLU = Quote(superlu_cost(GRID, AMPLE, FILL), exact=True)


def take(method):
    return Decision(method, explore=False)


def explore(method):
    return Decision(method, explore=True)


@pytest.mark.parametrize(("in_vain", "decision"), [(10, explore(2)), (30, take(0))])
def test_pilots_in_vain_count_against_another_preconditioner(in_vain, decision):
    factor, hopeless = Quote(100, exact=True), Quote(1e6, spent=in_vain)
    assert decide([factor, hopeless, Quote(exploration=Exploration(30, 10))]) == decision


def run_with(n=100, **keywords):
    return Run(as_operator(np.eye(n), "numpy", None), Settings.from_call(DEFAULTS | keywords))


def sampling(properties, forecast=None, f=LOG, costs=CPU, configuration=None, **keywords):
    settings = Settings.from_call(DEFAULTS | keywords)
    model = SamplingCosts(properties, costs, settings, 2, f, configuration or Configuration(), 8)
    return model.quote(forecast)


def ready(needed, steps=20):
    return Forecast(Stage.READY, 0, steps, 8, 8, needed)


def dense(n, variance=0):
    return Properties(n, "dense", n * n, variance=variance)


def cholesky(properties, resources=AMPLE):
    return dense_placement(properties, resources, properties.rows**3 / 3, 1)


def ordering(search):
    return Quote(exact=True, exploration=Exploration(search.search_cost(), 0.2e9))


# The rule

costs = st.floats(1, 1e12)
quotes = st.builds(
    Quote,
    costs | st.just(math.inf),
    exact=st.booleans(),
    firm=st.booleans(),
    fails=st.just(False),
    spent=st.just(0) | costs,
    exploration=st.none() | st.builds(Exploration, costs, costs),
)


@given(st.lists(quotes, max_size=6))
def test_what_is_taken_is_firm_and_within_the_premium_of_the_cheapest(listed):
    known = [quote.cost for quote in listed if quote.firm and quote.cost < math.inf]
    if (decision := decide(listed)) is None:
        assert not known
    elif decision.explore:
        assert not listed[decision.method].firm or listed[decision.method].exploration
    else:
        assert listed[decision.method].firm
        assert listed[decision.method].cost <= PREMIUM * min(known)


@given(costs, st.floats(0.01, 10))
def test_a_pilot_that_never_ends_wastes_only_its_share(exact, optimism):
    spent, step = 0.0, exact / 100
    while decide(
        [Quote(exact, exact=True), Quote(spent / 4 / optimism, firm=False, spent=spent)]
    ).explore:
        spent += step
    assert spent <= (1.12 if optimism <= 1 else 2 / PREMIUM) * exact + step


def test_an_exact_answer_is_worth_a_little_more():
    assert [decide([Quote(cost, exact=True), Quote(10)]) for cost in (11, 13)] == [take(0), take(1)]


def test_of_two_explorations_the_more_promising_comes_first():
    cheap, promising = (Quote(exploration=Exploration(*pair)) for pair in ((1, 50), (5, 5)))
    assert decide([Quote(100, exact=True), cheap, promising]) == explore(2)


# With the models of cost


def test_an_easy_matrix_is_sampled_without_being_ordered():
    unordered = ordering(MinimumDegree(None, GRID, AMPLE))
    assert decide([unordered, sampling(GRID)]) == explore(1)
    assert decide([unordered, sampling(GRID, ready(8))]) == take(1)


def test_a_long_run_is_worth_an_ordering_and_then_a_factorisation():
    long = sampling(GRID, ready(8000))
    assert decide([ordering(MinimumDegree(None, GRID, AMPLE)), long]) == explore(0)
    assert decide([SUPERLU, long]) == take(0)


def test_a_search_that_was_given_up_is_repeated_only_for_a_longer_run():
    class Endless:
        def fill(self, *limits):
            return None

    search, short = MinimumDegree(Endless, GRID, AMPLE), sampling(GRID, ready(40))
    assert decide([ordering(search), short]) == explore(0)
    search.search(math.inf)
    assert decide([ordering(search), short]) == take(1)
    assert decide([ordering(search), sampling(GRID, ready(20_000))]) == explore(0)


@given(st.floats(2, 5.5), st.floats(5, 11))
def test_nothing_dense_is_begun_that_does_not_fit(digits, memory_digits):
    n, resources = int(10**digits), Resources(CPU, 10**memory_digits)
    for placement in cholesky(dense(n), resources), eigenvalue_placement(dense(n), resources):
        assert placement.cost == math.inf or 8 * n * n <= resources.memory


def test_nor_is_a_sparse_factor_or_a_preconditioner():
    assert superlu_cost(GRID, Resources(CPU, 1e8), FILL) == math.inf
    assert superlu_cost(GRID, Resources(CPU, 1e9), FILL) < math.inf
    operator, first = Properties(100_000, "operator"), Configuration()
    listed = [
        with_preconditioners(run_with(), operator, first, Resources(CPU, size))
        for size in (1e7, 2e9)
    ]
    assert [[each.preconditioner.width for each in found[1:]] for found in listed] == [
        [],
        [64, 256],
    ]


def test_spectral_bounds_that_go_on_and_on_are_given_up_in_time():
    found = [
        decide([SUPERLU, sampling(GRID, Forecast(bounds_steps=k))]) for k in (8, 16, 500, 8000)
    ]
    assert found == [explore(1)] * 2 + [take(0)] * 2


@pytest.mark.parametrize(("n", "expected"), [(10, take(0)), (2000, take(0)), (20_000, explore(1))])
def test_only_a_large_kernel_is_preconditioned(n, expected):
    kernel = dense(n, variance=100)
    first, *_ = with_preconditioners(run_with(), kernel, Configuration(), AMPLE)
    assert first.preconditioner == Fsai()
    exact = Quote(cholesky(kernel).cost, exact=True)
    assert decide([exact, sampling(kernel, configuration=first)]) == expected
    assert decide([exact, sampling(kernel, ready(10**6, 4), configuration=first)]) == take(0)


def test_an_operator_gets_nystrom_once_its_pilot_runs_long():
    operator = Properties(100_000, "operator")
    _, *others = with_preconditioners(run_with(), operator, Configuration(), AMPLE)
    unstarted = [sampling(operator, configuration=each) for each in others]
    found = [decide([sampling(operator, Forecast(bounds_steps=k)), *unstarted]) for k in (8, 500)]
    assert found == [explore(0), explore(1)]


def test_a_stuck_quadrature_is_rescued_if_that_takes_minutes_and_not_hours():
    def decision(n, **keywords):
        properties = Properties(n, "sparse", 9 * n)
        exact = Quote(eigenvalue_placement(properties, AMPLE).cost, exact=True)
        return decide([exact, sampling(properties, ready(math.inf, 1024), STEP, **keywords)])

    assert decision(8000) == take(0)
    assert decision(30_000) == decision(8000, max_samples=20) == take(1)


def test_a_gpu_samples_where_a_cpu_factorises():
    found = [decide([SUPERLU, sampling(GRID, ready(500), costs=costs)]) for costs in (CPU, GPU)]
    assert found == [take(0), take(1)]


def test_a_gpu_factorises_a_dense_matrix_itself_if_it_has_room():
    roomy, full = (cholesky(dense(30_000), Resources(GPU, 2e10, size)) for size in (1e11, 1e8))
    assert (roomy.on_host, full.on_host) == (False, True)
    assert full.cost > 30 * roomy.cost


def test_a_gpu_leaves_out_the_higher_moments_of_long_rows(monkeypatch):
    def degree(properties, costs):
        monkeypatch.setattr(Run, "costs", costs)
        return unpreconditioned(run_with(), properties, Question(LOG, True)).degree

    stencil = Properties(10**6, "sparse", 27 * 10**6)
    assert [degree(GRID, GPU), degree(stencil, CPU), degree(stencil, GPU)] == [4, 4, 2]


# The loop


class Known(Method):
    """A method of known cost. If it is not exact, its work ahead then proves to be `later`."""

    def __init__(self, name, cost, *, exact, later=0):
        self.names, self._quote, self._later = (name,), Quote(cost, exact), later

    def quote(self):
        return self._quote

    def answer(self, run, alternatives):
        run.samples += 5
        if self._later and alternatives.beat(Quote(self._later)):
            alternatives.take_over(run)
        return self.name, run.samples


@pytest.mark.parametrize(("later", "expected"), [(20, ("sampled", 5)), (2000, ("exact", 10))])
def test_an_exact_method_takes_over_if_the_work_ahead_grows(later, expected):
    methods = [Known("exact", 100, exact=True), Known("sampled", 10, exact=False, later=later)]
    assert Plan(run_with(), methods).answer() == expected


@pytest.mark.parametrize(("fails", "expected"), [(False, True), (True, False)])
def test_sampling_that_fails_is_not_left_for_an_exact_method_of_hours(fails, expected):
    run = run_with()
    plan = Plan(run, [Known("exact", 1.2 * RESCUE, exact=True)])
    assert plan.shortcut(run, RESCUE / 100, fails=fails)[0](100) == expected


@pytest.mark.parametrize(("n", "expected"), [(30, "exact"), (40, "exact"), (41, "sampled")])
def test_a_fixed_sample_count_is_drawn_unless_it_covers_the_rows(n, expected):
    methods = [Known("exact", 1, exact=True), Known("sampled", 1000, exact=False, later=1e9)]
    assert Plan(run_with(n, samples=40), methods).answer()[0] == expected


def test_the_switch_forces_and_forbids(restrict):
    methods = [Known(name, cost, exact=True) for cost, name in enumerate("abc")]
    seen = restrict(only=["c"])
    assert Plan(run_with(), methods).answer()[0] == "c"
    assert seen.offered == seen.taken == ["c"]
    restrict(without=["c", "a"])
    assert Plan(run_with(), methods).answer()[0] == "b"
    with pytest.raises(MemoryError, match="no method"):
        Plan(run_with(), [Known("too large", math.inf, exact=True)]).answer()
