"""hessian(batches=): the Hessian of the batches' mean loss, and the same at every product."""

import copy
import random
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matrices import covers
from test_hessian import dense_hessian, hessian, matrix  # noqa: F401

import mubtrace_gpu as mt

torch = pytest.importorskip("torch")
nn, data = torch.nn, torch.utils.data
# ruff: noqa: F811


def network(*layers, dtype=torch.float64):
    """A model with these layers in its middle, its loss for a batch, and ten examples."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), *layers, nn.Tanh(), nn.Linear(4, 2)).to(dtype)
    examples = data.TensorDataset(torch.randn(10, 3, dtype=dtype), torch.arange(10) % 2)
    return model, lambda batch: nn.functional.cross_entropy(model(batch[0]), batch[1]), examples


def in_batches(examples):
    return list(data.DataLoader(examples, 4))  # the last is short


def mean_hessian(model, batches):
    def mean(f):
        return sum(nn.functional.cross_entropy(f(x), y) for x, y in batches) / len(batches)

    return dense_hessian(model, mean)


@pytest.mark.long
def test_estimators(hessian, backend):
    model, loss, examples = network()
    batches = in_batches(examples)
    H, dense = hessian(loss, model.parameters(), batches=batches), mean_hessian(model, batches)
    np.testing.assert_allclose(matrix(H), dense, atol=1e-14)
    options = {"seed": 0, "backend": backend}
    e = mt.trace(H, groups=H.groups, **options)
    np.testing.assert_allclose(e.value, np.bincount(H.groups, dense.diagonal()))
    np.testing.assert_allclose(mt.diagonal(H, **options).value, dense.diagonal())
    eigenvalues, grid = np.linalg.eigvalsh(dense), np.linspace(-1, 2, 7)
    assert mt.trace_function(H, np.exp, **options).value == pytest.approx(np.exp(eigenvalues).sum())
    found = mt.spectral_density(H, points=grid, bandwidth=0.5, **options)
    truth = np.exp(-2 * (grid[:, None] - eigenvalues) ** 2).mean(axis=1) / np.sqrt(np.pi / 2)
    np.testing.assert_allclose(found.value, truth, atol=0.02 * truth.max())


def test_the_documented_weights_give_the_mean_over_examples(hessian):
    model, loss, examples = network()
    loader = data.DataLoader(examples, 4, shuffle=True)
    H = hessian(
        lambda batch: loss(batch) * len(batch[0]) * len(loader) / len(loader.dataset),
        model.parameters(),
        batches=loader,
    )
    np.testing.assert_allclose(matrix(H), mean_hessian(model, [examples.tensors]), atol=1e-14)


@pytest.mark.parametrize("host_bytes", [1, 2**26])
def test_a_block_makes_each_graph_once_and_holds_one(hessian, monkeypatch, host_bytes):
    monkeypatch.setattr("mubtrace_gpu.torch._products._HOST_BYTES", host_bytes)
    model, loss, examples = network(nn.BatchNorm1d(4))
    saved, alive = weakref.WeakSet(), []

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            saved.add(self)

    def watched(batch):
        alive.append(len(saved))
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda kept: kept.tensor):
            value = loss(batch)
        assert saved
        return value

    H = hessian(watched, model.parameters(), batches=in_batches(examples))
    assert not any(alive)
    alive.clear()
    H @ np.ones((H.shape[0], 5))
    assert alive == [0, 0, 0]
    assert not saved


class Augmented(data.Dataset):
    def __init__(self, examples, noise):
        self.examples, self.noise = examples, noise

    def __len__(self):
        return len(self.examples)

    def __getitem__(self, i):
        x, y = self.examples[i]
        return x + self.noise(), y


def global_noise():
    return random.random() + np.random.rand() + torch.rand(())


def seed_all():
    random.seed(1), np.random.seed(1), torch.manual_seed(1)


@pytest.mark.parametrize("shuffler", ["global", "loader's", "sampler's"])
def test_every_product_repeats_the_first_pass(hessian, shuffler):
    model, loss, examples = network(nn.BatchNorm1d(4), nn.Dropout())
    examples, generator = Augmented(examples, global_noise), torch.Generator()
    options = {
        "global": {"shuffle": True},
        "loader's": {"shuffle": True, "generator": generator},
        "sampler's": {"sampler": data.RandomSampler(examples, generator=generator)},
    }[shuffler]
    loader = data.DataLoader(examples, 4, drop_last=True, **options)
    seed_all(), generator.manual_seed(2)
    H = hessian(loss, model.parameters(), batches=loader)
    # Neither that call nor a product moves the caller's generators.
    whole = matrix(hessian(sum(map(loss, loader)) / 2, model.parameters()))
    np.testing.assert_allclose(matrix(H), whole, atol=1e-13)
    seed_all(), global_noise()
    expected = global_noise()
    seed_all(), global_noise()
    np.testing.assert_allclose(matrix(H), whole, atol=1e-13)
    assert global_noise() == expected


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_workers_repeat_unless_they_persist(hessian):
    model, loss, examples = network()
    examples = Augmented(examples, global_noise)
    H = hessian(loss, model.parameters(), batches=data.DataLoader(examples, 4, num_workers=1))
    np.testing.assert_array_equal(matrix(H), matrix(H))
    loader = data.DataLoader(examples, 4, num_workers=1, persistent_workers=True)
    with pytest.raises(ValueError, match="persistent workers"):
        hessian(loss, model.parameters(), batches=loader)


def test_what_cannot_be_repeated_is_refused_and_the_remedy_is_right(hessian):
    model, loss, examples = network()
    loader = data.DataLoader(Augmented(examples, np.random.default_rng(0).random), 4)
    with pytest.raises(ValueError, match=r"batch 0 has another loss.*list\(batches\)"):
        hessian(loss, model.parameters(), batches=loader)
    batches = list(loader)
    H = hessian(loss, model.parameters(), batches=batches)
    np.testing.assert_allclose(matrix(H), mean_hessian(model, batches), atol=1e-14)


def tiny_step(model, batches):
    with torch.no_grad():
        model[0].weight.sub_(1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (tiny_step, "optimiser's step"),
        (lambda model, _: model[0].bias.requires_grad_(False), "frozen"),
        (lambda model, _: model[0].weight.data.mul_(1.001), "batch 0 has another"),
        (lambda model, _: model.train(), "batch 0 has another"),
        (lambda model, _: model[1].running_var.mul_(2), "batch 0 has another"),
        (lambda _, batches: batches[2][0].neg_(), "batch 2 has another"),
        (lambda _, batches: batches.pop(), "gave 3 at first, and now gives 2"),
        (lambda _, batches: batches.append(batches[0]), "now gives more"),
    ],
)
def test_a_later_change_is_refused(hessian, change, message):
    model, loss, examples = network(nn.BatchNorm1d(4))
    batches = in_batches(examples)
    H = hessian(loss, model.eval().parameters(), batches=batches)
    change(model, batches)
    with pytest.raises(ValueError, match=message):
        mt.trace(H)


def test_a_change_that_keeps_the_loss_shows_in_the_gradient(hessian):
    w, batches = torch.ones(2, requires_grad=True), [1.0]
    H = hessian(lambda c: c * ((w**2).sum() - 2), w, batches=batches)
    batches[0] = 2.0
    with pytest.raises(ValueError, match="another loss, gradient"):
        matrix(H)


def test_a_change_that_keeps_the_gradient_too_is_seen_in_the_products(hessian):
    w, rng = torch.zeros(50, requires_grad=True), np.random.default_rng(0)
    H = hessian(lambda _: rng.uniform(1, 2) * (w**2).sum(), w, batches=[None])
    with pytest.raises(ValueError, match="two different products"):
        mt.spectral_density(H)
    assert mt.trace(H, rtol=0.1, seed=0).method == "plain"


class Averaging(nn.Module):
    """It replaces its buffer, where batch normalisation writes to its own."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(4))

    def forward(self, x):
        self.mean = 0.9 * self.mean + 0.1 * x.detach().mean(0)
        return x - self.mean


