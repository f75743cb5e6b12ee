"""The Hessian of a mean over batches, with one batch's graph in memory at a time.

Every block of products takes a pass over the batches, which computes their graphs anew. All passes
must see the same function at the same point. So each starts from the state in which the first did,
as far as that can be restored, and must then find the first one's loss and gradient in every batch.
Whatever the cause of a difference, the product is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from ._products import GraphProducts, HessianProducts, Partition, checked_loss
from ._replay import Replay, buffers_restored

_ROUNDINGS = 8  # the multiple of a known error of the products by which two passes may differ


class Summary(NamedTuple):
    """The numbers by which a later pass recognises one batch's loss."""

    loss: float
    lengths: dict[int, float]  # of the gradients, for the parameters that the loss uses
    error: float  # as in HessianProducts
    has_graph: bool

    def agrees_with(self, other: Summary, tolerance: float) -> bool:
        """Return whether the two differ by no more than this relative error."""
        if self.lengths.keys() != other.lengths.keys() or self.error != other.error:
            return False
        # The gradient is judged as a whole, since some of its parts may be nothing but rounding.
        gap = math.dist(self.lengths.values(), other.lengths.values())
        same_loss = math.isclose(self.loss, other.loss, rel_tol=tolerance)
        return same_loss and gap <= tolerance * math.hypot(*self.lengths.values())


class BatchProducts(HessianProducts):
    """The products for the mean of `loss(batch)` over the batches."""

    def __init__(self, loss: Any, parameters: Sequence[Tensor], batches: Iterable[Any]) -> None:
        super().__init__(parameters)
        _check(loss, batches)
        self._loss: Callable[[Any], Any] = loss
        self._batches, self._replay = batches, Replay(parameters, batches)
        self._versions = _versions(parameters)
        with self._replay():
            self._first = [self._visit(batch) for batch in batches]
        if not self._first:
            raise ValueError(
                "batches is empty; so is a DataLoader with drop_last and less than one full batch"
            )
        self.error = max(summary.error for summary in self._first)
        self.has_graph = any(summary.has_graph for summary in self._first)
        self.uses_parameters = any(summary.lengths for summary in self._first)
        # Threads and atomics reorder sums, for which a third of the digits is allowed.
        self._tolerance = max(torch.finfo(self.dtype).eps ** (2 / 3), _ROUNDINGS * self.error)

    def multiply(self, X: Tensor, blocks: Partition = None) -> Tensor:
        count, total = 0, len(self._first)
        with self._replay():
            self._require_same_parameters()
            X, Y = self._with_zeros(X)
            for count, batch in enumerate(self._batches, 1):
                if count > total:
                    _refuse(f"batches gave {total} at first, and now gives more")
                first, found = self._first[count - 1], self._visit(batch, (X, Y, blocks))
                if not first.agrees_with(found, self._tolerance):
                    _refuse(
                        f"batch {count - 1} has another loss, gradient or precision than at first "
                        f"(its loss was {first.loss:.7g}, and is {found.loss:.7g})"
                    )
        if count < total:
            _refuse(f"batches gave {total} at first, and now gives {count}")
        return Y.div_(total)

    def _visit(
        self, batch: Any, product: tuple[Tensor, Tensor, Partition] | None = None
    ) -> Summary:
        """Return the batch's summary, after any call of `add_product`. Its graph ends here."""
        with buffers_restored():
            with self._replay.autocast():
                loss = checked_loss(self._loss(batch))
            graph = GraphProducts(loss, self.parameters)
            if product:
                graph.add_product(*product)
        lengths = [_length(g, self.dtype).to(self.device) for g in graph.gradients.values()]
        listed = torch.stack(lengths).tolist() if lengths else []
        if not all(map(math.isfinite, listed)):
            raise ValueError("a batch's gradient has NaN or infinity; it must be finite")
        by_position = dict(zip(graph.gradients, listed, strict=True))
        return Summary(loss.item(), by_position, graph.error, graph.has_graph)

    def _require_same_parameters(self) -> None:
        """Raise after a change that PyTorch has counted, which may be too small to show."""
        if _versions(self.parameters) != self._versions:
            raise ValueError(
                "a parameter was frozen or modified in place, as by an optimiser's step or by the "
                "loss itself; call hessian() again for the Hessian at the new values"
            )


def _versions(parameters: Sequence[Tensor]) -> list[tuple[int, bool]]:
    return [(parameter._version, parameter.requires_grad) for parameter in parameters]


def _length(gradient: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the 1-norm, which has no squares to overflow or vanish."""
    length: Tensor = torch.linalg.vector_norm(gradient.detach(), 1, dtype=dtype)
    return length


def _check(loss: Any, batches: Any) -> None:
    if not callable(loss):
        raise TypeError(
            f"with batches, loss must be a function of a batch, got {type(loss).__name__}"
        )
    if isinstance(batches, Iterator):
        raise TypeError(
            "batches is an iterator, which serves only once, and every product needs them all; "
            "pass list(batches), or the DataLoader itself"
        )
    if not (isinstance(batches, Iterable) or hasattr(batches, "__getitem__")):
        raise TypeError(f"batches must be a list or a DataLoader, got {type(batches).__name__}")


def _refuse(difference: str) -> NoReturn:
    raise ValueError(
        f"{difference}, so this product would be with another matrix. If the model, its mode or "
        "the data have changed, call hessian() again. If the batches change by themselves, as "
        "with persistent workers or a random generator of their own, pass list(batches). The loss "
        "must not modify its batch, and must seed any generator of its own at each call"
    )
