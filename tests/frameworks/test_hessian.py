"""mubtrace_gpu.torch.hessian, against dense Hessians."""

import copy
import functools
import math
import pickle
import re

import numpy as np
import pytest
from matrices import covers

import mubtrace_gpu as mt
from mubtrace_gpu._operators.frameworks import tensors

torch = pytest.importorskip("torch")
nn = torch.nn


@pytest.fixture
def hessian():
    from mubtrace_gpu.torch import hessian

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # threads only wait for each other on tensors this small
    yield hessian
    torch.set_num_threads(threads)


def dense_hessian(model, loss_of):
    """By PyTorch's own routine, on a copy of the model in double precision."""
    model = copy.deepcopy(model).double()
    named = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}

    def loss(flat):
        pieces = flat.split([p.numel() for p in named.values()])
        values = {name: x.view(p.shape) for (name, p), x in zip(named.items(), pieces, strict=True)}

        def forward(x):
            x = x.double() if x.is_floating_point() else x
            return torch.func.functional_call(model, values, x)

        return loss_of(forward)

    flat = torch.cat([p.flatten() for p in named.values()])
    return torch.autograd.functional.hessian(loss, flat).numpy()


def problem(kind="perceptron", dtype=torch.float64):
    """A model, and its loss as a function of it."""
    torch.manual_seed(0)
    x, layers = {
        "perceptron": lambda: (torch.randn(16, 4), [nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)]),
        "wide": lambda: (torch.randn(16, 24), [nn.Linear(24, 16), nn.Tanh(), nn.Linear(16, 3)]),
        "convolution": lambda: (
            torch.randn(16, 1, 4, 4),
            [nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), nn.GELU(), nn.MaxPool2d(2), nn.Flatten()],
        ),
        "embedding": lambda: (torch.arange(16) % 5, [nn.Embedding(5, 3), nn.LayerNorm(3)]),
    }[kind]()
    x, y = x.to(dtype) if x.is_floating_point() else x, torch.arange(16) % 3
    return nn.Sequential(*layers).to(dtype), lambda f: nn.functional.cross_entropy(f(x), y)


def matrix(H):
    return H @ np.eye(H.shape[0])


@pytest.mark.parametrize("kind", ["perceptron", "convolution", "embedding"])
def test_products(hessian, kind):
    model, loss_of = problem(kind)
    H, dense = hessian(loss_of(model), model.parameters()), dense_hessian(model, loss_of)
    np.testing.assert_allclose(matrix(H), dense, atol=1e-13)
    z = np.arange(len(dense))[::-1] * (1 + 2j)
    np.testing.assert_allclose(H.T @ z, dense @ z, atol=1e-11)
    assert list(np.bincount(H.groups)) == [p.numel() for p in model.parameters()]


def test_estimators(hessian, backend):
    model, loss_of = problem()
    H, dense = hessian(loss_of(model), model.parameters()), dense_hessian(model, loss_of)
    e = mt.trace(H, groups=H.groups, seed=0, backend=backend)
    np.testing.assert_allclose(e.value, np.bincount(H.groups, dense.diagonal()))
    np.testing.assert_allclose(mt.diagonal(H, seed=0, backend=backend).value, dense.diagonal())
    options = {"samples": 8, "seed": 0, "method": "plain", "bandwidth": 0.3}
    found = mt.spectral_density(H, backend=backend, **options)
    twin = mt.spectral_density(dense, backend=backend, **options)
    np.testing.assert_allclose(found.value, np.interp(found.grid, twin.grid, twin.value), atol=0.02)


def test_the_model_is_left_as_it_was(hessian):
    model, loss_of = problem()
    before, loss = copy.deepcopy(model.state_dict()), loss_of(model)
    mt.trace(hessian(loss, model.parameters()))
    assert all(p.grad is None and p.equal(before[name]) for name, p in model.named_parameters())
    loss.backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_function_is_called_once_and_with_gradients(hessian, mode):
    model, loss_of = problem()
    dropped = nn.Sequential(model, nn.Dropout())
    with mode():
        H = hessian(lambda: loss_of(dropped), dict(model.named_parameters()))
        first = matrix(H)
    assert first.any()
    np.testing.assert_array_equal(first, matrix(H))


