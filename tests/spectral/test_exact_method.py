"""method="exact" never samples, and says so where it cannot do without."""

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import grid_laplacian, random_graph
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import entr

import mubtrace_gpu as mt
from mubtrace_gpu._backends import resources

A = grid_laplacian(18) + sp.eye_array(324, format="csr")
DENSE, LOOSE = A.toarray(), {"method": "exact", "rtol": 0.5}
EIGENVALUES = np.linalg.eigvalsh(DENSE)
SHIFTED, HALVES = EIGENVALUES + np.array([[0], [2]]), np.arange(324) % 2
SUMS = {
    "trace": (mt.trace, {"power": 6}, (EIGENVALUES**6).sum()),
    "groups": (
        mt.trace,
        {"power": 5, "groups": HALVES},
        np.bincount(HALVES, np.linalg.matrix_power(DENSE, 5).diagonal()),
    ),
    "logdet": (mt.logdet, {}, np.log(EIGENVALUES).sum()),
    "logdet at shifts": (mt.logdet, {"shifts": [0, 2]}, np.log(SHIFTED).sum(axis=1)),
    "inverse": (mt.trace_inverse, {}, (1 / EIGENVALUES).sum()),
    "inverse at a shift": (mt.trace_inverse, {"shifts": 2}, (1 / SHIFTED[1]).sum()),
    "inverse with B": (mt.trace_inverse, {"B": A @ A}, A.trace()),
    "root": (mt.trace_function, {"f": np.sqrt}, np.sqrt(EIGENVALUES).sum()),
    "density": (
        mt.spectral_density,
        {"points": [4.0], "bandwidth": 1},
        np.exp(-((EIGENVALUES - 4) ** 2) / 2).mean() / np.sqrt(2 * np.pi),
    ),
}


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("name", SUMS)
def test_functions_of_a_matrix(backend, name, form):
    function, options, truth = SUMS[name]
    found = function(form(A), backend=backend, **options, **LOOSE)
    assert (found.method, found.samples) == ("exact", 0)
    np.testing.assert_allclose(found.value, truth, rtol=1e-11)


def test_functions_of_a_graph(backend):
    G = random_graph(200, 0.1).toarray()
    L, degrees = np.diag(G.sum(axis=1)) - G, G.sum(axis=1)
    modes = np.linalg.eigvalsh(L)[1:]
    normalised = np.linalg.eigvalsh(L / np.sqrt(np.outer(degrees, degrees)))
    for function, options, truth in [
        (mt.estrada_index, {}, np.exp(np.linalg.eigvalsh(G)).sum()),
        (mt.heat_trace, {"times": 1}, np.exp(-normalised).sum()),
        (mt.von_neumann_entropy, {}, entr(modes / modes.sum()).sum()),
        (mt.log_spanning_trees, {}, np.log(modes).sum() - np.log(200)),
        (mt.kirchhoff_index, {}, 200 * (1 / modes).sum()),
    ]:
        found = function(G, backend=backend, **options, **LOOSE)
        assert (found.method, found.samples) == ("exact", 0)
        assert found.value == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("name", [name for name in SUMS if SUMS[name][0] is not mt.trace])
def test_what_does_not_fit_in_memory_is_refused(name, monkeypatch):
    function, options, _ = SUMS[name]
    monkeypatch.setattr(resources, "free_bytes", lambda: 5000)
    with pytest.raises(ValueError, match="does not fit in the free memory"):
        function(A, **options, **LOOSE)


def test_a_sparse_factor_is_found_where_nothing_else_fits(monkeypatch, restrict):
    order, seen = np.random.default_rng(0).permutation(324), restrict()
    monkeypatch.setattr(resources, "free_bytes", lambda: 324**2 * 6)
    found = mt.logdet(A[order][:, order], shifts=[0, 2], **LOOSE)
    np.testing.assert_allclose(found.value, SUMS["logdet at shifts"][2], rtol=1e-12)
    assert "sparse Cholesky" in seen.taken


def test_samples_and_random_operators_are_refused():
    with pytest.raises(ValueError, match="draws no probes"):
        mt.logdet(A, method="exact", samples=8)
    rng = np.random.default_rng(0)
    noisy = LinearOperator(A.shape, lambda x: (A @ x) * rng.random(), dtype=float)
    for function, options, _ in SUMS.values():
        with pytest.raises(ValueError, match="two different products"):
            function(noisy, **options, **LOOSE)
