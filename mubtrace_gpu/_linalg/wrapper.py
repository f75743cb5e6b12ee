"""The base of the operators that are made from another, and multiply by it once in each product."""

from __future__ import annotations

from .._backends.costs import Costs
from .._backends.interface import Backend
from .._operators.base import Operator


class Wrapper(Operator):
    """An operator whose products are counted, rounded and priced as those of the one within."""

    def __init__(self, operator: Operator, backend: Backend) -> None:
        super().__init__(operator.n, operator.dtype, backend)
        self._operator, self.meter = operator, operator.meter

    @property
    def terms(self) -> int:
        return self._operator.terms

    @property
    def measured_error(self) -> float:
        return self._operator.measured_error

    def column_cost(self, costs: Costs) -> float:
        return self._operator.column_cost(costs)
