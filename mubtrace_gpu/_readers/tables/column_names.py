"""What a table's header, and the caller, say about the columns of the ends and the weights."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence

from ..errors import ReadError, choose_weight, option, shown
from ..labels import only_counts
from ..request import Column, Request
from .cells import is_amount, is_value

SHOWN_COLUMNS = 20
_NODE = r"(?:node|vertex|user|page|airport|station|account)?(?:id|idx|index|name|label|key|code)?"
# In order of preference: a table with Source and Target may use From and To for dates.
_ROLES = [
    ("source|src", "target|tgt|trg|dst|dest|destination|sink"),
    ("from", "to"),
    ("origin|orig", "destination|dest"),
    ("sender", "receiver|recipient"),
    ("tail", "head"),
]
_LESSER_PAIRS = {
    *[("u", "v"), ("i", "j"), ("start", "end"), ("startid", "endid"), ("startnode", "endnode")],
    *[("row", "col"), ("row", "column"), ("parent", "child"), ("child", "parent")],
    *[("ego", "alter"), ("follower", "followee"), ("citing", "cited"), ("left", "right")],
    ("subject", "object"),
}
_WEIGHT = re.compile(r"(?:edge)?weights?|w|values?")
_INDEX = re.compile(r"(?:edge|link|row)?(?:id|index|idx|no|number|key)")
_NO_WEIGHT = re.compile(
    rf"|unnamed\d*|indexlevel\d+|nulldaskindex|{_INDEX.pattern}|(?:edge)?(?:type|label)s?|kind"
    r"|directed|relation(?:ship)?|interaction|ts?|time(?:stamp|set)?|date(?:time)?|year|month|day"
    r"|notes?|remarks?"
)
_ATTRIBUTE = re.compile(
    rf"{_NO_WEIGHT.pattern}|{_WEIGHT.pattern}"
    r"|count|score|rating|sign|cost|distance|length|capacity|amount"
)
_MEASURE = re.compile(
    r"(?:start|stop|end|trip)?(?:date|time|datetime|timestamp|duration|lat|latitude|lng|longitude)"
    r"|lon"
)
_QUANTITY = re.compile(r"(?:score|goal|point|port|age|amount|balance|price|year|size|count|rank)s?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{2,4}\b|\d\d?:\d\d:\d\d(?!:)")
_NUMBER_LIKE = re.compile(r"(?:[\w.]+[(\[])?[^\w#%]*\d")  # as 2.5kg, $3 and np.float64(2.5) do
_ENTITY = re.compile(
    r"(?:node|vertex|user|person|character|actor|author|gene|protein|item|friend|neighbou?r|name"
    r"|city|country|airport|team|player|hero|word|paper|page|movie|product|company)s?(?:id|name)?"
)


def _plain(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def words_of(cell: str) -> list[str]:
    """Return the words of a name such as start_time or userID, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold())


def source_and_target(cells: list[str]) -> tuple[int, int] | None:
    """Return the columns named Source and Target, or From and To, or the like."""
    names = [_plain(cell) for cell in cells[:200]]
    for (source, target), affix in itertools.product(_ROLES, ("", _NODE)):
        found = [
            [i for i, name in enumerate(names) if re.fullmatch(f"{affix}(?:{role}){affix}", name)]
            for role in (source, target)
        ]
        if all(found):
            return found[0][0], found[1][0]
    return None


def names_one_end(cells: list[str]) -> bool:
    return any(_plain(cell) in ("source", "target") for cell in cells)


def is_title(cells: list[str]) -> bool:
    """Return whether a row is a single cell, or a sentence that was split at its spaces."""
    words = {"of", "the", "in", "for", "and", "with", "from", "between"}
    return sum(map(bool, cells)) < 2 or not words.isdisjoint(cells[1:])


def likely_ends(cells: list[str]) -> tuple[int, int] | None:
    """Return the ends in a header without Source and Target, or None if they are in doubt.

    They are two paired, or else the first two columns that are not known attributes.
    """
    names = [_plain(cell) for cell in cells[:50]]
    free = [i for i, name in enumerate(names) if not _ATTRIBUTE.fullmatch(name)]
    if len(free) < 2 or names_one_end(cells):
        return None
    if ends := paired_ends(cells):
        return ends
    paired = [(i, j) for i, j in itertools.combinations(free, 2) if _are_paired(names[i], names[j])]
    # An Id may be the edge's or a node's, and source_page may be an end or describe one.
    if names[0] == "id" or any(re.match("source|src|from", names[i]) for i, _ in paired):
        return None
    # One of two paired columns is no match for the column before it.
    return None if any(i == free[1] for i, _ in paired) else (free[0], free[1])


def paired_ends(cells: list[str]) -> tuple[int, int] | None:
    """Return paired columns that come first but for attributes, or that are called nodes."""
    names = [_plain(cell) for cell in cells[:50]]
    free = [i for i, name in enumerate(names) if not _ATTRIBUTE.fullmatch(name)]
    for i, j in itertools.combinations(free, 2):
        if _are_paired(names[i], names[j]) and (i == free[0] or re.match("node|vertex", names[i])):
            return i, j
    return None


