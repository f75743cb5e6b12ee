"""A test of symmetry that needs no transpose: it compares salted hashes of the entries.

The chance that an unsymmetric matrix passes is about 2⁻⁶⁴: see kernels/cpu/simd/scans.h.
"""

from __future__ import annotations

import os
from typing import Any

from ..extension import thread_count
from ..interface import Csr
from .arguments import csr_arrays

_SALT = int.from_bytes(os.urandom(8), "little")


def scan_symmetry(kernels: Any, matrix: Csr) -> tuple[bool, bool]:
    """Return whether A† = A bit for bit, and whether anything is stored on the diagonal."""
    return kernels.scan_symmetry(csr_arrays(matrix), _SALT, thread_count())
