"""What imperfect transmitters and receivers do to complex samples. Gradients pass through all of it."""

import math

import torch
from torch import Tensor

from learned_comp.channels._impairments import Impairments
from learned_comp.channels.simulation._draw import Draw


def active_nodes(errors: Impairments, draw: Draw, nodes: int) -> Tensor:
    """[frames, K]: False for a node that dropped out."""
    return draw.uniform("dropout", (draw.frames, nodes)) >= errors.dropout


def node_gains(errors: Impairments, draw: Draw, nodes: int) -> Tensor:
    """Complex [frames, K] from phase error, gain error and dropout; [1, 1] if there is none of them."""
    if not (errors.phase_deg or errors.gain_db or errors.dropout):
        return torch.ones(1, 1, dtype=torch.complex64, device=draw.device)
    phase, gain = draw.standard("node errors", (2, draw.frames, nodes))
    size = 10 ** (errors.gain_db * gain / 20) * active_nodes(errors, draw, nodes)
    return torch.polar(size, math.radians(errors.phase_deg) * phase)


def amplify(errors: Impairments, samples: Tensor, antennas: int) -> Tensor:
    """A soft limiter on each antenna: the phase is kept, and the antennas share the ceiling's power."""
    if errors.clip_db is None:
        return samples
    ceiling = 10 ** (errors.clip_db / 10) / antennas
    return samples * ((samples.real**2 + samples.imag**2) / ceiling).clamp_min(1).rsqrt()


def receive(errors: Impairments, samples: Tensor, draw: Draw, n0: float, purpose: str = "data") -> Tensor:
    """Impulsive bursts, then the converter: clipping and a mid-rise quantiser with a straight-through gradient."""
    if errors.burst_probability:
        hit = draw.uniform(f"{purpose} burst", tuple(samples.shape)) < errors.burst_probability
        samples = samples + hit * draw.noise(
            f"{purpose} impulse", tuple(samples.shape), n0 * 10 ** (errors.burst_db / 10)
        )
    if errors.adc_range is None:
        return samples
    axes = torch.view_as_real(samples).clamp(-errors.adc_range, errors.adc_range)
    if errors.adc_bits is not None:
        half = 2 ** (errors.adc_bits - 1)
        step = errors.adc_range / half
        axes = axes + (((axes / step).floor().clamp(-half, half - 1) + 0.5) * step - axes).detach()
    return torch.view_as_complex(axes)
