"""The names that the installed release offers. Run under a release, this prints them as JSON."""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import mubtrace_gpu as mt
from mubtrace_gpu._cli import build_parser, main


def parameters(function):
    found = enumerate(inspect.signature(function).parameters.values())
    return [
        f"{'' if p.kind is p.KEYWORD_ONLY else f'{i}:'}{p.replace(annotation=p.empty)}"
        for i, p in found
    ]


def members(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def options(parser):
    flags = [(flag, action) for action in parser._actions for flag in action.option_strings]
    return [f"{flag}={c}" if c else flag for flag, a in flags for c in (None, *(a.choices or ()))]


def json_keys(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*words, "--json"]) == 0
    return list(json.loads(printed.getvalue()))


def interface(folder, commands=None):
    """For each function, class and subcommand, its names as one string."""
    found = {"mubtrace_gpu": mt.__all__}
    for name in set(mt.__all__) - {"ConvergenceWarning", "Estimate"}:
        found[f"{name}()"] = parameters(getattr(mt, name))
    found["MUB.vectors()"] = parameters(mt.MUB(2).vectors)
    found["Estimate.plot()"] = parameters(mt.Estimate.plot)

    np.save(file := Path(folder, "a.npy"), A := np.eye(4) + 1)
    results = mt.trace(A), mt.heat_trace(A, [1]), mt.spectral_density(A)
    for thing in (*results, mt.MUB(2), mt.QuadraticForm(sum, 2)):
        found[type(thing).__name__] = members(thing)
    found["a graph"] = members(mt.read_graph(file))

    (known,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    others = {"demo": [], "info": [], "selftest": ["--backend", "numpy"]}
    others["convert"] = [str(file), str(Path(folder, "saved.npz"))]
    for name in commands or known.choices:
        found[f"mubtrace {name}"] = options(known.choices[name])
        found[f"JSON of {name}"] = json_keys(name, *others.get(name, [str(file)]))
    return {name: " ".join(found[name]) for name in sorted(found)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(interface(folder), indent=1))
