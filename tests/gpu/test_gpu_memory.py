"""A GPU that is nearly full: the same result, or under "auto" the CPU and a warning."""

import numpy as np
import pytest
import scipy.sparse
from gpu.calls import CALLS, assert_same, input_for, on_device, size_of
from gpu.standin.machine import CUDARuntimeError
from matrices import rmat
from scipy.spatial.distance import cdist

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend, host_backend
from mubtrace_gpu._estimators.diagonals import of_inverse
from mubtrace_gpu._estimators.spectral import configurations
from mubtrace_gpu._linalg.preconditioners import Fsai, Nystrom
from mubtrace_gpu._operators.stored import DenseOperator


def roomy_and_tight(machine, function, A, place, **options):
    """With all the memory there is, and with four times the matrix, or more if it has copies."""
    options |= {"seed": 0, "backend": "cupy"}
    roomy = function(place(A), **options)
    copies = {mt.log_spanning_trees: 5, mt.effective_resistance: 5, mt.logabsdet: 7}
    machine.capacity = copies.get(function, 4) * size_of(A)
    return roomy, function(place(A), **options)


each_place = pytest.mark.parametrize("place", [on_device, lambda A: A], ids=["device", "host"])


@each_place
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.long
def test_four_times_the_matrix_is_enough(machine, name, place, restrict):
    restrict(without=["sparse Cholesky"])  # which would leave the device, whatever its memory
    function, options, _ = CALLS[name]
    roomy, tight = roomy_and_tight(machine, function, input_for(function, 40), place, **options)
    assert_same(tight, roomy, 1e-6 if "dtype" in options else 1e-9)
    assert tight.backend == "cupy"


@pytest.mark.parametrize("dtype", "fd")
def test_even_for_a_path_whose_laplacian_is_larger_than_itself(machine, dtype):
    path = scipy.sparse.diags_array([1.0, 1], offsets=[-1, 1], shape=(3000, 3000), dtype=dtype)
    options = {"times": 1.0, "samples": 8}
    mt.estrada_index(path, samples=8, backend="cupy")  # checks cuSPARSE while there is room
    roomy, tight = roomy_and_tight(machine, mt.heat_trace, path.tocsr(), on_device, **options)
    assert_same(tight, roomy)
    assert (roomy.backend, tight.backend) == ("cupy", f"cupy+{host_backend().name}")


def test_a_dia_matrix_is_converted_within_four_times_its_size(machine):
    A = input_for(mt.trace, 70)
    given = on_device(A, "dia")
    machine.capacity = 4 * given.data.nbytes
    assert mt.trace(given, power=2, backend="cupy").value == pytest.approx((A @ A).trace())


@pytest.mark.parametrize("order", "CF")
def test_so_is_a_dense_adjacency_matrix(machine, order):
    upper = np.triu(np.random.default_rng(0).random((120, 120)) < 0.6, 1)
    A = np.array(upper + upper.T, np.float32, order=order)
    machine.capacity = 4 * A.nbytes
    found = mt.triangles(on_device(A), method="exact", backend="cupy")
    assert (found.value, found.backend) == (np.trace(A @ A @ A.astype(float)) / 6, "cupy")


@pytest.mark.parametrize("order", "CF")
def test_panels_shrink_with_the_memory_that_is_left(machine, order):
    A = np.array(np.random.default_rng(0).random((200, 200)), order=order)
    machine.capacity = A.nbytes
    backend = get_backend("cupy")
    product, X = backend.dense_product(A), backend.to_device(A[:, :1].copy())
    machine.capacity = machine.used[0] + 8 * X.nbytes
    np.testing.assert_allclose(product.multiply(X).get(), A @ A[:, :1])


def test_a_small_matrix_is_still_factorised(machine):
    roomy, tight = roomy_and_tight(machine, mt.logdet, input_for(mt.logdet, 20), on_device)
    assert_same(tight, roomy, 1e-13)
    assert (roomy.method, roomy.backend, tight.backend) == ("exact", "cupy", host_backend().name)


