"""trace_inverse(groups=) of a matrix on the device."""

import numpy as np
import pytest
from gpu.calls import assert_same, input_for, on_device

import mubtrace_gpu as mt
from mubtrace_gpu._estimators.spectral import configurations
from mubtrace_gpu._linalg.preconditioners import Fsai


@pytest.mark.parametrize("method", ["sampling", "sampling with fsai"])
def test_only_the_groups_and_their_sums_cross_the_bus(machine, restrict, monkeypatch, method):
    monkeypatch.setattr(configurations, "KINDS", [Fsai(6)])
    seen = restrict(only=[method])
    A, groups = input_for(mt.trace_inverse, 50), np.arange(2500).clip(max=1)
    given, options = on_device(A), {"groups": groups, "rtol": 0.003, "seed": 0}
    mt.trace_inverse(given, samples=8, groups=groups, seed=0)  # cuSPARSE's first-use checks
    machine.clear_counts()
    found = mt.trace_inverse(given, **options)
    assert (found.backend, seen.taken[-1]) == ("cupy", method)
    assert found.method.endswith("+sweep")
    assert machine.counts["uploaded_bytes"] < 8 * len(groups) + 17 * found.matvecs + 2000
    assert machine.counts["downloaded_bytes"] < 4 * len(groups) + 17 * found.matvecs + 2000
    assert_same(found, mt.trace_inverse(A, backend="numpy", **options))
