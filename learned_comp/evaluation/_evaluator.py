"""One evaluator for every method: exact where a grid allows it, otherwise Monte Carlo on shared draws."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from learned_comp._base._arrays import Array, derive_seed, generator
from learned_comp._base._progress import stage
from learned_comp._base._workers import cores, in_parallel
from learned_comp.channels._alphabet import pick_symbols
from learned_comp.channels._channel import is_ideal, layout_of
from learned_comp.channels._simulator import Simulator
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._program import Program
from learned_comp.evaluation._intervals import Tally
from learned_comp.evaluation._optimal import optimal_decoder
from learned_comp.evaluation._scoring import decide, exact_own, finest_moments, transmit
from learned_comp.experiment._experiment import Experiment, points_of
from learned_comp.problem._task import draw_inputs
from learned_comp.risk._quadrature import FLOOR

LEAST_SAMPLES, LEAST_UNITS = 16_000, 40  # before a narrow interval is believed
ROW_WORK = 1e9  # operations; a very wide decoder gets fewer samples, and says so
OFF_DESIGN = 0.15  # the share of that for the other points of a curve
SHARES = 8  # of the rows, for each core


@dataclass
class Entry:
    """A codebook to score. `trained` holds the same symbols with a learned receiver."""

    name: str
    codebook: Codebook
    trained: Codebook | None = None
    points: list[float] | None = None  # all of the experiment's if absent


@dataclass
class _Job:
    row: dict[str, Any]
    sender: Codebook
    point: float
    program: Program
    decide: Callable[[Array], Array]
    tallies: dict[str, Tally] = field(default_factory=lambda: {"nmse": Tally(), "loss": Tally(), "total": Tally()})


class _Scored(NamedTuple):
    rows: list[dict[str, Any]]
    skipped: list[dict[str, str]]


def decibels(value: float) -> float:
    return round(10 * math.log10(max(value, 1e-300)), 4)


class Evaluator:
    """`rows` scores entries, and `skipped` then lists the decoders that do not apply."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.task, self.channel = experiment, experiment.task, experiment.channel
        self.skipped: list[dict[str, str]] = []
        self.variance = np.array([stream.statistics.variance for stream in self.task.streams])
        self._simulators: dict[tuple[int, str], Simulator] = {}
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

    def rows(self, entries: list[Entry]) -> list[dict[str, Any]]:
        """The points are dealt out to the cores. A row's draws do not depend on which others it is scored with."""
        cases = [(entry, point) for entry in entries for point in entry.points or points_of(self.experiment)]
        shares = self._shares(cases)
        for entry in entries:
            self.simulator(entry.codebook)  # built once, before the work is shared out
        scored: dict[int, _Scored] = {}
        with stage("scoring") as shown:
            results = in_parallel(lambda share: self._score([cases[i] for i in share]), shares)
            for share, found in zip(shares, results, strict=True):
                scored |= dict(zip(share, found, strict=True))
                shown.reach(len(scored) / len(cases))
        for number in range(len(cases)):
            self.skipped += [reason for reason in scored[number].skipped if reason not in self.skipped]
        return [row for number in range(len(cases)) for row in scored[number].rows]

    def _shares(self, cases: list[tuple[Entry, float]]) -> list[list[int]]:
        """Under fading a draw is costly, so each core takes one large share, of designs with equal uses if it can."""
        if self.channel.fading is None:
            count = min(len(cases), SHARES * cores())
            return [list(range(start, len(cases), count)) for start in range(count)]
        order = sorted(range(len(cases)), key=lambda number: cases[number][0].codebook.uses)
        costs = np.array([cases[number][0].codebook.uses + 1.0 for number in order])
        places = ((costs.cumsum() - costs / 2) / costs.sum() * cores()).astype(int)
        return [np.array(order)[places == place].tolist() for place in np.unique(places)]

    def _score(self, cases: list[tuple[Entry, float]]) -> list[_Scored]:
        scored, jobs = [_Scored([], []) for _ in cases], []
        for (entry, point), own in zip(cases, scored, strict=True):
            for row, job in self._plan(entry, point, own.skipped):
                own.rows.append(row)
                jobs += [job] if job else []
        self._simulate(jobs)
        return scored

    def simulator(self, codebook: Codebook) -> Simulator:
        key = codebook.uses, codebook.power
        if key not in self._simulators:
            self._simulators[key] = Simulator(self.channel, self.task, *key)
        return self._simulators[key]

    def papr_db(self, codebook: Codebook) -> float | None:
        if self.channel.fading is None or self.channel.fading.kind != "ofdm":
            return None
        simulator = self.simulator(codebook)
        ofdm: Any = simulator.propagation
        count = max(1, min(2**15, 2**22 // (self.task.nodes * codebook.uses)) // simulator.group) * simulator.group
        inputs = torch.tensor(draw_inputs(self.task, count, generator(self.experiment.seed, "papr")))
        beams = simulator.beams(None if codebook.beamformers is None else torch.tensor(codebook.beamformers))
        x = pick_symbols(torch.tensor(codebook.tables), inputs).permute(0, 3, 2, 1).to(beams)
        return round(ofdm.papr_db((beams * x[..., None, :]).sum(-1), beams), 2)

    def _plan(
        self, entry: Entry, point: float, skipped: list[dict[str, str]]
    ) -> Iterator[tuple[dict[str, Any], _Job | None]]:
        codebook, task, channel = entry.codebook, self.task.streams[0], self.channel.at(point)
        law = channel.numerics
        layout = layout_of(channel, self.task, codebook.uses)
        exact = is_ideal(channel) and task.squared and self.task.readings is None
        found = finest_moments(task, codebook, law) if exact else None
        for decoder, receiver in (
            ("own", codebook),
            ("optimal", codebook if is_ideal(channel) else None),
            ("trained", entry.trained),
        ):
            if receiver is None:
                continue
            row = {"method": entry.name, "decoder": decoder, law.point_key: point}
            lacking = f"its decoder reads the {receiver.receiver.front_end} front end, which this channel lacks"
            if decoder == "own" and not receiver.decoder.layout.reads(layout):
                skipped.append(
                    {
                        "method": entry.name,
                        "decoder": decoder,
                        "reason": lacking,
                    }
                )
                continue
            value = None
            if found is not None and decoder == "optimal":
                value = float(found.nmse())
            elif found is not None:
                value = exact_own(codebook, task, found, channel, 8 * self._work(point))
            if value is not None:
                bound, level = value <= 10 * FLOOR, decibels(max(value, 10 * FLOOR))
                row |= {"nmse_db": level, "interval_db": [None if bound else level, level], "samples": None}
                yield row | {"bound": bound, "stop": "exact"}, None
            elif decoder != "optimal":
                yield row, _Job(row, codebook, point, receiver.decoder.program, partial(decide, receiver, channel))
            elif (program := optimal_decoder(task, codebook, law)) is not None:
                yield row, _Job(row, codebook, point, program, program)
            else:
                skipped.append(
                    {
                        "method": entry.name,
                        "decoder": decoder,
                        "reason": "the inputs are too many to list, and no transform applies",
                    }
                )

    def _work(self, point: float) -> float:
        return ROW_WORK * (1.0 if point == self.channel.point else OFF_DESIGN)

    def _simulate(self, jobs: list[_Job]) -> None:
        """Chunk i of every row has the same inputs, links and noise, as far as its channel uses allow."""
        seed, chunk = self.experiment.seed, 0
        while jobs:
            batches, sent = {}, None
            for job in jobs:
                simulator = self.simulator(job.sender)
                if simulator not in batches:
                    wanted = -(-min(8192, self.experiment.evaluation.samples) // simulator.group) * simulator.group
                    size = min(simulator.chunk, wanted)
                    draw = simulator.draw(size, derive_seed(seed, "evaluation channel", chunk))
                    batches[simulator] = (*self._inputs(size, generator(seed, "evaluation inputs", chunk)), draw)
                inputs, true, real, draw = batches[simulator]
                if sent is None or sent[0] is not job.sender or sent[1] != job.point:
                    sent = job.sender, job.point, transmit(simulator, job.sender, inputs, draw, job.point)
                decided = job.decide(sent[2])
                errors = np.square(decided - true) / self.variance
                job.tallies["nmse"].add(np.where(errors > FLOOR, errors, 0).mean(1), simulator.group)
                if not self.task.streams[0].squared:
                    costs = [s.cost(t, d) for s, t, d in zip(self.task.streams, true.T, decided.T, strict=True)]
                    job.tallies["loss"].add(np.where(errors > FLOOR, np.stack(costs, 1), 0).mean(1), simulator.group)
                if real is not None:
                    job.tallies["total"].add((np.square(decided - real) / self.variance).mean(1), simulator.group)
            jobs, chunk = [job for job in jobs if not self._finish(job)], chunk + 1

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

    def _finish(self, job: _Job) -> bool:
        """Fill in the row if its simulation may stop, with the reason."""
        settings, tally = self.experiment.evaluation, job.tallies["nmse"]
        spans = np.array([stream.statistics.high - stream.statistics.low for stream in self.task.streams])
        low, high = tally.interval(float((spans**2 / self.variance).mean()))
        enough = tally.samples >= LEAST_SAMPLES and tally.units >= LEAST_UNITS
        cost = sum(job.program.widths) + 4 * self.task.nodes * job.sender.uses
        if enough and low > 0 and decibels(high / low) <= 2 * settings.precision_db:
            stop = "precision"
        elif tally.samples >= settings.samples and tally.units >= 8:
            stop = "samples"
        elif enough and tally.samples * cost >= self._work(job.point) * settings.samples / 1e5:
            stop = "work"
        else:
            return False
        seen = tally.total > 0
        job.row |= {
            "nmse_db": decibels(tally.mean if seen else high),
            "interval_db": [decibels(low) if seen else None, decibels(high)],
        }
        job.row |= {"samples": tally.samples, "bound": not seen, "stop": stop}
        if not self.task.streams[0].squared:
            loss, kind = job.tallies["loss"], self.task.loss
            worst = {"absolute": spans.max(), "zero_one": 1.0}[kind] if isinstance(kind, str) else kind.max()
            ends = loss.interval(float(worst))
            job.row |= {"loss": loss.mean or ends[1], "loss_interval": list(ends)}
        if self.quantisation is not None:
            job.row |= {
                "quantisation_db": decibels(max(self.quantisation, FLOOR)),
                "total_db": decibels(max(job.tallies["total"].mean, FLOOR)),
            }
        return True
