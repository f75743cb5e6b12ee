"""method="exact" never samples, whichever exact method it takes."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_diagonals import (
    dense,
    field,
    holds,
    kernel,
    lollipop,
    of_exponential,
    of_function,
    of_inverse,
    social,
    twisted,
)
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._backends import resources
from mubtrace_gpu._plan.switch import restricted

LOOSE = {"method": "exact", "rtol": 0.9}  # at which "auto" would sample a large matrix
GRID = field(6)
FORMS = {
    "sparse": GRID,
    "complex": twisted(GRID),
    "single": GRID.astype(np.float32),
    "dense": kernel(36, 1.0),
    "operator": aslinearoperator(GRID),
    "components": sp.block_diag([field(3), [[2.0]], twisted(field(5, 1))], "csr"),
}
CALLS = {
    "power": (functools.partial(mt.diagonal, power=5), lambda x: x**5),
    "root": (functools.partial(mt.diagonal_function, f=np.sqrt), np.sqrt),
    "inverse": (mt.diagonal_inverse, np.reciprocal),
}


def assert_exact(estimate, truth, rtol=1e-9):
    assert (estimate.method, estimate.samples, estimate.converged) == ("exact", 0, True)
    assert not estimate.stderr.any()
    np.testing.assert_allclose(estimate.value, truth, rtol=rtol)
    assert holds(estimate, truth).all()


def entries(A):
    return A @ np.eye(A.shape[0])


@pytest.fixture
def no_memory(monkeypatch):
    monkeypatch.setattr(resources, "free_bytes", lambda: 0)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix(backend, name, form):
    (call, f), A = CALLS[name], FORMS[form]
    assert_exact(call(A, backend=backend, **LOOSE), of_function(entries(A), f))


@pytest.mark.parametrize("form", FORMS)
def test_unit_vectors_serve_in_place_of_eigenvectors(backend, form, restrict):
    seen, A = restrict(without=["eigenvectors"]), FORMS[form]
    e = mt.diagonal_function(A, np.log, dtype="float32", backend=backend, **LOOSE)
    assert_exact(e, of_function(entries(A), np.log))
    assert seen.taken == ["unit vectors"]


@pytest.mark.parametrize(
    "f",
    [lambda x: np.exp(1j * x), lambda x: -1 / x, lambda x: 1e200 * np.exp(-x), np.zeros_like],
    ids=["complex", "negative", "huge", "zero"],
)
def test_unit_vectors_take_functions_of_any_shape(f, no_memory):
    assert_exact(mt.diagonal_function(GRID, f, backend="numpy", **LOOSE), of_function(GRID, f))


@pytest.mark.parametrize("method", ["unit vectors", "eigenvectors with components"])
@settings(max_examples=10)
@given(sizes=st.lists(st.integers(1, 6), min_size=2, max_size=6), seed=st.integers(0, 99))
def test_components_in_any_order(method, sizes, seed):
    rng = np.random.default_rng(seed)
    A = sp.block_diag([rng.standard_normal((k, k)) for k in sizes], "csr")
    order = rng.permutation(sum(sizes))
    A = sp.csr_array(A + A.T)[order][:, order]
    with restricted(only=[method]):
        e = mt.diagonal_function(A, np.exp, **LOOSE)
    assert_exact(e, of_function(A, np.exp))


@pytest.mark.long
def test_it_is_exact_where_the_default_samples():
    A = field(32, 2, 4.0)
    for call, truth in (
        (CALLS["power"][0], np.linalg.matrix_power(dense(A), 5).diagonal()),
        (mt.diagonal_inverse, of_inverse(A)),
    ):
        assert_exact(call(aslinearoperator(A), **LOOSE), truth)
    assert mt.diagonal_function(A, np.sqrt, rtol=0.9, seed=0).samples
    assert_exact(mt.diagonal_function(A, np.sqrt, **LOOSE), of_function(A, np.sqrt))


@pytest.mark.parametrize("without", [[], ["eigenvectors"]], ids=["any", "unit vectors"])
@pytest.mark.parametrize("head", [5, 18, 100])
def test_centralities_keep_their_digits_far_below_the_largest(backend, head, without, restrict):
    restrict(without=without)
    A = sp.block_diag([lollipop(head, 20), lollipop(3, 1), [[0]]], "csr")
    e = mt.subgraph_centrality(A, dtype="float32", backend=backend, **LOOSE)
    assert_exact(e, of_exponential(A))


@pytest.mark.parametrize("without", [[], ["eigenvectors"]], ids=["any", "unit vectors"])
@pytest.mark.parametrize("sign", [1, -1])
def test_centralities_with_weights(backend, sign, without, restrict):
    restrict(without=without)
    A = sign * social(40, weighted=True)
    e = mt.subgraph_centrality(A, weight=True, backend=backend, **LOOSE)
    assert_exact(e, of_function(A, np.exp))


def test_a_star_with_a_huge_hub():
    leaves = 1500
    spokes = sp.eye_array(leaves + 1, 1) @ sp.csr_array(np.r_[0, np.ones(leaves)][None])
    hub = np.cosh(leaves**0.5)
    truth = np.r_[hub, np.full(leaves, 1 + (hub - 1) / leaves)]
    assert_exact(mt.subgraph_centrality(sp.csr_array(spokes + spokes.T), **LOOSE), truth)


def test_without_memory_there_is_an_error_and_no_estimate(no_memory):
    with pytest.raises(ValueError, match="not fit in the free memory"):
        mt.diagonal_inverse(GRID, backend="numpy", **LOOSE)


@pytest.mark.long
def test_nor_does_a_jump_in_a_dense_spectrum_get_one(no_memory):
    with pytest.raises(ValueError, match="not fit in the free memory"):
        mt.diagonal_function(field(3000, 1), lambda x: x > 2, backend="numpy", **LOOSE)


@pytest.mark.parametrize("name", CALLS)
def test_random_products_are_refused(name):
    rng = np.random.default_rng(0)
    noisy = LinearOperator(GRID.shape, lambda x: GRID @ x * rng.uniform(0.5, 1.5), dtype=float)
    with pytest.raises(ValueError, match="two different products"):
        CALLS[name][0](noisy, **LOOSE)


@pytest.mark.parametrize("name", CALLS)
def test_a_sample_count_is_refused(name):
    with pytest.raises(ValueError, match="draws no probes"):
        CALLS[name][0](GRID, samples=8, **LOOSE)
