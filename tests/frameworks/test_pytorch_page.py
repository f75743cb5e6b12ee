"""The examples in docs/pytorch.md run, and only those who ask for a framework import it."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "pytorch.md"


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_examples():
    pytest.importorskip("gpytorch")
    text = "\n".join(re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S))
    test = doctest.DocTestParser().get_doctest(text, {}, PAGE.name, str(PAGE), 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted
    assert not failed


def test_no_framework_is_imported_or_needed():
    code = """
import sys, mubtrace_gpu as mt
mt.trace([[1.0]], groups=[0]), mt.logdet([[1.0]])
assert not {"torch", "jax"} & sys.modules.keys()
sys.modules["torch"] = None
mt.trace([[1.0]])
import mubtrace_gpu.torch
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "mubtrace_gpu.torch needs PyTorch" in done.stderr.splitlines()[-1]
