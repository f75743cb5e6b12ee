"""Pictures of estimates. matplotlib is an extra, imported on first use."""

from __future__ import annotations

import importlib
import os
from typing import Any

import numpy as np

from ._estimate import Estimate
from ._sampling.intervals import quantile

_FIRST_SHOWN = 4  # the band of fewer samples would dwarf the rest
_FEW_POINTS, _MANY_POINTS = 40, 5000
_NAME_LENGTH, _AXIS_LENGTH = 24, 50  # characters
_WIDE = 1000  # a range of this ratio gets a logarithmic axis


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib; install it, or the `plot` extra of mubtrace-gpu"
        ) from error


def check_plot_file(path: str) -> None:
    formats = _matplotlib("backend_bases").FigureCanvasBase.get_supported_filetypes()
    if os.path.splitext(path)[1][1:].lower() not in formats:
        raise ValueError(
            f"cannot plot to {path}: the name must end in .png, .svg, .pdf or the like"
        )
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"cannot plot to {path}: there is no such folder")


def save_plot(estimate: Estimate, path: str, quantity: str, source: str, entry: str) -> None:
    """Save a plot. `source` names the input, and `entry` what an array has one value for."""
    figure = _matplotlib("figure").Figure(figsize=(7, 4.2), layout="constrained")
    ax = plot_estimate(estimate, figure.subplots(), quantity, entry)
    ax.set_title(f"{source}: {quantity}", parse_math=False, wrap=True)
    figure.savefig(path, dpi=150)


def plot_estimate(estimate: Estimate, ax: Any, quantity: str = "", entry: str = "index") -> Any:
    if ax is None:
        _, ax = _matplotlib("pyplot").subplots(layout="constrained")
    quantity = quantity or estimate._axis().quantity
    if not np.ndim(estimate.value):
        sampled = estimate.method != "exact" and (estimate._history or estimate.stderr)
        (_plot_convergence if sampled else _plot_number)(estimate, ax, quantity)
        return ax
    if estimate._axis().name == "index":
        _plot_entries(estimate, ax, entry)
    else:
        _plot_curve(estimate, ax)
    ax.set_ylabel(quantity)
    _legend(estimate, ax)
    return ax


def _legend(estimate: Estimate, ax: Any) -> None:
    # Beyond a few thousand points, the search for the best place is slow, and says so.
    place = "best" if np.size(estimate.value) <= _MANY_POINTS else "upper right"
    ax.legend(frameon=False, loc=place, title=None if estimate.converged else "not converged")


def _band(ax: Any, x: Any, value: Any, low: Any, high: Any, confidence: float) -> None:
    (line,) = ax.plot(
        x, np.real(value), label="real part" if np.iscomplexobj(value) else "estimate"
    )
    label = f"{100 * confidence:g}% interval"
    ax.fill_between(
        x, np.real(low), np.real(high), color=line.get_color(), alpha=0.25, lw=0, label=label
    )


def _line(estimate: Estimate, ax: Any, x: Any, order: Any) -> None:
    value, low, high = (part[order] for part in (estimate.value, *estimate.interval))
    if estimate.method == "exact":
        ax.plot(x, np.real(value), label="exact, real part" if np.iscomplexobj(value) else "exact")
    else:
        _band(ax, x, value, low, high, estimate.confidence)


def _plot_entries(estimate: Estimate, ax: Any, entry: str) -> None:
    """Draw a few entries by name, or many as a line, ranked if their order is only the labels'."""
    value, labels = np.real(estimate.value), getattr(estimate, "labels", None)
    places = np.arange(len(value))
    finite = value[np.isfinite(value)]  # an infinite resistance is left as a gap
    if len(value) <= _FEW_POINTS:
        value, label = np.where(np.isfinite(value), value, np.nan), "exact"
        half = abs(np.real(estimate.interval) - value)
        if estimate.method != "exact":
            label = f"estimate, with its {100 * estimate.confidence:g}% interval"
        bars = np.where(np.isfinite(half), half, np.nan) if np.any(half > 0) else None
        label += " (real part)" * np.iscomplexobj(estimate.value)
        ax.errorbar(places, value, bars, fmt="o", capsize=3, label=label)
        named: Any = places if labels is None else labels
        names = [" – ".join(map(str, name)) if named.ndim == 2 else str(name) for name in named]
        names = [name[:_NAME_LENGTH] for name in names]
        upright = len(names) * max(map(len, names), default=0) > _AXIS_LENGTH
        ax.set_xticks(places, names, rotation=90 * upright, parse_math=False)
    elif labels is None:
        _line(estimate, ax, places, places)
    else:
        _line(estimate, ax, places + 1, np.argsort(-value, kind="stable"))
        entry = ("entries" if entry == "index" else f"{entry}s") + ", ranked by value"
    ax.set_xlabel(entry)
    if _is_wide(finite):
        _make_logarithmic(ax.set_yscale, finite)
        ax.set_ylim(bottom=None if finite.all() else 0)


