"""Tests of whether all or any of some truth values hold, for arrays of either library.

CuPy compiles all() and any() on first use, which takes seconds. Its min() and max() come compiled.
They refuse an empty array, so an array on a device must have entries.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def every(truths: Any) -> bool:
    return bool(truths.all() if isinstance(truths, np.ndarray) else np.min(truths))


def some(truths: Any) -> bool:
    return bool(truths.any() if isinstance(truths, np.ndarray) else np.max(truths))
