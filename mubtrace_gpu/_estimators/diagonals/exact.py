"""The routes to the diagonal of A⁻¹ or of f(A) that draw no probes, with their prices."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..._backends import holder
from ..._backends.entries import SymbolicFactor
from ..._backends.interface import Array, Csr
from ..._backends.places import library_of, on_host
from ..._backends.reference.factors import with_errors
from ..._backends.rounding import EPS
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.factor.cholesky import measured
from ..._linalg.factor.eigenvalues import with_zeros
from ..._linalg.factor.selected_inversion import SelectedInversion
from ..._linalg.matrix import Matrix
from ..._linalg.quadrature.integrands import Integrand
from ..._linalg.quadrature.resolvents import Logarithm
from ..._sampling.run import Run
from ..spectral import symbolic
from ..spectral.decisions import Action, Question, Step
from ..spectral.driver import Driver
from ..spectral.forecasts import PAYBACK
from ..spectral.prices import Prices
from .driver import Exact
from .splits import row_lengths

_PANEL = 512  # columns that are worked on at once
_SOLVING = 6  # the work of n solves, in dense factorisations with their inverse's trace
_VECTORS = 3  # the work and the memory of eigenvectors, against those of eigenvalues alone


def _copies_fit(step: Step, prices: Prices, copies: float) -> bool:
    """Return whether this many dense copies of the matrix fit where the step would run."""
    properties, request = prices.properties, prices.request
    room = request.memory if step.on_host else request.device_memory or request.memory
    return 8 * properties.reals_per_entry * copies * properties.rows**2 <= room


class Inversions:
    """The exact routes to the diagonal of A⁻¹, which are dense and selected inversion."""

    def __init__(self, run: Run, matrix: Matrix) -> None:
        driver = Driver(run, matrix, Question(Logarithm(), True))
        self._matrix, self._request, self._analysis = matrix, driver.request, driver.analysis
        self._prices = Prices(matrix.properties, driver.request)
        dense = self._prices.dense(inverse=True)
        self._best = Exact(_SOLVING / 2 * dense.price, functools.partial(self._by_solves, dense))
        self._considered: list[SymbolicFactor] = []
        if matrix.properties.is_diagonal:
            self._best = Exact(0, self._of_diagonal)

    def __call__(self, cost_ahead: float) -> Exact:
        """Return the cheapest route, after any ordering that this much work ahead would repay."""
        prices, properties = self._prices, self._matrix.properties
        if properties.form != "sparse":
            return self._best
        least = SelectedInversion.rough_price(properties)

        def worth(price: float) -> bool:
            return PAYBACK * price + least <= min(cost_ahead, self._best.price)

        if not self._analysis.reordered and worth(prices.search()):
            self._explore(Step(Action.REORDER))
        work = max(prices.ordering(), self._analysis.fill_work)
        band = self._analysis.band
        narrow = band is not None and self._rough_price(band) < 4 * least
        if not narrow and not self._analysis.fill and worth(work):
            self._explore(Step(Action.FILL, work))
        for order in sorted(filter(None, [band, self._analysis.fill]), key=self._rough_price):
            new = not any(order is considered for considered in self._considered)
            if new and self._rough_price(order) <= min(cost_ahead, self._best.price):
                self._considered.append(order)
                self._consider(order)
        return self._best

    def _explore(self, step: Step) -> None:
        self._analysis = symbolic.analyse(step, self._matrix, self._request, self._analysis)

    def _rough_price(self, order: SymbolicFactor) -> float:
        return SelectedInversion.rough_price(self._matrix.properties, order)

    def _consider(self, found: SymbolicFactor) -> None:
        """Price selected inversion from this order's fronts, and keep it if it fits and is best."""
        inversion = SelectedInversion(self._matrix, found, band=found is not self._analysis.fill)
        if inversion.bytes <= self._request.memory and inversion.price < self._best.price:
            self._best = Exact(inversion.price, functools.partial(self._by_fronts, inversion))

    def _of_diagonal(self, run: Run) -> Estimate:
        centres = self._matrix.diagonal
        with np.errstate(over="ignore"):
            return run.at(centres).exact(on_host(1 / centres))

    def _by_fronts(self, inversion: SelectedInversion, run: Run) -> Estimate:
        """Return the diagonal of A⁻¹ by selected inversion of a multifrontal factor."""
        run.progress.stage("selected inversion")
        entries, error = inversion.diagonal()
        with np.errstate(over="ignore", invalid="ignore"):
            return run.at(entries).exact(entries, error * entries, route="factorisation")

    def _by_solves(self, step: Step, run: Run) -> Estimate:
        """Return the diagonal of A⁻¹ by solving for the unit vectors with a dense factor."""
        run.progress.stage(step.action.value)
        matrix = with_entries(self._matrix, on_host=step.on_host, definite=True)
        factor, n = matrix.stored[0].cholesky(), matrix.properties.rows
        error = measured(matrix, factor, sharp=True).inverse_error
        assert factor is not None
        xp, pieces = library_of(factor.pivots), []
        with np.errstate(over="ignore", invalid="ignore"):
            for j in range(0, n, _PANEL):
                solved = factor.solve(xp.eye(n, min(_PANEL, n - j), -j, dtype=factor.dtype))
                pieces.append(on_host(solved[j : j + _PANEL].diagonal().real.copy()))
            entries = np.concatenate(pieces)
            return run.at(factor.pivots).exact(entries, error * entries, route="factorisation")