def _is_wide(numbers: Any) -> bool:
    positive = numbers[numbers > 0]
    return bool(len(positive) and numbers.min() >= 0 and positive.max() / _WIDE >= positive.min())


def _make_logarithmic(set_scale: Any, numbers: Any) -> None:
    """Make an axis logarithmic, with a linear piece if a number is zero."""
    if numbers.all():
        set_scale("log")
    else:
        set_scale("symlog", linthresh=numbers[numbers > 0].min(), linscale=0.3)


def _plot_curve(estimate: Estimate, ax: Any) -> None:
    axis, value = estimate._axis(), estimate.value
    order = np.argsort(axis.points)
    _line(estimate, ax, x := axis.points[order], order)
    if len(x) <= _FEW_POINTS:
        ax.lines[-1].set_marker(".")
    if (axis.logarithmic and x[-1] > 0) or (axis.name == "shift" and _is_wide(x)):
        _make_logarithmic(ax.set_xscale, x)
        ax.set_yscale("log" if axis.logarithmic and value.min() > 0 else "linear")
    ax.set_xlabel(axis.name)


def _plot_number(estimate: Estimate, ax: Any, quantity: str) -> None:
    """Draw an answer that no samples led to as a bar from zero, under its digits."""
    value = estimate.value
    text = estimate._headline()
    if estimate.method == "exact":
        text = f"{value:,}" if isinstance(value, int) else f"{value:,.{estimate._digits()}g}"
    caption = estimate.method + ", not converged" * (not estimate.converged)
    ax.barh(0, float(np.real(value)), height=0.5)
    ax.axvline(0, color="black", lw=0.8, ymax=0.45)
    for height, words, size in (0.72, text, "xx-large"), (0.6, caption, "large"):
        ax.text(0.5, height, words, size=size, ha="center", transform=ax.transAxes)
    ax.spines[["left", "right", "top"]].set_visible(False)
    part = " (real part)" * isinstance(value, complex)
    ax.set(xlabel=quantity + part, yticks=[], ylim=(-0.5, 1.7))


def _plot_convergence(estimate: Estimate, ax: Any, quantity: str) -> None:
    history, value = estimate._history, np.real(estimate.value)
    drawn = estimate.samples
    curve = None if history is None else _running(history, estimate.confidence)
    if curve is not None:
        counts, values, halves = curve
        _band(
            ax,
            counts + drawn - history.samples,
            values,
            values - halves,
            values + halves,
            estimate.confidence,
        )
        ax.set_xscale("log")
    else:
        ax.set_xticks([drawn])
    half = np.real(estimate.interval[1]) - value
    bar = half if np.isfinite(half) else None
    ax.errorbar(
        [drawn],
        [value],
        bar,
        fmt="o",
        color="black",
        capsize=4,
        label=f"{estimate.method}: {estimate._headline()}",
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=f"{estimate._drawn()}s", ylabel=quantity)
    _legend(estimate, ax)


def _running(history: Any, confidence: float) -> tuple[Any, ...] | None:
    """Return the count, value and half-width after each early sample, and at the later tallies."""
    if history.head is None or len(history.head) <= _FIRST_SHOWN:
        return tuple(np.transpose(history.later)) if len(history.later) > 1 else None
    centre = history.head.mean()
    scale = np.abs(history.head - centre).max() or 1.0
    deviations = (history.head - centre) / scale
    counts = np.arange(1, len(deviations) + 1)
    means = np.cumsum(deviations) / counts
    spreads = np.maximum(np.cumsum(abs(deviations) ** 2) / counts - abs(means) ** 2, 0)
    counts, means, spreads = (x[_FIRST_SHOWN - 1 :] for x in (counts, means, spreads))
    halves = (
        scale * np.sqrt(spreads / (counts - 1)) * quantile(counts, confidence, history.skewness)
    )
    early = counts, history.offset + centre + scale * means, halves + history.bias_bound
    counts, values, halves = (
        np.append(first, [point[i] for point in history.later]) for i, first in enumerate(early)
    )
    return counts, values, halves
