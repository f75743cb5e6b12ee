"""Each way of sampling, against dense algebra."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from known_diagonals import (
    assert_sound,
    dense,
    field,
    holds,
    kernel,
    of_function,
    of_inverse,
    rescaled,
    shifted_laplacian,
    social,
    twisted,
)
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._estimators.diagonals import estimator, functions

GRID = field(9)
FORMS = {
    "sparse": (GRID, lambda A: A),
    "dense": (GRID, dense),
    "operator": (GRID, aslinearoperator),
    "complex": (twisted(GRID), lambda A: A),
    "complex operator": (twisted(GRID), aslinearoperator),
    "single": (GRID.astype(np.float32), lambda A: A),
}
CALLS = {
    "inverse": (mt.diagonal_inverse, np.reciprocal),
    "root": (functools.partial(mt.diagonal_function, f=np.sqrt), np.sqrt),
    "power": (functools.partial(mt.diagonal, power=5), lambda x: x**5),
}


def squared_error(estimate, truth):
    return np.mean(abs(estimate.value / truth - 1) ** 2)


@pytest.mark.parametrize(
    ("name", "form"),
    [("inverse", form) for form in FORMS]
    + [(name, form) for name in ("root", "power") for form in ("sparse", "complex operator")],
)
def test_every_form_of_matrix_gives_the_same_on_every_backend(backend, form, name):
    (A, wrap), (call, f) = FORMS[form], CALLS[name]
    e = call(wrap(A), samples=24, seed=0, backend=backend)
    assert_sound(e, of_function(A, f))
    assert (e.samples, e.value.dtype) == (24, float)
    if backend != "numpy":
        other = call(wrap(A), samples=24, seed=0, backend="numpy")
        assert e.method == other.method
        np.testing.assert_allclose(e.value, other.value, rtol=1e-4 if form == "single" else 1e-8)


@pytest.mark.parametrize("name", ["inverse", "power"])
def test_single_precision_blocks(backend, name):
    call, f = CALLS[name]
    e = call(GRID, samples=24, seed=0, dtype="float32", backend=backend)
    assert_sound(e, of_function(GRID, f))


@pytest.mark.parametrize("name", ["inverse", "power"])
@pytest.mark.parametrize("options", [{"samples": 40}, {"rtol": 0.02}], ids=str)
def test_batches_change_only_the_rounding(name, options, only_sampling, monkeypatch):
    call, A = CALLS[name][0], shifted_laplacian(social(90))
    wide = call(A, seed=1, **options)
    monkeypatch.setattr(type(get_backend(wide.backend)), "batch_columns", lambda *_: 14)
    narrow = call(A, seed=1, **options)
    assert (narrow.method, narrow.samples) == (wide.method, wide.samples)
    np.testing.assert_allclose(narrow.value, wide.value, rtol=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_plain_is_the_mean_over_probes(backend, name):
    call, f = CALLS[name]
    eigenvalues, V = np.linalg.eigh(dense(GRID))
    options = {"method": "plain", "samples": 12, "seed": 3}
    expected = mt.diagonal(V * f(eigenvalues) @ V.T, backend="numpy", **options)
    e = call(GRID, backend=backend, **options)
    assert (abs(e.value - expected.value) <= 0.1 * expected.stderr).all()


@pytest.mark.statistical
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("A", [field(7, 3), shifted_laplacian(social(300))], ids=["field", "hubs"])
def test_auto_needs_a_tenth_of_the_plain_products(name, A):
    call, f = CALLS[name]
    truth = of_function(A, f)
    auto, plain = (call(A, method=method, samples=96, seed=0) for method in ("auto", "plain"))
    work = [squared_error(e, truth) * e.matvecs for e in (auto, plain)]
    assert 10 * work[0] < work[1]


FUNCTIONS = {
    "logarithm": np.log,
    "negative": lambda x: -1 / x,
    "wave": lambda x: np.cos(3 * x),
    "complex": lambda x: np.exp(1j * x),
    "kink": lambda x: abs(x - 4),
    "spike": lambda x: 1 + np.exp(-((x - 4.3) ** 2) * 1e6),
    "parabola": lambda x: x * x - 3,
    "constant": lambda x: 0 * x + 2,
    "zero": lambda x: 0 * x,
    "huge": lambda x: 1e200 * np.exp(-x),
    "tiny": lambda x: 1e-200 * np.exp(-x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_of_any_shape(name):
    f, A = FUNCTIONS[name], field(7)
    assert_sound(mt.diagonal_function(A, f, samples=32, seed=0), of_function(A, f))


@pytest.mark.parametrize("wrap", [lambda A: A, aslinearoperator], ids=["stored", "operator"])
@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_scale_changes_nothing_else(wrap, scale):
    e, scaled = (mt.diagonal_inverse(wrap(s * GRID), samples=24, seed=0) for s in (1, scale))
    assert (abs(scaled.value * scale - e.value) <= 0.1 * e.stderr).all()


HARD = {
    "rows of any size": rescaled(GRID, 6),
    "squared": field(12, 2, 0.01) @ field(12, 2, 0.01),
    "kernel": kernel(150, 1e-5),
    "multiple of I": aslinearoperator(3 * np.eye(60)),
    "two eigenvalues": np.eye(60) + 1e4,
}


@pytest.mark.parametrize("name", HARD)
def test_ill_conditioned_and_degenerate_inverses(name):
    A = HARD[name]
    assert_sound(mt.diagonal_inverse(A, samples=32, seed=0), of_inverse(A @ np.eye(A.shape[0])))


@pytest.mark.parametrize("name", ["inverse", "power"])
def test_the_tolerance_holds_for_each_entry(backend, name, only_sampling):
    (call, f), A = CALLS[name], shifted_laplacian(social(70, weighted=True))
    assert_sound(call(A, rtol=0.05, seed=0, backend=backend), of_function(A, f), 0.05)


@pytest.mark.parametrize("name", ["inverse", "power"])
def test_colours_keep_the_mean(backend, name, only_sampling, restrict, monkeypatch):
    monkeypatch.setattr(estimator.SplitEstimator, "_classes", lambda *_: 4)
    restrict(without=["higher controls"])
    (call, f), A = CALLS[name], field(13)
    e = call(A, rtol=0.1, seed=0, backend=backend)
    assert "colours" in e.method
    assert_sound(e, of_function(A, f), 0.1)


@pytest.mark.parametrize(("name", "A"), [("root", field(22)), ("inverse", twisted(field(22)))])
def test_a_tight_tolerance_buys_a_control_of_higher_degree(name, A, only_sampling, monkeypatch):
    (call, f), degrees, control = CALLS[name], [], functions.control

    def watched(*arguments):
        degrees.append((found := control(*arguments)).degree)
        return found

    monkeypatch.setattr(functions, "control", watched)
    monkeypatch.setattr(functions, "_CONTROL_SHARE", 10)
    monkeypatch.setattr(functions, "FITTING_CALLS", 0)
    rtol = 0.01 if name == "inverse" else 1e-4
    assert_sound(call(A, rtol=rtol, seed=0), of_function(A, f), rtol)
    assert degrees[0] == 4 < degrees[-1]


def path_laplacian(n):
    return field(n, 1, 0) - sp.diags_array(np.r_[1, np.zeros(n - 2), 1])


PATH = path_laplacian(400)  # which is singular


@pytest.mark.long
def test_a_root_at_the_end_of_the_spectrum_takes_a_series(backend, only_sampling):
    e = mt.diagonal_function(PATH, np.sqrt, rtol=0.2, seed=0, backend=backend)
    assert e.method.startswith("chebyshev")
    assert_sound(e, of_function(PATH, lambda x: np.sqrt(abs(x))), 0.2)


def test_a_tight_tolerance_gets_no_such_series(only_sampling):
    A = sp.block_diag([field(150, 1, 0), [[1, 1], [1, 1]]], "csr")
    e = mt.diagonal_function(A, np.sqrt, rtol=1e-5, seed=0)
    assert e.method.startswith("lanczos")
    assert_sound(e, of_function(A, lambda x: np.sqrt(abs(x))), 1e-5)


@pytest.mark.long
def test_lanczos_takes_over_for_entries_that_are_too_small_for_a_series(backend, only_sampling):
    A = sp.block_diag([path_laplacian(200), 1e-7 * field(3, 1)], "csr")
    e = mt.diagonal_function(A, np.sqrt, rtol=0.2, seed=0, backend=backend)
    assert e.method.startswith("lanczos")
    assert_sound(e, of_function(A, lambda x: np.sqrt(abs(x))), 0.2)


def test_gershgorin_keeps_the_spectrum_clear_of_a_pole():
    A = PATH + 1e-4 * sp.eye_array(400)
    e = mt.diagonal_function(A, np.log, samples=24, seed=0)
    assert e.method.startswith("chebyshev")
    assert_sound(e, of_function(A, np.log))


def test_entries_that_are_zero_meet_an_atol(only_sampling):
    links = sp.csr_array(sp.diags_array(GRID.diagonal()) - GRID)
    e = mt.diagonal_function(links, np.sinh, atol=1e-6, seed=0)
    assert e.converged
    assert holds(e, np.zeros(81)).mean() > 0.9
    assert abs(e.value).max() < 3e-6


def test_a_pilot_without_noise_counts_among_equal_samples(backend):
    entries = np.arange(1.0, 61)
    e = mt.diagonal(aslinearoperator(np.diag(entries)), samples=16, seed=0, backend=backend)
    assert e.converged
    np.testing.assert_allclose(e.value, entries)


def test_a_missed_tolerance_is_reported(only_sampling):
    with pytest.warns(mt.ConvergenceWarning, match="max_samples=40"):
        e = mt.diagonal_inverse(aslinearoperator(field(50)), rtol=1e-4, max_samples=40, seed=0)
    assert (e.converged, e.samples) == (False, 40)


@pytest.mark.parametrize("probe", ["rademacher", "gaussian", "mub-complete"])
def test_other_probes(probe):
    assert_sound(mt.diagonal_inverse(GRID, samples=48, probe=probe, seed=0), of_inverse(GRID))


@pytest.mark.parametrize(
    ("call", "A"),
    [
        (CALLS["root"][0], field(36, 2, 20.0)),
        (functools.partial(mt.diagonal, power=4), social(2100)),
    ],
    ids=["field", "deflated"],
)
def test_memory_is_flat_in_the_number_of_samples(call, A, monkeypatch):
    monkeypatch.setattr(type(get_backend("numpy")), "batch_columns", lambda *_: 32)
    monkeypatch.setattr(estimator, "_FIXED_RANK", 16)  # a basis that is full from the start
    monkeypatch.setattr(estimator, "_FIXED_ENTRIES", 0)
    call(GRID, samples=24, seed=0, backend="numpy")  # it imports modules
    peaks = []
    for samples in 400, 1200:
        tracemalloc.start()
        call(A, samples=samples, seed=0, backend="numpy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
