"""Triangles through hubs exactly, and the rest by probes or by counting.

With nodes ranked by degree and each edge kept once (U), the triangles that touch the top H nodes
are counted with bit masks. What is left, R, has tr(RᵀR²) triangles: the mean of yᵀRy, y = Rx.
Hubs cause nearly all the variance of the plain estimator, so that of the rest is tiny. Lotus
(Koohi Esfahani, Kilpatrick and Vandierendonck, 2022) also counts the hubs apart.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backends.graphs import hub_count
from .._backends.interface import Backend, Csr
from .._probes import Probes
from .plain import PlainSampler

# Work is counted in paths of an exact count. The weights were measured on the native backend, and
# are the same on all, so that all choose the same method.
_COUNT_EDGE = 15
_COLUMN_EDGE, _COLUMN_NODE = 0.3, 1


class HubSplit(NamedTuple):
    """The number of hubs, the triangles that touch one, and the graph without them."""

    hubs: int
    counted: int  # the triangles with a hub
    rest: Csr


def split_at_hubs(oriented: Csr, backend: Backend, *, exact: bool, must_sample: bool) -> HubSplit:
    """Return the number of triangles that touch a hub, and the graph without its hubs.

    That graph may take the memory of the oriented one, which must not be used again.
    """
    hubs = hub_count(oriented, backend.graphs, exact=exact, must_sample=must_sample)
    if hubs == 0:
        return HubSplit(0, 0, oriented)
    counted = backend.graphs.hub_triangles(oriented, hubs)
    return HubSplit(hubs, counted, backend.graphs.drop_hubs(oriented, hubs, overwrite=True))


def rest_sampler(split: HubSplit, probes: Probes, unit: float) -> PlainSampler:
    """Return the sampler whose mean is `unit` times the number of all triangles."""
    sampler = PlainSampler(probes, 1, 2, scale=unit)
    sampler.method, sampler.offset = "hubs", unit * split.counted
    return sampler


def counting_cost(split: HubSplit, probes: Probes, backend: Backend) -> float:
    """Return the work of counting the rest exactly, in samples."""
    rest = split.rest
    sample = probes.stream.width * (_COLUMN_EDGE * rest.nnz + _COLUMN_NODE * rest.n)
    return (backend.graphs.count_paths(rest) + _COUNT_EDGE * rest.nnz) / sample
