"""JAX's arrays give what NumPy's of the same numbers give."""

import numpy as np
import pytest
from framework_calls import GRAPH_CALLS, MATRIX_CALLS, assert_same, entries_of
from matrices import grid_laplacian, random_graph

import mubtrace_gpu as mt
from mubtrace_gpu._operators.frameworks import lent

jax = pytest.importorskip("jax")
sparse = pytest.importorskip("jax.experimental.sparse")
jnp = jax.numpy

ENTRIES = np.array([[1 + 2j, 3], [0, 4j]], np.complex64)
# From their arrays, since fromdense() takes seconds to compile.
LAYOUTS = {
    "BCOO": ("BCOO", [1 + 2j, 3, 4j], [[0, 0], [0, 1], [1, 1]]),
    "batched rows": ("BCOO", [[1 + 2j, 3], [4j, 9]], [[[0], [1]], [[1], [2]]]),
    "dense rows": ("BCOO", [[0, 4j], [1 + 2j, 3]], [[1], [0]]),
    "BCSR": ("BCSR", [1 + 2j, 3, 4j], [0, 1, 1], [0, 2, 3]),
    "padded BCSR": ("BCSR", [1 + 2j, 3, 4j, 9], [0, 1, 1, 0], [0, 2, 3]),
    "COO": ("COO", [1 + 2j, 3, 4j], [0, 0, 1], [0, 1, 1]),
    "CSR": ("CSR", [1 + 2j, 3, 4j], [0, 1, 1], [0, 2, 3]),
    "CSC": ("CSC", [1 + 2j, 3, 4j], [0, 0, 1], [0, 1, 3]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout):
    kind, *parts = LAYOUTS[layout]
    A = getattr(sparse, kind)(tuple(map(jax.device_put, map(np.array, parts))), shape=(2, 2))
    np.testing.assert_array_equal(entries_of(A), ENTRIES)


@pytest.mark.parametrize("name", ["bool", "int8", "float16", "bfloat16", "float8_e4m3fn"])
def test_types(name):
    A = np.array([[1, 1], [0, 1]]).astype(jnp.dtype(name))
    stored = jnp.asarray(A[A != 0]), jnp.asarray(np.argwhere(A))
    for given in jnp.asarray(A), sparse.BCOO(stored, shape=(2, 2)):
        np.testing.assert_array_equal(entries_of(given), [[1, 1], [0, 1]])


def test_duplicates_add_up_and_padding_is_ignored():
    data = jnp.array([1.0, 2, 4, 8])
    coo = sparse.BCOO((data, jnp.array([[0, 1], [1, 1], [0, 1], [2, 2]])), shape=(2, 2))
    csr = sparse.BCSR((data, jnp.array([1, 1, 2, 0]), jnp.array([0, 2, 3])), shape=(2, 2))
    np.testing.assert_array_equal(entries_of(coo), [[0, 5], [0, 2]])
    np.testing.assert_array_equal(entries_of(csr), [[0, 3], [0, 0]])


@pytest.mark.parametrize("call", MATRIX_CALLS | GRAPH_CALLS)
def test_every_estimator(backend, call):
    A = (grid_laplacian(3) if call in MATRIX_CALLS else random_graph(9, 0.5)).astype(np.float32)
    function = (MATRIX_CALLS | GRAPH_CALLS)[call]
    assert_same(function, jnp.asarray(A.toarray()), A.toarray(), backend)
    assert_same(function, sparse.BCSR.from_scipy_sparse(A), A, backend)


def test_memory_is_shared():
    with lent(A := jnp.asarray(np.eye(4, dtype=np.float32)), "numpy") as array:
        assert array.ctypes.data == A.unsafe_buffer_pointer()


def test_a_traced_array_is_refused():
    """Its value would come back as a constant, whose gradient is zero."""
    A = jnp.asarray(np.eye(2, dtype=np.float32))
    for transform in jax.grad, jax.jit:
        with pytest.raises(TypeError, match="being traced"):
            transform(lambda A: mt.trace(A).value)(A)
    assert jax.jit(lambda x: x * mt.trace(A).value)(3.0) == 6


def test_a_callback_works_under_jit_and_is_not_advised_under_grad():
    def logdet(A):
        scalar = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(lambda A: np.float32(mt.logdet(np.asarray(A)).value), scalar, A)

    A = jnp.asarray(np.diag(np.float32([2, 3])))
    assert jax.jit(logdet)(A) == pytest.approx(np.log(6))
    with pytest.raises(ValueError, match="JVP"):
        jax.grad(logdet)(A)
    with pytest.raises(
        TypeError, match=r"under jit through jax.pure_callback. There is no gradient"
    ):
        jax.grad(lambda A: mt.logdet(A).value)(A)
