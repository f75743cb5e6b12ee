"""Timing, and printing tables."""

from __future__ import annotations

import argparse
import collections
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The time and the result of one call."""
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def seconds(call: Callable[[], object], spend: float = 2.0, most: int = 500) -> float:
    """The best time of a call, over about `spend` seconds and at least 4 calls.

    The best, since other load on the machine only ever adds time.
    A call that alone takes twice that is not repeated.
    """
    if (first := once(call)[0]) > 2 * spend:
        return first
    return min(first, *(once(call)[0] for _ in range(min(max(int(spend / first), 3), most))))


def timed(call: Callable[[], Any], spend: float = 2.0) -> tuple[float, Any]:
    """The best time of a call, as `seconds` finds it, and its last result."""
    results: collections.deque[Any] = collections.deque(maxlen=1)
    return seconds(lambda: results.append(call()), spend), results[0]


def show(duration: float) -> str:
    return f"{duration:.3g} s" if duration >= 0.9995 else f"{1000 * duration:.3g} ms"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def log(message: str) -> None:
    print(f"  {message}", file=sys.stderr, flush=True)


def matches(name: str, words: Sequence[str]) -> bool:
    """Return whether a name holds one of these words, or there are none."""
    return not words or any(word in name for word in words)


def parser(description: str | None, jobs: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(jobs)} (default: all)")
    parser.add_argument(
        "--backend", choices=mt.available_backends(), default=mt.available_backends()[0]
    )
    return parser


def print_hardware(backend: str) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    print(
        f"{found[1] if found else platform.machine()}; {backend}: {get_backend(backend).describe()}"
    )