class Checkpointed(nn.Sequential):
    def forward(self, x):
        from torch.utils.checkpoint import checkpoint

        return checkpoint(super().forward, x, use_reentrant=False)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.BatchNorm1d(4),
        lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
        pytest.param(lambda: Checkpointed(nn.BatchNorm1d(4), nn.Dropout()), marks=pytest.mark.long),
        Averaging,
    ],
)
def test_a_model_in_training_mode_is_left_as_it_was(hessian, layer):
    model, loss, examples = network(layer())
    before, buffers = copy.deepcopy(model.state_dict()), list(model.buffers())
    H = hessian(loss, model.parameters(), batches=in_batches(examples))
    np.testing.assert_array_equal(matrix(H), matrix(H))
    with pytest.raises(ZeroDivisionError):
        hessian(lambda batch: loss(batch) * (1 / 0), model.parameters(), batches=[examples[:4]])
    assert all(value.equal(before[name]) for name, value in model.state_dict().items())
    assert all(a is b for a, b in zip(buffers, model.buffers(), strict=True))
    assert all(p.grad is None for p in model.parameters())
    assert not nn.modules.module._global_forward_pre_hooks


def test_a_functional_call_keeps_its_buffers_apart(hessian):
    model, _, examples = network(nn.BatchNorm1d(4))
    own, other = model[1].running_mean, torch.ones(4, dtype=torch.float64)

    def loss(batch):
        return torch.func.functional_call(model, {"1.running_mean": other}, batch[0]).square().sum()

    hessian(loss, model.parameters(), batches=in_batches(examples))
    assert model[1].running_mean is own
    assert (own == 0).all() & (other == 1).all()


