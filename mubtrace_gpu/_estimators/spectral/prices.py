"""The work of each step, from counts and a backend's table of costs. Prices are nanoseconds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..._backends.costs import CPU, Costs
from ..._backends.entries import SymbolicFactor
from ..._linalg.bounds import COLUMNS, FEWEST_STEPS
from ..._linalg.matrix import Properties
from .decisions import Action, Blocks, Configuration, PilotForecast, Request, Step

# SuperLU holds both factors with their indices, with room to grow, and copies them for the pivots.
_LU_COPIES, _LU_ROW_BYTES = 5, 400
PRECONDITIONER_COPIES = 8  # with its adjoint or its sketch, and the indices
_DEVICE_COPIES = 2.25  # CuPy works on a copy, with a workspace
# A full device takes the route that an empty one would, if the host can do that within a minute.
_FOR_THE_SAME_RESULT = 60e9
_SORTING_BYTES = 80  # for each entry, while a device sorts them into blocks
_ROUTE_CALLS = 8  # the fixed cost of a symbolic analysis or a route, in Lanczos steps of no size
_QUADRATURE_CALLS = 12  # the same for one checkpoint of a pilot
_SINGLE = 0.6  # a step in single precision, against one in double
_SCALING_PASSES = 10  # passes over a sparse matrix, to scale it and find its moments


@dataclass(frozen=True)
class Prices:
    """The cost model for one matrix and one request."""

    properties: Properties
    request: Request

    # Lanczos

    def _product(self, columns: float) -> float:
        """Return the price of a product with a block of this many real columns."""
        properties, costs = self.properties, self.request.costs
        if properties.form == "operator":
            return columns * properties.rows * costs.opaque_row
        if properties.form == "sparse":
            return (
                max(columns, costs.narrowest)
                * properties.reals_per_entry
                * properties.nnz
                * costs.sparse_entry
            )
        flops = 2 * columns * properties.reals_per_entry * costs.product_flop
        return properties.nnz * max(properties.reals_per_entry * costs.dense_read, flops)

    def _step(self, configuration: Configuration, columns: float) -> float:
        """Return the price of one Lanczos step on a block of this many real columns."""
        costs, row = self.request.costs, self.request.costs.lanczos_row
        if configuration.preconditioner == "fsai":
            row += (
                2
                * self.properties.reals_per_entry
                * (configuration.size * costs.sparse_entry + costs.lanczos_row)
            )
        if configuration.preconditioner == "nystrom":
            row += (
                8 * self.properties.reals_per_entry * configuration.size * costs.product_flop
                + 4 * costs.lanczos_row
            )
        work = self._product(columns) + max(columns, costs.narrowest) * self.properties.rows * row
        return costs.call + work * (_SINGLE if configuration.single else 1)

    def spectral_bounds(self, configuration: Configuration, steps: float) -> float:
        """Return the price of this many Lanczos steps towards the spectral bounds."""
        return steps * self._step(configuration, COLUMNS * self.properties.reals_per_entry)

    def probes(self, configuration: Configuration, count: float, steps: float) -> float:
        """Return the price of `count` probes of `steps` Lanczos steps, with their quadratures."""
        request, costs = self.request, self.request.costs
        columns = count * request.columns
        rule = request.question.integrand.rule_work(steps) * costs.host_flop
        return (
            steps * self._step(configuration, columns)
            + columns / self.properties.reals_per_entry * rule
        )

    def checkpoints(self, steps: float) -> float:
        """Return the price of a pilot's checkpoints on the way to this many Lanczos steps."""
        checks = 1 + 4 * math.log(max(steps / 4, 1))
        return checks * _QUADRATURE_CALLS * self.request.costs.call

    def setting_up(self, configuration: Configuration) -> float:
        """Return the price of building the preconditioner, or of scaling a sparse matrix."""
        properties, costs, n, k = (
            self.properties,
            self.request.costs,
            self.properties.rows,
            configuration.size,
        )
        if configuration.preconditioner == "nystrom":
            return (
                2 * self._product(k * properties.reals_per_entry)
                + properties.reals_per_entry**2 * 20 * n * k * k * costs.flop
            )
        if configuration.preconditioner == "fsai":
            solves = properties.reals_per_entry**2 * n * k * k * (k / 3 + 10) * costs.local_flop
            if properties.form == "dense":
                return solves + properties.nnz * costs.dense_pass
            return solves + 4 * k * properties.nnz * costs.sparse_pass
        return (properties.form == "sparse") * _SCALING_PASSES * properties.nnz * costs.sparse_pass

    def higher_traces(self) -> float:
        """Return the price of tr A³ and tr A⁴ for a sparse matrix with rows of similar length."""
        nnz, rows = self.properties.nnz, self.properties.rows
        return (self.properties.form == "sparse") * nnz**3 / rows**2 * self.request.costs.walk

    def fits(self, configuration: Configuration) -> bool:
        """Return whether there is memory to make and hold this configuration's preconditioner."""
        numbers = (
            PRECONDITIONER_COPIES
            * self.properties.reals_per_entry
            * self.properties.rows
            * configuration.size
        )
        return 8 * numbers <= self.request.memory

    def spent(self, forecast: PilotForecast) -> float:
        """Return the price of the work that this pilot has done so far."""
        configuration = forecast.configuration
        pilot = self.probes(configuration, forecast.count * forecast.classes, forecast.steps)
        checks = self.checkpoints(forecast.steps) if forecast.steps else 0
        return (
            self.setting_up(configuration)
            + self.spectral_bounds(configuration, forecast.bounds_steps)
            + pilot
            + checks
        )

    def start(self, configuration: Configuration, count: int) -> float:
        """Return the least price of a new pilot of `count` probes."""
        steps = self.request.question.integrand.fewest_steps
        bounding = (
            self.spectral_bounds(configuration, FEWEST_STEPS) if configuration.preconditioner else 0
        )
        return (
            self.setting_up(configuration)
            + bounding
            + self.probes(configuration, count, steps)
            + self.checkpoints(steps)
        )

    # Symbolic analysis

    def _pass(self, entry_cost: float) -> float:
        """Return the price of one pass over the stored entries, at this cost for each."""
        return _ROUTE_CALLS * self.request.costs.call + self.properties.nnz * entry_cost

    def splitting(self) -> float:
        """Return the price of finding the connected components."""
        return self._pass(self.request.costs.component_entry)

    def search(self) -> float:
        """Return the price of reordering the rows for a narrow band."""
        return self._pass(self.request.costs.search_entry + self.request.costs.bus_entry)

    def ordering(self) -> float:
        """Return the price of a fill-reducing ordering."""
        costs = self.request.costs
        rows = 5 * self.properties.rows * costs.ordering_entry
        return rows + self._pass(costs.ordering_entry + costs.bus_entry)

    # Routes without Lanczos. One that does not fit in memory has an infinite price.

    def _route(self, action: Action, work: float, numbers: float, extra_bytes: float = 0) -> Step:
        """Return the step for a route on the host that holds this many numbers."""
        size, costs = (
            8 * self.properties.reals_per_entry * numbers + extra_bytes,
            self.request.costs,
        )
        fits = size <= self.request.memory
        return Step(action, _ROUTE_CALLS * costs.call + work if fits else math.inf, on_host=True)

    def _dense_route(
        self, action: Action, work: Callable[[Costs], float], numbers: float, extra_bytes: float = 0
    ) -> Step:
        """Return the step for a route on the device if that has room, and else on the host."""
        request, size = self.request, 8 * self.properties.reals_per_entry * _DEVICE_COPIES * numbers
        if request.device_memory is None:
            return self._route(action, work(request.costs), numbers)
        if size + extra_bytes > request.device_memory:
            short = work(CPU) <= _FOR_THE_SAME_RESULT
            return self._route(action, work(request.costs if short else CPU), numbers)
        return replace(self._route(action, work(request.costs), 0), on_host=False)

    def _making_dense(self, costs: Costs) -> float:
        """Return the price of forming the matrix as a dense array."""
        properties = self.properties
        products = (
            self._product(properties.rows * properties.reals_per_entry)
            if properties.form == "operator"
            else 0
        )
        passes = properties.rows**2 * costs.dense_pass * (8 if properties.form == "operator" else 2)
        return products + properties.reals_per_entry * (
            passes + 8 * properties.rows**2 * costs.fresh_byte
        )

    def _eigenvalue_flops(self, squares: float, cubes: float) -> float:
        return self.properties.reals_per_entry**2 * 4 / 3 * cubes + 1000 * squares

    def eigenvalues(self) -> Step:
        """Return the step that finds all eigenvalues, which is free for a diagonal matrix."""
        n = self.properties.rows
        if self.properties.is_diagonal:
            return Step(Action.EIGENVALUES)
        flops = self._eigenvalue_flops(n**2, n**3)
        return self._dense_route(
            Action.EIGENVALUES,
            lambda costs: self._making_dense(costs) + flops * costs.eigenvalue_flop,
            (3 if self.properties.form == "operator" else 2) * n**2,
        )

    def blocks(self, blocks: Blocks) -> Step:
        """Return the step that finds the eigenvalues of each connected component."""
        flops = self._eigenvalue_flops(blocks.squares, blocks.cubes)
        return self._dense_route(
            Action.BLOCKS,
            lambda costs: 4 * self._pass(costs.component_entry) + flops * costs.eigenvalue_flop,
            2 * blocks.squares,
            _SORTING_BYTES * self.properties.nnz,
        )

    def dense(self, *, inverse: bool) -> Step:
        """Return the step for a dense factorisation, with its inversion if `inverse` is set."""
        properties, n = self.properties, self.properties.rows
        flops = properties.reals_per_entry**2 * (1 + inverse * self.request.inversion) * n**3 / 3
        return self._dense_route(
            Action.DENSE,
            lambda costs: self._making_dense(costs) + flops * costs.flop,
            (3 if properties.form == "operator" else 1) * n**2,
        )

    def _solving(self, factor: SymbolicFactor, entry_cost: float) -> float:
        """Return the price of solving for one real column with this factor."""
        properties = self.properties
        return (
            properties.rows * self.request.costs.solve_row
            + properties.reals_per_entry * factor.entries * entry_cost
        )

    def band(self, band: SymbolicFactor, solves: float) -> Step:
        """Return the step for a band factorisation and solves for this many real columns."""
        properties, costs = self.properties, self.request.costs
        solve = self._solving(band, costs.band_solve_entry)
        work = properties.rows * costs.band_row + solves * solve
        work += properties.nnz * (costs.search_entry / 2 + costs.bus_entry)
        work += properties.reals_per_entry * (
            band.entries * costs.band_entry
            + properties.reals_per_entry * band.flops * costs.band_flop
        )
        return replace(
            self._route(Action.BAND, work, band.entries, 40 * properties.nnz), solve_price=solve
        )

    def sparse(self, fill: SymbolicFactor, solves: float) -> Step:
        """Return the step for a sparse factorisation and solves for this many real columns."""
        properties, costs = self.properties, self.request.costs
        solve = self._solving(fill, costs.lu_solve_entry)
        work = properties.rows * costs.lu_row + properties.nnz * costs.bus_entry + solves * solve
        work += properties.reals_per_entry * (
            fill.entries * costs.lu_entry + properties.reals_per_entry * fill.flops * costs.lu_flop
        )
        indices = (
            4 * _LU_COPIES * fill.entries + _LU_ROW_BYTES * properties.rows + 40 * properties.nnz
        )
        return replace(
            self._route(Action.SPARSE, work, _LU_COPIES * fill.entries, indices), solve_price=solve
        )
