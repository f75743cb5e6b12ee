"""Which spellings of an edge list's ids are one node, and whether they are integers or names."""

from __future__ import annotations

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

from ..errors import ReadError, at_line, override, shown
from ..graph import Records
from ..labels import as_it_looks, label_array
from .cells import SPREADSHEET_ERROR, whole_number
from .table import Cells

_NUMERIC = re.compile(r"\0[-+.\d]+(?:[eE][-+]?\d+)?[\0\s]")
_CONTROL = re.compile(r"[\1-\x08\n\x0e-\x1f]")
_DAMAGED = re.compile(rf"^{SPREADSHEET_ERROR}$|[\0-\x08\x0e-\x1f]|[,;\t].*\n|\n.*[,;\t]")


def resolve_ids(cells: Cells, strict: bool) -> Records:
    """Return the edges, with one node for all spellings of an id.

    `strict` refuses a few names among integers, which are more likely damage.
    """
    spellings, pairs = cells.spellings, cells.codes
    text = "\0".join(spellings)  # one search of all is far quicker than one of each

    def refusal(code: int, cause: str) -> ReadError:
        line = cells.line_of(int(np.argmax(pairs.ravel() == code)) // 2)
        return at_line(line, f"the id {shown(spellings[code])} {cause}")

    numeric = _NUMERIC.search(f"\0{text}\0")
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
            return Records(label_array(spellings), pairs[:, 0], pairs[:, 1])
        # Names that look the same are one node, which is labelled as it first appears.
        first: dict[str, str] = {}
        composed = (unicodedata.normalize("NFC", name) for name in spellings)
        keys = [first.setdefault(as_it_looks(name).strip(), name) for name in composed]
        labels = list(first.values())
    position = {label: i for i, label in enumerate(labels)}
    merged = np.array([position[key] for key in keys])
    return Records(label_array(labels), merged[pairs[:, 0]], merged[pairs[:, 1]])


def _is_rounded(numeral: str) -> bool:
    """Return whether a numeral has lost digits.

    A double is exact up to 2^53, and a spreadsheet writes twelve digits as 1.23457E+11.
    """
    if re.fullmatch(r"[+-]?\d+", numeral):
        return False
    value = Decimal(numeral)
    return abs(value) >= 2**53 or (abs(value) >= 10**11 and int(value.as_tuple().exponent) > 0)
