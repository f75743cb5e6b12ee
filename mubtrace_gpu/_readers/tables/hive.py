"""Columns that a writer moves from the parts into their folders' names, as Hive's day=7."""

from __future__ import annotations

import os
from collections.abc import Sequence

from ..errors import ReadError, option, shown
from ..request import Request
from ..storage.parts import Part
from . import column_names


def refuse_needed_keys(parts: Sequence[Part], header: list[str], request: Request) -> None:
    """Refuse a table if a column that its parts lack is asked for, or may be an end."""
    folders = {os.path.dirname(os.path.abspath(part.path)) for part in parts}
    names = [set(folder.split(os.sep)) for folder in folders]
    # A key that has one value throughout may as well say where the table is from.
    varying = set.union(*names) - set.intersection(*names)
    asked = {*(request.columns or ()), request.attribute if request.weighted else None}
    has_ends = column_names.source_and_target(header) or column_names.paired_ends(header)
    for key in sorted({name.partition("=")[0] for name in varying if "=" in name} - {*header}):
        is_spare = request.columns or has_ends or column_names.is_attribute(key)
        if key in asked or not is_spare:
            other = f"; if it is no end, name the ends, as in {option('columns', (0, 1))}"
            raise ReadError(
                f"the column {shown(key)} is in the names of the folders, which are not read; to "
                "use it, pass pyarrow.dataset.dataset(folder, partitioning='hive') to from_edges"
                + other
                * (key not in asked)
            )
    may_be_ends = [name for name in header if not column_names.is_attribute(name)]
    if varying and header and len(may_be_ends) < 2 and not (request.columns or has_ends):
        raise ReadError(
            f"the parts' columns are only {column_names.listed(header)}, so an end may be in the "
            "names of the folders, which are not read; to use it, pass a pyarrow.dataset with that "
            f"partitioning to from_edges, or else name the ends, as in {option('columns', (0, 1))}"
        )
