"""A table of a few hundred points that resolves a function's features on an interval.

f is sampled finely: evenly, by magnitude round zero, and between the nodes that Lanczos has found.
Points are then dropped wherever a chord serves, and added round each jump or kink until it is
located to rounding. A feature that falls between all the fine samples is not seen.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lanczos import Reals

_EVEN, _AN_OCTAVE, _BETWEEN_NODES = 2**14, 128, 2**12  # fine samples
_COARSE = 32  # even cells that are always kept
_STRAIGHT = 0.1  # a chord serves if f stays this close to it, as a share of its range in the cell
_FLAT = 1e-14  # or as a share of its largest value
_MOST_POINTS = 4096
_ZOOMS, _PATCH = 24, 32  # rough places that are followed, and the cells that each is cut into
_SMOOTH_LEVELS = 3  # of patches, within which a smooth f's fourth differences vanish
_NOISE, _FINEST = 1e-12, 2.0**-48  # the rounding of those differences, and of a point


class Table(NamedTuple):
    """A function's values at points of an interval."""

    points: Reals  # in order, from one end of the interval to the other
    values: NDArray[Any]


def tabulate(
    f: Callable[[Reals], NDArray[Any]], low: float, high: float, nodes: Reals, resolution: float
) -> Table:
    """Return a table of f from `low` to `high`.

    Points where f is not finite are left out; their neighbours show how it behaves there. The
    samples by magnitude come no nearer to zero than `resolution`.
    """
    largest = max(abs(low), abs(high))
    sizes = largest * 2.0 ** -np.arange(0, 53, 1 / _AN_OCTAVE)
    sizes = sizes[sizes >= resolution]
    places = np.linspace(0, len(nodes) - 1, _BETWEEN_NODES)
    between = np.interp(places, np.arange(len(nodes)), np.sort(nodes))
    even = np.linspace(low, high, _EVEN + 1)
    points = np.concatenate([even, sizes, -sizes, [0], between])
    fine = _finite(f, points[(low <= points) & (points <= high)])
    kept, rough = _thin(fine, even[:: _EVEN // _COARSE])

    # A slight kink bends no chord enough, but it stands out among the fourth differences.
    noise = max(_NOISE * np.abs(fine.values).max(), np.finfo(float).tiny)
    bends = np.pad(_roughness(f(even)), 1)
    peaks = np.flatnonzero(bends[1:-1] >= np.maximum(np.maximum(bends[:-2], bends[2:]), noise))
    peaks = peaks[np.argsort(-bends[peaks + 1])[:_ZOOMS]]
    starts, stops = (
        np.append(fine.points[rough + side], even[peaks + 2 + 2 * side]) for side in (-1, 1)
    )
    closer = _zoom(f, starts, stops, noise, high - low)
    return _finite(f, np.append(fine.points[kept], closer[(low <= closer) & (closer <= high)]))


def _finite(f: Callable[[Reals], NDArray[Any]], points: Reals) -> Table:
    """Return the table of f at those of the points where it is finite."""
    points = np.unique(points)
    values = f(points)
    return Table(*(part[np.isfinite(values)] for part in (points, values)))


def _thin(table: Table, given: Reals) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the indices of the points to keep, and of those where no chord served.

    The cells between the `given` points are halved until chords serve, or no finer sample is left.
    """
    x, y = table
    y = y / (np.abs(y).max() or 1)
    ends = np.array([0, len(x) - 1])
    kept = np.unique(np.append(np.searchsorted(x, given).clip(0, ends[1]), ends))
    rough, sizes = [kept[:0]], [x[:0]]
    while 1 < len(kept) < _MOST_POINTS:
        starts, widths = kept[:-1], np.diff(kept)
        off = np.maximum.reduceat(np.abs(y - np.interp(x, x[kept], y[kept])), starts)
        bent = np.flatnonzero(off > np.maximum(_STRAIGHT * np.abs(np.diff(y[kept])), _FLAT))
        if not len(bent):
            break
        middles, finest = starts[bent] + widths[bent] // 2, widths[bent] <= 3
        rough.append(middles[finest])
        sizes.append(off[bent][finest])
        kept = np.union1d(kept, middles)
    return kept, np.concatenate(rough)[np.argsort(-np.concatenate(sizes))[:_ZOOMS]]


def _roughness(values: NDArray[Any]) -> Reals:
    return np.nan_to_num(np.abs(np.diff(values, 4)), nan=np.inf)


def _zoom(
    f: Callable[[Reals], NDArray[Any]], low: Reals, high: Reals, noise: float, width: float
) -> Reals:
    """Return points that close in by halves on each jump or kink in these brackets.

    Each is followed through ever finer patches round the largest fourth difference. Where f is
    smooth that vanishes at once.
    """
    distances, points, level = width / _COARSE * 2.0 ** -np.arange(60), [low[:0]], 0
    while len(low):
        patches = np.linspace(low, high, _PATCH + 1, axis=1)
        roughness = _roughness(f(patches))
        worst, rows = roughness.argmax(axis=1), np.arange(len(low))
        rough, level = roughness.max(axis=1) > noise, level + 1
        low = np.where(rough, patches[rows, worst], low)
        high = np.where(rough, patches[rows, worst + 4], high)
        unfinished = rough & (high - low > _FINEST * np.maximum(np.abs(low), width))
        if level > _SMOOTH_LEVELS:
            for a, b in set(zip(low[~unfinished], high[~unfinished], strict=True)):
                offsets = np.append(distances[distances > b - a], 0)
                points += [a - offsets, b + offsets]
        low, high = low[unfinished], high[unfinished]
    return np.concatenate(points)
