"""The subcommands that read a file and run one estimator on it."""

from __future__ import annotations

import argparse
import functools
import os
from typing import Any, NamedTuple

import numpy as np

from .._estimate import Estimate, labelled
from .._plots import check_plot_file, save_plot
from .._readers import files
from .._readers.request import Request, Weight
from .._readers.storage.parts import title_of
from .catalogue import JOBS, Job
from .label_files import read_groups, read_pairs
from .options import add_command, add_common, keywords
from .output import describe, note, print_json
from .reading import (
    WEIGHTS,
    add_file,
    paths_of,
    read_graph,
    read_matrix,
    shared_keywords,
    table_for_workers,
)
from .tables import Table, check_csv_file, heading, table_text, write_csv


def register(commands: Any) -> None:
    for job in JOBS:
        parser = add_command(commands, job.name, job.summary, job.details, job.example, job.methods)
        for keyword, spec in job.options.items():
            parser.add_argument(f"--{keyword}", **spec)
        plot = "Save a picture of the result as PNG, SVG or PDF. This needs matplotlib."
        parser.add_argument("--plot", metavar="OUT", help=plot)
        if job.table is not None:
            needs = f" This needs {job.table.needed_flags}." * bool(job.table.needs)
            csv = f"Write the values as CSV, to the file OUT or else to standard output.{needs}"
            parser.add_argument("--csv", nargs="?", const="-", metavar="OUT", help=csv)
        add_file(parser, *_help_for_edges(job), is_graph=job.takes_graph)
        add_common(parser, job.default_rtol, job.sampling)
        parser.set_defaults(run=functools.partial(_run, job), csv=None)


def _help_for_edges(job: Job) -> tuple[str, str]:
    """Return what --weight and --directed do for this command."""
    if not job.takes_graph:
        return (
            f"If FILE is a graph, fill its matrix with {WEIGHTS} A saved graph's arcs keep theirs.",
            "If FILE is a graph, keep its self-loops, and put an arc from i to j at (i, j) alone.",
        )
    weights = f"Use {WEIGHTS}" if job.takes("weight") else "Weights do not change this result."
    if job.takes("directed"):
        return weights, "Give the share of a node's possible directed triangles that exist."
    return weights, "This command takes arcs as undirected edges, even with --directed."


class _Input(NamedTuple):
    content: Any
    summary: str  # what was made of the file
    sizes: dict[str, int]  # of a graph
    labels: Any  # of a matrix's rows, if it has any


def _weight(job: Job, arguments: argparse.Namespace) -> Weight:
    """Return `weight` for a graph's reader, which is not to warn of weights that do not count."""
    return False if arguments.weight is None and not job.takes("weight") else arguments.weight


def _read(job: Job, arguments: argparse.Namespace) -> _Input:
    if not job.takes_graph:
        matrix, summary, labels = read_matrix(arguments)
        return _Input(matrix, summary, {}, labels)
    graph = read_graph(arguments, _weight(job, arguments))
    return _Input(graph, graph._summary, {"nodes": graph.nodes, "edges": graph.edges}, None)


def _read_second(arguments: argparse.Namespace, first: _Input) -> files.MatrixFile:
    """Return the matrix of --B, with its rows in the order of the first one's.

    Of the options for reading FILE, B shares those that name no format, column or matrix.
    """
    weight = None if arguments.weight is None else arguments.weight is not False
    request = Request(weight=weight, matrix=True, **shared_keywords(arguments))
    second = files.read_matrix(arguments.B, None, request)
    if first.labels is None or second.labels is None:
        return second
    places = {label: place for place, label in enumerate(second.labels.tolist())}
    if places.keys() != set(first.labels.tolist()):
        title = title_of(arguments.file)
        raise ValueError(f"--B {arguments.B}: its rows have other labels than {title}'s")
    order = [places[label] for label in first.labels.tolist()]
    return second._replace(content=second.matrix[order][:, order])


def _check(job: Job, arguments: argparse.Namespace, options: dict[str, Any]) -> None:
    """Refuse options that cannot be met, before any work is done that would be lost."""
    others = (options[name] for name in ("B", "groups", "pairs") if name in options)
    inputs = [*paths_of(arguments), *others]
    if inputs.count("-") > 1:
        raise ValueError("only one of the files can be standard input")
    if arguments.plot:
        check_plot_file(arguments.plot)
    if job.table is not None and arguments.csv is not None:
        if job.table.needs and options.keys().isdisjoint(job.table.needs):
            raise ValueError(f"--csv needs {job.table.needed_flags}, or there is only one number")
        check_csv_file(arguments.csv, inputs, with_json=arguments.json)


def _read_and_estimate(
    job: Job, arguments: argparse.Namespace, options: dict[str, Any]
) -> tuple[Estimate, _Input]:
    if job.reads_on_workers and (edges := table_for_workers(arguments, _weight(job, arguments))):
        edges.wants_summary = True
        estimate = job.function(edges, **options)
        note(edges.summary)
        return estimate, _Input(edges, edges.summary, edges.sizes, None)
    source = _read(job, arguments)
    summary, labels = source.summary, source.labels
    if job.takes("weight"):
        # A saved graph brings its weights unasked. With None, the function warns if they differ.
        has_weights = source.content.weights is not None
        options["weight"] = None if has_weights and arguments.weight is None else has_weights
    if job.takes("directed"):
        options["directed"] = arguments.directed
    if "B" in options:
        options["B"], about_second, _ = _read_second(arguments, source)
        summary += f"; B is {about_second}"
    if "groups" in options:
        labels, options["groups"] = read_groups(arguments.groups, source.content.shape[0], labels)
    if "pairs" in options:
        options["pairs"], remark = read_pairs(arguments.pairs, source.content.labels)
        summary += remark
    # Someone who watches wants the summary now. A script wants an error to be the only line.
    if options["progress"]:
        note(summary)
    estimate = job.function(source.content, **options)
    if not options["progress"]:
        note(summary)
    return estimate, source._replace(labels=labels)


def _run(job: Job, arguments: argparse.Namespace) -> None:
    options = keywords(arguments, *job.options, *["method"] * bool(job.methods))
    _check(job, arguments, options)
    estimate, source = _read_and_estimate(job, arguments, options)
    table = job.table if np.ndim(estimate.value) else None
    if table is not None and estimate._axis().name == "index":
        estimate = labelled(estimate, source.labels)
    try:
        _print(job, arguments, table, estimate, source.sizes)
    finally:  # also if the output was cut short, as by `head`
        if arguments.plot:
            name = os.path.basename(os.path.normpath(title_of(arguments.file)))
            entry = "group" if "groups" in options else "node" if job.takes_graph else "row"
            entry = "edge" if "pairs" in job.options else entry
            entry = "pair" if "pairs" in options else entry
            save_plot(estimate, arguments.plot, job.quantity_with(options), name, entry)


def _print(
    job: Job,
    arguments: argparse.Namespace,
    table: Table | None,
    estimate: Estimate,
    sizes: dict[str, int],
) -> None:
    if table is not None and arguments.csv is not None:
        write_csv(arguments.csv, table, estimate)
        note(heading(job.name, estimate))
    if arguments.json:
        print_json(estimate.to_dict() | sizes)
    elif table is None:
        print(describe(job.name, estimate))
    elif arguments.csv is None:
        print(table_text(job.name, table, estimate))
