"""The methods that draw no probes."""

import numpy as np
import pytest
import scipy.sparse as sp
from datasets import data_file
from known_diagonals import field, holds, kernel, of_function, of_inverse, rescaled, twisted
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

SMALL = {
    "sparse": field(6),
    "complex": twisted(field(6)),
    "single": field(6).astype(np.float32),
    "dense": kernel(40),
    "diagonal": sp.diags_array(np.arange(1.0, 50), format="csr"),
    "one row": np.array([[4]]),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("wrap", [lambda A: A, aslinearoperator], ids=["stored", "operator"])
def test_a_small_matrix_gets_the_dense_answer(backend, name, wrap):
    A, options = SMALL[name], {"seed": 0, "backend": backend}
    inverse = mt.diagonal_inverse(wrap(A), **options)
    root = mt.diagonal_function(wrap(A), np.sqrt, **options)
    for e, truth in (inverse, of_inverse(A)), (root, of_function(A, np.sqrt)):
        assert (e.samples, e.converged, e.value.dtype) == (0, True, float)
        np.testing.assert_allclose(e.value, truth, rtol=1e-5 if name == "single" else 1e-10)
        assert holds(e, truth).all()


def test_a_sparse_matrix_with_little_fill_is_inverted_on_its_factor(backend, restrict):
    n, seen = 20_000, restrict()
    order = np.random.default_rng(0).permutation(n)
    e = mt.diagonal_inverse(field(n, 1, 0)[order][:, order], seed=0, backend=backend)
    truth = (order + 1) * (n - order) / (n + 1)
    np.testing.assert_allclose(e.value, truth, rtol=1e-8)
    assert e.converged
    assert holds(e, truth, 0).all()
    assert not e.stderr.any()
    assert seen.taken == ["sparse Cholesky"]


def test_rows_of_any_size_keep_their_digits():
    A = field(12)
    B = rescaled(A, 40)
    truth = of_inverse(A) * A.diagonal() / B.diagonal()
    np.testing.assert_allclose(mt.diagonal_inverse(B).value, truth, rtol=1e-11)


def test_the_interval_shows_the_rounding_of_an_ill_conditioned_matrix():
    from scipy.linalg import invpascal, pascal

    truth = invpascal(11).diagonal().astype(float)
    e = mt.diagonal_inverse(pascal(11).astype(float))
    assert holds(e, truth, 0).all()
    assert (e.interval[1] > e.value).all()


@pytest.mark.parametrize("A", [field(8), twisted(field(8))], ids=["real", "complex"])
def test_unit_vectors_serve_where_dense_algebra_does_not_fit(backend, A, restrict):
    restrict(only=["sampling"])
    inverse = mt.diagonal_inverse(A, rtol=0, seed=0, backend=backend)
    wave = mt.diagonal_function(A, np.cos, rtol=0, seed=0, backend=backend)
    for e, truth in (inverse, of_inverse(A)), (wave, of_function(A, np.cos)):
        np.testing.assert_allclose(e.value, truth, rtol=1e-9)
        assert e.converged
        assert not e.stderr.any()
        assert e.matvecs > 8 * 64


@pytest.mark.parametrize("name", ["1138_bus.mtx", "bcsstk13.mtx"])
def test_real_matrices(name):
    A = mt.read_matrix(data_file(name))
    e, rows = mt.diagonal_inverse(A, seed=0), np.arange(0, A.shape[0], 20)
    solved = sp.linalg.splu(sp.csc_array(A)).solve(np.eye(A.shape[0])[:, rows])
    assert e.converged
    np.testing.assert_allclose(e.value[rows], solved[rows].diagonal(), rtol=1e-7)


def test_small_components_share_their_unit_vectors(restrict):
    restrict(without=["eigenvectors"])
    block = field(6, 1)
    e = mt.diagonal_function(sp.kron(sp.eye_array(2000), block, format="csr"), np.sqrt, seed=0)
    assert not e.stderr.any()
    assert e.matvecs < 2000
    np.testing.assert_allclose(e.value, np.tile(of_function(block, np.sqrt), 2000), rtol=1e-9)


def test_each_component_is_rounded_at_its_own_scale(backend, restrict):
    """A solver of the whole matrix would lose every digit of the small components."""
    restrict(only=["eigenvectors with components"])
    scales = np.array([1e-24, 1, 1e24, 1e-6, 3])
    blocks = [field(4), twisted(field(4)), field(7, 1), np.eye(1), field(30, 1)]
    order = np.random.default_rng(0).permutation(70)
    A = sp.block_diag([s * B for s, B in zip(scales, blocks, strict=True)], "csr")
    truth = np.hstack(
        [s**0.5 * of_function(B, np.sqrt) for s, B in zip(scales, blocks, strict=True)]
    )
    e = mt.diagonal_function(A[order][:, order], np.sqrt, seed=0, backend=backend)
    assert e.method == "exact"
    np.testing.assert_allclose(e.value, truth[order], rtol=1e-12)
    assert holds(e, truth[order], 1e-12).all()


def test_a_badly_scaled_matrix_with_components_converges():
    A = mt.read_matrix(data_file("mhd1280b.mtx"))
    e = mt.diagonal_function(A, np.sqrt, rtol=0.05, seed=0)
    assert (e.samples, e.converged) == (0, True)
    # By Hölder's inequality, the diagonal of √A lies between √(a³/s) and √a, where a is the
    # diagonal of A and s is that of A².
    a, s = A.diagonal().real, (A @ A).diagonal().real
    assert (e.interval[0] <= a**0.5 * (1 + 1e-12)).all()
    assert (e.value >= (a**3 / s) ** 0.5 * (1 - 1e-6)).all()


@pytest.mark.parametrize(
    "A", [kernel(700, 1e-4), rescaled(field(30), 2)], ids=["kernel", "rows of any size"]
)
def test_sampling_gives_way_before_much_is_spent(A):
    e = mt.diagonal_function(A, np.sqrt, rtol=0.05, seed=0)
    assert e.samples == 0
    assert e.matvecs < 500  # a single probe would take several times as many
    np.testing.assert_allclose(e.value, of_function(A, np.sqrt), rtol=1e-6)
