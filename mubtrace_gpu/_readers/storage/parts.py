"""The files that a folder, a pattern or a list of paths stands for: the parts of one table."""

from __future__ import annotations

import contextlib
import glob
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from ..errors import MissingFileError, ReadError

Paths: TypeAlias = str | Sequence[str]

# Spark, Hadoop and Dask start the names of what is no part with an underscore or a point.
_NO_PART = re.compile(
    r"(?i)[._]|(readme|licen[sc]e|thumbs\.db|desktop\.ini)(\.|$)|.*(\.crc|\$folder\$)$"
)
_UNREAD_FOLDERS = {
    "_temporary": "the job that writes it has not finished, as the folder _temporary shows",
    **dict.fromkeys(
        ("_delta_log", ".hoodie"),
        "it is a table with versions, whose files hold deleted rows too; open it as an Arrow "
        "dataset with its own library, and pass that to from_edges",
    ),
}


class Part(NamedTuple):
    path: str
    name: str = ""  # as a prefix for a message; a lone file needs none

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        """Put the part's name before errors."""
        try:
            yield
        except ReadError as error:
            raise ReadError(f"{self.name}{error}") from error.__cause__


def as_paths(given: Any) -> Paths | None:
    """Return a path, or a list of them, as text; or None if this is neither."""
    if isinstance(given, str | bytes | os.PathLike):
        return os.fsdecode(given)
    listed = isinstance(given, list | tuple) and given
    if listed and all(isinstance(path, str | os.PathLike) for path in given):
        return list(map(os.fsdecode, given))
    return None


def title_of(paths: Paths) -> str:
    if isinstance(paths, str):
        return "standard input" if paths == "-" else paths
    return title_of(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def parts_of(paths: Paths) -> list[Part]:
    """Return the parts in the order of the list, and within a folder or a pattern by name.

    A file that is named twice is one part.
    """
    if isinstance(paths, str) or len(paths) == 1:
        path = paths if isinstance(paths, str) else paths[0]
        if (files := _files_of(path)) == [path]:
            return [Part(path)]
        root = os.path.expanduser(path) if os.path.isdir(os.path.expanduser(path)) else None
        return [Part(f, f"part {os.path.relpath(f, root) if root else f}: ") for f in files]
    if "-" in paths:
        raise ReadError("standard input cannot be one of several parts")
    # A shell expands folder/* to what Spark leaves there too.
    _refuse_unread([os.path.basename(os.path.normpath(path)) for path in paths])
    listed = (file for path in paths for file in _files_of(path) if not _is_marker(file))
    distinct: dict[str, str] = {}
    for file in listed:
        distinct.setdefault(os.path.abspath(os.path.expanduser(file)), file)
    files = list(distinct.values())
    if not files:
        raise ReadError("none of these files holds data")
    return [Part(file, f"part {file}: ") for file in files]


def _files_of(path: str) -> list[str]:
    expanded = os.path.expanduser(path)
    if path == "-" or (os.path.exists(expanded) and not os.path.isdir(expanded)):
        return [path]
    if os.path.isdir(expanded):
        files = list(_walk(expanded))
        if not files:
            raise ReadError("the folder holds no data files")
        return files
    if "://" in path or not re.search(r"[*?[]", path):
        return [path]  # whose reader says that it is missing
    # What the pattern spells out is wanted, and only what it matches is sifted.
    spelled = len(os.path.dirname(re.split(r"[*?[]", expanded)[0]))
    is_spelled = _NO_PART.match(os.path.basename(expanded))
    found: dict[str, None] = {}
    matches = sorted(glob.glob(expanded, recursive=True), key=_in_order)
    for folder in set(map(os.path.dirname, matches)):
        _refuse_unread(os.listdir(folder or "."))
    for match in matches:
        names = match[spelled:].strip(os.sep).split(os.sep)
        if not any(map(_is_no_part, names[:-1] if is_spelled else names)):
            found |= dict.fromkeys(_walk(match) if os.path.isdir(match) else [match])
    if not found:
        raise MissingFileError(f"{path}: no such file, and no data file matches it as a pattern")
    return list(found)


def _walk(folder: str) -> Iterator[str]:
    try:
        names = sorted(os.listdir(folder), key=_in_order)
    except OSError as error:
        raise ReadError(f"the folder {folder} cannot be read: {error.strerror}") from error
    _refuse_unread(names)
    for path in (os.path.join(folder, name) for name in names if not _is_no_part(name)):
        yield from _walk(path) if os.path.isdir(path) else [path]


def _refuse_unread(names: list[str]) -> None:
    for name in _UNREAD_FOLDERS.keys() & names:
        raise ReadError(_UNREAD_FOLDERS[name])


def _is_no_part(name: str) -> bool:
    is_partition = re.match(r"_\w*=", name)  # a folder of Hive's, such as _day=7
    return bool(_NO_PART.match(name)) and not is_partition


def _is_marker(path: str) -> bool:
    name = os.path.basename(path)
    return bool(
        re.fullmatch(r"_SUCCESS|_(common_)?metadata|_(started|committed)_\w+|.*\.crc", name)
    )


def _in_order(name: str) -> list[tuple[str, int]]:
    """Return a key by which part.10 follows part.9."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", name)]