def is_numbered(cells: Sequence[str]) -> bool:
    """Return whether the names are a program's, such as V1, V2, V3, which say nothing."""
    parts = [re.fullmatch(r"(\D*)(\d+)", cell) for cell in cells[:50] if cell]
    stems = {part and part[1] for part in parts}
    return len(parts) > 2 and len(stems) == 1 and only_counts([part and part[2] for part in parts])


def is_attribute(cell: str) -> bool:
    return _ATTRIBUTE.fullmatch(_plain(cell)) is not None


def is_measure(cell: str) -> bool:
    """Return whether a name ends as that of a time or a coordinate does, such as start_time."""
    words = words_of(cell)
    return any(map(_MEASURE.fullmatch, words[-1:])) or " ".join(words).endswith("ed at")


def why_no_ids(names: Sequence[str], columns: Sequence[Sequence[str]]) -> str | None:
    """Return why two columns, with these names and first cells, seem to hold no nodes."""
    if any(cells and all(map(_TIME.match, cells)) for cells in columns):
        return "one of them holds times"
    last_words = ["".join(words_of(name)[-1:]) for name in names]
    if names and all(map(_QUANTITY.fullmatch, last_words)):
        numbers = all(is_amount(cell) for cells in columns for cell in cells)
        return "they are named as quantities" if numbers else None
    return None


def why_no_index(
    header: Sequence[str], ends: tuple[int, int], repeats: Callable[[int], bool]
) -> str | None:
    """Return why a column that was passed over as an index may be an end, or None."""
    names = [_plain(cell) for cell in header[:50]]
    if max(ends) >= len(names) or _are_paired(names[ends[0]], names[ends[1]]):
        return None
    for i, name in enumerate(names):
        passed_over = i not in ends and (i < max(ends) or name.endswith("id"))
        if passed_over and _INDEX.fullmatch(name) and repeats(i):
            return f"column {key_of(i, header)!r} repeats, so it is no index and may be an end"
    return None


def complex_columns(cells: list[str]) -> tuple[int, int] | None:
    """Return the columns that a header calls the real and the imaginary part."""
    names = [_plain(cell) for cell in cells[:50]]
    real, imaginary = (
        [i for i, name in enumerate(names) if re.fullmatch(f"(?:{part})(?:part)?", name)]
        for part in ("re|real", "im|imag|imaginary")
    )
    return (real[0], imaginary[0]) if real and imaginary else None


def looks_numeric(cell: str) -> bool:
    """Return whether a cell that is no time starts as a number does, even one that is not read."""
    return is_value(cell) or bool(_NUMBER_LIKE.match(cell) and not _TIME.match(cell))


def holds_no_value(cell: str) -> bool:
    """Return whether a name is that of an index, a label or a time."""
    return _NO_WEIGHT.fullmatch(_plain(cell)) is not None


def triplet_columns(cells: list[str]) -> tuple[int, int, int] | None:
    """Return the columns of a header that says row, column and one thing more."""
    roles = "rows?", "col(?:umn)?s?"
    names = [_plain(cell) for cell in cells[:50]]
    found = [
        [i for i, name in enumerate(names) if re.fullmatch(f"{role}(?:id|idx|ind|index)?", name)]
        for role in roles
    ]
    rest = [
        i for i, name in enumerate(names) if [i] not in found and not _NO_WEIGHT.fullmatch(name)
    ]
    if all(len(columns) == 1 for columns in (*found, rest)):
        return found[0][0], found[1][0], rest[0]
    return None


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:8])) + ", ..." * (len(names) > 8)


