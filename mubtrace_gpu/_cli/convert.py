"""The subcommand that reads a graph once, and saves it in the format that opens quickly."""

from __future__ import annotations

import argparse
import os
from typing import Any

from .._plurals import counted
from .._readers.formats.saved import is_saved
from .._readers.graph import warned_of_direction
from .._readers.storage.atomic import writable_target
from .._readers.storage.parts import title_of
from .._warn import warn
from .options import add_command, add_progress, shows_progress
from .output import note, print_json
from .reading import WEIGHTS, add_file, is_among, paths_of, read_graph


def register(commands: Any) -> None:
    parser = add_command(
        commands,
        "convert",
        "Save FILE's graph as OUT, which every command then opens quickly.",
        "Weights and direction are saved only with --weight and --directed, and later commands "
        "need the same options. But those of a matrix take saved arcs unasked, with their weights.",
        "graph.txt.gz graph.npz --largest-component",
    )
    parser.usage = "%(prog)s FILE [FILE ...] OUT [options]"
    add_file(parser, f"Save {WEIGHTS}", "Save the edges' directions too.", is_graph=True)
    out = "Write to this file. If it exists, it must be a saved graph other than FILE."
    parser.add_argument("out", metavar="OUT", help=out)
    add_progress(parser.add_argument)
    parser.set_defaults(run=_run)


def _check_out(out: str, inputs: list[str]) -> str:
    """Return the file to write, or refuse it before any work is done that would be lost."""
    if not os.path.exists(target := writable_target(out)):
        return target
    if is_among(target, inputs):
        raise ValueError(f"OUT would overwrite the input, {out}")
    if not is_saved(target):  # as when a shell expands a pattern, and OUT is forgotten
        raise ValueError(
            f"{out} exists and is no saved graph, so it is not replaced; the last name is OUT, "
            "the file to write"
        )
    return target


def _run(arguments: argparse.Namespace) -> None:
    target = _check_out(arguments.out, paths_of(arguments))
    graph = read_graph(arguments, arguments.weight)
    graph = warned_of_direction(graph, f"{title_of(arguments.file)}: ")
    # Someone who watches wants the summary now. A script wants an error to be the only line.
    if watched := shows_progress(arguments):
        note(graph._summary)
    graph.save(arguments.out)
    if not watched:
        note(graph._summary)
    if is_among(target, paths_of(arguments)):
        warn(f"{arguments.out} is among the parts of FILE; move it before they are read again")
    size = os.path.getsize(target)
    if arguments.json:
        print_json({"nodes": graph.nodes, "edges": graph.edges, "bytes": size})
    else:
        held = f"{counted(graph.nodes, 'node')} and {counted(graph.edges, 'edge')}"
        print(f"{arguments.out}: {held} in {counted(size, 'byte')}")
