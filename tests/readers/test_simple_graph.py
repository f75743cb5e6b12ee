import numpy as np
import pytest
import scipy.sparse as sp

from mubtrace_gpu._backends.edges import in_place_of, simple_graph

pytestmark = pytest.mark.usefixtures("route")


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
@pytest.mark.parametrize(
    ("n", "m"), [(0, 0), (1, 3), (5, 0), (2, 900), (64, 500), (65, 40_000), (300_000, 35_000)]
)
def test_pattern_is_the_set_of_distinct_pairs(n, m, dtype):
    ends = (n * np.random.default_rng(m).random((m, 2)) ** 3).astype(dtype)
    indptr, indices = simple_graph(n, ends[:, 0], ends[:, 1])
    expected = {pair for u, v in ends.tolist() if u != v for pair in [(u, v), (v, u)]}
    rows = np.repeat(np.arange(n), np.diff(indptr))
    assert list(zip(rows.tolist(), indices.tolist(), strict=True)) == sorted(expected)
    assert indptr.dtype == indices.dtype == np.int32


def test_many_chunks_of_edges():
    n = 2000
    sources, targets = np.random.default_rng(0).integers(n, size=(2, 1_200_000))
    dense = np.zeros((n, n), bool)
    dense[sources, targets] = dense[targets, sources] = True
    np.fill_diagonal(dense, False)
    indptr, indices = simple_graph(n, sources, targets)
    assert np.array_equal(np.diff(indptr), dense.sum(axis=1))
    assert np.array_equal(indices, dense.nonzero()[1])


@pytest.mark.parametrize("leaves", [1, 700_000])
def test_a_few_rows_that_have_all_the_edges(leaves):
    rng, n = np.random.default_rng(0), 700_004
    pairs = np.c_[rng.integers(leaves, size=2_400_000), rng.integers(n - 4, n, size=2_400_000)]
    pairs[::3] = pairs[::3, ::-1].copy()
    A = sp.csr_array((np.ones(len(pairs), bool), pairs.T), shape=(n, n))
    indptr, indices, arcs = in_place_of(n, pairs.astype(np.int32))
    expected = A + A.T
    assert np.array_equal(indptr, expected.indptr)
    assert np.array_equal(indices, expected.indices)
    assert arcs == A.nnz


@pytest.mark.parametrize("endpoint", [-1, 3, 2**32 + 1])
def test_endpoint_out_of_range(endpoint):
    with pytest.raises(ValueError, match=r"\[0, 3\)"):
        simple_graph(3, np.array([0, 1]), np.array([1, endpoint]))
