"""L-BFGS on a differentiable function of one small array."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from learned_comp._base._arrays import Array


class _Enough(Exception):
    pass


def minimise(
    loss: Callable[[Tensor], Tensor],
    start: Array,
    evaluations: int,
    tolerance: float = 1e-5,
    enough: Callable[[], bool] = lambda: False,
) -> Array:
    """The best point seen in about `evaluations` calls, or until `enough()`."""
    best, lowest = start, np.inf

    def evaluate(flat: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        if enough():
            raise _Enough
        with torch.enable_grad():
            x = torch.tensor(flat.reshape(start.shape), requires_grad=True)
            value = loss(x)
            (gradient,) = torch.autograd.grad(value, x)
        if not (value.isfinite() and gradient.isfinite().all()):
            return 1e10, np.zeros_like(flat)
        if value.item() < lowest:
            best, lowest = x.detach().numpy(), value.item()
        return value.item(), gradient.numpy().ravel()

    options = {
        "maxfun": evaluations,
        "maxiter": evaluations,
        "ftol": tolerance,
        "gtol": 1e-7,
        "maxcor": 20,
        "maxls": 12,
    }
    with suppress(_Enough):
        minimize(evaluate, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return best
