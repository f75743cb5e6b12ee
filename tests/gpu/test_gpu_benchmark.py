"""benchmarks/on_gpu.py, on the stand-in and at a tiny size."""

import dataclasses
import importlib
import itertools
from pathlib import Path

import pytest

import mubtrace_gpu as mt

WORDS = ["--scale", "7", "--seconds", "0"]


@pytest.fixture
def script(machine, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("on_gpu")


def test_it_prints_a_table_of_right_answers(script, machine, capsys):
    assert script.main(WORDS) == 0
    printed = capsys.readouterr().out
    assert "stand-in" in printed.splitlines()[0]
    assert printed.count(" on cupy | ") == printed.count("| right |") == 7
    assert machine.counts["public_products"] >= 32  # by hand


def test_it_fails_on_a_wrong_one(script, monkeypatch, capsys):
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
