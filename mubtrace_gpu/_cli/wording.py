"""The library's messages speak in Python's keywords. The command says the same in flags."""

from __future__ import annotations

import ast
import csv
import io
import re
import shlex

from .._readers.tables.unused import AS_ARCS

_KEYWORDS = (
    "atol|backend|bandwidth|bipartite|columns|confidence|directed|dtype|format|log|max_samples"
    "|method|name|points|power|probe|pseudo|rtol|samples|seed|symmetric|weight"
)
_TEXT = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_VALUE = rf"{_TEXT}|True|False|\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_SETTING = re.compile(
    rf"(?<![\w/'.-])({_KEYWORDS})=({_VALUE}|\((?:{_VALUE}), (?:{_VALUE})\))"
    r"(?!\)\.arcs)(?: \(of read_[\w ]+\))?"
)
# Words that can only be keywords, and any keyword that an error about its value begins with.
_BARE = re.compile(
    rf"(?<![\w/'.-])(?:[ar]tol|max_samples)(?![\w.=-])|^(?:{_KEYWORDS}|times|shifts)(?= must)"
)
_IN_OTHER_WORDS = {
    "make a graph of them with from_edges()": "name their ends, as in --columns 0,1",
    "log_spanning_trees()": "`mubtrace spanning-trees`",
    "solve() and diagonal_inverse() leave": "`mubtrace diagonal-inverse` leaves",
    "use NetworkX's": "use, in Python, NetworkX's",
    "logabsdet()": "`mubtrace logabsdet`",
    "B and shifts cannot be combined: call it with A + tI and B for each t": (
        "--B and --shifts cannot be combined"
    ),
    "groups and shifts cannot be combined: call it with A + tI and groups for each t": (
        "--groups and --shifts cannot be combined"
    ),
    "with groups, B must be Hermitian. If": "with --groups, --B must be Hermitian. In Python: if",
    "with groups, method must": "with --groups, --method must",
    "use trace_function(": "use, in Python, trace_function(",
    "use diagonal_function(": "use, in Python, diagonal_function(",
    AS_ARCS: "",
    "a graph's largest_component()": "--largest-component",
    "kirchhoff_index()": "`mubtrace kirchhoff`",
}


def in_flags(message: str) -> str:
    for words in _IN_OTHER_WORDS.items():
        message = message.replace(*words)
    message = _SETTING.sub(_setting, message)
    return _BARE.sub(lambda keyword: _flag(keyword[0]), message)


def _flag(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def _setting(found: re.Match[str]) -> str:
    try:
        keyword, value = found[1], ast.literal_eval(found[2])
    except (SyntaxError, ValueError):  # a piece of the user's file
        return found[0]
    if isinstance(value, bool):
        return _flag(keyword if value else f"no_{keyword}")
    if isinstance(value, tuple):
        csv.writer(row := io.StringIO(), lineterminator="").writerow(value)
        value = row.getvalue()
    return f"{_flag(keyword)} {shlex.quote(str(value))}"
