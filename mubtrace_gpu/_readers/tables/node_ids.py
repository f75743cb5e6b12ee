"""Which spellings of an edge list's ids are one node, and whether they are integers or names."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import ReadError, override, shown
from ..graph import Records
from ..labels import as_it_looks, label_array
from ..numbering import Pairs, renumbered
from .cells import SPREADSHEET_ERROR, whole_number
from .table import Cells

_NO_INTEGER = re.compile(r"[^0-9\x00-]")
_NUMERIC = re.compile(r"\0[-+.\d]+(?:[eE][-+]?\d+)?[\0\s]")
_CONTROL = re.compile(r"[\1-\x08\n\x0e-\x1f]")
_DAMAGED = re.compile(rf"^{SPREADSHEET_ERROR}$|[\0-\x08\x0e-\x1f]|[,;\t].*\n|\n.*[,;\t]")


def labelled_ends(cells: Cells) -> Records:
    """Return the edges between two columns of cells, of which any may be a name."""
    labels = resolve_ids(cells.spellings, cells.codes, lambda row: f"line {cells.line_of(row)}: ")
    return Records.of_pairs(labels, cells.codes)


def resolve_ids(
    spellings: list[str],
    pairs: Pairs,
    place_of: Callable[[int], str],
    strict: bool = False,
    as_names: bool = False,
) -> NDArray[Any]:
    """Return the labels, one for all spellings of an id, and renumber `pairs` in place to suit.

    `strict` refuses a few names among integers, which are more likely damage. `as_names` takes
    even integers for names, as where these are only some of a table's rows.
    """
    text = "\0".join(spellings)  # one search of all is far quicker than one of each

    def refusal(code: int, cause: str) -> ReadError:
        place = place_of(int(np.argmax(pairs.ravel() == code)) // 2)
        return ReadError(f"{place}the id {shown(spellings[code])} {cause}")

    # A million quoted or padded integers take 0.3 s this way, and 1.7 s by the general rule.
    if not (as_names or _NO_INTEGER.search(text)):
        with contextlib.suppress(ValueError, OverflowError):
            numbers = np.fromiter(map(int, spellings), np.int64, len(spellings))
            distinct, positions = np.unique(numbers, return_inverse=True)
            renumbered(pairs, positions)
            return distinct
    numeric = not as_names and _NUMERIC.search(f"\0{text}\0")
    values = [whole_number(name) for name in spellings] if numeric else [None]
    keys: list[Any]
    labels: list[Any]
    if None not in values:
        for code, spelling in enumerate(spellings):
            if not spelling.isdecimal() and _is_rounded(spelling.split()[0]):
                raise refusal(
                    code,
                    "was rounded as a floating-point number, which merges nodes; export the ids as "
                    "integers or text",
                )
        keys = values
        labels = sorted(set(keys))
    else:
        if "#" in text or text.count("\0") >= len(spellings) or _CONTROL.search(text):
            for code, spelling in enumerate(spellings):
                if _DAMAGED.search(spelling):
                    raise refusal(
                        code,
                        "is a spreadsheet error, holds a control character, or runs over rows "
                        "after a stray quote",
                    )
        if strict and values.count(None) < len(values):
            integers = np.array([value is not None for value in values])
            if 2 * np.count_nonzero(integers[pairs[:, 0]] & integers[pairs[:, 1]]) >= len(pairs):
                raise refusal(
                    values.index(None),
                    "is not an integer like the others; if it is the name of a node, pass "
                    + override("edgelist"),
                )
        if as_it_looks(text) == text:
            return np.fromiter(spellings, object, len(spellings))
        # Names that look the same are one node, which is labelled as it first appears.
        first: dict[str, str] = {}
        composed = (unicodedata.normalize("NFC", name) for name in spellings)
        keys = [first.setdefault(as_it_looks(name).strip(), name) for name in composed]
        labels = list(first.values())
    position = {label: i for i, label in enumerate(labels)}
    renumbered(pairs, np.fromiter(map(position.__getitem__, keys), np.int32, len(keys)))
    return label_array(labels)


def _is_rounded(numeral: str) -> bool:
    """Return whether a numeral has lost digits.

    A double is exact up to 2^53, and a spreadsheet writes twelve digits as 1.23457E+11.
    """
    if re.fullmatch(r"[+-]?\d+", numeral):
        return False
    value = Decimal(numeral)
    return abs(value) >= 2**53 or (abs(value) >= 10**11 and int(value.as_tuple().exponent) > 0)
