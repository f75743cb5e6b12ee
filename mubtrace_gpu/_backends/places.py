"""Where an array is. CuPy is not imported to tell: whoever has one of its arrays has done so."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np


def is_device_array(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def library_of(array: Any) -> Any:
    """Return CuPy for its own arrays, and NumPy for all else."""
    return sys.modules["cupy"] if is_device_array(array) else np


def on_host(array: Any) -> Any:
    """Return a host copy of a device array, which synchronises, and anything else as it is."""
    return array.get() if is_device_array(array) else array
