"""A quantiser's thresholds trained with the table and the decoder, for the error against f of the real readings."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, InputError, derive_seed, generator, one_thread, stage, torch_seed
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment
from learned_comp.nn import Air, Demapper, Mapper, OverTheAir
from learned_comp.problem import FittedQuantiser, Task, at_full_power, fit_quantiser, with_law, with_quantiser

ROUNDS, STEPS = 3, 300  # the layers are made anew in each round, for the levels' frequencies; the last moves no edge
EDGE_RATE, RATE = 0.01, 3e-3  # Adam's: for the edges in units of the readings' deviation, and for the layers
SOFTNESS = 0.15  # of an edge, as a share of the gap between its levels
SNR_STEP = 0.5  # dB either way, to see what power is worth
BLURRED = 2**18  # rows that the steps draw from
TRIALS = 2**16  # results on which the two designs are compared
STANDARD_ERRORS = 2  # by which the new one must be ahead


def check_learnable(experiment: Experiment) -> None:
    stream, settings = experiment.task.streams[0], experiment.train
    if stream.function.on_values is None or not stream.squared or experiment.task.outputs > 1:
        raise InputError("data.quantiser: learned needs one function of the real readings, under task.loss: squared")
    if others := [
        *experiment.parts.given(),
        *(f"train.{key}" for key in ("range", "unbiased") if getattr(settings, key)),
    ]:
        raise InputError(f"data.quantiser: learned cannot be combined with {others[0]}; choose a fixed quantiser")


def learn_thresholds(experiment: Experiment, lloyd_max: Codebook, learn: Callable[[Task], Codebook]) -> Codebook:
    """The better of `lloyd_max` and a design with thresholds of its own. `learn` gives a design for fixed ones."""
    trainer = _Thresholds(experiment)
    design = learn(with_quantiser(experiment.task, trainer.first_quantiser()))
    with one_thread(), torch_seed(derive_seed(experiment.seed, "thresholds")), stage("the thresholds") as shown:
        for number in range(ROUNDS):
            design = trainer.improved(design, moving=number < ROUNDS - 1)
            shown.reach((number + 1) / ROUNDS)
        gains = trainer.errors(lloyd_max) - trainer.errors(design)
    ahead = gains.mean() > STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))
    return replace(design, info={"quantiser": "learned"}) if ahead else lloyd_max


def _blurred(rows: Array, rng: np.random.Generator) -> Array:
    """Many rows like the given ones, half of them moved a little. On the rows alone a decoder learns the rare inputs by
    heart, and the thresholds then drift to make more of them rare."""
    count, nodes = min(BLURRED, 2**23 // rows.shape[1]), rows.shape[1]
    own, first, second = rows[rng.integers(len(rows), size=(3, count))]
    width = min(len(rows) ** (-1 / (nodes + 4)), 0.4) * (rng.random((count, 1)) < 0.5)
    centre = rows.mean(0)
    moved = centre + np.sqrt(1 - width**2) * (own - centre) + width * (first - second) / np.sqrt(2)  # same covariance
    return np.where(width > 0, moved.clip(rows.min(), rows.max()), own)


class _Thresholds:
    """It sees the training rows alone."""

    def __init__(self, experiment: Experiment) -> None:
        readings, function = experiment.task.readings, experiment.task.streams[0].function.on_values
        assert readings is not None and function is not None
        self.experiment, self.channel, self.rows = experiment, experiment.channel, readings.train
        self.true, self.rng = function(self.rows), generator(experiment.seed, "threshold rows")
        self.blurred = _blurred(self.rows, self.rng)
        self.blurred_true = function(self.blurred)
        self.steps = STEPS if experiment.train.steps is None else -(-experiment.train.steps // ROUNDS)
        # How much each reading matters: f's squared change when it moves a little towards the middle.
        nudges = np.where(self.rows > np.median(self.rows), -0.1, 0.1) * self.rows.std()
        moved = [function(self.rows + nudges * chosen) for chosen in np.eye(self.rows.shape[1])]
        weights = np.square(np.nan_to_num(np.stack(moved, 1) - self.true[:, None]))
        self.weights = weights / max(weights.mean(), 1e-300) + 1e-3

    def first_quantiser(self) -> FittedQuantiser:
        """Lloyd-Max for the readings as they matter to f."""
        drawn = self.rng.choice(self.rows.ravel(), TRIALS, p=self.weights.ravel() / self.weights.sum())
        return fit_quantiser(
            np.r_[drawn, np.unique(self.rows)[:: max(1, self.rows.size // 256)]], len(self.experiment.task.levels)
        )

    def improved(self, design: Codebook, moving: bool) -> Codebook:
        """After one round. While edges move, its decoder is only a means, and the table is put back to the limit."""
        assert design.quantiser is not None
        task = with_law(design.task, design.task.prior, design.quantiser.indices(self.blurred))
        mapper = Mapper(replace(design, task=task), self.channel)
        air = Air(self.channel, design.task.nodes, design.uses, power=design.power)
        demapper = Demapper(mapper, self.channel, hidden=self.experiment.train.hidden, free=True)
        demapper.calibrate()

        def losses(indices: Tensor, true: Tensor, seed: int, point: float | None = None) -> Tensor:
            with torch_seed(seed):
                decided = demapper(mapper.send(indices, air, point, combiner=demapper.combiner))
            return (decided - true).square() / self.true.var()

        edges = torch.tensor(design.quantiser.edges, requires_grad=True)
        widths, worth = torch.tensor(SOFTNESS * np.diff(design.quantiser.levels)), self._worth_of_power(design, losses)
        weights = [*demapper.parameters(), *(() if demapper.decoder.gridded else mapper.parameters())]
        optimizer = torch.optim.Adam(
            [{"params": weights}, {"params": [edges], "lr": EDGE_RATE * self.rows.std()}], RATE
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(self.steps, 1))
        for _ in range(self.steps):
            rows, true, seed = self._batch(self.experiment.train.batch_size)
            indices = torch.bucketize(rows, edges.detach(), right=True)
            loss = losses(indices, true, seed)
            total = loss.mean()
            if moving:
                # One node of each row is also sent on the other side of its nearest edge, through the same noise.
                place = torch.arange(len(rows)), torch.randint(rows.shape[1], (len(rows),))
                nearest = (rows[place][:, None] - edges.detach()).abs().argmin(1)
                other = indices.index_put(place, 2 * nearest + 1 - indices[place].clamp(nearest, nearest + 1))
                with torch.no_grad():
                    change = (losses(other, true, seed) - loss) * (other - indices)[place]
                above = ((rows[..., None] - edges) / widths).sigmoid()
                total = total + rows.shape[1] * (above[(*place, nearest)] * change).mean()
                total = total + worth * self._log_power(mapper, above)
            optimizer.zero_grad()
            total.backward()
            optimizer.step()
            schedule.step()
            edges.data = edges.data.sort().values
        found = replace(demapper.codebook(), task=design.task)
        return self._requantised(found, edges.detach().numpy()) if moving else found

    @torch.no_grad()
    def errors(self, design: Codebook) -> Array:
        """The mean squared error on each training row. Every design meets the same draws."""
        with torch_seed(derive_seed(self.experiment.seed, "threshold trials")):
            link, rows = OverTheAir(design, self.channel), torch.tensor(self.rows[:TRIALS])
            runs = [torch.cat([link(part) for part in rows.split(2048)]) for _ in range(TRIALS // len(rows))]
        return np.square(torch.stack(runs).numpy() - self.true[:TRIALS]).mean(0)

    def _batch(self, size: int) -> tuple[Tensor, Tensor, int]:
        chosen = self.rng.integers(len(self.blurred), size=size)
        return (
            torch.tensor(self.blurred[chosen]),
            torch.tensor(self.blurred_true[chosen]),
            int(self.rng.integers(2**62)),
        )

    @torch.no_grad()
    def _worth_of_power(self, design: Codebook, losses: Callable[..., Tensor]) -> float:
        """By how much the error falls for a unit of log power. A peak limit does not depend on the frequencies."""
        assert design.quantiser is not None
        rows, true, seed = self._batch(TRIALS // 8)
        indices, law = torch.tensor(design.quantiser.indices(rows.numpy())), self.channel.numerics
        worse, better = (losses(indices, true, seed, law.shifted(db).point).mean() for db in (-SNR_STEP, SNR_STEP))
        slope = float(worse - better) / (2 * SNR_STEP * np.log(10) / 10)
        return max(slope, 0.0) if design.power == "average" and not law.intensity else 0.0

    def _log_power(self, mapper: Mapper, above: Tensor) -> Tensor:
        """Of the nodes on average, when each reading is `above` each edge with these chances [N, K, q - 1]."""
        energies = mapper.tables().detach().square().sum(-1)
        return (energies[:, 0] + (above.mean(0) * energies.diff()).sum(1)).mean().log()

    def _requantised(self, design: Codebook, edges: Array) -> Codebook:
        """Each level is the weighted mean of its readings, or the middle of a cell that has none."""
        spread = self.rows.std()
        edges = edges + 1e-6 * spread * np.arange(len(edges))  # no two are equal
        cells, bounds = (
            np.searchsorted(edges, self.rows.ravel(), "right"),
            np.r_[edges[0] - spread, edges, edges[-1] + spread],
        )
        mass, total = (np.bincount(cells, x.ravel(), len(edges) + 1) for x in (self.weights, self.weights * self.rows))
        levels = np.where(mass > 0, total / mass.clip(1e-300), (bounds[1:] + bounds[:-1]) / 2)
        task = with_quantiser(self.experiment.task, FittedQuantiser(levels, edges))
        tables = at_full_power(design.symbols, task.prior, design.power, design.intensity)
        return Codebook(task, tables, power=design.power, intensity=design.intensity, beamformers=design.beamformers)
