"""The gradient that readings get. A folded table has no useful slope between levels, so they get the slope of f."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, straight_through
from learned_comp.problem import Stream

SOFTNESS = 0.5  # of a maximum or minimum, in gaps between levels: readings this near the extreme share its gradient

_SMOOTH: dict[str, Callable[[Tensor], Tensor]] = {
    "variance": lambda x: x.var(-1, correction=0),
    "median": lambda x: x.sort(-1).values[..., [(x.shape[-1] - 1) // 2, x.shape[-1] // 2]].mean(-1),
}


def soft_function(stream: Stream, readings: Tensor, indices: Tensor) -> Tensor:
    """[N] from readings and their level indices, both [N, K]. Only its gradient has a meaning."""
    function, levels = stream.function, stream.levels
    heat = SOFTNESS * np.ptp(levels) / (len(levels) - 1)
    if function.reduction in ("max", "min") or function.name == "range":
        top, bottom = (sign * heat * (sign * readings / heat).logsumexp(-1) for sign in (1, -1))
        return {"max": top, "min": bottom, "range": top - bottom}[function.name]
    if function.name in _SMOOTH:
        return _SMOOTH[function.name](readings)
    if function.terms is None:
        return (readings.new_tensor(_differences(stream, indices.cpu().numpy())) * readings).sum(-1)
    order = np.argsort(levels)
    slopes = np.gradient(function.terms[:, order], levels[order], axis=1)[:, np.argsort(order)]
    nodes = torch.arange(stream.nodes, device=indices.device) % len(slopes)
    moved = readings.new_tensor(slopes)[nodes, indices] * readings
    terms = straight_through(readings.new_tensor(function.terms)[nodes, indices], moved)
    return terms.sum(-1) if function.reduction == "sum" else terms.prod(-1)


def _differences(stream: Stream, indices: Array) -> Array:
    """The change of f from each node's level below to its level above, over the change of the level."""
    order = np.argsort(stream.levels)
    ranks, slopes = np.argsort(order)[indices], np.empty(indices.shape)
    for node in range(stream.nodes):
        below, above = indices.copy(), indices.copy()
        below[:, node], above[:, node] = (order.take(ranks[:, node] + step, mode="clip") for step in (-1, 1))
        run = stream.levels[above[:, node]] - stream.levels[below[:, node]]
        slopes[:, node] = (stream.evaluate(above) - stream.evaluate(below)) / run
    return slopes
