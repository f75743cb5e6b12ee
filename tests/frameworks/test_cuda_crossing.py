"""The branch for arrays on a GPU, with CPU arrays that pose as such and the stand-in for CuPy.

This shows which way the data goes and what is copied. The ordering of streams is left to DLPack's
handshake, which only a GPU can exercise.
"""

import contextlib
import gc
import sys
import traceback

import numpy as np
import pytest
from gpu import needs, standin
from gpu.calls import CALLS, input_for
from gpu.standin import arrays
from matrices import dense_triangles, grid_laplacian, random_graph

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._operators.frameworks import jax_arrays, lent, tensors

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")
GRID = grid_laplacian(12)
LOGDET = np.linalg.slogdet(GRID.toarray())[1]


@pytest.fixture
def machine(monkeypatch):
    """Whatever crosses by DLPack is on its second GPU."""
    needs.compiler()
    with standin.installed() as machine:
        cupy = sys.modules["cupy"]

        def from_dlpack(array):
            with cupy.cuda.Device(1):
                return arrays.ndarray(np.from_dlpack(array))

        monkeypatch.setattr(cupy, "from_dlpack", from_dlpack, raising=False)
        get_backend("cupy")
        machine.clear_counts()
        yield machine


@pytest.fixture
def torch(machine, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(tensors, "is_cuda", lambda device: True)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(
        "torch.utils.dlpack.from_dlpack", lambda X: torch.from_dlpack(arrays.unwrap(X))
    )
    return torch


def check_trace(A, machine):
    options = {"power": 2, "samples": 8, "method": "plain", "seed": 0}
    mt.trace(A, **options)  # the first use of cuSPARSE checks it on a matrix from the host
    machine.clear_counts()
    e = mt.trace(A, **options)
    assert e.backend == "cupy"
    assert e.value == pytest.approx(mt.trace(GRID, backend="numpy", **options).value, rel=1e-6)
    assert {device for _, device, _ in machine.launches} == {1}
    assert max(machine.counts["uploaded_bytes"], machine.counts["downloaded_bytes"]) < GRID.nnz


@pytest.mark.parametrize("layout", ["dense", "sparse_coo", "sparse_csr", "sparse_csc"])
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "int64"])
def test_tensors_stay_on_their_gpu(torch, machine, layout, dtype):
    A = torch.tensor(GRID.toarray()).to(getattr(torch, dtype))
    A = getattr(A, f"to_{layout}")().requires_grad_(dtype != "int64")
    check_trace(A, machine)


def test_tensors_cross_without_a_copy(torch):
    A = torch.tensor(GRID.toarray(), requires_grad=True)
    with lent(A, "auto") as array:
        assert array.data.ptr == A.data_ptr()
    with lent(S := A.to_sparse_csr(), "auto") as matrix:
        assert matrix.data.data.ptr == S.values().data_ptr()
        assert matrix.indices.data.ptr == S.col_indices().data_ptr()


def test_lazy_views_are_resolved_before_they_cross(torch):
    Z = torch.eye(2) * (1 + 2j)
    assert mt.trace(Z.conj()).value == 2 - 4j
    assert mt.trace(Z.conj().imag).value == -4


def test_spectral_sums_and_graphs(torch):
    assert mt.logdet(torch.tensor(GRID.toarray())).value == pytest.approx(LOGDET)
    A = random_graph(12, 0.5)
    for G in torch.tensor(A.toarray()).to_sparse(), torch.tensor(np.array(A.nonzero())):
        assert mt.triangles(G).value == dense_triangles(A)


def test_a_cpu_backend_needs_no_cupy(torch, machine):
    assert mt.logdet(torch.tensor(GRID.toarray()), backend="numpy").value == pytest.approx(LOGDET)
    assert not machine.counts


def test_a_full_gpu_falls_back_to_the_cpu(torch, machine):
    machine.capacity = 1000
    with pytest.warns(RuntimeWarning, match="runs on the CPU"):
        assert mt.logdet(torch.tensor(GRID.toarray())).value == pytest.approx(LOGDET)


def test_a_hessian_keeps_its_blocks_on_the_gpu(torch, machine):
    from mubtrace_gpu.torch import hessian

    w = torch.ones(GRID.shape[0], dtype=torch.float64, requires_grad=True)
    H = hessian(w @ torch.tensor(GRID.toarray()) @ w / 2, w)
    with sys.modules["cupy"].cuda.Device(1):  # a CPU tensor's device has no number
        check_trace(H, machine)
        assert mt.trace(H, groups=H.groups, rtol=1e-9).value == pytest.approx([4 * len(w)])


