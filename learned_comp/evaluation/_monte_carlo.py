"""Simulated rows: on draws that all methods share, or by importance sampling where errors are too rare for those."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from learned_comp._base._arrays import Array, derive_seed, generator
from learned_comp.channels._simulator import Simulator
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._program import Program
from learned_comp.evaluation._importance import LARGEST_WEIGHT, ImportanceSampler, confusions
from learned_comp.evaluation._intervals import Tally
from learned_comp.evaluation._scoring import transmit
from learned_comp.evaluation._tilted_inputs import Listed, Unlisted
from learned_comp.experiment._experiment import Experiment
from learned_comp.problem._task import draw_inputs
from learned_comp.risk._quadrature import FLOOR

CHUNK = 8192
LEAST_SAMPLES, LEAST_UNITS = 16_000, 40  # before a narrow interval is believed
RARE = 0.01  # a share of draws with errors below which they are sampled by importance
RESOLVED = 10 * FLOOR  # the lowest NMSE that a row states; under it, it is a bound
MIXTURE_WORK = 2000  # operations for each axis of a draw by importance


@dataclass(eq=False)
class Job:
    """A row to fill in, within `work` operations for the default number of samples."""

    row: dict[str, Any]
    sender: Codebook
    simulator: Simulator
    point: float
    program: Program
    decide: Callable[[Array], Array]
    work: float
    tallies: dict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    sampler: ImportanceSampler | None = None
    errors: int = 0  # met by the sampler, whatever their weights
    wrong: bool = False  # whether any result lay nearer to another value of f


def decibels(value: float) -> float:
    return round(10 * math.log10(max(value, 1e-300)), 4)


def _least_gap(values: Array | None) -> float:
    return 0.0 if values is None or len(values) < 2 else float(np.diff(values).min())


class MonteCarlo:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.task = experiment, experiment.task
        self._confusions: dict[Codebook, Listed | Unlisted | None] = {}
        self.variance = np.array([stream.statistics.variance for stream in self.task.streams])
        self.gaps = np.array([_least_gap(stream.values) for stream in self.task.streams])
        self.quantisation: float | None = None
        readings = self.task.readings
        if readings is not None:
            rows = np.repeat(readings.held_back[:, None], self.task.outputs, 1)
            real, rounded = (
                self._unquantised(rows),
                self.task.evaluate(readings.quantiser.indices(rows)).reshape(len(rows), -1),
            )
            spread = (rounded if real is None else real).var(0)
            self.variance = np.where(spread > 0, spread, self.variance)
            self.quantisation = None if real is None else float((np.square(real - rounded) / self.variance).mean())

    def simulate(self, jobs: list[Job]) -> None:
        """Chunk i of every row has the same inputs, links and noise, as far as its channel uses allow."""
        seed, chunk, rare = self.experiment.seed, 0, []
        while jobs:
            batches, sent = {}, None
            for job in jobs:
                simulator = job.simulator
                if simulator not in batches:
                    size = self._size(simulator)
                    draw = simulator.draw(size, derive_seed(seed, "evaluation channel", chunk))
                    batches[simulator] = (*self._inputs(size, generator(seed, "evaluation inputs", chunk)), draw)
                inputs, true, real, draw = batches[simulator]
                if sent is None or sent[0] is not job.sender or sent[1] != job.point:
                    sent = job.sender, job.point, transmit(simulator, job.sender, inputs, draw, job.point)
                decided = job.decide(sent[2])
                self._add(job, true, decided)
                if real is not None:
                    job.tallies["total"].add((np.square(decided - real) / self.variance).mean(1), simulator.group)
            # Against unquantised readings errors are never rare, so those rows first run to their end.
            ended = [job for job in jobs if self._finish(job)]
            judged = [job for job in jobs if job.tallies["nmse"].units >= CHUNK / 4 and not self.task.readings]
            rare += [job for job in dict.fromkeys(ended + judged) if self._start_sampler(job)]
            jobs, chunk = [job for job in jobs if "stop" not in job.row and job.sampler is None], chunk + 1
        for job in rare:
            self._by_importance(job)

    def _start_sampler(self, job: Job) -> bool:
        """Whether the row's errors are rare, and can be sampled by importance."""
        tally = job.tallies["nmse"]
        if tally.events >= RARE * tally.units:
            return False
        if job.sender not in self._confusions:
            self._confusions[job.sender] = confusions(self.task, job.sender, job.simulator.channel)
        if (source := self._confusions[job.sender]) is not None:
            job.sampler = ImportanceSampler(source, job.simulator, job.sender, job.point, job.decide)
        return source is not None

    def _by_importance(self, job: Job) -> None:
        """The draws that showed the errors to be rare are left out: they were selected for having few."""
        assert job.sampler is not None
        job.tallies |= {"nmse": Tally(), "loss": Tally()}
        job.row["sampling"] = "importance"
        for chunk in itertools.count():
            seed = derive_seed(self.experiment.seed, "importance", chunk)
            true, features, weights = job.sampler.draw(self._size(job.simulator), seed)
            decided = job.decide(features)
            self._add(job, true, decided, weights)
            job.errors += int((np.square(decided - true) > FLOOR * self.variance).sum())
            if self._finish(job):
                return

    def _size(self, simulator: Simulator) -> int:
        wanted = min(CHUNK, self.experiment.evaluation.samples)
        return min(simulator.chunk, -(-wanted // simulator.group) * simulator.group)

    def _add(self, job: Job, true: Array, decided: Array, weights: Array | float = 1.0) -> None:
        errors, group = np.square(decided - true) / self.variance, job.simulator.group
        job.wrong |= bool((np.abs(decided - true) > self.gaps / 2).any())
        job.tallies["nmse"].add(np.where(errors > FLOOR, errors, 0).mean(1) * weights, group)
        if not self.task.streams[0].squared:
            costs = [s.cost(t, d) for s, t, d in zip(self.task.streams, true.T, decided.T, strict=True)]
            job.tallies["loss"].add(np.where(errors > FLOOR, np.stack(costs, 1), 0).mean(1) * weights, group)

    def _inputs(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array | None]:
        """Level indices [N, L, K], f of them [N, L], and f of the unquantised readings where there are any."""
        readings, real = self.task.readings, None
        if readings is None:
            inputs = draw_inputs(self.task, count, rng)
        else:
            rows = readings.held_back[rng.integers(len(readings.held_back), size=(count, self.task.outputs))]
            inputs, real = readings.quantiser.indices(rows), self._unquantised(rows)
        return inputs, self.task.evaluate(inputs).reshape(count, -1), real

    def _unquantised(self, rows: Array) -> Array | None:
        calls = [call for stream in self.task.streams if (call := stream.function.on_values)]
        return (
            np.stack([call(rows[:, i]) for i, call in enumerate(calls)], 1) if len(calls) == self.task.outputs else None
        )

    def _finish(self, job: Job) -> bool:
        """Fill in the row if its simulation may stop, with the reason."""
        settings, tally, sampled = self.experiment.evaluation, job.tallies["nmse"], job.sampler is not None
        spans = np.array([stream.statistics.high - stream.statistics.low for stream in self.task.streams])
        heaviest = LARGEST_WEIGHT if sampled else 1.0
        worst_error = heaviest * float((spans**2 / self.variance).mean())
        low, high = tally.interval(worst_error)
        # A soft decoder that was never wrong has only hesitated a few times. One real error would outweigh that.
        unseen = not (sampled or job.wrong) and tally.events < min(RARE * tally.units, LEAST_UNITS)
        if unseen:
            low, high = 0.0, high * bool(tally.events) + Tally(tally.units).interval(worst_error)[1]
        # Errors were met, but all are too unlikely to state: their weights may even be zero.
        unresolved = sampled and job.errors >= LEAST_UNITS and (high < RESOLVED or not tally.events)
        enough = tally.samples >= LEAST_SAMPLES and tally.units >= LEAST_UNITS
        cost = sum(job.program.widths) + job.sender.uses * (4 * self.task.nodes + MIXTURE_WORK * sampled)
        if unresolved or (enough and low > 0 and decibels(high / low) <= 2 * settings.precision_db):
            stop = "precision"
        elif tally.samples >= settings.samples and tally.units >= 8:
            stop = "samples"
        elif enough and tally.samples * cost >= job.work * settings.samples / 1e5:
            stop = "work"
        else:
            return False
        bound, high = unresolved or unseen or not tally.events, RESOLVED if unresolved else high
        job.row |= {
            "nmse_db": decibels(high if bound else tally.mean),
            "interval_db": [None if bound else decibels(low), decibels(high)],
        }
        job.row |= {"samples": tally.samples, "bound": bound, "stop": stop}
        if not self.task.streams[0].squared:
            loss, kind = job.tallies["loss"], self.task.loss
            worst = {"absolute": spans.max(), "zero_one": 1.0}[kind] if isinstance(kind, str) else kind.max()
            ends = loss.interval(heaviest * float(worst))
            ends = (0.0, max(RESOLVED, ends[1] * bool(loss.events))) if unresolved else ends
            job.row |= {"loss": ends[1] if bound else loss.mean or ends[1], "loss_interval": list(ends)}
        if self.quantisation is not None:
            ends = job.tallies["total"].interval(worst_error)
            job.row |= {
                "total_interval_db": [decibels(max(end, FLOOR)) for end in ends],
                "quantisation_db": decibels(max(self.quantisation, FLOOR)),
                "total_db": decibels(max(job.tallies["total"].mean, FLOOR)),
            }
        return True