def eigenvectors(run: Run, matrix: Matrix, f: Integrand, weight: float = 1.0) -> Exact:
    """Return the route to the diagonal of weight·f(A) through a dense eigendecomposition.

    Its price is infinite if it does not fit in memory.
    """
    prices = Prices(matrix.properties, Driver(run, matrix, Question(f, True)).request)
    step = prices.eigenvalues()
    fits = matrix.properties.is_diagonal or _copies_fit(step, prices, 2 * _VECTORS)
    finish = functools.partial(_by_eigenvectors, matrix, f, weight, step)
    return Exact(_VECTORS * step.price if fits else math.inf, finish)


def _by_eigenvectors(matrix: Matrix, f: Integrand, weight: float, step: Step, run: Run) -> Estimate:
    """Return the diagonal, whose entry i is weight·Σ_k s_ik·f(λ_k) with s_ik = |v_ik|²."""
    run.progress.stage("eigenvectors")
    matrix = with_entries(matrix, on_host=step.on_host, definite=False)
    entries, (centres, _) = matrix.stored
    if matrix.properties.is_diagonal:
        x = on_host(centres)
        error = f.sensitivity(x, matrix.perturbation) if matrix.perturbation else 0.0
        return run.at(centres).exact(weight * f(x), weight * error, route="eigenvalues")
    found, vectors = library_of(centres).linalg.eigh(_dense(entries.content))
    there, shares = holder(centres).to_device, abs(vectors) ** 2
    del vectors
    spectrum = with_errors(on_host(found))
    eigenvalues, errors, _ = with_zeros(spectrum, matrix)
    values, backward_error = f(eigenvalues), float(spectrum.resolutions[0]) + matrix.perturbation
    unit = float(abs(values).max()) or 1.0
    sensitivities = f.sensitivity(eigenvalues, errors) if errors.any() else errors
    value, size, error = (
        on_host(shares @ there(each)) for each in (values, abs(values), sensitivities)
    )
    # The vectors are orthonormal but for rounding, which mixes any row into any other.
    skew = 4 * (16 + len(values) ** 0.5) * EPS
    rows = on_host(row_lengths(shares**0.5 * there(abs(values) / unit)))
    vector_error = _eigenvector_error(shares, eigenvalues, values / unit, backward_error)
    with np.errstate(over="ignore"):
        error = error + unit * (skew * (rows + skew) + vector_error)
        parts = weight * value, weight * error
        return run.at(centres).exact(*parts, size=weight * size, route="eigenvalues")


def _eigenvector_error(shares: Array, eigenvalues: Any, values: Any, backward_error: float) -> Any:
    """Return the error in each entry that comes from the perturbation of the eigenvectors.

    A backward error E adds Σ v_ik·conj(v_il)·f[λ_k, λ_l]·E_kl, whose signs are as if random.
    """
    there, total = holder(shares).to_device, 0
    for j in range(0, len(values), _PANEL):
        panel = slice(j, j + _PANEL)
        gaps = np.maximum(abs(eigenvalues[:, None] - eigenvalues[panel]), backward_error) + 1e-300
        turns = abs(values[:, None] - values[panel]) * (backward_error / gaps)
        total = total + ((shares @ there(turns**2)) * shares[:, panel]).sum(axis=1)
    return on_host(total) ** 0.5


def _dense(content: Csr | Array) -> Array:
    """Return the matrix as an array in double precision, where its entries are."""
    if not isinstance(content, Csr):
        return content.astype(np.result_type(content.dtype, np.float64), copy=False)
    xp, data = library_of(content.indptr), content.data
    A = xp.zeros((content.n,) * 2, np.result_type(float if data is None else data.dtype, float))
    rows = xp.searchsorted(content.indptr, xp.arange(content.nnz), side="right") - 1
    A[rows, content.indices] = 1 if data is None else data
    return A
