"""The Hessian of a pretrained ResNet-18, of 11.7 million rows, against PyHessian.

The weights are timm/resnet18.a1_in1k, from Hugging Face. The data are 8 crops of 64 pixels from
scikit-learn's two photographs, labelled by the model itself. They are one batch, whose graph both
sides keep, or two batches, whose graphs both make again. A time is that of one run, from the model
to the answer, with all checks.

PyHessian has no trace by layer, so its products are used in two ways: with one probe of all the
parameters and an inner product for each layer, and with probes of one layer at a time. A layer is
a convolution with its normalisation, or the classifier. Our times include 8 products that check the
operator.

`layers` finds all 21 traces to ±50%, one layer at a time, and counts those partial products.
PyHessian first gets as many for each layer as we took, and so has the same error. It then samples
until Student's intervals, from at least 8 samples, are as narrow. Ours allow for skewness, and so
need more samples. `inner_products` does the same with probes of all layers, and cuts PyHessian off
at 80 s. `columns` gives both sides 48 such probe columns, and so the same variance.

In `density`, an error is the largest difference from our call with four columns, over its peak.
Nearly all eigenvalues are in that peak, so the errors say little of the outliers. Under 10⁻⁶ they
are the probe's noise.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import pyhessian
import scipy.stats
import torch
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from pyhessian.utils import group_product, hessian_vector_product
from safetensors.torch import load_file
from sklearn.datasets import load_sample_images
from timing import log, once, parser, print_hardware, row, show, table
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted
from mubtrace_gpu.torch import hessian
from mubtrace_gpu.torch._products import GraphProducts

IMAGES, SIDE = 8, 64
RTOL = 0.5  # for every layer
COLUMNS = 48  # real probe columns, where both sides take as many
CHECKS = 8  # the products that `hessian` takes itself, which no result counts
FEWEST = 8  # samples from which the peer may stop
PATIENCE = 80  # seconds, after which the peer is cut off


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        shortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential(*shortcut) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


def resnet() -> nn.Module:
    """Return the network with timm's names. timm itself needs a torchvision to match PyTorch."""
    model = nn.Sequential()
    model.conv1, model.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
    model.pool = nn.Sequential(nn.ReLU(), nn.MaxPool2d(3, 2, 1))
    for i, width in enumerate([64, 128, 256, 512], 1):
        blocks = Block(max(width // 2, 64), width), Block(width, width)
        model.add_module(f"layer{i}", nn.Sequential(*blocks))
    model.mean = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten())
    model.fc = nn.Linear(512, 1000)
    model.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    return model.eval()


class Problem:
    """The network and its data, in so many batches."""

    def __init__(self, batches: int) -> None:
        self.model, rng, crops = resnet(), np.random.default_rng(0), []
        for photograph in load_sample_images().images * (IMAGES // 2):
            top, left = (rng.integers(length - SIDE) for length in photograph.shape[:2])
            crops.append(photograph[top : top + SIDE, left : left + SIDE] / 255)
        x = (np.array(crops) - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
        x = torch.tensor(x, dtype=torch.float32).permute(0, 3, 1, 2).contiguous()
        y = self.model(x).argmax(dim=1)
        self.batches = list(zip(x.chunk(batches), y.chunk(batches), strict=True))
        self.layers = np.cumsum([p.ndim > 1 for p in self.model.parameters()]) - 1
        self.loss(self.batches[0]).backward()  # PyTorch prepares its kernels on first use
        self.model.zero_grad()

    def loss(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return cross_entropy(self.model(batch[0]), batch[1])

    def ours(self) -> Any:
        if len(self.batches) == 1:
            return hessian(self.loss(self.batches[0]), self.model.parameters())
        return hessian(self.loss, self.model.parameters(), batches=self.batches)

    def by_layer(self, **options: Any) -> mt.Estimate:
        H = self.ours()
        return mt.trace(H, groups=self.layers[H.groups], seed=0, **options)

    def peer(self) -> Any:
        torch.manual_seed(0)
        self.model.zero_grad()
        one = len(self.batches) == 1
        data = {"data": self.batches[0]} if one else {"dataloader": self.batches}
        return pyhessian.hessian(self.model, cross_entropy, cuda=False, **data)


def signs(parameters: list[Tensor]) -> list[Tensor]:
    return [torch.empty_like(p).bernoulli_().mul_(2).sub_(1) for p in parameters]


def whole_probes(problem: Problem) -> Iterator[list[list[float]]]:
    """Yield each layer's samples so far, after each probe of all the parameters."""
    peer, samples = problem.peer(), []
    while True:
        v = signs(peer.params)
        if peer.full_dataset:
            _, Hv = peer.dataloader_hv_product(v)
        else:
            Hv = hessian_vector_product(peer.gradsH, peer.params, v)
        dots = [float(a.flatten() @ b.flatten()) for a, b in zip(v, Hv, strict=True)]
        samples.append(np.bincount(problem.layers, dots))
        yield np.transpose(samples).tolist()


def layer_probes(
    problem: Problem, counts: NDArray[np.intp] | None = None
) -> Iterator[list[list[float]]]:
    """Yield the same after each probe of one layer.

    That layer has the widest interval, or is furthest from its number in `counts`.
    """
    peer = problem.peer()
    samples: list[list[float]] = [[] for _ in range(problem.layers[-1] + 1)]
    while True:
        layer = np.argmax(widths(samples) if counts is None else counts - [*map(len, samples)])
        own = np.flatnonzero(problem.layers == layer)
        parameters, gradients = ([part[i] for i in own] for part in (peer.params, peer.gradsH))
        v = signs(parameters)
        Hv = hessian_vector_product(gradients, parameters, v)
        samples[layer].append(float(group_product(v, Hv)))
        yield samples


def widths(samples: list[list[float]]) -> NDArray[np.float64]:
    """Return the half-width of each layer's 95% interval, relative to its mean."""
    return np.array(
        [
            scipy.stats.t.ppf(0.975, len(s) - 1)
            * np.std(s, ddof=1)
            / len(s) ** 0.5
            / abs(np.mean(s))
            if len(s) >= FEWEST
            else np.inf
            for s in samples
        ]
    )


def until(
    probes: Iterator[list[list[float]]], done: Callable[[Any], bool]
) -> tuple[float, int, list[list[float]]]:
    """Return the time, the products and the samples when they are done or the time is up."""
    started, products = time.perf_counter(), 0
    for samples in probes:
        products += 1
        if done(samples) or time.perf_counter() - started > PATIENCE:
            break
    return time.perf_counter() - started, products, samples


def peer_to_tolerance(name: str, probes: Iterator[list[list[float]]]) -> list[list[float]]:
    """Print the peer's row of the table for RTOL, and return each layer's samples."""
    taken, products, samples = until(probes, lambda samples: widths(samples).max() <= RTOL)
    row(name, products, show(taken), f"±{widths(samples).max():.0%}")
    return samples


def ours_to_tolerance(problem: Problem, backend: str) -> tuple[mt.Estimate, NDArray[np.intp]]:
    """Print our row of the table for RTOL, and return the result and each layer's columns."""
    counts, original = np.zeros(problem.layers[-1] + 1, np.intp), GraphProducts._in_passes

    def counting(products: GraphProducts, inputs: dict[int, Tensor], outputs: Any) -> None:
        if len(layer := np.unique(problem.layers[list(outputs)])) == 1:
            counts[layer] += len(next(iter(inputs.values())))
        original(products, inputs, outputs)

    with mock.patch.object(GraphProducts, "_in_passes", counting):
        taken, e = once(lambda: problem.by_layer(rtol=RTOL, backend=backend))
    widest = np.max((e.interval[1] - e.value) / abs(e.value))
    row(f"ours, {e.method}", counts.sum() or e.matvecs, show(taken), f"±{widest:.0%}")
    return e, counts


def layers(backend: str) -> None:
    problem = Problem(1)
    table(f"Every layer to ±{RTOL:.0%}", "method", "products", "time", "widest interval")
    e, counts = ours_to_tolerance(problem, backend)
    taken, products, samples = until(
        layer_probes(problem, counts), lambda samples: sum(map(len, samples)) == counts.sum()
    )
    row("PyHessian, as many for each layer", products, show(taken), f"±{widths(samples).max():.0%}")
    stderr = np.hypot(e.stderr, [scipy.stats.sem(s) for s in samples])
    gaps = abs(e.value - [np.mean(s) for s in samples]) / stderr
    log(f"the two differ by at most {gaps.max():.1f} standard errors in a layer")
    peer_to_tolerance("PyHessian, one layer at a time", layer_probes(problem))


def inner_products(backend: str) -> None:
    """Print the last rows of the table of `layers`, where a probe has all the parameters."""
    with restricted(without=["diagonal blocks"]):
        ours_to_tolerance(Problem(1), backend)
    peer_to_tolerance("PyHessian, all layers at once", whole_probes(Problem(1)))


def columns(backend: str) -> None:
    """Both sides take the plain mean of as many columns, and so have the same variance."""
    table(f"Every layer from {COLUMNS} columns", "batches", "PyHessian", "ours", "ratio")
    for batches in 1, 2:
        problem = Problem(batches)
        ours, _ = once(lambda p=problem: p.by_layer(samples=COLUMNS // 2, backend=backend))
        peer, _, _ = until(whole_probes(problem), lambda samples: len(samples[0]) == COLUMNS)
        row(batches, show(peer), show(ours), f"{peer / ours:.2g}×")


def reference_density(backend: str) -> mt.SpectralDensity:
    """Print the row of our call that finds its own grid, and return its result."""
    problem = Problem(1)
    taken, found = once(
        lambda: mt.spectral_density(problem.ours(), samples=2, seed=0, backend=backend)
    )
    row("ours, four columns and the spectrum's ends", found.matvecs + CHECKS, show(taken), "")
    return found


def eig(T: Tensor, eigenvectors: bool) -> tuple[Tensor, Tensor]:
    """Stand in for `torch.eig`, which PyHessian calls and PyTorch no longer has."""
    values, vectors = torch.linalg.eigh(T)
    return values[:, None], vectors


def one_column(backend: str, reference: mt.SpectralDensity) -> None:
    """Print the rows for one real probe, with errors from the reference on its grid."""
    problem, grid, bandwidth = Problem(1), reference.grid, reference.bandwidth

    def error(density: NDArray[np.float64]) -> float:
        return float(abs(density - reference.value).max() / reference.value.max())

    options = {"points": grid, "bandwidth": bandwidth, "samples": 1, "probe": "rademacher"}
    taken, ours = once(
        lambda: mt.spectral_density(problem.ours(), seed=1, backend=backend, **options)
    )
    row("ours, one column", ours.matvecs + CHECKS, show(taken), f"{error(ours.value):.1g}")
    for steps in 2, 8, 16, 100:  # the last is its default
        with mock.patch("torch.eig", eig, create=True):
            taken, ((nodes,), (weights,)) = once(lambda k=steps: problem.peer().density(iter=k))
        found = scipy.stats.norm.pdf(grid[:, None], nodes, bandwidth) @ weights
        row("PyHessian, one column", steps, show(taken), f"{error(found):.1g}")


def density(backend: str) -> None:
    table("The density, with errors relative to its peak", "call", "products", "time", "error")
    one_column(backend, reference_density(backend))


if __name__ == "__main__":
    JOBS = {
        "layers": layers,
        "inner_products": inner_products,
        "columns": columns,
        "density": density,
    }
    arguments = parser(__doc__, JOBS).parse_args()
    print_hardware(arguments.backend)
    warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph")  # as PyHessian does
    warnings.filterwarnings("ignore", "no interval can be given")  # PyHessian gives none either
    for job in arguments.jobs or JOBS:
        JOBS[job](arguments.backend)
