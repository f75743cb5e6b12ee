"""Reductions and counts on a device, in the forms that CuPy spreads over all of it."""

import numpy as np
import pytest
from gpu.calls import on_device
from hypothesis import given
from hypothesis import strategies as st

from mubtrace_gpu._backends import reductions

VIEWS = {
    "C order": lambda X: X,
    "Fortran order": lambda X: X.copy(order="F"),
    "a column": lambda X: X[:, 0],
    "every other row, backwards": lambda X: X[::-2],
    "wide and strided": lambda X: X.T[:, ::2],
}


@pytest.mark.parametrize("view", VIEWS)
@given(
    rows=st.sampled_from([1, 127, 128, 129, 191, 8191, 8192, 20_011]),
    columns=st.integers(1, 5),
    name=st.sampled_from(["sum", "max", "min"]),
    axis=st.sampled_from([None, 0]),
    dtype=st.sampled_from(["int64", "uint64", "float64"]),
)
def test_each_layout_gives_what_numpy_does(any_gpu, view, rows, columns, name, axis, dtype):
    X = np.random.default_rng(rows).integers(2**31, size=(rows, columns)).astype(dtype)
    found = reductions.reduced(VIEWS[view](on_device(X)), name, axis).get()
    np.testing.assert_array_equal(found, getattr(VIEWS[view](X), name)(axis=axis), strict=True)


@pytest.mark.parametrize("view", VIEWS)
@given(rows=st.sampled_from([0, 1, 63, 64, 65, 1000]), share=st.sampled_from([0, 0.002, 0.998, 1]))
def test_booleans_of_each_layout(any_gpu, view, rows, share):
    X = np.random.default_rng(rows).random((rows, 3)) < share
    given, X = VIEWS[view](on_device(X)), VIEWS[view](X)
    found = reductions.every(given), reductions.some(given), reductions.count_true(given)
    assert found == (X.all(), X.any(), X.sum())


@pytest.mark.parametrize("row", [0, 500, 999])
@pytest.mark.parametrize("name", ["sum", "max", "min"])
def test_a_nan_is_not_lost(any_gpu, name, row):
    X = np.ones((1000, 2))
    X[row, 1] = np.nan
    assert np.isnan(reductions.reduced(on_device(X), name, 0).get()).tolist() == [False, True]


def test_every_pass_adds_in_the_precision_that_is_named(any_gpu):
    X = np.random.default_rng(0).random((10_001, 3), np.float32)
    found = reductions.reduced(on_device(X), "sum", 0, dtype=np.float64).get()
    assert found == pytest.approx(X.astype(float).sum(axis=0), rel=1e-14)


def test_the_passes_take_little_memory(machine):
    X = on_device(np.ones((400, 400), complex))
    machine.peak = 0
    assert float(reductions.reduced(X.real, "sum")) == 400**2
    assert machine.peak < 1.05 * X.nbytes


@pytest.mark.parametrize("dtype", ["int32", "int64"])
def test_labels_are_counted(any_gpu, dtype):
    labels = np.random.default_rng(0).geometric(0.1, 1000).astype(dtype)
    found = reductions.label_counts(on_device(labels)).get()
    np.testing.assert_array_equal(found, np.bincount(labels), strict=True)


@pytest.mark.parametrize(
    "slip",
    [
        "X.sum(axis=0)",
        "X.T.max(1)",
        "X[:, 0].min()",
        "np.mean(X[::2])",
        "np.linalg.norm(X, axis=0)",
        "np.bincount(X.ravel().astype(int))",
        "(X > 0).min()",
        "np.count_nonzero(X)",
    ],
)
def test_the_standin_refuses_the_library_the_other_forms(machine, slip):
    names = {"np": np, "X": on_device(np.ones((300, 4)))}
    eval(slip, names | {"__name__": "a_users_operator"})
    with pytest.raises(AssertionError, match=r"use (reduced|label_counts)|seconds to compile"):
        eval(slip, names | {"__name__": "mubtrace_gpu.planted"})
