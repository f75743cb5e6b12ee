"""What surrounds the reading of any input: a progress bar, and a clear error if memory runs out."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from .._backends.reports import reported_to
from .._warn import open_bars
from .errors import LESS_MEMORY, ReadError
from .request import Request

_WITH_SHARE = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}]"
_WITHOUT = "{desc} [{elapsed}]"


@contextlib.contextmanager
def reading(request: Request) -> Iterator[None]:
    """Show a bar if one is asked for, and turn the host's MemoryError into a ReadError."""
    try:
        with _bar() if request.progress else contextlib.nullcontext():
            yield
    except MemoryError as error:
        if type(error).__module__.startswith("cupy"):  # which a function answers by using the CPU
            raise
        cause = f" ({error})" if str(error) else ""
        raise ReadError(f"too large for the memory that is free{cause}; {LESS_MEMORY}") from None


@contextlib.contextmanager
def _bar() -> Iterator[None]:
    """Show what `_backends/reports.py` is told. A job's share is NaN if its end is not known."""
    from tqdm import tqdm

    def show(job: str, share: float) -> None:
        is_new = bar.desc.partition(",")[0] != job.partition(",")[0]
        bar.bar_format = _WITHOUT if math.isnan(share) else _WITH_SHARE
        bar.set_description_str(job, refresh=False)
        bar.update((0 if math.isnan(share) else min(share, 1)) - bar.n)
        if is_new:
            bar.refresh()

    bar: Any = tqdm(desc="opening", total=1, leave=False, miniters=0, bar_format=_WITHOUT)
    open_bars[id(bar)] = bar
    try:
        with reported_to(show):
            yield
    finally:
        del open_bars[id(bar)]
        bar.close()
