"""The two commands that the manual gives to someone with a new GPU.

The selftest must pass and run every kernel, and benchmarks/on_gpu.py must find its answers right.
"""

import dataclasses
import importlib
import itertools
import json
from pathlib import Path

import pytest
from gpu import emulator
from gpu.standin.kernels import kernel_names

import mubtrace_gpu as mt
from mubtrace_gpu._backends.cuda.sources import INSTANCES, source
from mubtrace_gpu._cli import main

WORDS = ["--scale", "7", "--seconds", "0"]


def test_selftest_passes_and_runs_every_kernel(capsys):
    with emulator.recording() as record:
        status = main(["selftest", "--json", "--backend", "cupy"])
    report = json.loads(capsys.readouterr().out)
    assert (status, [check for check in report["checks"] if not check["passed"]]) == (0, [])
    sources = (source(file, dtypes[0]) for file, dtypes in INSTANCES.items())
    ours = {name for code in sources for name in kernel_names(code)}
    assert ours <= {launch.name for launch in record.launches}


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("on_gpu")


def test_the_benchmark_prints_a_table_of_right_answers(script, capsys):
    assert script.main(WORDS) == 0
    printed = capsys.readouterr().out
    assert "emulated device" in printed.splitlines()[0]
    assert printed.count(" on cupy | ") == printed.count("| right |") == 7


def test_the_benchmark_fails_on_a_wrong_one(script, monkeypatch, capsys):
    def logdet(A, *, backend, right=mt.logdet, **keywords):
        estimate = right(A, backend=backend, **keywords)
        wrong = estimate.value + 1000 * (backend == "cupy")
        return dataclasses.replace(estimate, value=wrong, interval=(wrong - 1, wrong + 1))

    monkeypatch.setattr(mt, "logdet", logdet)
    assert script.main(WORDS) == 1
    assert capsys.readouterr().out.count("| WRONG |") == 2


def test_a_plain_mean_is_held_to_rounding_and_not_to_its_interval(script):
    def spoilt(A, *, backend, **keywords):
        estimate = job.call(A, backend=backend, **keywords)
        return dataclasses.replace(estimate, value=estimate.value * (1 + (backend == "cupy") / 100))

    for job in itertools.islice(script.jobs(7), 2):
        assert not script.measure(job._replace(call=spoilt), 0)
