"""The limits of cuSOLVER, and planted failures of it, of cuBLAS and of cuSPARSE."""

import importlib

import numpy as np
import pytest
import scipy.sparse
from gpu.calls import on_device
from gpu.library_calls import CASES, DENSE, SPARSE, check_on_the_device, check_the_failure
from gpu.standin.linalg import CUBLASError, CUSOLVERError, CuSparseError

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.costs import GPU
from mubtrace_gpu._backends.resources import Resources
from mubtrace_gpu._linalg.factor.eigenvalues import Blocks, block_placement, eigenvalue_placement
from mubtrace_gpu._linalg.matrix import Properties

INTERNAL = CUSOLVERError("CUSOLVER_STATUS_INTERNAL_ERROR")
ROUTINES = [
    ("cholesky", "cholesky"),
    ("lu", "lu_factor"),
    ("lu", "lu_solve"),
    ("qr", "qr"),
    ("eigenvalues", "eigvalsh"),
    ("eigenvectors", "eigh"),
    ("block eigenvalues", "eigvalsh"),
    ("block eigenvectors", "eigh"),
]


@pytest.mark.parametrize("case", CASES)
def test_without_a_failure(any_gpu, case):
    check_on_the_device(case)


@pytest.mark.parametrize("failure", [INTERNAL, -4], ids=["status", "info"])
@pytest.mark.parametrize(("case", "routine"), ROUTINES)
def test_a_failure_of_cusolver(machine, case, routine, failure):
    machine.planted[routine] = failure
    check_the_failure(case, "cuSOLVER")


@pytest.mark.parametrize(("case", "routine"), [ROUTINES[1], *ROUTINES[4:]])
def test_no_convergence_and_a_false_zero_pivot(machine, case, routine):
    machine.planted[routine] = 3
    check_the_failure(case, "cuSOLVER")


def test_a_positive_info_that_is_true_is_the_matrixs_fault(any_gpu):
    with pytest.raises(ValueError, match="must be positive definite"):
        mt.logdet(on_device(DENSE - 2.5 * np.eye(36)), method="exact")
    with pytest.raises(ValueError, match="singular"):
        mt.logabsdet(on_device(np.array([[1.0, 2, 4], [2, 4, 8], [1, 1, 1]])), method="exact")


@pytest.mark.parametrize(("case", "routine"), [("inverse", "solve_triangular"), ("qr", "matmul")])
def test_a_failure_of_cublas(machine, case, routine):
    machine.planted[routine] = CUBLASError("CUBLAS_STATUS_EXECUTION_FAILED")
    check_the_failure(case, "cuBLAS")


def test_a_failure_of_cusparse(machine):
    machine.planted["sparse product"] = CuSparseError("CUSPARSE_STATUS_INTERNAL_ERROR")
    check_the_failure("products", "cuSPARSE")


def test_a_library_that_cannot_allocate_means_a_full_gpu(machine):
    machine.planted["cholesky"] = CUSOLVERError("CUSOLVER_STATUS_ALLOC_FAILED")
    with pytest.raises(MemoryError, match="too little free memory"):
        mt.logdet(on_device(DENSE), backend="cupy")


@pytest.mark.parametrize("prepare", [mt.prepare, lambda A: A])
def test_an_operator_of_cupys_has_no_other_route(machine, prepare):
    A, linalg = on_device(DENSE), importlib.import_module("cupyx.scipy.sparse.linalg")
    operator = prepare(linalg.LinearOperator(A.shape, A.dot, matmat=A.dot, dtype=float))
    machine.planted["cholesky"] = INTERNAL
    with pytest.raises(ValueError, match=r"cuSOLVER failed.*INTERNAL_ERROR.*selftest`$"):
        mt.logdet(operator, method="exact")


def test_a_prepared_matrix_keeps_nothing_of_a_failure(machine):
    P, truth = mt.prepare(on_device(DENSE)), CASES["cholesky"][2]
    machine.planted["cholesky"] = -1
    with pytest.warns(RuntimeWarning, match="cuSOLVER failed"):
        assert mt.logdet(P).value == pytest.approx(truth)
    machine.planted.clear()
    again = mt.logdet(P)
    assert (again.backend, again.value) == ("cupy", pytest.approx(truth))


def test_the_standin_refuses_the_library_an_unchecked_routine(machine):
    with pytest.raises(AssertionError, match="would ignore a failure"):
        eval("np.linalg.eigh(A)", {"np": np, "A": on_device(DENSE), "__name__": "mubtrace_gpu.x"})


@pytest.mark.parametrize("function", [mt.trace_function, mt.diagonal_function])
def test_many_small_components_fit_where_their_matrix_does(machine, function):
    """One batch would take 83 MB of workspace."""
    a = 2 + np.arange(10_000) / 1000
    A = scipy.sparse.block_diag([[[x, 1], [1, x]] for x in a], "csr")
    machine.capacity = 2**24
    found = function(on_device(A), np.sqrt, method="exact", backend="cupy")
    diagonal = np.repeat(np.sqrt(a - 1) + np.sqrt(a + 1), 2) / 2
    assert found.backend == "cupy"
    assert found.value == pytest.approx(diagonal if np.ndim(found.value) else diagonal.sum())


def test_no_batch_has_more_workspace_than_32_bits_count(machine):
    machine.capacity = 2**40
    factors = importlib.import_module("mubtrace_gpu._backends.cuda.factors")
    stack = np.broadcast_to(np.eye(2), (3_000_000, 2, 2))
    sizes = [len(stack[batch]) for batch in factors._batches(stack)]
    assert sum(sizes) == len(stack)
    assert max(sizes) * 1033 < 2**31


@pytest.mark.parametrize(
    ("version", "rows", "on_host"),
    [(12090, 20_000, False), (12090, 26_000, True), (13000, 26_000, False)],
)
def test_cuda_12_is_not_asked_for_the_eigenvalues_of_a_large_matrix(
    machine, version, rows, on_host
):
    machine.version, machine.capacity = version, 2**40
    resources = Resources.of(get_backend("cupy"), GPU)
    properties = Properties(rows, "sparse", 5 * rows)
    many = Blocks(None, 4.0 * rows**2, 4.0 * rows**3, rows)
    assert eigenvalue_placement(properties, resources).on_host == on_host
    assert eigenvalue_placement(properties, resources, vectors=True).on_host == on_host
    assert block_placement(properties, resources, many).on_host == on_host


@pytest.mark.parametrize("function", [mt.trace_function, mt.diagonal_function])
def test_the_host_takes_what_is_beyond_that_limit(machine, monkeypatch, function):
    monkeypatch.setattr(type(get_backend("cupy")), "most_eigenvalue_rows", 35)
    machine.planted = {"eigh": INTERNAL, "eigvalsh": INTERNAL}
    A = on_device(scipy.sparse.block_diag([SPARSE] * 3, "csr"))
    found = function(A, np.square, method="exact", backend="cupy")
    assert np.sum(found.value) == pytest.approx(3 * (SPARSE.data**2).sum())
