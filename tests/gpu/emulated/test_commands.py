"""The two commands that the manual gives to someone with a new GPU."""

import importlib
import json
from pathlib import Path

from gpu import emulator
from gpu.standin.kernels import kernel_names

from mubtrace_gpu._backends.cuda.sources import INSTANCES, source
from mubtrace_gpu._cli import main


def test_selftest_passes_and_runs_every_kernel(capsys):
    with emulator.recording() as record:
        status = main(["selftest", "--json", "--backend", "cupy"])
    report = json.loads(capsys.readouterr().out)
    assert (status, [check for check in report["checks"] if not check["passed"]]) == (0, [])
    sources = (source(file, dtypes[0]) for file, dtypes in INSTANCES.items())
    ours = {name for code in sources for name in kernel_names(code)}
    assert ours <= {launch.name for launch in record.launches}


def test_the_benchmark_prints_a_table_of_right_answers(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    assert importlib.import_module("on_gpu").main(["--scale", "7", "--seconds", "0"]) == 0
    printed = capsys.readouterr().out
    assert "emulated device" in printed.splitlines()[0]
    assert printed.count(" on cupy") == printed.count("| right |") == 7
