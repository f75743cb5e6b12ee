"""Hessians that round as on a GPU by default, against dense ones in double precision."""

import copy
import functools

import numpy as np
import pytest
import scipy.sparse
from matrices import covers
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._operators.frameworks import tensors

torch = pytest.importorskip("torch")
from tensor_cores import TensorCores, deep_network, nn  # noqa: E402

from mubtrace_gpu.torch import hessian  # noqa: E402


@pytest.fixture(autouse=True)
def tensor_cores():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with TensorCores():
        yield
    torch.set_num_threads(threads)


def loss_of(model, rows=slice(None)):
    x = torch.randn(12, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    outputs = model(x[rows].to(next(model.parameters()).dtype))
    return nn.functional.cross_entropy(outputs, (torch.arange(12) % 3)[rows])


@functools.cache
def network():
    """Twelve convolutions, and their dense Hessian."""
    torch.manual_seed(0)
    model = deep_network(12)
    wide = copy.deepcopy(model).double()
    H = hessian(loss_of(wide), wide.parameters())
    return model, H @ np.eye(H.shape[0])


def by_autograd(model, loss):
    """A user's own operator. `loss()` is called for each product."""
    parameters = list(model.parameters())

    def product(x):
        gradient = torch.autograd.grad(loss(), parameters, create_graph=True)
        slope = torch.cat([g.flatten() for g in gradient]) @ torch.tensor(x).float().flatten()
        return torch.cat([h.flatten() for h in torch.autograd.grad(slope, parameters)]).numpy()

    return LinearOperator((sum(p.numel() for p in parameters),) * 2, product, dtype=np.float32)


def ours():
    model, dense = network()
    return hessian(loss_of(model), model.parameters()), dense


def test_two_products_do_differ():
    H, _ = ours()
    x = np.random.default_rng(0).normal(size=H.shape[0])
    assert 2e-4 < np.linalg.norm(H @ x - H @ x) / np.linalg.norm(H @ x) < 2e-3


@pytest.mark.parametrize("method", ["xtrace", "hutch++"])
@pytest.mark.parametrize("whose", ["ours", pytest.param("the user's", marks=pytest.mark.long)])
def test_a_trace_by_a_method_that_needs_one_matrix(whose, method):
    (H, dense), (model, _) = ours(), network()
    H = H if whose == "ours" else by_autograd(model, lambda: loss_of(model))
    found, twin = (
        mt.trace(A, method=method, samples=24, seed=0, confidence=0.999)
        for A in (H, aslinearoperator(dense))
    )
    assert found.method == method
    assert covers(found, dense.trace())
    # That interval is wider than the trace, so the same probes in double precision are the check.
    assert found.value == pytest.approx(twin.value, rel=0.05)


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@pytest.mark.long
def test_a_sweep_is_not_called_exact():
    H, dense = ours()
    found = mt.trace(H, method="exact")
    assert found.method == "sweep"
    assert covers(found, dense.trace())
    assert np.diff(found.interval) < 0.02 * dense.trace()


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "prepare"), [(mt.logdet, True), (mt.logabsdet, False), (mt.trace_inverse, False)]
)
def test_scipys_sum_and_product_of_operators(function, prepare):
    H, dense = ours()
    squares = np.linalg.eigvalsh(dense) ** 2
    shift = squares.max() / 20
    A = H @ H + aslinearoperator(shift * scipy.sparse.eye_array(len(dense)))
    A = mt.prepare(A) if prepare else A
    x = squares + shift
    truth = (1 / x if function is mt.trace_inverse else np.log(x)).sum()
    assert covers(function(A, samples=16, seed=0, confidence=0.999), truth)


@pytest.mark.long
def test_a_spectral_sum():
    H, dense = ours()
    found = mt.trace_function(H, np.square, samples=16, seed=0, confidence=0.999)
    assert covers(found, (dense**2).sum())


@pytest.mark.long
def test_a_small_layer_in_tf32_beside_a_large_one_that_is_not(monkeypatch):
    """Products show little of its rounding, so `hessian` goes by PyTorch's settings."""
    monkeypatch.setattr(tensors, "is_cuda", lambda device: True)
    model, dense = network()
    w = torch.ones(50, requires_grad=True)
    H = hessian(loss_of(model) + 1e4 * (w**2).sum(), [*model.parameters(), w])
    with pytest.warns(mt.ConvergenceWarning, match="the operator's own rounding"):
        found = mt.trace(
            H, groups=H.groups // H.groups[-1], method="exact", rtol=1e-4, backend="numpy"
        )
    assert covers(found, np.array([dense.trace(), 1e6])).all()


@pytest.mark.long
def test_half_precision_is_not_taken_for_randomness():
    model, _ = network()
    with torch.autocast("cpu", torch.bfloat16):
        H = hessian(loss_of(model), model.parameters())
    assert mt.trace(H, method="xtrace", samples=8, seed=0).method == "xtrace"


@pytest.mark.parametrize("randomness", ["dropout", "one image of twelve left out"])
def test_what_is_random_is_still_refused(randomness):
    model, rng = copy.deepcopy(network()[0]), np.random.default_rng(0)
    if randomness == "dropout":
        model.insert(3, nn.Dropout(0.01))
    count = 12 if randomness == "dropout" else 11
    H = by_autograd(model, lambda: loss_of(model, rng.permutation(12)[:count]))
    with pytest.raises(ValueError, match="two different products"):
        mt.spectral_density(H, samples=4)
    assert mt.trace(H, samples=8, seed=0).method == "plain"


def test_a_row_of_mere_rounding_passes_only_in_our_hessian():
    """Batch normalisation undoes a shift, so the shift's row is zero but for its rounding."""
    model = copy.deepcopy(network()[0])
    model.insert(1, nn.PReLU(init=1.0))
    model[1].forward = lambda x: x + model[1].weight
    found = mt.trace(
        hessian(loss_of(model), model.parameters()), method="xtrace", samples=8, seed=0
    )
    assert found.method == "xtrace"
    with pytest.raises(ValueError, match="turn TF32 off"):
        mt.trace(by_autograd(model, lambda: loss_of(model)), method="xtrace", samples=8, seed=0)


@pytest.mark.statistical
def test_intervals_cover_the_trace_in_double_precision():
    (H, dense), seeds = ours(), 40
    runs = [mt.trace(H, method="xtrace", samples=32, seed=seed) for seed in range(seeds)]
    share = np.mean([covers(run, dense.trace()) for run in runs])
    assert share >= 0.95 - 3 * (0.0475 / seeds) ** 0.5
