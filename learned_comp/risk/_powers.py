"""The spectra of a product, maximum or minimum: sums of K-th powers of one node's transform, compiled and plain.

With e_l = left[l] ⊗ right[l] the transform of level l's symbol, and φ_t = Σ_l weights[t, l] e_l, the two spectra are
Σ_t factors[i, t] φ_tᴷ for i = 0 and 1. The kernels go through the grid a row at a time, which stays in the cache, and
get each φ_t from the one before: for a maximum they differ by a single level. Complex arrays are split as [2, ...].
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, compiled

VANISHING = 1e-140  # a φ whose power is below this counts as 0: denormal numbers are a hundred times slower


def power(x: Tensor, exponent: int) -> Tensor:
    """xⁿ by squaring: faster than a complex pow, and its gradient is finite at 0."""
    if exponent < 2:
        return x if exponent else torch.ones_like(x)
    root = power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def plain_power_sums(left: Tensor, right: Tensor, weights: Array, factors: Array, nodes: int) -> tuple[Tensor, Tensor]:
    """Both spectra [G1, G2], for `left` [q, G1], `right` [q, G2], `weights` [T, q] and `factors` [2, T]."""
    sums = [left.new_zeros(left.shape[1], right.shape[1])] * 2
    for row, pair in zip(weights, factors.T.tolist(), strict=True):
        term = power((left.T * left.new_tensor(row)) @ right, nodes)
        sums = [total + factor * term for total, factor in zip(sums, pair, strict=True)]
    return sums[0], sums[1]


def power_sums(left: Tensor, right: Tensor, weights: Array, factors: Array, nodes: int) -> tuple[Tensor, Tensor]:
    """The same, by the kernels where they serve."""
    if left.device.type != "cpu" or left.dtype != torch.complex128:
        return plain_power_sums(left, right, weights, factors, nodes)
    return _PowerSums.apply(left, right, np.diff(weights, axis=0, prepend=0), np.ascontiguousarray(factors), nodes)


class _PowerSums(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor, steps: Array, factors: Array, nodes: int) -> Any:
        context.arguments = left.detach().numpy().copy(), _split(right), steps, factors, nodes
        return tuple(torch.from_numpy(_forward(*context.arguments)))

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> Any:
        by_spectra = [slope.resolve_conj().contiguous().numpy() for slope in slopes]
        by_left, by_right = _backward(*context.arguments, *by_spectra)
        return torch.from_numpy(by_left.conj()), torch.from_numpy(by_right[0] - 1j * by_right[1]), None, None, None


def _split(values: Tensor) -> Array:
    return torch.stack([values.real, values.imag]).detach().numpy()


@compiled
def _advance(phi: Array, steps: Array, left: Array, right: Array) -> None:
    """Add Σ_l steps[l] left[l] right[l] to a row of φ."""
    for level in range(len(steps)):
        if steps[level]:
            a, b = steps[level] * left[level].real, steps[level] * left[level].imag
            for v in range(phi.shape[1]):
                phi[0, v] += a * right[0, level, v] - b * right[1, level, v]
                phi[1, v] += a * right[1, level, v] + b * right[0, level, v]


@compiled
def _raise(phi: Array, exponent: int, raised: Array) -> None:
    least, bit = VANISHING ** (2 / max(exponent, 1)), 1
    while 2 * bit <= exponent:
        bit *= 2
    for v in range(phi.shape[1]):
        kept = 1.0 if phi[0, v] ** 2 + phi[1, v] ** 2 >= least else 0.0
        raised[0, v], raised[1, v] = (kept * phi[0, v], kept * phi[1, v]) if exponent else (1.0, 0.0)
    while bit > 1:
        bit //= 2
        for v in range(phi.shape[1]):
            a, b = raised[0, v], raised[1, v]
            raised[0, v], raised[1, v] = a * a - b * b, 2 * a * b
        for v in range(phi.shape[1] if exponent & bit else 0):
            a, b = raised[0, v], raised[1, v]
            raised[0, v], raised[1, v] = a * phi[0, v] - b * phi[1, v], a * phi[1, v] + b * phi[0, v]


@compiled
def _forward(left: Array, right: Array, steps: Array, factors: Array, nodes: int) -> Array:
    width = right.shape[2]
    spectra = np.empty((2, left.shape[1], width), np.complex128)
    phi, raised, sums = np.empty((2, width)), np.empty((2, width)), np.empty((2, 2, width))
    for u in range(left.shape[1]):
        phi[:], sums[:] = 0.0, 0.0
        for t in range(len(steps)):
            _advance(phi, steps[t], left[:, u], right)
            _raise(phi, nodes, raised)
            for i in range(2):
                factor = factors[i, t]
                for v in range(width if factor else 0):
                    sums[i, 0, v] += factor * raised[0, v]
                    sums[i, 1, v] += factor * raised[1, v]
        for i in range(2):
            for v in range(width):
                spectra[i, u, v] = complex(sums[i, 0, v], sums[i, 1, v])
    return spectra


@compiled
def _backward(
    left: Array, right: Array, steps: Array, factors: Array, nodes: int, by_mass: Array, by_first: Array
) -> tuple[Array, Array]:
    """The conjugates of the gradients by `left` and by `right`, from the gradients by the two spectra."""
    width = right.shape[2]
    by_left, by_right = np.zeros(left.shape, np.complex128), np.zeros(right.shape)
    phi, raised, total = np.empty((2, width)), np.empty((len(steps), 2, width)), np.empty((2, width))
    for u in range(left.shape[1]):
        phi[:], total[:] = 0.0, 0.0
        for t in range(len(steps)):
            _advance(phi, steps[t], left[:, u], right)
            _raise(phi, nodes - 1, raised[t])
        for t in range(len(steps) - 1, -1, -1):  # a step enters every later φ
            of_mass, of_first = nodes * factors[0, t], nodes * factors[1, t]
            for v in range(width):
                a = of_mass * by_mass[u, v].real + of_first * by_first[u, v].real
                b = of_mass * by_mass[u, v].imag + of_first * by_first[u, v].imag
                total[0, v] += a * raised[t, 0, v] + b * raised[t, 1, v]
                total[1, v] += a * raised[t, 1, v] - b * raised[t, 0, v]
            for level in range(steps.shape[1]):
                if steps[t, level]:
                    step = steps[t, level]
                    by_left[level, u] += step * _gather(total, step * left[level, u], right, by_right, level)
    return by_left, by_right


@compiled
def _gather(total: Array, scaled: complex, right: Array, by_right: Array, level: int) -> complex:
    """Add `scaled` times the row `total` to a level's gradient, and return the row's product with its transform."""
    a, b, real, imaginary = scaled.real, scaled.imag, 0.0, 0.0
    for v in range(total.shape[1]):
        by_right[0, level, v] += a * total[0, v] - b * total[1, v]
        by_right[1, level, v] += a * total[1, v] + b * total[0, v]
    for v in range(total.shape[1]):
        real += total[0, v] * right[0, level, v] - total[1, v] * right[1, level, v]
        imaginary += total[0, v] * right[1, level, v] + total[1, v] * right[0, level, v]
    return complex(real, imaginary)