@each_place
def test_deflation_goes_on_without_room_for_its_basis(machine, place):
    roomy, tight = roomy_and_tight(machine, mt.estrada_index, rmat(9), place, samples=32)
    assert "deflation" in tight.method
    assert_same(tight, roomy)
    assert tight.backend == "cupy"


@pytest.mark.parametrize("kind", [Fsai(8), Nystrom(30)], ids=lambda kind: kind.name)
def test_a_preconditioner_that_does_not_fit_is_kept_on_the_host(
    machine, restrict, monkeypatch, kind
):
    monkeypatch.setattr(configurations, "KINDS", [kind])
    monkeypatch.setattr(Nystrom, "applies", lambda *_: True)
    restrict(only=[f"sampling with {kind.name}"])
    A = input_for(mt.logdet, 30)
    roomy, tight = roomy_and_tight(machine, mt.logdet, A, on_device, samples=8)
    assert kind.name in tight.method
    assert_same(tight, roomy)


def test_a_preconditioner_that_moves_to_the_host_leaves_the_device(machine, restrict, monkeypatch):
    monkeypatch.setattr(configurations, "KINDS", [Fsai(8)])
    restrict(only=["sampling with fsai"])
    A, splits, used = input_for(mt.logdet, 30), of_inverse.inverse_splits, []
    monkeypatch.setattr(
        of_inverse, "inverse_splits", lambda *given: used.append(machine.used[0]) or splits(*given)
    )
    machine.capacity = 20 * size_of(A)  # enough for the preconditioner, but not for the sums
    assert "fsai" in mt.diagonal_inverse(on_device(A), samples=16, seed=0).method
    assert used[0] < 3 * size_of(A)


@pytest.mark.parametrize(("dtype", "where"), [("f8", "cupy"), ("f4", "the host")])
def test_a_dense_factor_goes_where_it_fits(machine, dtype, where):
    points = np.random.default_rng(0).random((300, 2))
    K = (np.exp(-cdist(points, points)) + 0.01 * np.eye(300)).astype(dtype)
    roomy, tight = roomy_and_tight(machine, mt.logdet, K, on_device, rtol=1e-9)
    assert_same(tight, roomy, 1e-12)
    assert tight.backend == (where if where == "cupy" else host_backend().name)


def test_the_batch_is_sized_after_the_upload(machine):
    A = np.ones((400, 400))
    operator = DenseOperator(A, A.dtype, get_backend("cupy"))
    machine.capacity = 2.5 * A.nbytes  # 187 columns fit before, and 112 after
    assert operator.batch_columns(3) == 64


@pytest.mark.parametrize("name", ["logdet", "heat", "plain trace", "diagonal"])
def test_auto_moves_to_the_cpu_if_not_one_probe_fits(machine, name):
    function, options, _ = CALLS[name]
    A = input_for(function, 40)
    given, expected = on_device(A), function(A, seed=0, backend="numpy", **options)
    machine.capacity = machine.used[0] + 8 * A.shape[0]
    with pytest.warns(RuntimeWarning) as caught:
        found = function(given, seed=0, **options)
    assert "so it runs on the CPU" in str(caught[-1].message)
    assert found.backend == host_backend().name
    assert_same(found, expected)


def test_a_named_gpu_says_what_to_do_instead(machine):
    given = on_device(input_for(mt.logdet, 40))
    machine.capacity = machine.used[0] + 1000
    with pytest.raises(MemoryError, match=f"free some, or name backend='{host_backend().name}'"):
        mt.logdet(given, backend="cupy")
    assert mt.logdet(given, backend=host_backend().name).converged


def test_memory_that_a_library_lacks_counts_too_but_no_other_error(machine, monkeypatch):
    def failing(error):
        def cholesky(a):
            raise error

        monkeypatch.setattr("cupy.linalg.cholesky", cholesky)
        return mt.logdet(on_device(np.eye(5) + 1)).value

    with pytest.warns(RuntimeWarning, match="runs on the CPU"):
        assert failing(RuntimeError("CUSOLVER_STATUS_ALLOC_FAILED")) == pytest.approx(np.log(6))
    with pytest.raises(CUDARuntimeError):
        failing(CUDARuntimeError("cudaErrorIllegalAddress"))
