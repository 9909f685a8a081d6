"""The fifty-line autoencoder that learned-comp must beat: a table, a 2 x 64 MLP, Adam, 10,000 batches of 1,024."""

import math
import time

import torch
from torch import Tensor, nn

from learned_comp import Channel, Poisson, Task

FUNCTIONS = {
    "sum": lambda s: s.sum(1),
    "product": lambda s: s.prod(1),
    "max": lambda s: s.amax(1),
    "median": lambda s: s.sort(1).values[:, [(s.shape[1] - 1) // 2, s.shape[1] // 2]].mean(1),
}


def train(task: Task, channel: Channel, steps: int = 10_000) -> tuple[float, float]:
    """The final NMSE in dB on 2^20 fresh samples, and the seconds of training."""
    torch.manual_seed(0)
    q, axes, spread = len(task.levels), 1 if channel.intensity else 2, task.streams[0].statistics
    raw = nn.Parameter(torch.randn(q, axes))
    decoder = nn.Sequential(nn.Linear(axes, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))

    def error(count: int, training: bool) -> Tensor:
        levels = torch.randint(q, (count, task.nodes))
        table = raw.square() if channel.intensity else raw / raw.square().sum(1).mean().sqrt()
        y = torch.zeros(count, q).scatter_add_(1, levels, torch.ones(count, task.nodes)) @ table
        if isinstance(channel, Poisson):  # counts have no gradient, so it trains on their normal approximation
            rate = channel.photons * y / table.mean() + channel.background
            y = (
                rate + rate.sqrt() * torch.randn_like(y) if training else torch.poisson(rate)
            ) / channel.photons - task.nodes
        else:
            noise = torch.empty_like(y).cauchy_() if channel.noise == "cauchy" else torch.randn_like(y)
            y = (y + noise * 10 ** (-channel.point / 20) / math.sqrt(2)).clamp(-4 * task.nodes, 4 * task.nodes)
        wanted = (FUNCTIONS[str(task.function)](levels.float()) - spread.mean) / math.sqrt(spread.variance)
        return (decoder(y / math.sqrt(task.nodes))[:, 0] - wanted).square().mean()

    optimizer = torch.optim.Adam([raw, *decoder.parameters()], 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    start = time.perf_counter()
    for _ in range(steps):
        optimizer.zero_grad()
        error(1024, True).backward()
        optimizer.step()
        schedule.step()
    seconds = time.perf_counter() - start
    with torch.no_grad():
        return 10 * math.log10(sum(float(error(2**15, False)) for _ in range(32)) / 32), seconds
