import math

import pytest

from mubtrace_gpu._estimators.spectral.decisions import Step
from mubtrace_gpu._estimators.spectral.prices import Prices


@pytest.fixture
def no_memory(monkeypatch):
    """No factorisation or dense matrix fits, so every sum is sampled by Lanczos."""
    monkeypatch.setattr(Prices, "_route", lambda self, action, *_: Step(action, math.inf))
