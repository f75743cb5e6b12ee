"""The options that stand for the estimators' common keywords."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .. import _backends, _probes

# An option that is not given is not passed, so each default stands once, in the function.
_KEYWORDS: dict[str, dict[str, Any]] = {
    "samples": {"type": int, "metavar": "N", "help": "draw exactly N probes"},
    "rtol": {"type": float, "help": "stop at a half-width of atol + rtol*|value| (default {})"},
    "atol": {"type": float, "help": "see --rtol (default 0)"},
    "confidence": {"type": float, "help": "of the interval (default 0.95)"},
    "max_samples": {"type": int, "metavar": "N", "help": "give up after N probes"},
    "probe": {"choices": _probes.NAMES, "help": "family of probes (default mub)"},
    "seed": {"type": int, "help": "repeat a run (default: draw one and report it)"},
    "backend": {"choices": ("auto", *_backends.NAMES), "help": "see `mubtrace info`"},
    "dtype": {"choices": ("float32", "float64"), "help": "working precision"},
}


def add_command(
    commands: Any, name: str, summary: str, example: str = "", methods: Mapping[str, str] = {}
) -> argparse.ArgumentParser:
    """Return a new subcommand's parser.

    `example` holds the arguments of one call, and `methods` says what each method does.
    """
    explained = "".join(f"  {method:<9}{does}\n" for method, does in methods.items())
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        usage=f"%(prog)s{' FILE' * bool(example)} [options]",
        epilog=f"methods:\n{explained}\n" * bool(methods)
        + f"example:\n  mubtrace {name} {example}".rstrip(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    if methods:
        parser.add_argument("--method", choices=list(methods), help="see below (default auto)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def add_common(parser: argparse.ArgumentParser, rtol: float = 0.01) -> None:
    """Add the options of the common keywords, for a function with this default `rtol`."""
    add = parser.add_argument_group(
        "sampling", "A probe is a random vector by which the matrix is multiplied."
    ).add_argument
    for keyword, spec in _KEYWORDS.items():
        spellings = dict.fromkeys([f"--{keyword.replace('_', '-')}", f"--{keyword}"])
        add(*spellings, **spec | {"help": spec["help"].format(rtol)})
    add_progress(add)
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def add_progress(add: Callable[..., Any]) -> None:
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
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
    given = {name: getattr(arguments, name) for name in (*_KEYWORDS, *own)}
    given["client"] = getattr(arguments, "client", None)
    given["progress"] = shows_progress(arguments)
    return {name: value for name, value in given.items() if value is not None}
