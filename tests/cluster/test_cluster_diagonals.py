"""Workers give the diagonals that one process gives."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import grid_laplacian, random_graph
from scipy.sparse.csgraph import laplacian

import mubtrace_gpu as mt

FIELD = grid_laplacian(12) + 0.1 * sp.eye_array(144)
CASES = {
    "inverse": (mt.diagonal_inverse, FIELD),
    "plain inverse": (functools.partial(mt.diagonal_inverse, method="plain"), FIELD),
    "rough function": (functools.partial(mt.diagonal_function, f=lambda x: x**2 + abs(x)), FIELD),
    "centrality": (mt.subgraph_centrality, random_graph(150, 0.05)),
    "resistances": (mt.effective_resistance, random_graph(150, 0.05)),
    "closeness": (mt.electrical_closeness, random_graph(150, 0.1)),
    "pseudo": (functools.partial(mt.diagonal_inverse, pseudo=True), laplacian(abs(FIELD))),
    "power": (functools.partial(mt.diagonal, power=6), random_graph(150, 0.05)),
}


@pytest.mark.parametrize("options", [{"samples": 40}, {"rtol": 0.2}], ids=str)
@pytest.mark.parametrize("name", CASES)
def test_a_client_changes_only_the_rounding(client, name, options, only_sampling):
    call, A = CASES[name]
    here, there = (call(A, seed=0, client=each, **options) for each in (None, client))
    assert (there.method, there.samples) == (here.method, here.samples)
    np.testing.assert_allclose(there.value, here.value, rtol=1e-8)