def with_values(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a clause that lists a table's columns, each with its first few values."""
    width, columns = max(len(header), *map(len, rows)), []
    for i in range(min(width, SHOWN_COLUMNS)):
        values = list(dict.fromkeys(row[i] for row in rows if i < len(row)))[:3]
        name = f" {shown(header[i])}" if i < len(header) else ""
        columns.append(f"{i}{name} [{', '.join(map(shown, values))}]")
    more = f" and {width - SHOWN_COLUMNS} more" * (width > SHOWN_COLUMNS)
    return f"the columns are {', '.join(columns)}{more}"


def ask_for_ends(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a remedy that shows the columns and makes no guess among them."""
    return (
        f"{with_values(header, rows)}; if the rows are edges, give the names or positions of their "
        f"two ends, as in {option('columns', ('FIRST', 'SECOND'))}"
    )


def _ask_for_weights(columns: Sequence[int], header: Sequence[str]) -> str:
    keys = [key_of(i, header) for i in columns]
    if len(keys) == 1:
        return f"if its only other column of numbers has them, pass {option('weight', keys[0])}"
    return choose_weight(keys)


def weight_choices(
    header: Sequence[str], column: int, numeric: Sequence[int]
) -> tuple[Column, ...]:
    """Return `column` and the numeric columns after it, if nothing says which has the weights."""
    if column in called_weights(header, ()):
        return ()
    later = [i for i in numeric if i > column and not (header[i:] and holds_no_value(header[i]))]
    return tuple(key_of(i, header) for i in (column, *later)) if later else ()


def _find_name(name: str, header: Sequence[str]) -> int | None:
    """Return the position of a name as it is spelled, or else in another letter case."""
    for fold in (str, str.casefold):
        found = [i for i, cell in enumerate(header) if fold(cell) == fold(name)]
        if len(found) > 1:
            raise ReadError(f"{len(found)} columns are called {shown(name)}; give a position")
        if found:
            return found[0]
    return None


def key_of(column: int, header: Sequence[str]) -> Column:
    """Return how the caller would name a column. The command takes digits for a position."""
    name = header[column] if column < len(header) else ""
    return name if name and not name.isdecimal() and header.count(name) == 1 else column


def _position_of(column: Column, header: Sequence[str], width: int) -> int:
    if isinstance(column, int):
        if column >= width:
            raise ReadError(f"there is no column {column}: they count from 0 to {width - 1}")
        return column
    if (found := _find_name(column, header)) is None:
        there = f"the columns are {listed(header)}" if header else "the columns have no names"
        raise ReadError(f"no column is called {shown(column)}; {there}")
    return found


def chosen_ends(
    columns: tuple[Column, Column], header: Sequence[str], width: int
) -> tuple[int, int]:
    source, target = (_position_of(column, header, width) for column in columns)
    if source == target:
        raise ReadError(f"an edge's ends need two different columns, got column {source} twice")
    return source, target


def called_weights(header: Sequence[str], ends: Sequence[int]) -> list[int]:
    """Return the columns that are called weight or value."""
    return [i for i, cell in enumerate(header) if i not in ends and _WEIGHT.fullmatch(_plain(cell))]


def weight_column(
    request: Request,
    header: Sequence[str],
    width: int,
    ends: Sequence[int],
    numeric: Sequence[int] = (),
) -> int | None:
    """Return the column that is asked for, or else the one that would be taken for weights.

    That is the one called weight; without names, the one after the ends; and otherwise the first
    later `numeric` one that is no index or time, which only its name may ask for.
    """
    if request.weight is False:
        return None
    if request.names_own_weights:
        assert request.weight is not None
        if (column := _position_of(request.weight, header, width)) in ends:
            raise ReadError(f"column {column} holds an end of each edge, and not its weight")
        return column
    if not header or is_numbered(header):
        after = max(ends, default=1) + 1
        before = [i for i in numeric if i not in ends]
        if request.weighted and after >= width and before:
            raise ReadError(
                f"no column of weights follows the ends; {_ask_for_weights(before, header)}"
            )
        return after if after < width and (request.weighted or after in numeric) else None
    names = {i: _plain(cell) for i, cell in enumerate(header) if i not in ends}
    if called := called_weights(header, ends):
        return min(called, key=lambda i: "weight" not in names[i])
    later = [i for i in numeric if i in names and (request.weighted or i > max(ends))]
    others = [i for i in later if not _NO_WEIGHT.fullmatch(names[i])]
    if request.weighted and (others or request.weight is not True):
        hint = f"; {_ask_for_weights(others, header)}" if others else ""
        raise ReadError(f"none of the columns {listed(header)} is called 'weight'{hint}")
    return others[0] if others else None


def next_candidate(cells: list[str], ends: tuple[int, int]) -> int | None:
    """Return the next column that may hold nodes, where the ends were chosen by position alone."""
    names = [_plain(cell) for cell in cells[:50]]
    if max(ends) >= len(names):
        return None
    if _are_paired(names[ends[0]], names[ends[1]]) and not is_numbered(cells):
        return None
    later = range(max(ends) + 1, len(names))
    return next((i for i in later if not _ATTRIBUTE.fullmatch(names[i])), None)


def paired_columns(cells: list[str]) -> list[int]:
    """Return the first two columns that are paired, and are no times or coordinates."""
    names = {i: _plain(cell) for i, cell in enumerate(cells[:50]) if not is_measure(cell)}
    pairs = itertools.combinations(names, 2)
    return next(([i, j] for i, j in pairs if _are_paired(names[i], names[j])), [])


def _are_paired(first: str, second: str) -> bool:
    """Return whether two names make a pair, as node1 and node2 or from_page and to_page do."""
    marks = [
        ("1", "2"),
        ("0", "1"),
        ("a", "b"),
        ("source", "target"),
        ("src", "dst"),
        ("from", "to"),
        ("start", "end"),
        ("home", "away"),
    ]
    return (first, second) in _LESSER_PAIRS or any(
        (len(first) > 2 or (first[:1].isalpha() and one.isdigit()))
        and first[i : i + len(one)] == one
        and first[:i] + other + first[i + len(one) :] == second
        for one, other in marks
        for i in range(min(len(first), 40))
    )


def sounds_like_header(cells: list[str]) -> bool:
    """Return whether a row has the words of a header, which may yet be the names of two nodes."""
    names = [_plain(cell) for cell in cells]
    ends = likely_ends(cells)
    return (
        (ends is not None and _are_paired(names[ends[0]], names[ends[1]]))
        or any(_ENTITY.fullmatch(name) for name in names[:2])
        or any(name in ("weight", "type", "label", "timestamp") for name in names)
        or names_one_end(cells)
    )
