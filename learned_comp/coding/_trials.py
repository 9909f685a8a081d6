"""Frames sent through a channel, coded and uncoded; and what theory allows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from learned_comp._base import Array, derive_seed, from_axes, generator, to_axes
from learned_comp.baselines import sumcomp
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.coding._sum_code import MAX_USES, SumCode, least_length, prime_and_seal, residue_likelihoods
from learned_comp.experiment import Evaluation
from learned_comp.problem import Link, Task
from learned_comp.studies import compare

FIRST_TRY = 1.12  # times the uses at the limit
INCREMENT = 0.04  # of what was sent so far
GRIDS = ("qam", "hexagonal")


class Outcome(NamedTuple):
    right: bool
    sure: bool
    uses: int


def frames(code: SumCode, channel: Channel, count: int, seed: int, most: int | None = None) -> Iterator[Outcome]:
    """With `most`, the nodes send more after each failure, up to so many uses."""
    task = code.task.streams[0]
    for number in range(count):
        indices = task.sample(code.frame, generator(seed, "frame", number))
        heard = noisy(code.encode(indices).sum(0), channel, derive_seed(seed, "noise", number))
        values, sure = code.decode(heard, channel)
        while not sure and len(heard) < (most or 0):
            more = code.encode(indices, len(heard), math.ceil(len(heard) * (1 + INCREMENT))).sum(0)
            heard = np.r_[heard, noisy(more, channel, derive_seed(seed, "noise", number, len(heard)))]
            values, sure = code.decode(heard, channel)
        yield Outcome(np.allclose(values, task.evaluate(indices), rtol=1e-9, atol=1e-12), sure, len(heard))


def noisy(sums: Array, channel: Channel, seed: int) -> Array:
    return from_axes(channel.numerics.received(to_axes(sums), seed))


def uses_at_the_limit(nodes: int, largest: int, frame: int, channel: Channel) -> float:
    """The uses for a sum at which a frame's symbols carry as much information as it holds. No such code needs less."""
    prime, sealing = prime_and_seal(largest)
    digits = generator("limit").integers(prime, size=(4096, nodes)).sum(1)
    y = noisy(from_axes((digits - nodes * (prime - 1) / 2) * math.sqrt(6 / (prime**2 - 1))), channel, 0)
    posteriors = residue_likelihoods(to_axes(y), nodes, prime, channel)
    bits = math.log2(prime) + float((posteriors * np.log2(posteriors + 1e-300)).sum(1).mean())
    needed = (frame + sealing) * math.log2(prime) / max(2 * bits, 1e-9)
    return max(needed, least_length(frame + sealing)) / frame


def uncoded(task: Task, channel: Channel, frame: int, repeats: int, seed: int) -> tuple[float, Codebook]:
    """The chance of a wrong frame under SumComp with repetition, on its better grid; and that design."""
    options = {"loss": "zero_one", "weights": task.weights}
    exact = Task(task.streams[0].function, task.nodes, task.levels, task.prior, **options)  # type: ignore[arg-type]
    designs = {grid: sumcomp(exact, channel, Link(repeats), grid=grid) for grid in GRIDS}
    rows = compare(designs, channel, Evaluation(points=(), samples=4000), seed=seed).rows
    best = min((row for row in rows if row["decoder"] == "own"), key=lambda row: row["loss"])
    return 1 - (1 - min(best["loss"], 1.0)) ** frame, replace(designs[best["method"]], task=task)


def repetitions() -> list[int]:
    """Every count up to 6, and then steps of a quarter."""
    counts = np.unique(np.r_[1:7, np.geomspace(8, MAX_USES, 10).round()]).astype(int)
    return list(counts.tolist())
