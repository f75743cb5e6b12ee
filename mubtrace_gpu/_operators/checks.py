"""The checks and the messages that several kinds of input share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backends.interface import DType


class PrecisionError(ValueError):
    """A refusal that rests on rounded numbers, so that single precision must not decide it."""

    matvecs_in_single: int | None = None  # of a run that can be made again in double precision


def square_size(shape: Sequence[int], *, allow_empty: bool = False) -> int:
    """Return the number of rows, or raise ValueError unless this is a square matrix's shape."""
    if len(shape) != 2 or shape[0] != shape[1]:
        edges = len(shape) == 2 and min(shape) in (2, 3)
        raise ValueError(
            f"the matrix must be square and two-dimensional, got shape {tuple(shape)}"
            + "; if these are edges, make a graph of them with from_edges()" * edges
        )
    if shape[0] == 0 and not allow_empty:
        raise ValueError("the matrix is empty: its shape is (0, 0)")
    return int(shape[0])


def working_dtype(given: Any, precision: DType | None) -> DType:
    """Return the type of the blocks, which is complex if the input is.

    Its precision is the one asked for. By default it is single only if the input's is, or is less.
    """
    given = np.dtype(given)
    if given.kind not in "biufc":
        raise TypeError(f"the matrix must hold numbers, got dtype {given}")
    if precision is None:
        single = given.kind in "fc" and np.finfo(given).bits <= 32
        precision = np.dtype(np.float32 if single else np.float64)
    return np.result_type(precision, np.complex64) if given.kind == "c" else precision


def not_finite(dtype: DType, *, as_given: bool) -> ValueError:
    """Return the error for entries that are not finite as given, or only in this dtype."""
    if as_given:
        return ValueError("the matrix holds NaN or infinity; every entry must be finite")
    return PrecisionError(f"an entry of the matrix overflows {dtype} to infinity")


def corrupt(layout: str, fault: str) -> ValueError:
    return ValueError(f"the {layout.upper()} structure is corrupt: {fault}")


def out_of_range(layout: str, size: int) -> ValueError:
    return corrupt(layout, f"an index is out of the range 0 to {size - 1}")


def undeclared_complex(dtype: DType) -> ValueError:
    return ValueError(
        f"the operator returned complex values but its dtype is {dtype}; declare a complex dtype"
    )


@contextlib.contextmanager
def explaining_reshapes() -> Iterator[None]:
    """Reword the error by which SciPy, CuPy and PyLops report a product of the wrong shape."""
    try:
        yield
    except ValueError as error:
        if "cannot reshape" not in str(error):
            raise
        raise ValueError(f"the operator returned the wrong shape: {error}") from error
