"""A memory-mapped CSR matrix is read where it is."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from rigs import assert_same, random_sparse

import mubtrace_gpu as mt
from mubtrace_gpu._backends import reference
from mubtrace_gpu._operators import as_operator, mapped


def in_files(A, folder, index=np.int32, pointer=None):
    """Read-only maps, set directly since SciPy's constructor may convert them."""
    B = scipy.sparse.csr_array(A.shape, dtype=A.dtype)
    for name, dtype in ("data", A.dtype), ("indices", index), ("indptr", pointer or index):
        np.save(folder / name, getattr(A, name).astype(dtype))
        setattr(B, name, np.load(folder / f"{name}.npy", mmap_mode="r"))
    return B


def circulant(n, offsets, data):
    """Its rows are not sorted."""
    indices = (np.arange(n)[:, None] + offsets) % n
    arrays = data, indices.ravel(), np.arange(n + 1) * len(offsets)
    return scipy.sparse.csr_array(arrays, shape=(n, n))


@pytest.fixture
def small_panels(monkeypatch):
    monkeypatch.setattr(mapped, "_PANEL_ENTRIES", 2**12)
    monkeypatch.setattr(reference, "_SCAN_ENTRIES", 2**12)


@pytest.mark.large
@pytest.mark.usefixtures("small_panels")
@pytest.mark.parametrize(
    ("kind", "index", "pointer"),
    [
        ("weights", np.int32, np.int32),
        ("weights", np.int64, np.int64),
        ("weights", np.int32, np.int64),
        ("ones", np.int32, np.int32),
        ("single", np.int64, np.int64),
        ("complex", np.int32, np.int32),
        ("bytes", np.int32, np.int32),
        ("unsorted", np.int64, np.int64),
    ],
)
def test_no_array_is_copied(backend, tmp_path, kind, index, pointer):
    n, offsets = 1000, np.arange(-250, 251)
    weights = np.random.default_rng(0).random(n * len(offsets))
    data = {
        "ones": np.ones_like(weights),
        "single": weights.astype(np.float32),
        "complex": weights + 1j,
        "bytes": (100 * weights).astype(np.int8),
    }.get(kind, weights)
    A = circulant(n, offsets, data)
    if kind != "unsorted":
        A.sort_indices()
    B = in_files(A, tmp_path, index, pointer)
    exact_square = [{"power": 2}] if kind == "weights" and index is pointer else []
    for keywords in (
        {},
        {"power": 3, "method": "plain", "samples": 2, "probe": "gaussian"},
        *exact_square,
    ):
        expected = mt.trace(A, seed=0, backend=backend, **keywords)
        tracemalloc.start()
        found = mt.trace(B, seed=0, backend=backend, **keywords)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        # The smallest copy that matters, of half the indices, takes two bytes an entry.
        assert peak < (4 if keywords == {"power": 2} else 1.5) * A.nnz
        assert found.method == expected.method
        assert found.value == pytest.approx(expected.value, rel=1e-5 if kind == "single" else 1e-12)


@given(
    n=st.integers(2, 40),
    offsets=st.lists(st.integers(0, 40), min_size=3, max_size=6),
    dtype=st.sampled_from([np.int8, np.float32, float, complex]),
    power=st.integers(1, 4),
    tidy=st.booleans(),
)
def test_panels_give_the_diagonal_of_a_power(tmp_path_factory, n, offsets, dtype, power, tidy):
    data = np.random.default_rng(n).integers(-120, 120, n * len(offsets)).astype(dtype)
    A = circulant(n, np.array(offsets), data * 1j if dtype is complex else data)
    if tidy:
        A = scipy.sparse.csr_array(np.tril(A.toarray(), n // 2))  # with empty rows too
    B = in_files(A, tmp_path_factory.mktemp("map"))
    dense = scipy.sparse.csr_array((A.data.astype(complex), A.indices, A.indptr), A.shape).toarray()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mapped, "_PANEL_ENTRIES", 5)
        patch.setattr(reference, "_SCAN_ENTRIES", 3)
        operator = as_operator(B, "numpy", None, in_place=True)
        entries = operator.direct_diagonal(power).compute()
        product = operator.multiply(np.eye(n, dtype=operator.dtype))
    np.testing.assert_array_equal(entries, np.linalg.matrix_power(dense, power).diagonal())
    np.testing.assert_array_equal(product, dense)
    if A.nnz > 5 and dtype is not np.int8:
        assert operator.ready == A.has_canonical_format


@pytest.mark.usefixtures("small_panels")
@pytest.mark.parametrize("dtype", [float, np.int16])
def test_on_every_backend_and_on_a_cluster(backend, client, tmp_path, dtype):
    A = (100 * random_sparse(200, 0.2)).astype(dtype)
    B, keywords = in_files(A, tmp_path), {"power": 3, "samples": 12, "seed": 0}
    expected = mt.trace(A, **keywords)
    assert_same(mt.trace(B, backend=backend, **keywords), expected)
    assert_same(mt.trace(B, client=client, **keywords), expected)


@pytest.mark.usefixtures("small_panels")
def test_faults_in_the_files_are_found(backend, tmp_path):
    A = random_sparse(200, 0.2)
    A.data[-1] = np.inf
    with pytest.raises(ValueError, match="NaN or infinity"):
        mt.trace(in_files(A, tmp_path), backend=backend)
    A.indices[-1] = 200
    with pytest.raises(ValueError, match="out of the range"):
        mt.trace(in_files(A, tmp_path), backend=backend)
