"""Running a loss again as it first ran, and leaving the caller's state as it was."""

from __future__ import annotations

import contextlib
import functools
import random
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

_TURN = threading.RLock()  # the random state and the buffers are shared by all threads
Generator = tuple[Callable[[], Any], Callable[[Any], Any]]  # these get and set its state


class Replay:
    """The random state and the settings of autocast, as they are when this is made."""

    def __init__(self, parameters: Sequence[Tensor], batches: Any) -> None:
        devices = {parameter.device for parameter in parameters}
        self._generators = _generators(devices, batches)
        with _TURN:
            self._states = [get() for get, _ in self._generators]
        kinds = {"cpu"} | {device.type for device in devices}
        self._kinds = list(filter(torch.amp.is_autocast_available, kinds))
        self._autocasts = {
            kind: torch.get_autocast_dtype(kind)
            for kind in filter(torch.is_autocast_enabled, self._kinds)
        }

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        """Enter that random state, with gradients and no autocast, and return to the caller's."""
        with _TURN, torch.inference_mode(False), torch.enable_grad(), contextlib.ExitStack() as end:
            for get, put in self._generators:
                end.callback(put, get())
            for (_, put), state in zip(self._generators, self._states, strict=True):
                put(state)
            for kind in self._kinds:
                # The caller's cache may hold weights that were cast without their graph.
                end.enter_context(torch.autocast(kind, enabled=False, cache_enabled=False))
            if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
                # Compiled code has no second derivative, and would be compiled again for our hooks.
                end.enter_context(torch.compiler.set_stance("force_eager"))
            yield

    @contextlib.contextmanager
    def autocast(self) -> Iterator[None]:
        """Enter those settings of autocast, which are for a forward pass alone."""
        with contextlib.ExitStack() as end:
            for kind, dtype in self._autocasts.items():
                end.enter_context(torch.autocast(kind, dtype))
            yield


def _generators(devices: set[torch.device], batches: Any) -> list[Generator]:
    """Return the global generators, and those that a DataLoader or its sampler was given."""
    found: list[Generator] = [
        (random.getstate, random.setstate),
        (functools.partial(np.random.get_state, legacy=False), np.random.set_state),
        (torch.get_rng_state, torch.set_rng_state),
    ]
    for device in devices:
        if hasattr(module := getattr(torch, device.type, None), "get_rng_state"):
            get, put = module.get_rng_state, module.set_rng_state  # type: ignore[union-attr]
            found.append((functools.partial(get, device), functools.partial(put, device=device)))
    sampler = getattr(getattr(batches, "batch_sampler", None), "sampler", None)
    for owner in batches, sampler:
        if isinstance(generator := getattr(owner, "generator", None), torch.Generator):
            found.append((generator.get_state, generator.set_state))
    return found


@contextlib.contextmanager
def buffers_restored() -> Iterator[None]:
    """Undo, on leaving, what the modules that this thread calls meanwhile do to their buffers.

    A loss does not say which model it uses, so hooks on all modules find out. Values are restored
    last, as a backward pass may need them, and a checkpoint's writes to them again.
    """
    thread = threading.get_ident()
    copies: dict[Tensor, Tensor] = {}
    calls: list[list[tuple[nn.Module, str, Tensor]]] = []

    def before(called: nn.Module, _: Any) -> None:
        if threading.get_ident() != thread:
            return
        calls.append(
            [
                (module, name, buffer)
                for module in called.modules()
                for name, buffer in module._buffers.items()
                if _is_plain(buffer)
            ]
        )
        copies.update({b: b.detach().clone() for _, _, b in calls[-1] if b not in copies})

    def after(*_: Any) -> None:
        if threading.get_ident() != thread or not calls:
            return
        for module, name, buffer in calls.pop():
            # One of another shape is a cache that has grown, and its module may count on that.
            now = getattr(module, name, None)
            if now is not buffer and getattr(now, "shape", None) == buffer.shape:
                module._buffers[name] = buffer

    try:
        with (
            register_module_forward_pre_hook(before),
            register_module_forward_hook(after, always_call=True),
        ):
            yield
    finally:
        for buffer, copy in copies.items():
            if buffer.shape == copy.shape and not buffer.equal(copy):
                buffer.data.copy_(copy)


def _is_plain(buffer: Tensor | None) -> TypeGuard[Tensor]:
    """Return whether this is a dense tensor that has its values."""
    if buffer is None or nn.parameter.is_lazy(buffer):
        return False
    return buffer.layout == torch.strided and not (buffer.is_meta or buffer.is_nested)
