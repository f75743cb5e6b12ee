"""How a reader refuses a file: one line, with the cause, the place and the remedy."""

from __future__ import annotations

import contextlib
import importlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

from .._plurals import counted

INFINITE_SUM = "the weights of a repeated edge add up to infinity"
LESS_MEMORY = (
    "triangles, transitivity, node_triangles and clustering can count a table in parts on a Dask "
    "cluster, given `client`; for all else, free some memory or use a larger machine"
)


class ReadError(ValueError):
    """The file is broken, ambiguous or too large."""


class TooLarge(ReadError):
    """The file cannot be held in memory whole."""


class UnsharedIds(ReadError):
    """The ids are of kinds that only one process, which sees them all, can number."""


class MissingFileError(FileNotFoundError, ValueError):
    """The path names no file."""


@contextlib.contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Raise a ReadError for any of the exceptions that a parser has for a damaged file."""
    try:
        yield
    except (ReadError, MemoryError):
        raise
    except Exception as error:
        if "Failed to launch worker thread" in str(error):  # as Arrow says under `ulimit -v`
            raise MemoryError(error) from error
        raise ReadError(f"the {kind} file is damaged or cut off ({error})") from error


def at_line(number: int, cause: str) -> ReadError:
    return ReadError(f"line {number}: {cause}")


def shown(text: str) -> str:
    """Return a piece of the file in quotes, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def option(keyword: str, value: object) -> str:
    """Return a keyword as Python takes it. The command respells it as a flag."""
    return f"{keyword}={_literal(value)}"


def _literal(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))})"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)


def override(format: str) -> str:
    """Return the keyword that names this format, as a remedy for a message."""
    return option("format", format)


def choose_weight(columns: Sequence[str | int]) -> str:
    """Return a remedy that lists the columns which may hold weights, and prefers none."""
    names = ", ".join(map(repr, columns[:20]))
    return f"if one of {names} has them, name it, as in {option('weight', 'COLUMN')}"


def library(module: str, kind: str) -> Any:
    """Return the optional module that reads this kind of file, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise ReadError(f"{kind} needs {name}: pip install 'mubtrace-gpu[formats]'") from None


def wrong_count(line: int, declared: int, found: int, noun: str, plural: str = "") -> ReadError:
    hint = "; if it is not cut off, correct that line" if found < declared else ""
    things = counted(declared, noun, plural)
    return at_line(line, f"declares {things}, but the file has {found:,}{hint}")