def test_frozen_unused_and_linear_parameters(hessian):
    frozen = torch.ones(4)
    unused, linear, flat, w = (torch.ones(2, requires_grad=True) for _ in range(4))
    scalar, empty = torch.tensor(2.0, requires_grad=True), torch.ones(0, 3, requires_grad=True)
    loss = frozen.sum() * (w**2).sum() + linear.sum() + flat.sign().sum() + scalar**3 + empty.sum()
    H = hessian(loss, [frozen, unused, linear, flat, empty, w, scalar])
    assert H.shape == (9, 9)
    assert list(mt.trace(H, groups=H.groups).value) == [0, 0, 0, 0, 0, 16, 12]
    assert not matrix(hessian(linear.sum(), linear)).any()
    assert not matrix(hessian(flat.sign().sum(), flat)).any()


def test_sparse_gradients(hessian):
    model, loss_of = problem("embedding")
    dense, model[0].sparse = dense_hessian(model, loss_of), True
    np.testing.assert_allclose(
        matrix(hessian(loss_of(model), model.parameters())), dense, atol=1e-13
    )


def passes(hessian, hook, columns):
    """How many backward passes a block takes, when each ends with this hook."""
    w, calls = torch.ones(3, requires_grad=True), []
    H = hessian((w**4).sum(), w)
    w.register_hook(lambda gradient: calls.append(hook(gradient)))
    X = np.arange(3.0 * columns).reshape(3, columns)
    np.testing.assert_array_equal(H @ X, 12 * X)
    return len(calls)


def test_a_block_takes_one_pass(hessian):
    assert passes(hessian, lambda _: None, 40) == 1


def test_batches_are_cut_to_the_size_of_the_graph(hessian, monkeypatch):
    monkeypatch.setattr("mubtrace_gpu.torch._products._HOST_BYTES", 1000)
    assert 1 < passes(hessian, lambda _: None, 40) < 40


def test_batches_are_halved_when_memory_runs_out(hessian):
    failures = [torch.OutOfMemoryError("CUDA out of memory")]

    def hook(_):
        if failures:
            raise failures.pop()

    assert passes(hessian, hook, 40) == 2


def test_steps_that_cannot_be_batched(hessian):
    assert passes(hessian, lambda gradient: gradient.sum().item(), 5) == 5


def cube(backward):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

    Cube.backward = staticmethod(backward)
    return Cube.apply


def test_a_step_without_a_second_derivative_is_refused(hessian):
    def sound(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient

    w = torch.ones(2, requires_grad=True)
    assert mt.trace(hessian((cube(sound)(w) + w**2).sum(), w)).value == 16
    for cut in torch.autograd.function.once_differentiable(sound), lambda *a: sound(*a).detach():
        with pytest.raises(ValueError, match="through Cube"):
            hessian((cube(cut)(w) + w**2).sum(), w)


def test_a_reentrant_checkpoint_is_refused(hessian):
    from torch.utils.checkpoint import CheckpointFunction

    inner, outer, x = (torch.ones(2, requires_grad=True) for _ in range(3))
    hidden = CheckpointFunction.apply(lambda x: x * inner**2, False, x)
    with pytest.raises(ValueError, match="use_reentrant=False"):
        hessian((hidden * outer).sum(), [inner, outer])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, "autocast"])
def test_intervals_allow_for_the_precision(hessian, dtype):
    model, loss_of = problem(dtype=torch.float32 if dtype == "autocast" else dtype)
    with torch.autocast("cpu", enabled=dtype == "autocast"):
        loss = loss_of(model)
    H, dense = hessian(loss, model.parameters()), dense_hessian(model, loss_of)
    e = mt.trace(H, groups=H.groups, rtol=0.1, seed=0)
    exact = np.bincount(H.groups, dense.diagonal())
    if dtype == torch.float32:
        np.testing.assert_allclose(e.value, exact, rtol=16 * 2.0**-23)
    else:
        assert e.method == "sweep"
        assert covers(e, exact).all()


def test_a_sound_hessian_is_not_examined_again(hessian):
    model, loss_of = problem("wide", torch.float32)
    H = hessian(loss_of(model), model.parameters())
    assert mt.trace(H, groups=H.groups, samples=8, seed=0).matvecs == 16
    assert mt.trace(2 * H, groups=H.groups, samples=8, seed=0).matvecs > 16


def test_long_sums_of_equal_terms_are_allowed_for(hessian):
    w, rows = torch.ones(2, requires_grad=True), torch.zeros(10**5, dtype=torch.long)
    H = hessian((0.1 * w[rows] ** 2).sum(), w)  # whose products add in turn
    e = mt.trace(H, seed=0, rtol=0.1)
    assert e.value != pytest.approx(2e4, rel=1e-5)
    assert covers(e, 2e4)


