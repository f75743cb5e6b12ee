"""Each kind of sum keeps within the model of rounding, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from mubtrace_gpu._backends import get_backend, rounding
from mubtrace_gpu._backends.interface import Csr, Stream
from mubtrace_gpu._backends.long_rows import BlockedMatrix, cut_rows, row_totals

LONG = 20_000  # a plain sum of so many equal terms errs by thousands of roundings
WEIGHTS = [0.1, 1 / 3, 0.7]


def hub(weight, dtype):
    """Row 1 is long, and has rows of every other kind round it."""
    lengths = np.zeros(LONG, int)
    lengths[:6] = 0, LONG, 64, 65, 0, 1
    indices = np.concatenate([np.arange(k) for k in lengths[:6]]).astype(np.int32)
    indptr = np.append(0, lengths.cumsum()).astype(np.int32)
    return Csr(LONG, indptr, indices, np.full(len(indices), weight, dtype)), lengths


def relative_error(found, term, count):
    return abs(float(Fraction(float(found)) / (term * int(count)) - 1))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_long_row_of_a_product(backend, dtype, weight):
    (A, lengths), on = hub(weight, dtype), get_backend(backend)
    X = np.ones((LONG, 3), dtype)
    Y = on.to_host(on.sparse_product(A, X.dtype).multiply(on.to_device(X)))
    allowed = rounding.product_error(rounding.sparse_terms(LONG), np.finfo(dtype).eps)
    term = Fraction(float(A.data[0].real))
    assert max(relative_error(Y[i, 2].real, term, lengths[i]) for i in (1, 2, 3, 5)) <= allowed
    assert not Y[lengths == 0].any()
    assert relative_error(A.to_scipy().dot(X)[1, 0].real, term, LONG) > allowed  # SciPy's own


def test_a_long_row_of_a_product_from_seeds(backend):
    """Its entries have the probe's own signs, so that all terms are equal."""
    on, stream, dtype = get_backend(backend), Stream("rademacher", LONG, 5), np.dtype("f4")
    A, x = hub(0.1, dtype)[0], get_backend("numpy").probes(stream, 0, 1, dtype)
    A.data[:] *= x[A.indices, 0]
    product = on.sparse_product(A, dtype)
    if (Y := product.probe_images(stream, 0, 1)) is None:
        Y = product.multiply(on.to_device(x))
    error = relative_error(on.to_host(Y)[1, 0], Fraction(float(dtype.type(0.1))), LONG)
    assert error <= rounding.product_error(rounding.sparse_terms(LONG), np.finfo(dtype).eps)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_inner_products(backend, weight):
    on, n = get_backend(backend), 60_001
    X, ones = (on.to_device(np.full((n, 2), value)) for value in (weight, 1.0))
    identity = Csr(n, *(np.arange(k, dtype=np.int32) for k in (n + 1, n)))
    product, factors = on.sparse_product(identity, np.dtype(float)), on.to_device(np.ones(2))
    sums = [
        on.column_dots(X, ones),
        product.form(X, ones),
        product.step(ones, X.copy(), 0 * factors, factors),
    ]
    for found in sums:
        error = relative_error(on.to_host(found)[1], Fraction(weight), n)
        assert error <= rounding.INNER_PRODUCT_ERROR
    squares = on.to_host(on.update(X, 0 * X, factors))[1]
    assert relative_error(squares, Fraction(weight) ** 2, n) <= rounding.INNER_PRODUCT_ERROR


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("dense", [False, True])
def test_radii_and_squares(backend, weight, dense):
    on = get_backend(backend)
    if dense:
        n, content = 500, on.to_device(np.full((500, 500), weight))
    else:
        n, content = LONG, hub(weight, float)[0].mapped(on.to_device)
    entries, term = on.entries(content), Fraction(weight)
    radius = on.to_host(entries.discs().radii)[1]
    squares = on.to_host(entries.squares(on.to_device(np.ones(n))))[1]
    assert relative_error(radius, term, n - 1) <= rounding.SUM_ERROR
    assert relative_error(squares, term**2, n) <= rounding.SUM_ERROR


@given(st.lists(st.sampled_from([0, 1, 63, 64, 65, 128, 129, 300]), min_size=1, max_size=9))
def test_cutting_rows_changes_no_product_of_integers(lengths):
    rng = np.random.default_rng(lengths)
    A = sp.csr_array(rng.integers(1, 5, (len(lengths), 300)) * (np.arange(300) < np.c_[lengths]))
    X = rng.integers(-4, 5, (300, 3))
    np.testing.assert_array_equal(BlockedMatrix(A) @ X, A @ X)
    np.testing.assert_array_equal(row_totals(A.indptr, A.data), A.sum(axis=1))
    cut = cut_rows(A.indptr)
    assert np.diff(cut.indptr if cut else A.indptr).max() == min(max(lengths), 64)
