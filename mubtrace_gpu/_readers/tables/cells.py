"""The lines of a table as cells: quotes, comments, empty rows and the spellings of an integer."""

from __future__ import annotations

import cmath
import functools
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal

from ..errors import ReadError, at_line, shown
from ..storage.text import MAX_LINES_IN_A_CELL

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_PLAINLY_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:,\d{3}){2,}|(?:\.\d{3})+,\d+)"
)
# None stands for any run of white space, as in str.split.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", None: "spaces"}
SPREADSHEET_ERROR = r"#(?:N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)"

_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR})[#%]|```\w*\s*$|sep=.?\s*$")
_EMPTY = re.compile(r'[\s,;|]*(?:""[\s,;|]*)*$')
_NUMERAL = re.compile(r"[+-]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][+-]?\d{1,3})?")
_EUROPEAN = re.compile(r"(?m)^[+-]?[1-9]\d{0,2}(?:\.\d{3})+,\d+$")
_POINTED = re.compile(r"(?m)^[+-]?\d{1,3}\.\d{3}$")
_NUMBER_MARKS = str.maketrans(",Dd−", ".ee-")  # Fortran's exponent, and a typeset minus
# Accountants write -1200 as (1,200), which is thus not read as C++'s complex number.
_COMPLEX_PAIR = re.compile(r"\((?![1-9]\d{0,2},\d{3}\b)([^,]+),([^,]+)\)")
_FIRST_DIGIT = re.compile(r"[-+−(.,\s]*\d")
_RATIO = re.compile(r"([+-]?\d{1,40})/([1-9]\d{0,40})")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line.lstrip()) is not None


def is_empty(line: str) -> bool:
    return _EMPTY.match(line.lstrip()) is not None


def is_number(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def is_amount(cell: str) -> bool:
    """Return whether a cell is a number, perhaps with a decimal comma."""
    return is_number(cell) or (cell[-1:].isdigit() and is_number(cell.replace(",", ".", 1)))


def ungrouped(cell: str) -> str:
    """Return 1200.75 for 1,200.75 or 1.200,75, whose two marks leave no doubt; else the cell."""
    if "," not in cell or not _PLAINLY_GROUPED.fullmatch(cell):
        return cell
    european = "." in cell and cell.rfind(",") > cell.rfind(".")
    return cell.replace(".", "").replace(",", ".") if european else cell.replace(",", "")


def amount(cell: str) -> float:
    """Return a cell's number, or NaN. Whether a comma is a decimal one is for `check_commas`."""
    cell = ungrouped(cell)
    try:
        return math.nan if "_" in cell else float(cell.translate(_NUMBER_MARKS))
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(cell.lower(), math.nan)


def value_of(cell: str) -> float | complex:
    """Return a cell's number, which may also be written 1/3, 1+2j, 1+2i or (1,2), or else NaN."""
    if (value := amount(cell)) == value:
        return value
    if ratio := _RATIO.fullmatch(cell):
        return int(ratio[1]) / int(ratio[2])
    if pair := _COMPLEX_PAIR.fullmatch(cell):
        return complex(amount(pair[1]), amount(pair[2]))
    try:
        spelled, units = re.subn(r"(?<=[\d.])(?:im?|j)(?=\)?$)", "j", cell.replace(" ", ""))
        return complex(spelled) if units and "_" not in cell else math.nan
    except ValueError:
        return math.nan


def is_value(cell: str) -> bool:
    """Return whether a cell is a number in digits that `value_of` reads."""
    return bool(_FIRST_DIGIT.match(cell)) and not cmath.isnan(value_of(cell))


def lone_amount(cell: str) -> float:
    """Return the number of a cell on its own, or NaN, also if its comma may group thousands."""
    return math.nan if "," in cell and _GROUPED.fullmatch(cell) else amount(cell)


def check_commas(cells: Iterable[str], separator: str | None) -> None:
    """Refuse numbers whose commas may group thousands. Semicolons go with decimal commas."""
    text = "\n".join(cells)
    if "," not in text:
        return
    with_commas = [cell for cell in text.split("\n") if "," in cell and is_amount(cell)]
    grouped = all(map(_GROUPED.fullmatch, with_commas))
    # The point in 1.200,75 is no decimal one, and beside it that in 1.300 may be none either.
    european, others = _EUROPEAN.findall(text), _EUROPEAN.sub("", text)
    with_commas += european if _POINTED.search(others) else []
    if with_commas and ("." in others or (grouped and separator != ";")):
        raise ReadError(
            f"the comma in {shown(with_commas[0])} may mark decimals or thousands; save the "
            "numbers with decimal points and without grouping"
        )


def whole_number(cell: str) -> int | None:
    """Return the value of 12, 012, 12.0 or 1.2e1, also before a comment, or else None."""
    if cell.isdecimal() and len(cell) <= 40:
        return int(cell)
    numeral = _NUMERAL.match(cell)
    if not numeral or not re.match(r"\Z|\s+[#%]", cell[numeral.end() :]):
        return None
    value = Decimal(numeral[0])
    return int(value) if value.adjusted() < 40 and value == int(value) else None


@functools.cache
def _cell_pattern(separator: str | None) -> re.Pattern[str]:
    """Return the pattern of one cell and the separator after it. Exactly one group matches."""
    mark = re.escape(separator) if separator else r"\s"
    pad = rf"[^\S{mark}]*" if separator else ""
    end = rf"{pad}(?:{mark}|\Z)" if separator else r"(?:\s+|\Z)"
    # A name may begin with a quoted word, as long as no separator could be inside the quotes.
    bare = rf"""(?!{pad}")[^{mark}]*|{pad}"[^"{mark}]*"[^{mark}]*"""
    return re.compile(
        rf"""(?:{pad}"((?:[^"]|"")*)"|{pad}"((?:[^"\\]|\\.)*)"|{pad}'([^']*)'|({bare})){end}"""
    )


def split(line: str, separator: str | None) -> list[str] | None:
    """Return the cells of a line, trimmed and unquoted, or None if a quote is left open."""
    if '"' not in line and "'" not in line:
        return [cell.strip() for cell in line.split(separator)]
    line = line.rstrip("\n") if separator else line.strip()
    cells, at, pattern = [], 0, _cell_pattern(separator)
    while at < len(line):
        match = pattern.match(line, at)
        if not match:
            return None
        doubled, escaped, single, bare = match.groups()
        if doubled:
            cells.append(doubled.replace('""', '"').strip())
        elif escaped:
            cells.append(re.sub(r'\\(["\\])', r"\1", escaped).strip())
        else:
            cells.append((single or bare or "").strip())
        at = match.end()
    return cells


def rows(
    lines: Iterator[tuple[int, str]], separator: str | None, comments: list[tuple[int, str]]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and cells, and collect the comment lines on the way."""
    for number, line in lines:
        if not line[0].isalnum() or line.startswith("sep="):
            if is_comment(line):
                comments.append((number, line))
                continue
            if is_empty(line):
                continue
        cells = split(line, separator)
        # In CSV a quoted cell may hold line breaks.
        for _ in range(MAX_LINES_IN_A_CELL if cells is None and separator else 0):
            more = next(lines, (0, ""))[1]
            line += more
            if '"' in more and (cells := split(line, separator)) is not None:
                break
        if cells is None:
            raise at_line(number, "a quote is not closed where its cell ends")
        yield number, cells
