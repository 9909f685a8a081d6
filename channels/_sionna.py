"""The one place that imports Sionna, and the rules for using its blocks.

Blocks are built from configuration for a device and kept out of every module tree: they ignore `.to()`, and some break
`Module.apply` and strict checkpoint loads. Importing Sionna reseeds torch at random, so the import is wrapped.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
    from sionna import phy
    from sionna.phy.channel import tr38901

__all__ = ["device_name", "phy", "seeded", "standard_normal", "tr38901"]


def device_name(device: Any) -> str:
    """Sionna's name for the device that serves `device`: it runs on the CPU and on CUDA."""
    device = torch.device(device)
    return f"cuda:{device.index or 0}" if device.type == "cuda" else "cpu"


@contextmanager
def seeded(seed: int, device: Any) -> Iterator[None]:
    """Seed Sionna's generator alone, and put its state back afterwards.

    `config.seed` would give torch the same stream, and make data and noise dependent.
    """
    generator = phy.config.torch_rng(device_name(device))
    state = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(state)


@cache
def _awgn(device: str) -> Any:
    return phy.channel.AWGN(precision="single", device=device)


def standard_normal(shape: tuple[int, ...], seed: int, device: Any) -> Tensor:
    """Real unit-variance numbers: the I and Q of AWGN with N0 = 2."""
    size, name = math.prod(shape), device_name(device)
    with seeded(seed, name):
        noise = _awgn(name)(torch.zeros((size + 1) // 2, dtype=torch.complex64, device=name), 2.0)
    return torch.view_as_real(noise).ravel()[:size].reshape(shape).to(device)
