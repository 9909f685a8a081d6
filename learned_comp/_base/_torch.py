"""Small torch helpers shared by the whole package."""

import contextlib
import copy
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from learned_comp._base._arrays import generator

WHOLE = 2**26  # numbers that a batch may take at once
PIECE = 2**23  # and that a piece of a larger one takes


@contextmanager
def torch_seed(seed: int, device: Any = "cpu") -> Iterator[None]:
    """Seed torch's generators for the CPU and for `device`, and put their states back afterwards."""
    device = torch.device(device)
    cuda = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=cuda):
        torch.default_generator.manual_seed(seed)
        for gpu in cuda:
            torch.cuda.default_generators[gpu.index or 0].manual_seed(seed)
        yield


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Tables, channels and likelihoods need more digits than half precision has."""
    kind = device.type
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casts else contextlib.nullcontext()


def simulating(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Full precision, and ordinary tensors: Sionna's blocks keep some between calls, and those made in inference mode
    could never train again."""
    return _without_inference(device) if torch.is_inference_mode_enabled() else no_autocast(device)


@contextmanager
def _without_inference(device: torch.device) -> Iterator[None]:
    wanted = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wanted), no_autocast(device):
        yield


@contextmanager
def frozen(weights: Iterable[torch.nn.Parameter]) -> Iterator[None]:
    """Meanwhile these weights take no gradient."""
    moving = [weight for weight in weights if weight.requires_grad]
    for weight in moving:
        weight.requires_grad_(False)
    try:
        yield
    finally:
        for weight in moving:
            weight.requires_grad_(True)


@contextmanager
def evaluating(module: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode, and afterwards the mode that each part had."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def disturbed(module: torch.nn.Module) -> torch.nn.Module:
    """A copy with other weights, which shows what weights that start equal or at zero can become."""
    other, rng = copy.deepcopy(module), generator("disturbed encoder")
    for weight in other.parameters():
        if weight.requires_grad:
            weight.detach().add_(weight.new_tensor(rng.normal(size=weight.shape) * 0.05))
    return other


def as_complex(axes: torch.Tensor, intensity: bool) -> torch.Tensor:
    """Real [..., axes] as complex [..., uses]."""
    if intensity:
        return torch.complex(axes, torch.zeros_like(axes))
    if axes.is_contiguous() and axes.storage_offset() % 2 == 0:  # no copy is needed
        return torch.view_as_complex(axes.unflatten(-1, (-1, 2)))
    return torch.complex(axes[..., 0::2], axes[..., 1::2])


def in_pieces(function: Callable[[torch.Tensor, int], Any], rows: torch.Tensor, width: int) -> list[Any]:
    """`function` of (rows, the piece's number), where each row takes `width` numbers on its way.

    A large batch is cut into pieces. The backward pass works each out again, so that only one is ever held.
    """
    if len(rows) * width <= WHOLE:
        return [function(rows, 0)]
    pieces = enumerate(rows.split(max(1, PIECE // width)))
    if not torch.is_grad_enabled():
        return [function(piece, number) for number, piece in pieces]
    return [checkpoint(function, piece, number, use_reentrant=False) for number, piece in pieces]


def describe_tensor(value: Any) -> str:
    """For an error message.

    >>> describe_tensor(torch.zeros(2, 3))
    'float32 [2, 3]'
    """
    if not isinstance(value, torch.Tensor):
        return type(value).__name__
    return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"


def straight_through(hard: torch.Tensor, soft: torch.Tensor) -> torch.Tensor:
    """The value of `hard` with the gradient of `soft`."""
    return hard.detach() + (soft - soft.detach())


def first_tensor(module: torch.nn.Module) -> torch.Tensor:
    """An empty tensor of a module's precision and device."""
    held = (value for value in itertools.chain(module.parameters(), module.buffers()) if value.is_floating_point())
    found = next(held, None)
    return torch.empty(0) if found is None else torch.empty(0, dtype=found.dtype, device=found.device)


def clamp_inward(x: torch.Tensor, low: float, high: float) -> torch.Tensor:
    """A clamp whose gradient also passes outside the range, but only where a descent would lead back into it."""
    return _Inward.apply(x, low, high)


class _Inward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, low: float, high: float) -> torch.Tensor:
        ctx.save_for_backward(x < low, x > high)
        return x.clamp(low, high)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        below, above = ctx.saved_tensors
        return gradient.masked_fill((below & (gradient > 0)) | (above & (gradient < 0)), 0), None, None


_TURN = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # the thread that holds the lock is not in the child
    os.register_at_fork(after_in_child=lambda: _TURN.append(threading.RLock()))


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Threads take turns at work that seeds torch's one generator, or they would mix their draws."""
    with _TURN[-1]:
        yield