@pytest.mark.parametrize("kind", ["dense", "sparse", "terms", "operator"])
def test_a_log_determinants_gradient_stays_on_the_gpu(torch, machine, kind):
    from mubtrace_gpu.torch import logdet

    def value_and_gradient(backend):
        K = torch.tensor(GRID.toarray())
        K = leaf = (K.to_sparse_csr() if kind == "sparse" else K).requires_grad_()
        if kind in ("terms", "operator"):
            lazy = pytest.importorskip("linear_operator.operators")
            K = lazy.DenseLinearOperator(K) if kind == "terms" else lazy.RootLinearOperator(K)
            K = K.add_jitter(0.5)
        with sys.modules["cupy"].cuda.Device(1):  # a CPU tensor's device has no number
            value = logdet(K, samples=8, seed=0, backend=backend)
        return value.item(), torch.autograd.grad(value, leaf)[0].to_dense().numpy()

    expected = value_and_gradient("numpy")
    value_and_gradient("auto")  # the first use of cuSPARSE checks it against the host
    machine.clear_counts()
    found = value_and_gradient("auto")
    assert {device for _, device, _ in machine.launches} == {1}
    # Nyström's preconditioner brings Gram matrices of its rank, 36, to the host.
    assert machine.counts["downloaded_bytes"] < 8 * GRID.shape[0] * (
        64 if kind == "operator" else 16
    )
    assert found[0] == pytest.approx(expected[0], rel=1e-8)
    assert found[1] == pytest.approx(expected[1], abs=1e-4)


@pytest.mark.parametrize("layout", ["dense", "bfloat16", "BCOO", "BCSR"])
def test_jax_arrays_stay_on_their_gpu(machine, monkeypatch, layout):
    jnp = pytest.importorskip("jax.numpy")
    sparse = pytest.importorskip("jax.experimental.sparse")
    monkeypatch.setattr(jax_arrays, "on_cuda", lambda array: True)
    if layout.startswith("BC"):
        A = getattr(sparse, layout).from_scipy_sparse(GRID)
    else:
        A = jnp.asarray(GRID.toarray(), "bfloat16" if layout == "bfloat16" else None)
    check_trace(A, machine)


@pytest.fixture
def held(machine):
    """The bytes that CuPy holds, with no help from the collector of cycles."""
    gc.collect()
    gc.disable()
    machine.cached.clear()
    yield lambda: machine.used.total() + machine.cached.total()
    gc.enable()


def sparse_tensor(torch, A):
    return torch.sparse_csr_tensor(A.indptr, A.indices, A.data, A.shape)


@pytest.mark.parametrize("name", CALLS)
def test_each_call_gives_its_memory_back(torch, machine, held, name):
    function, keywords, _ = CALLS[name]
    function(sparse_tensor(torch, input_for(function, 12)), seed=0, **keywords)
    assert machine.peak > 0 == held()


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "terms", "operator"])
def test_so_does_each_pass_of_a_likelihood(torch, machine, held, kind, method):
    from mubtrace_gpu.torch import inv_quad_logdet

    K = torch.tensor(GRID.toarray())
    K = (K.to_sparse_csr() if kind == "sparse" else K).requires_grad_()
    if kind in ("terms", "operator"):
        lazy = pytest.importorskip("linear_operator.operators")
        K = lazy.DenseLinearOperator(K) if kind == "terms" else lazy.RootLinearOperator(K)
        K = K.add_jitter(0.5)
    keywords = {"samples": 8} if method == "auto" else {}
    with sys.modules["cupy"].cuda.Device(1):
        loss = sum(inv_quad_logdet(K, torch.ones(144).double(), method=method, seed=0, **keywords))
        assert machine.peak > 0 == held()
        loss.backward()
    assert held() == 0


def test_so_do_a_hessian_a_solve_and_a_prepared_tensor(torch, machine, held):
    from mubtrace_gpu.torch import hessian

    w, K = torch.ones(144, dtype=torch.float64, requires_grad=True), torch.tensor(GRID.toarray())
    with sys.modules["cupy"].cuda.Device(1):
        H = hessian(w @ K @ w, w)
        for call in mt.trace, mt.diagonal, mt.spectral_density, mt.logdet:
            call(H, samples=8, seed=0)
            assert machine.peak > 0 == held()
        mt.solve(GRID, w, backend="cupy")
    assert held() == 0
    P = mt.prepare(K)
    for matrix in P, P.with_values(2 * GRID.toarray()):
        mt.logdet(matrix, samples=8, seed=0)
        assert machine.cached.total() == 0


def test_so_does_a_call_that_fails(torch, machine, held):
    with pytest.raises(ValueError, match="positive definite") as caught:
        mt.logdet(torch.tensor(GRID.toarray() - np.eye(144)), samples=8, seed=0)
    assert "fsai.py" in "".join(traceback.format_exception(caught.value))
    assert machine.peak > 0 == held()


def test_other_inputs_leave_the_pool_as_cupy_does(machine):
    mt.trace(GRID, power=3, backend="cupy", seed=0)
    assert machine.cached.total() > 0
