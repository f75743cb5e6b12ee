"""trace_inverse(groups=) samples and sweeps on the workers."""

import numpy as np
import pytest
from rigs import assert_same, definite

import mubtrace_gpu as mt


@pytest.mark.parametrize("along", [False, True])
def test_the_result_is_the_local_one(client, only_sampling, along):
    A, tasks = definite(600), client.cluster.scheduler.n_tasks
    options = {"B": abs(A) if along else None, "groups": np.arange(600).clip(max=2), "seed": 4}
    found = mt.trace_inverse(A, client=client, **options)
    assert found.method.endswith("+sweep")
    assert client.cluster.scheduler.n_tasks > tasks
    assert not any(client.has_what().values())
    assert_same(found, mt.trace_inverse(A, **options))