def test_threads_take_turns(hessian):
    model, loss, examples = network(nn.BatchNorm1d(4), nn.Dropout())
    H = hessian(loss, model.parameters(), batches=data.DataLoader(examples, 4, shuffle=True))
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(matrix, [H] * 3):
            np.testing.assert_allclose(found, matrix(H), atol=1e-13)
    assert model[1].num_batches_tracked == 0


def test_parameters_that_only_some_batches_use(hessian):
    a, b, other = (torch.ones(2, requires_grad=True) for _ in range(3))
    batches = [a, b, b, other, torch.ones(2), b]
    H = hessian(lambda w: (w**3).sum(), [a, torch.ones(1), b], batches=batches)
    np.testing.assert_allclose(matrix(H), np.diag([1, 1, 3, 3]), rtol=1e-6)
    assert list(H.groups) == [0, 0, 2, 2]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_mode_does_not_matter(hessian, mode):
    model, loss, examples = network(nn.BatchNorm1d(4))
    with mode():
        found = matrix(hessian(loss, model.parameters(), batches=data.DataLoader(examples, 4)))
    np.testing.assert_allclose(found, mean_hessian(model, in_batches(examples)), atol=1e-13)


@pytest.mark.parametrize("dtype", [None, torch.bfloat16, torch.float16])
def test_autocast_is_that_of_the_first_call(hessian, dtype):
    model, loss, examples = network(dtype=torch.float32)
    batches = in_batches(examples)
    with torch.autocast("cpu", dtype, enabled=bool(dtype)):
        H = hessian(loss, model.parameters(), batches=batches)
    outside = matrix(H)
    with torch.autocast("cpu"), torch.no_grad():
        loss(batches[0])  # fills autocast's cache with weights that have no graph
        np.testing.assert_array_equal(matrix(H), outside)
    e = mt.trace(H, rtol=0.1, seed=0)
    assert e.method == ("sweep" if dtype else "exact")
    truth = mean_hessian(model, batches).trace()
    assert covers(e, truth) if dtype else e.value == pytest.approx(truth, rel=1e-5)


def test_tf32_must_not_be_allowed_later(hessian, monkeypatch):
    model, loss, examples = network(dtype=torch.float32)
    H = hessian(loss, model.parameters(), batches=in_batches(examples))
    monkeypatch.setattr("mubtrace_gpu.torch._products._rounds_to_tf32", lambda *_: True)
    with pytest.raises(ValueError, match="or precision"):
        matrix(H)


def test_bad_arguments(hessian):
    w = torch.ones(2, requires_grad=True)

    def loss(batch):
        return (batch * w**2).sum()

    once = iter([1.0])
    for arguments, batches, message in [
        ((loss, w), [], "is empty"),
        ((loss, w), once, "only once"),
        ((loss, w), (x for x in [1.0]), "only once"),
        ((loss, w), 4, "a list or a DataLoader"),
        ((loss(1), w), [1.0], "function of a batch"),
        ((loss, w), [1.0, np.nan], "loss must be finite"),
        ((lambda c: (w - c).sqrt().sum(), w), [1.0], "gradient has NaN or infinity"),
        ((lambda c: c * w, w), [1.0], "one real number"),
        ((lambda c: loss(c).detach(), w), [1.0], "no graph"),
        ((loss, torch.ones(1, requires_grad=True)), [1.0], "none of these"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            hessian(*arguments, batches=batches)
    assert list(once) == [1.0]


def test_weight_norm_is_refused(hessian):
    model, loss, examples = network()
    nn.utils.parametrizations.weight_norm(model[0])
    with pytest.raises(ValueError, match="not symmetric"):
        hessian(loss, model.parameters(), batches=in_batches(examples))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*global hooks on modules", "ignore::DeprecationWarning")
@pytest.mark.skipif(not hasattr(torch.compiler, "set_stance"), reason="needs PyTorch 2.6")
def test_compiled_code_runs_uncompiled_and_still_compiles_afterwards(hessian):
    def compiler(graph, _):
        graphs.append(graph)
        return graph

    model, _, examples = network()
    graphs, batches, compiled = [], in_batches(examples), torch.compile(model, backend=compiler)

    def loss(batch):
        return nn.functional.cross_entropy(compiled(batch[0]), batch[1])

    H = hessian(loss, model.parameters(), batches=batches)
    np.testing.assert_allclose(matrix(H), mean_hessian(model, batches), atol=1e-14)
    assert not graphs
    loss(batches[0])
    assert len(graphs) == 1
