"""What the subcommands share: the form of their help, and the estimators' common keywords."""

from __future__ import annotations

import argparse
import contextlib
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .. import _backends, _probes
from .._sampling.settings import MAX_SAMPLES

# An option that is not given is not passed, so each default stands once, in the function.
_SAMPLING: dict[str, dict[str, Any]] = {
    "samples": {
        "type": int,
        "metavar": "N",
        "help": "Draw N probes, and ignore the tolerance. A small input may be answered exactly.",
    },
    "rtol": {
        "type": float,
        "help": "Stop once the interval's half-width is at most ATOL + RTOL * |value|, for each "
        "entry of an array (default {rtol}).",
    },
    "atol": {"type": float, "help": "Set the absolute part of that tolerance (default 0)."},
    "confidence": {
        "type": float,
        "metavar": "P",
        "help": "Give an interval that holds the truth with probability P (default 0.95).",
    },
    "max_samples": {
        "type": int,
        "metavar": "N",
        "help": f"Give up after N probes, and say NOT CONVERGED (default {MAX_SAMPLES}).",
    },
    "probe": {
        "choices": _probes.NAMES,
        "help": "Draw this kind of probe (default mub, from mutually unbiased bases).",
    },
    "seed": {"type": int, "help": "Repeat a run. By default a seed is drawn and reported."},
    "dtype": {
        "choices": ("float32", "float64"),
        "help": "Multiply probes in this precision. By default it follows the input.",
    },
}
_PROBES = "A probe is a random vector by which the matrix is multiplied."


def add_command(
    commands: Any,
    name: str,
    summary: str,
    details: str,
    example: str = "",
    methods: Mapping[str, str] = {},
) -> argparse.ArgumentParser:
    """Return a new subcommand's parser.

    The list of commands shows `summary`, and the command's own help adds `details` to it. `example`
    holds the arguments of one call, and `methods` says what each method does.
    """
    explained = "".join(f"  {method:<9}{does}\n" for method, does in methods.items())
    parser = commands.add_parser(
        name,
        help=summary,
        description=_wrapped(f"{summary} {details}"),
        usage=f"%(prog)s{' FILE' * bool(example)} [options]",
        epilog=f"methods:\n{explained}\n" * bool(methods)
        + f"example:\n  mubtrace {name} {example}".rstrip(),
    )
    if methods:
        how = "Take one of the methods listed below (default auto)."
        parser.add_argument("--method", choices=list(methods), help=how)
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")
    return parser


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 76, break_on_hyphens=False)


def add_common(parser: argparse.ArgumentParser, rtol: float, remark: str = "") -> None:
    """Add the options of the common keywords, for a function with this default `rtol`.

    `remark` says how this command departs from the help of the options for sampling.
    """
    add = parser.add_argument_group("sampling", _wrapped(f"{_PROBES} {remark}")).add_argument
    for keyword, spec in _SAMPLING.items():
        spellings = dict.fromkeys([f"--{keyword.replace('_', '-')}", f"--{keyword}"])
        add(*spellings, **spec | {"help": spec["help"].format(rtol=rtol)})
    add = parser.add_argument_group("running").add_argument
    add(
        "--backend",
        choices=("auto", *_backends.NAMES),
        help="Compute with this backend; `mubtrace info` lists them. The default, auto, takes a "
        "GPU if there is one and the input is large enough to repay it.",
    )
    add("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    add_progress(add)


def add_progress(add: Callable[..., Any]) -> None:
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="Show a progress bar, or do not. By default only a terminal gets one.",
    )


def shows_progress(arguments: argparse.Namespace) -> bool:
    return sys.stderr.isatty() if arguments.progress is None else arguments.progress


@contextlib.contextmanager
def connected(arguments: argparse.Namespace) -> Iterator[None]:
    """Turn --scheduler into the keyword `client`, for the length of the command."""
    address = getattr(arguments, "scheduler", None)
    if address is None:
        yield
        return
    if not address.strip():
        raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs dask.distributed; install the `dask` extra of mubtrace-gpu"
        ) from error
    try:
        arguments.client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with contextlib.closing(arguments.client):
        yield


def keywords(arguments: argparse.Namespace, *own: str) -> dict[str, Any]:
    """Return the common keywords and the command's own, as far as they were given."""
    given = {name: getattr(arguments, name) for name in (*_SAMPLING, "backend", *own)}
    given["client"] = getattr(arguments, "client", None)
    given["progress"] = shows_progress(arguments)
    return {name: value for name, value in given.items() if value is not None}
