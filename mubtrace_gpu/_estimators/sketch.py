"""The range of B = A^power as some probes see it: the part of deflation that is n rows tall.

Blocks are kept in double precision: with the backend while they fit, and from then on on the host,
where they take the same values. All that is square goes to the host.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._backends.costs import CPU
from .._backends.interface import Array
from .._backends.reductions import reduced
from .._backends.reports import report_ahead
from .._backends.rounding import LEAST_SEEN, OTHER_SCALE
from .._linalg.errors import require_finite
from .._linalg.tall import inner, magnitude, side_by_side, times
from .._probes import Probes
from .._sampling.run import Run

# The bounds are constants, so that the estimator is the same on every machine.
MAX_COLUMNS = 512
MAX_BYTES = 2**32
_BLOCKS = 6  # Ω, Q and BQ, and as many again while they grow
# Flops for each n·k·(new columns) in orthogonalising and projecting, for each k³ in the SVD and
# its products, and for each k² in leaving out pairs; the last two run far below BLAS's speed.
_TALL_FLOPS, _SQUARE_FLOPS, _LEAVE_OUT_FLOPS = 30, 150, 30_000
_UNNOTICED = 1e7  # nanoseconds of algebra that are not counted: the caller's products may be dear
_GRAM_NOISE = 1e-14  # of a Gram matrix's eigenvalues, relative to the largest


class Projection(NamedTuple):
    """B and the probes Ω, seen from an orthonormal basis Q of the range of BΩ."""

    core: NDArray[Any]  # Q†BQ
    probes: NDArray[Any]  # Q†Ω
    images: NDArray[Any]  # Q†BΩ
    returns: NDArray[Any]  # (BQ)†Ω
    forms: NDArray[Any]  # ω†Bω for each column
    norms: NDArray[Any]  # ω†ω


class Sketch:
    """Probes, and a basis of their images that grows with them."""

    def __init__(self, run: Run, probes: Probes, power: int) -> None:
        self.run, self.probes, self.power = run, probes, power
        operator = self.operator = run.operator
        # The number of columns that one probe takes.
        self.width = operator.probe_columns(probes.stream) // operator.reals_per_entry
        self.dtype = np.result_type(operator.dtype, np.float64)
        # Singular values of BΩ below this share of the largest are the products' rounding.
        self.resolution = 64 * float(np.finfo(operator.dtype).eps)
        self.count, self.store = 0, operator.backend
        self.foreseen = 0.0  # products that the run should need, however much the sketch deflates
        empty = operator.backend.empty((operator.n, 0), self.dtype)
        self.basis = self._basis_images = self._probes = empty
        self._pending: list[tuple[Array, Array]] = []
        self._projection = Projection._make([np.zeros((0, 0))] * 4 + [np.zeros(0)] * 2)

    @property
    def capacity(self) -> int:
        """Return the most probes that the sketch may hold."""
        fitting = MAX_BYTES // (_BLOCKS * self.operator.n * self.dtype.itemsize)
        return min(MAX_COLUMNS, fitting) // self.width

    def algebra(self, count: int) -> float:
        """Return the dense work of growing to this many probes, in products with a probe.

        Its square part runs on the host, so the CPU's costs serve every backend.
        """
        operator, columns = self.operator, count * self.width
        added = columns - self.count * self.width
        flops = _TALL_FLOPS * operator.n * columns * added + _SQUARE_FLOPS * columns**3
        algebra = operator.reals_per_entry**2 * (flops + _LEAVE_OUT_FLOPS * columns**2) * CPU.flop
        product = self.width * operator.reals_per_entry * operator.column_cost(CPU)
        return max(algebra - _UNNOTICED, 0) / product

    def draw(self, count: int) -> tuple[Array, Array]:
        """Add that many probes, and return them with their images."""
        settings, columns = self.run.settings, self.width * self.operator.reals_per_entry
        each = self.power * columns
        ahead = max(
            count, (settings.samples or self.foreseen / each - self.count) - self.run.samples
        )
        self.run.progress.expect(ahead, each=each, width=count * columns, at_least=True)
        self._make_room(self.count + count)
        X = self.operator.probes(self.probes.stream, self.count, count, self.store)
        self._pending.append((X.astype(self.dtype, copy=False), self._apply(X)))
        self.run.drew(self.probes, count)
        self.count += count
        return self._pending[-1]

    def _make_room(self, count: int) -> None:
        """Move the blocks to the host if this many probes would not fit on the device."""
        size = _BLOCKS * self.operator.allocated().n * count * self.width * self.dtype.itemsize
        store = self.store = self.store.with_room(self.operator.n, size)
        blocks = self.basis, self._basis_images, self._probes
        self.basis, self._basis_images, self._probes = map(store.to_device, blocks)
        self._pending = [(store.to_device(X), store.to_device(Y)) for X, Y in self._pending]

    def release(self) -> None:
        """Free the probes that were drawn, and the basis, if they will not be used."""
        self._pending.clear()
        self.basis = self._basis_images = self._probes = self.basis[:, :0].copy()

    def project(self) -> Projection:
        """Extend the basis over the new probes, and return B and all probes projected on it.

        That takes one more product with B for each new column of the basis.
        """
        if not self._pending:
            return self._projection
        backend, old = self.store, self._projection
        X, Y = (self._join(*blocks) for blocks in zip(*self._pending, strict=True))
        self._pending.clear()
        V = self._new_directions(Y)
        columns = V.shape[1] * self.operator.reals_per_entry
        report_ahead(self.power * columns, columns)
        BV = self._apply(V) if V.shape[1] else V

        def bordered(corner: NDArray[Any], below: NDArray[Any], right: Any) -> NDArray[Any]:
            return np.hstack([np.vstack([corner, below]), right])

        core_below = inner(V, self._basis_images)
        probes_below, returns_below = (inner(left, self._probes) for left in (V, BV))
        Q = self.basis = self._join(self.basis, V)
        BQ = self._basis_images = self._join(self._basis_images, BV)
        self._probes = self._join(self._probes, X)
        self._projection = Projection(
            bordered(old.core, core_below, inner(Q, BV)),
            bordered(old.probes, probes_below, inner(Q, X)),
            bordered(old.images, np.zeros(probes_below.shape), inner(Q, Y)),
            bordered(old.returns, returns_below, inner(BQ, X)),
            np.append(old.forms, backend.to_host(backend.column_dots(X, Y))),
            np.append(old.norms, backend.to_host(backend.column_dots(X, X)).real),
        )
        for part in self._projection:
            require_finite(part)
        return self._projection

    @functools.cached_property
    def cancellation(self) -> float:
        """Return a measured bound on the rounding of B's product with a column of the basis.

        The power of a matrix that is not Hermitian may be far smaller than the terms of its
        products. So a few columns are multiplied again, at a scale that rounds differently.
        """
        operator, first = self.operator, self.basis[:, :4]
        if self.power == 1 or not first.size or operator.random:
            return 0.0
        if operator.nonnegative or operator.hermitian:
            return 0.0
        X = operator.backend.to_device((OTHER_SCALE * first).astype(operator.dtype, order="C"))
        for _ in range(self.power):
            X = operator.inspect(X)
        gaps = self.store.to_device(X) / OTHER_SCALE - self._basis_images[:, :4]
        unit = magnitude(gaps)
        return unit * float(reduced(abs(gaps / unit) ** 2, "sum", 0).mean()) ** 0.5 / LEAST_SEEN

    def _join(self, *blocks: Array) -> Array:
        return side_by_side([block for block in blocks if block.shape[1]] or [blocks[0]])

    def _apply(self, X: Array) -> Array:
        X = X.astype(self.operator.dtype, copy=False)
        return self.run.multiply(X, self.power).astype(self.dtype, copy=False)

    def _new_directions(self, Y: Array) -> Array:
        """Return an orthonormal basis of what Y adds to the basis, from Gram matrices alone.

        A Gram matrix resolves seven digits of the singular values. What lies below is magnified
        and resolved by the next pass, so three passes serve any Y (Stathopoulos and Wu, 2002).
        """
        Q, V = self.basis, Y / magnitude(Y)
        negligible, size = self.resolution**2, 0.0
        while V.shape[1]:
            known = inner(Q, V)
            if known.size:
                V -= times(Q, known)
            squares, axes = np.linalg.eigh(inner(V, V))
            size = 1.0 if size else squares[-1] + np.square(abs(known)).sum(axis=0).max()
            keep = squares > (negligible * size if negligible >= _GRAM_NOISE else -size)
            lengths = np.sqrt(np.maximum(squares[keep], _GRAM_NOISE * size))
            V = times(V, axes[:, keep] / lengths)
            if (squares[keep] > 0.01 * size).all():
                break
            negligible = min(negligible / _GRAM_NOISE, 0.01)
        return V
