"""The diagonal and trace of a sparse matrix's cube, from its triangles."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import covers, rmat

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend, host_backend, native
from mubtrace_gpu._backends.graphs import cube_steps
from mubtrace_gpu._backends.interface import Csr

SHAPES = {
    "any": lambda A: A,
    "hermitian": lambda A: A + A.conj().T,
    "symmetric": lambda A: A + A.T,
    "triangular": np.triu,
    "arcs": lambda A: A != 0,
    "edges": lambda A: (A != 0) | (A.T != 0),
}


def as_csr(A, index=np.int32):
    A = sp.csr_array(A)
    return Csr(A.shape[0], A.indptr.astype(index), A.indices.astype(index), A.data)


def signed(graph):
    upper = sp.triu(graph, format="csr")
    upper.data = np.random.default_rng(0).choice([-1.0, 1.0], upper.nnz)
    return sp.csr_array(upper + upper.T)


@given(
    seed=st.integers(0, 2**32),
    shape=st.sampled_from(list(SHAPES)),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    index=st.sampled_from([np.int32, np.int64]),
)
def test_the_kernel_against_dense_algebra(backend, seed, shape, dtype, index):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 40)
    parts = rng.integers(-3, 4, (2, n, n)) * (rng.random((n, n)) < rng.random(n) ** 3)
    A = SHAPES[shape](parts[0] + 1j * parts[1] if dtype[0] == "c" else parts[0]).astype(dtype)
    matrix, chosen = as_csr(A, index), get_backend(backend)
    matrix = matrix.with_values(None) if shape in ("arcs", "edges") else matrix
    cube = chosen.graphs.cube_diagonal(matrix, hermitian=(A.conj().T == A).all(), signed=True)
    np.testing.assert_array_equal(chosen.to_host(cube.values), (A @ A @ A).diagonal())
    sizes, least = chosen.to_host(cube.sizes), np.linalg.matrix_power(abs(A + 0j), 3).diagonal()
    assert np.all((least * (1 - 1e-5) <= sizes) & (sizes <= 2.0001 * least))


@pytest.mark.parametrize("dtype", [np.int8, np.float32, float])
def test_integers_that_cancel_give_points(backend, dtype):
    A = signed(rmat(9)) + sp.diags_array(np.arange(512) % 9 // 8 * 1.0)
    truth = (A @ A).multiply(A).sum(axis=1)
    assert (truth == 0).any()
    for function, value in (mt.diagonal, truth), (mt.trace, truth.sum()):
        found = function(A.astype(dtype), power=3, method="exact", backend=backend)
        np.testing.assert_array_equal(found.interval, [value, value])
        assert (found.method, found.matvecs) == ("exact", 0)


@pytest.mark.parametrize("unit", [0.1, 0.1 + 0.7j, 2.0**20 + 1])
def test_the_interval_holds_what_cancels_at_a_hub(backend, unit):
    """A wheel's rim has equal entries, and then their negatives, so all of them round alike.

    The last unit is an integer whose cube is too long for a double.
    """
    n, rim = 4000, np.arange(1, 4001)
    ends = np.r_[0 * rim, rim, rim], np.r_[rim, 0 * rim, np.roll(rim, 1)]
    signs = np.r_[np.ones(2 * n), np.where(rim <= n // 2 + 1, 1, -1)]
    A = sp.csr_array((unit * signs, ends))
    found = mt.diagonal(A, power=3, method="exact", backend=backend)
    assert covers(found, 2 * unit**3)[0]
    assert 0 < abs(found.interval[1][0] / found.value[0] - 1) < 1e-8


def test_a_small_imaginary_part_is_kept_where_terms_cancel(backend):
    A = sp.block_diag([[[100]], [[-100]], [[1 + 0.1j]], sp.csr_array((500, 500))], "csr", "c8")
    found = mt.trace(A, power=3, method="exact", backend=backend)
    assert found.value == pytest.approx(complex(A[2, 2]) ** 3, abs=1e-8)


def test_an_overflow_is_an_error(backend):
    with pytest.raises(ValueError, match="overflow"):
        mt.trace(1e110 * signed(rmat(9)), power=3, method="exact", backend=backend)


def test_auto_is_exact_where_signs_would_need_many_probes(backend):
    A = signed(rmat(11))
    found = mt.trace(A, power=3, seed=0, backend=backend)
    assert (found.value, found.method) == ((A @ A).multiply(A).sum(), "exact")


def test_the_estimate_of_the_work():
    for A in rmat(12), sp.csr_array(np.ones((1, 999))).T @ sp.eye_array(1, 999):
        A = sp.csr_array(A + A.T)
        degrees, (rows, columns) = np.diff(A.indptr), A.nonzero()
        steps = np.minimum(degrees[rows], degrees[columns])
        assert abs(cube_steps(as_csr(A)) / A.nnz - steps.mean()) <= 4 * steps.std() / 32


def test_the_same_bits_for_any_thread_count(monkeypatch):
    A, found = rmat(13), set()
    A.data = np.random.default_rng(0).standard_normal(A.nnz)
    for threads in 1, 2, 7:
        monkeypatch.setattr(native.wedges, "thread_count", lambda count=threads: count)
        found.add(
            mt.diagonal(A, power=3, method="exact", backend=host_backend().name).value.tobytes()
        )
    assert len(found) == 1


@pytest.mark.large
def test_a_hub_of_half_a_million_arcs_each_way(backend):
    """A directed wheel. Its square would have 2.5e11 entries."""
    n, rim = 500_000, np.arange(1, 500_001)
    ends = np.r_[0 * rim, rim, rim], np.r_[rim, 0 * rim, np.roll(rim, 1)]
    A = sp.csr_array((np.repeat([2.0, -1.0, 0.5], n), ends))
    found = mt.diagonal(A, power=3, method="exact", backend=backend)
    np.testing.assert_array_equal(found.value, np.r_[-n, 0 * rim - 2])
    shares = mt.clustering(A, weight=False, directed=True, backend=backend).value
    np.testing.assert_array_equal(
        shares, np.r_[4 * n / (2 * n * (2 * n - 1) - 2 * n), 0 * rim + 0.8]
    )
