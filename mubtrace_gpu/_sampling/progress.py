"""The forecast of one call's work, which feeds its progress bar and its one warning of length.

Code that is about to work says how much with `expect`, as `Run.sample` does for any sampler. Each
product, batch and share of a job that is then done tells the pace, and is a moment at which the
warning may come. So it comes from the calling thread, with or without a bar. No time is ever
returned to the rest of the library, so no value can depend on the clock.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from .._estimate import ConvergenceWarning
from .._operators.base import Operator
from .._operators.opaque import OpaqueOperator
from .._plurals import counted
from .._warn import LongRunWarning, warn
from .bar import Bar, Reading
from .outlook import Outlook
from .pace import Pace
from .remedies import Times, remedies, rounded, span
from .settings import Settings

clock = time.monotonic
# A call is long if it is sure to take the first number of seconds, with the second still to come.
_LONG, _STILL_AHEAD = 180, 60
# A lower bound would use up the one warning just before a whole forecast. So it must have the first
# number of seconds still to come, until the call has taken the second.
_STILL_AT_LEAST, _PATIENCE = 150, 600
_YOUNG = 1.0  # seconds, before which no call warns of its length
_JOB_START = 5.0  # seconds; a factorisation's first shares, of small supernodes, are its slowest
_CHECK = 0.25  # seconds between two forecasts
_STORED_WIDTH = 32  # columns; a wider product with stored entries gains little
# A block of over so many columns is cut in two if so many like it are ahead. That adds one call of
# the caller's code to those, and to the four or more that examine it.
_WIDE, _SEVERAL = 16, 3
_PERCENT, _PRODUCTS = "%", "products"


@dataclass
class _Work:
    """The arguments of the latest `expect`, and how far that work has come."""

    count: float
    unit: str
    each: float
    width: float
    cause: str
    at_least: bool
    sure: float
    doubtful: bool  # the outlook has yet to say how much more is sure
    probe: float
    began: float  # seconds
    first: float  # the call's products when it began
    last: float  # and when its latest batch ended
    done: float = 0.0

    @property
    def unit_products(self) -> float:
        """Return the products that one unit takes."""
        return (self.last - self.first) / self.done if self.done else self.each


class Progress:
    """The work that is ahead of a call, and how long that should take.

    Without settings it only shows a bar, if that is `shown`. If its probes are `remote`, on a
    cluster, their pace is not that of the products here.
    """

    def __init__(
        self,
        shown: bool,
        operator: Operator | None = None,
        settings: Settings | None = None,
        *,
        remote: bool = False,
    ) -> None:
        self._operator, self._settings, self._remote = operator, settings, remote
        self._meter = operator and operator.meter
        self._bar = Bar(self._meter) if shown else None
        self.remedy: str | None = None  # the whole advice, for a call that takes no `samples`
        self._stage = self._unit = ""
        self._work: _Work | None = None
        self._outlook: Outlook | None = None
        self._counts: dict[str, float] = {}  # the units that are done, of each kind
        self._by_product, self._by_unit = Pace(), Pace()
        self._products = self._under_way = self._foreign = 0  # columns
        self._started = self._multiplied_at = self._advanced_at = self._checked_at = clock()
        self._was_narrowed = False
        self._later, self._parts, self._missing_after = 0, [self._started], 0
        if settings:
            self._started = settings.notice.started = settings.notice.started or self._started

    # What is ahead

    def stage(self, name: str) -> None:
        """Begin a stage, unless it is the present one. Its work is unknown until `expect`."""
        if name != self._stage:
            self._stage, self._by_unit = name, Pace()
            self.finish()
            self._show(None, at_once=True)

    def expect(
        self,
        count: float,
        unit: str = "probes",
        *,
        each: float = 1,
        width: float = math.inf,
        cause: str = "",
        at_least: bool = False,
        sure: float = math.inf,
        probe: float = 0,
    ) -> None:
        """Say that so many units are ahead in the whole run, or `at_least` so many.

        `advance` counts them, unless the unit is "products". One takes `each` products, until a
        batch shows better, and no block has over `width` columns. `cause` is a clause for the
        warning. If only some of the units are `sure`, the latest outlook judges the others. If the
        units are products, `probe` of them make a probe.
        """
        self._end_product(now := clock())
        if unit != self._unit and unit != _PRODUCTS:
            self._unit, self._by_unit = unit, Pace()
        doubtful = sure < count and unit != _PRODUCTS
        given = count, unit, each, width, cause, at_least, min(sure, count), doubtful, probe
        self._work, self._advanced_at = _Work(*given, now, self._products, self._products), now
        if self._missing_after:
            self._warn_of_a_miss(self._work)
        if self._bar or now > self._started + _YOUNG:
            self._check(now, at_once=True)

    def show_model(self, nanoseconds: float) -> None:
        """Give the bar this cost of the stage as its total, until the work tells of itself."""
        if self._bar and _YOUNG < nanoseconds / 1e9 < math.inf:
            self._bar.show(Reading(self._stage, left=nanoseconds / 1e9), at_once=True)

    def finish(self) -> None:
        """Forget the work that was expected."""
        self._end_product(clock())
        self._work = None

    def offer(self, outlook: Outlook) -> None:
        """Keep the latest interval, from which a warning takes its cause and its remedies."""
        self._outlook = outlook

    def missing(self, count: int) -> None:
        """Have the next `expect` warn that `count` probes predict a miss at `max_samples`."""
        self._missing_after = count

    def repeat(self, later: int) -> None:
        """Begin the run for one shift, after which so many more will follow."""
        self._later, self._parts = later, [*self._parts[-2:], now := clock()]
        self._check(now)

    # What is done. The methods after `advance` are those that `_backends/reports.py` calls.

    def advance(self, count: float) -> None:
        """Count so many of the expected units as done."""
        work = self._work
        if work is None or work.unit == _PRODUCTS or count <= 0:
            return
        self._counts[work.unit] = self._counts.get(work.unit, 0) + count
        work.done, work.last, now = work.done + count, self._products + self._under_way, clock()
        self._by_unit.add(now - self._advanced_at, count)
        self._advanced_at = now
        if work.unit == _PERCENT or work.last == work.first:  # or else the next product checks
            self._check_if_due(now)

    def share(self, job: str, done: float) -> None:
        """Hear that this share of a long job is done."""
        work, percent = self._work, 100 * done
        if not (job == self._stage and work and work.unit == _PERCENT and work.done <= percent):
            self.stage(job)
            self._counts[_PERCENT], self._by_unit = 0, Pace()
            self.expect(100, _PERCENT, each=0)
            work = self._work
            assert work is not None
            work.done = self._counts[_PERCENT] = percent
        work.cause = f"the exact method's stage '{job}' is {done:.0%} done"
        self.advance(percent - work.done)

    def foresee(self, columns: float, width: int, cause: str) -> None:
        """Hear of products to come. They count unless as many, or some probes, are expected."""
        self._end_product(clock())
        work = self._work if self._work and self._work.unit != _PERCENT else None
        if not work or self._units_left(work) < (columns if work.unit == _PRODUCTS else 1):
            self.expect(columns, _PRODUCTS, width=width, cause=cause, at_least=True)

    def modelled(self, nanoseconds: float) -> None:
        """Hear the cost of a library's call that cannot tell how far it has come."""
        if self._work and self._work.unit == _PERCENT and self._work.done:
            return
        self.show_model(nanoseconds)
        if self._may_warn and (seconds := nanoseconds / 1e9) > _LONG:
            cause = f"the stage '{self._stage}' is one long factorisation"
            self._warn(f"take about {span(seconds)} more, by a model of two cores", cause)

    def multiplying(self, meter: object, columns: int) -> None:
        """Hear that a product begins, and so that the one before has ended.

        One on another meter, as with a second matrix, counts as part of that before it.
        """
        self._foreign = 0 if meter is self._meter else columns
        if not self._foreign:
            self._end_product(now := clock())
            self._check_if_due(now)
            self._under_way = columns

    def wants_a_narrow_block(self) -> bool:
        """Return True, once, if the product under way is wide and several like it will follow."""
        work, columns = self._work, self._under_way
        if self._was_narrowed or self._foreign or not work or columns <= _WIDE:
            return False
        self._was_narrowed = self._units_left(work) * work.unit_products >= _SEVERAL * columns
        return self._was_narrowed

    def multiplied(self, columns: int, *, as_block: bool = False) -> None:
        """Hear that so many columns of the product under way are done, one by one or `as_block`."""
        if self._foreign:
            self._foreign = max(self._foreign - columns, 0)
        elif columns:
            now, width = clock(), columns if as_block else math.inf
            self._by_product.add(now - self._multiplied_at, columns, width)
            self._products, self._multiplied_at = self._products + columns, now
            self._under_way = max(self._under_way - columns, 0)
            self._check_if_due(now)

    def _end_product(self, now: float) -> None:
        if columns := self._under_way:
            self._by_product.add(now - self._multiplied_at, columns, columns)
            self._products, self._under_way = self._products + columns, 0
        self._multiplied_at = now

    def close(self) -> None:
        if self._bar:
            self._bar.close()

    # The forecast

    def _product_seconds(self) -> float | None:
        """Return the seconds for each column, in blocks as wide as the work's will be."""

        def width() -> float:
            operator, widest = self._operator, _STORED_WIDTH
            if isinstance(operator, OpaqueOperator) and "behaviour" in vars(operator):
                widest = operator.batch_columns(4)
            return min(self._work.width if self._work else math.inf, widest)

        return self._by_product.seconds(width)

    def _by_products(self, work: _Work) -> bool:
        """Return whether the products here show the work's pace, if it has any."""
        return work.unit == _PRODUCTS or not (self._remote or work.unit == _PERCENT)

    def _seconds(self, work: _Work, count: float) -> float | None:
        """Return the seconds until so many of the work's units are done, or None if unknown."""
        if self._by_products(work) and (each := work.unit_products):
            pace = self._product_seconds()
            ahead = (count - work.done) * each - (self._products - work.last)
        else:
            pace, ahead = self._by_unit.seconds(), count - work.done
        return None if pace is None else max(ahead, 0) * pace

    def _units_left(self, work: _Work) -> float:
        done = self._products - work.first if work.unit == _PRODUCTS else work.done
        return max(work.count - done, 0)

    def _later_shifts(self) -> float:
        """Return the seconds of the shifts to come, at the pace of the faster of the last two."""
        if len(self._parts) < 3:
            return 0.0
        first, second, third = self._parts
        return self._later * min(second - first, third - second)

    @property
    def _may_warn(self) -> bool:
        return bool(self._settings and not self._settings.notice.given)

    def _check_if_due(self, now: float) -> None:
        if now > self._checked_at + _CHECK:
            self._check(now)

    def _check(self, now: float, *, at_once: bool = False) -> None:
        """Bring the bar up to date, and warn if the call is now sure to be long."""

        def is_long(ahead: float) -> bool:
            waits = work and work.at_least and now - self._started < _PATIENCE
            least = _STILL_AT_LEAST if waits else _STILL_AHEAD
            return ahead > least and now - self._started + ahead > _LONG

        self._checked_at, work, later = now, self._work, self._later_shifts()
        if work is None:
            if self._may_warn and is_long(later):
                self._warn(f"take about {span(later)} more")
            return
        seconds = self._seconds(work, work.count)
        self._show(None if seconds is None else seconds + later, at_once=at_once)
        ahead = (seconds or 0) + later
        if not (self._may_warn and now >= self._started + _YOUNG and is_long(ahead)):
            return
        if work.doubtful and self._outlook and self._settings:
            hoped = self._outlook.probes_ahead(self._settings, hopeful=True)
            work.sure, work.doubtful = max(work.sure, min(hoped, work.count)), False
        settled = work.unit != _PERCENT or now > work.began + _JOB_START
        if is_long(settled * (self._seconds(work, work.sure) or 0) + later):
            forecast = f"take about {span(ahead)} more"
            if work.at_least or (self._later and not later):
                forecast = f"take at least {span(ahead)} more, and perhaps far longer"
            self._warn(forecast, *self._causes(work))

    def _show(self, left: float | None, *, at_once: bool) -> None:
        if not self._bar:
            return
        reading = Reading(self._stage)
        if work := self._work:
            n = self._products if work.unit == _PRODUCTS else self._counts.get(work.unit, 0)
            total = round(n + self._units_left(work))
            if work.unit != _PRODUCTS and self._by_products(work) and work.unit_products:
                n = min(n + (self._products - work.last) // work.unit_products, total)
            reading = Reading(self._stage, round(n), total, work.unit, left, work.at_least)
        self._bar.show(reading, at_once=at_once)

    # The warning

    def _warn_of_a_miss(self, work: _Work) -> None:
        settings, count, self._missing_after = self._settings, self._missing_after, 0
        if settings and self._may_warn:
            seconds = self._seconds(work, work.count) or 0
            forecast = f"miss its tolerance at max_samples ({settings.max_samples:,})"
            forecast += f", in about {span(seconds)}" * (seconds >= 1)
            self._warn(forecast, *self._causes(work), missing_after=count)

    def _causes(self, work: _Work) -> list[str]:
        """Return the clauses that say what the work is, and what a product takes."""
        if work.unit == _PERCENT:
            return [work.cause]
        each, pace = round(work.unit_products), self._by_products(work) and self._product_seconds()
        amount = f"{'at least' if work.at_least else 'about'} {rounded(self._units_left(work)):,}"
        amount += f" {work.unit}{f' of {each:,} products each' * (each > 1)} are ahead"
        rate = f"the operator takes {pace:.2g} s a product" if each and pace else ""
        return [amount, work.cause, rate]

    def _warn(self, forecast: str, *causes: str, missing_after: int = 0) -> None:
        operator, settings, outlook = self._operator, self._settings, self._outlook
        assert settings is not None
        settings.notice.given = True
        driver = outlook.driver(settings) if outlook and not settings.samples else ""
        shifts = f"a run follows for each of {counted(self._later, 'more shift')}"
        clauses = "; ".join(filter(None, [driver, *causes, shifts * bool(self._later)]))

        work, products, ahead = self._work, 0.0, float(settings.most_probes)
        if work and work.unit == "probes":
            products, ahead = work.unit_products, ahead if settings.samples else work.count
        elif work and outlook and work.unit == "unit vectors" and work.unit_products:
            ahead = work.count * work.unit_products / max(outlook.products, 1)
        products = outlook.products if outlook else products or (work.probe if work else 0)
        now, parts = clock(), 1 + self._later
        spent = now - self._started + self._later * (now - self._parts[-1])
        known = bool(outlook or (work and not work.at_least))
        probe = products * (self._product_seconds() or 0)
        if self._remote or (work and work.unit == "wedges"):
            probe = (self._unit in ("probes", "wedges") and self._by_unit.seconds()) or 0
        times = Times(spent, parts * probe, known)
        if (advice := self.remedy) is None:
            assert operator is not None
            in_pilot = bool(work and work.probe)
            advice = "; or ".join(remedies(settings, operator.n, outlook, times, ahead, in_pilot))
        when, category = "", ConvergenceWarning if missing_after else LongRunWarning
        if missing_after:
            when = f"after {missing_after} probes, "
        elif now > self._started + _STILL_AHEAD:
            when = f"after {span(now - self._started)}, "
        message = f"{when}this run is predicted to {forecast}: {clauses}. It goes on"
        warn(f"{message}, but {advice}" if advice else message, category)
