"""L-BFGS on a differentiable function of one small array."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from learned_comp._base import Array


class _Enough(Exception):
    pass


Loss = Callable[[Array], tuple[float, Array]]  # the value and the gradient


def minimise(
    loss: Loss,
    start: Array,
    evaluations: int,
    tolerance: float = 1e-5,
    enough: Callable[[float], bool] = lambda lowest: False,
) -> tuple[float, Array]:
    """The lowest value seen, and its point, in about `evaluations` calls, or until `enough` of that value."""
    best, lowest = start, np.inf

    def evaluate(flat: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        if lowest < np.inf and enough(lowest):
            raise _Enough
        x = flat.reshape(start.shape).copy()
        value, gradient = loss(x)
        if not np.isfinite(value + gradient.sum()):
            return 1e10, np.zeros_like(flat)
        if value < lowest:
            best, lowest = x, value
        return value, gradient.ravel()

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
    return lowest, best
