"""The functions for PyTorch on the real CuPy, against autograd through dense linear algebra.

Tensors on the CPU pose as a GPU's, and are copied where DLPack would lend them.
"""

import contextlib

import cupy
import numpy as np
import pytest
from gpu import emulator
from matrices import grid_laplacian

import mubtrace_gpu as mt
from mubtrace_gpu._operators.frameworks import tensors

torch = pytest.importorskip("torch")
mtt = pytest.importorskip("mubtrace_gpu.torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")
GRID = grid_laplacian(12).toarray() + np.diag(np.linspace(0.5, 2, 144))


@pytest.fixture(autouse=True)
def posing(monkeypatch):
    monkeypatch.setattr(tensors, "is_cuda", lambda device: True)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(cupy, "from_dlpack", lambda given: cupy.asarray(np.from_dlpack(given)))
    monkeypatch.setattr("torch.utils.dlpack.from_dlpack", lambda X: torch.from_numpy(X.get()))
    with emulator.recording() as record:
        yield
    assert record.launches


def test_no_public_name_is_left_out():
    assert set(mtt.__all__) == {"hessian", "inv_quad_logdet", "logdet"}
    assert mt.trace(torch.eye(3).to_sparse_csr()).value == 3


def matrix(kind, scale):
    """Return K = scale · GRID + I, in one of the forms that are taken."""
    K = scale * torch.tensor(GRID)
    if kind == "lazy":
        lazy = pytest.importorskip("linear_operator.operators")
        return lazy.RootLinearOperator(torch.linalg.cholesky(K)).add_jitter(1.0)
    K = K + torch.eye(len(K))
    return K.to_sparse_csr() if kind == "sparse" else K


@pytest.mark.parametrize("kind", ["dense", "sparse", "lazy"])
@pytest.mark.parametrize(
    ("keywords", "rtol"), [({"method": "exact"}, 1e-8), ({"samples": 64, "seed": 0}, 1e-2)]
)
def test_log_determinants_and_their_gradients(kind, keywords, rtol):
    def outputs(both, alone, kind):
        scale = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        values = (*both(matrix(kind, scale)), alone(matrix(kind, scale)))
        slopes = [torch.autograd.grad(value, scale, retain_graph=True)[0] for value in values]
        return [each.item() for each in (*values, *slopes)]

    y = torch.linspace(-1, 2, len(GRID), dtype=torch.float64)
    truth = outputs(lambda K: (y @ torch.linalg.solve(K, y), K.logdet()), torch.logdet, "dense")
    found = outputs(
        lambda K: mtt.inv_quad_logdet(K, y, **keywords), lambda K: mtt.logdet(K, **keywords), kind
    )
    assert found == pytest.approx(truth, rel=rtol)


@pytest.mark.parametrize("method", ["blocks", "balanced"])
def test_groups_of_a_hessian_over_batches(monkeypatch, restrict, method):
    restrict(without=["diagonal blocks"] * (method == "balanced"))
    monkeypatch.setattr("mubtrace_gpu._estimators.groups._LONG_RUN", 1)
    a, b = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (601, 603))
    x = torch.randn(2, 4, 1204, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x[..., 601:] /= 100
    H = mtt.hessian(lambda x: (x @ torch.cat([a, b])).square().sum(), [a, b], batches=x)
    found = mt.trace(H, groups=H.groups, rtol=0.4, seed=0, backend="cupy")
    truth = [part.sum().item() for part in x.square().split([601, 603], dim=2)]
    assert found.method == method
    assert (abs(found.value - truth) < 4 * found.stderr).all()


def test_a_hessian():
    def loss(w):
        return (torch.tensor(GRID) @ w).cosh().sum()

    w = torch.linspace(-0.3, 0.3, len(GRID), dtype=torch.float64, requires_grad=True)
    truth, H = torch.autograd.functional.hessian(loss, w).numpy(), mtt.hessian(loss(w), w)
    found = mt.trace(H, samples=32, seed=0)
    assert found.backend == "cupy"
    assert abs(found.value - truth.trace()) < 4 * found.stderr < 0.2 * truth.trace()
    assert mt.diagonal(H, method="exact").value == pytest.approx(truth.diagonal())