def test_a_small_layer_in_half_precision_is_not_called_exact(hessian):
    w, small = torch.ones(3, requires_grad=True), torch.full((3,), 0.7).bfloat16().requires_grad_()
    H = hessian(1e9 * (w**2).sum() + small.exp().sum(), [w, small])
    assert covers(mt.trace(H, groups=H.groups, rtol=0.03), [6e9, 3 * math.exp(0.69921875)]).all()


def test_tiny_vectors_in_half_precision(hessian):
    w = torch.ones(3, dtype=torch.float16, requires_grad=True)
    X = np.array([[1e-9, 0], [2e-9, 0], [3e-9, 0]])
    np.testing.assert_allclose(hessian((w**2).sum(), w) @ X, 2 * X, rtol=2.0**-10)


@pytest.mark.statistical
def test_each_layer_is_covered(hessian):
    """By 95% intervals, within three standard deviations of the count."""
    model, loss_of = problem("wide", torch.float32)
    H, runs = hessian(loss_of(model), model.parameters()), 100
    exact = np.bincount(H.groups, dense_hessian(model, loss_of).diagonal())
    hits = [covers(mt.trace(H, groups=H.groups, samples=16, seed=s), exact) for s in range(runs)]
    assert np.mean(hits, axis=0).min() >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / runs)


def two_layers(hessian, batches):
    """Each layer's block has the rank 3 or 600. The entries between them are far larger."""
    generator = torch.Generator().manual_seed(0)
    u, v = (torch.zeros(600, dtype=torch.float64, requires_grad=True) for _ in range(2))
    rows = torch.randn(3, 600, dtype=torch.float64, generator=generator)

    def loss(weight=1):
        return weight * ((rows @ u).square().sum() + v.square().sum() + 1e3 * u.sum() * v.sum())

    H = hessian(loss, [u, v], batches=[0.5, 1.5] if batches else None)
    return H, np.array([2 * float(rows.square().sum()), 1200])


@pytest.mark.parametrize("batches", [False, True])
def test_a_layer_has_only_its_own_noise_and_stops_on_its_own(hessian, backend, batches):
    H, exact = two_layers(hessian, batches)
    e = mt.trace(H, groups=H.groups, rtol=0.3, seed=0, backend=backend)
    assert (e.method, e.converged) == ("blocks", True)
    assert 8 < e.samples < 100
    assert e.value[1] == pytest.approx(exact[1], rel=1e-12)
    assert abs(e.value[0] - exact[0]) < 4 * e.stderr[0]


def test_the_advice_for_a_long_run_keeps_the_layers_apart(hessian):
    w = [torch.zeros(10**4, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    H = hessian(w[0].sum() ** 2 + w[1].sum() ** 2, w)
    with pytest.warns(mt.ConvergenceWarning) as caught:
        mt.trace(H, groups=H.groups, rtol=1e-3, max_samples=80, seed=0)
    assert re.search(r"predicted to miss.* max_samples=\d+ .*gives up", str(caught[0].message))


def test_groups_that_split_a_parameter_are_probed_together(hessian):
    H, exact = two_layers(hessian, False)
    e = mt.trace(H, groups=np.repeat([0, 1], [900, 300]), seed=0)
    np.testing.assert_allclose(e.value, [exact[0] + 600, 600])


@pytest.mark.statistical
def test_each_layer_is_covered_when_it_stops_on_its_own(hessian):
    model, loss_of = problem("wide", torch.float32)
    H, runs = hessian(loss_of(model), model.parameters()), 150
    exact = np.bincount(H.groups // 2, dense_hessian(model, loss_of).diagonal())
    found = [mt.trace(H, groups=H.groups // 2, rtol=0.35, seed=seed) for seed in range(runs)]
    assert np.mean([e.method == "blocks" for e in found]) > 0.5
    hits = np.mean([covers(e, exact) for e in found], axis=0)
    assert hits.min() >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / runs)


def test_bad_arguments(hessian):
    w, other = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    z, loss = torch.ones(2, dtype=torch.complex64, requires_grad=True), (w**2).sum()
    for arguments, message in [
        ((1.0, w), "must be a tensor"),
        ((w**2, w), "one real number"),
        ((loss * 1j, w), "one real number"),
        ((loss.detach(), w), "no graph"),
        ((loss / 0, w), "finite"),
        ((loss, other), "none of these"),
        ((loss, iter([])), "only once"),
        ((loss, w.detach()), "no parameter requires"),
        ((loss, [w, other, w]), "0 and 2 are one tensor"),
        ((loss, nn.Linear(1, 1)), r"model.parameters\(\)"),
        ((z.abs().sum(), z), "real and dense"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            hessian(*arguments)


def test_a_stale_or_copied_hessian_is_refused(hessian):
    model, loss_of = problem()
    H = hessian(loss_of(model), model.parameters())
    with pytest.raises(TypeError, match="cannot be copied"):
        pickle.dumps(H)
    with torch.no_grad():
        model[2].weight += 1
    with pytest.raises(RuntimeError, match="inplace"):
        mt.trace(H)


class PlainWeightNorm(nn.Module):
    """The remedy, as the refusal words it."""

    def forward(self, g, v):
        return g * v / torch.norm_except_dim(v, 2, 0)

    def right_inverse(self, weight):
        return torch.norm_except_dim(weight, 2, 0), weight


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["perceptron", "wide", "convolution"])
def test_weight_norm_is_refused_and_the_remedy_is_right(hessian, kind, dtype):
    model, loss_of = problem(kind, dtype)
    nn.utils.parametrizations.weight_norm(model[0])
    with pytest.raises(ValueError, match=r"not symmetric.*g \* v / torch.norm_except_dim"):
        hessian(loss_of(model), model.parameters())

    plain, _ = problem(kind, dtype)
    nn.utils.parametrize.register_parametrization(plain[0], "weight", PlainWeightNorm())
    assert torch.isclose(loss_of(plain), loss_of(model))
    H = hessian(loss_of(plain), plain.parameters())
    # Second differences of the loss need no autograd.
    wide, step = copy.deepcopy(plain).double(), 1e-4
    flat = nn.utils.parameters_to_vector(wide.parameters()).detach()

    def loss(at):
        nn.utils.vector_to_parameters(at, wide.parameters())
        return loss_of(lambda x: wide(x.double())).item()

    steps = step * torch.eye(len(flat), dtype=torch.float64)
    truth = sum(loss(flat + e) - 2 * loss(flat) + loss(flat - e) for e in steps) / step**2
    assert mt.trace(H, rtol=0, atol=1e-4).value == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_the_scale_of_the_loss_does_not_hide_weight_norm(hessian, scale):
    model, loss_of = problem("perceptron", torch.float32)
    hessian(scale * loss_of(model), model.parameters())
    nn.utils.parametrizations.weight_norm(model[0])
    with pytest.raises(ValueError, match="not symmetric"):
        hessian(scale * loss_of(model), model.parameters())


def test_a_backward_that_uses_values_saved_without_their_graph_is_refused(hessian):
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a, b):
            ctx.save_for_backward(a, b)
            return a * b

        @staticmethod
        def backward(ctx, g):
            a, b = ctx.saved_tensors
            return g * b.detach(), g * a

    large, a, b = (torch.linspace(1, 2, n, requires_grad=True) for n in (10**5, 2, 2))
    with pytest.raises(ValueError, match="not symmetric"):
        hessian((large**3).sum() + Product.apply(a, b).sum(), [large, a, b])


@pytest.mark.parametrize("convolves", [False, True])
@pytest.mark.parametrize("allowed_in", ["convolutions", "products", "neither"])
def test_intervals_allow_for_tf32_where_a_gpu_may_use_it(
    hessian, monkeypatch, request, allowed_in, convolves
):
    monkeypatch.setattr(tensors, "is_cuda", lambda device: True)
    steps = {"convolutions": torch.backends.cudnn.conv, "products": torch.backends.cuda.matmul}
    for name, step in steps.items():
        request.addfinalizer(
            functools.partial(setattr, step, "fp32_precision", step.fp32_precision)
        )
        step.fp32_precision = "tf32" if name == allowed_in else "ieee"
    w = torch.ones(1, 1, 1, requires_grad=True)
    output = nn.functional.conv1d(torch.ones(1, 1, 1), w) if convolves else w
    found = mt.trace(hessian((output**2).sum(), w), backend="numpy")
    rounds = allowed_in == "products" or (convolves and allowed_in == "convolutions")
    assert covers(found, 2)
    assert (found.interval[1] - 2 > 1e-3) == rounds
