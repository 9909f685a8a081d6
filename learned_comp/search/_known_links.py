"""The risk of a table under the receiver that knows each node's link, on fixed draws of Rayleigh fading."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learned_comp._base import Array, as_complex, derive_seed, generator
from learned_comp.channels import AntennaArray, FrontEnd, Layout, combining, pick_symbols
from learned_comp.problem import Target, Task
from learned_comp.risk import Inputs, alphabets, by_autograd, detection, expectation_propagation, numbers_per_result
from learned_comp.search._starts import main_effects

DRAWS, FEWEST_DRAWS = 1024, 256  # at a resolution of 1
AT_ONCE = 2**22  # draws times the numbers that each takes
SHARE = 0.3  # of the usual budget
UNRESOLVED, NOISIER_DB = 5e-4, 6.0  # a lower risk rests on too few errors, so that in more noise is squared and added


class KnownLinksRisk:
    """The Bayes risk where the inputs are listed, and else the error of expectation propagation. A stream of several
    is taken to have its share of the antennas to itself."""

    def __init__(self, target: Target, task: Task, layout: Layout, array: AntennaArray, seed: int) -> None:
        antennas = max(1, round(array.antennas / layout.streams))
        self.target = target
        self.task = task
        self.layout = replace(layout, streams=1, antennas=antennas, counted=False)
        self.array = replace(array, antennas=antennas)
        self.seed = seed
        self.work, self.size = 0.0, SHARE
        states = target.states(False) if detection.weighs_all(task, layout, array) else None
        self.inputs = None if states is None else Inputs(target, states)
        if self.inputs is None:
            self.width = numbers_per_result(self.layout, len(task.levels), array)
        else:
            self.indices = torch.tensor(self.inputs.states.inputs(task.nodes, len(task.levels)))[:, None]
            self.width = len(self.indices) * (
                2 * antennas * layout.uses if layout.front_end == FrontEnd.ANTENNAS else 1
            )
        self.hardware = array.hardware if self.inputs is None else None  # a list of inputs takes its errors for noise
        self._draws: dict[int, tuple[Tensor, ...]] = {}

    def with_gradient(self, table: Array, resolution: float = 3.0, shift_db: float = 0.0) -> tuple[float, Array]:
        count = int(np.clip(AT_ONCE // self.width, FEWEST_DRAWS, DRAWS) * resolution**2)
        risk, gradient = self._on_draws(table, count, shift_db)
        if risk >= UNRESOLVED:
            return risk, gradient
        noisier, slope = self._on_draws(table, count, shift_db - NOISIER_DB)
        share = noisier**2 / (2 * noisier**2 + UNRESOLVED)
        by_noisier = (UNRESOLVED - risk) * 2 * noisier * UNRESOLVED / (2 * noisier**2 + UNRESOLVED) ** 2
        return risk + (UNRESOLVED - risk) * share, gradient * (1 - share) + by_noisier * slope

    def _on_draws(self, table: Array, count: int, shift_db: float) -> tuple[float, Array]:
        if count not in self._draws:
            self._draws[count] = self._draw(count)
        risk, gradient = 0.0, np.zeros_like(table)
        for piece in zip(*(part.split(max(64, AT_ONCE // self.width)) for part in self._draws[count]), strict=True):
            value, slope = by_autograd(lambda tensor, piece=piece: self._risk(tensor, shift_db, *piece), table)  # type: ignore[misc]
            risk, gradient = risk + value * len(piece[0]) / count, gradient + slope * len(piece[0]) / count
        return risk, gradient

    def _draw(self, count: int) -> tuple[Tensor, ...]:
        """Level indices, their weights, the links, and standard variates for the noise. Then the links' errors, as such
        variates too or as the hardware's gains."""
        layout, rng = self.layout, generator(self.seed, "known links", count)
        if self.inputs is None:
            sent, shares = torch.tensor(self.target.sample(count, rng))[:, None], np.ones(count)
        else:
            places, shares = self.inputs.tilted(count)
            sent = self.indices[places]
        shape = count, layout.uses, layout.antennas
        links, errors = (
            rng.normal(size=(*size, 2)) / math.sqrt(2) for size in ((count, 1, shape[2], layout.nodes), shape)
        )
        noise = self.array.law.standard((*shape, 2), derive_seed(self.seed, "known links", count)).double()
        if self.hardware is not None:
            errors = rng.choice(self.hardware[0], (count, 1, 1, layout.nodes), p=self.hardware[1])[..., None].view(
                float
            )
        return sent, torch.tensor(shares), *(torch.view_as_complex(torch.as_tensor(x)) for x in (links, noise, errors))

    def _risk(
        self, table: Tensor, shift_db: float, sent: Tensor, shares: Tensor, links: Tensor, noise: Tensor, errors: Tensor
    ) -> Tensor:
        layout, array, louder = self.layout, self.array, 10 ** (shift_db / 20)
        tables = table[None] / math.sqrt(self.task.outputs)
        symbols = as_complex(pick_symbols(tables, sent, silent=True)[:, 0], False).mT[:, :, None]  # [N, U, 1, K]
        if self.hardware is None:
            stray = errors * (array.link_error * symbols.abs().square().sum(3) + 1e-20).sqrt()
        else:
            stray = (links * symbols * (errors - 1)).sum(3) * louder
        y = (links * symbols).sum(3) * (array.shrinkage * louder) + noise * array.law.scale + stray
        whitened = (
            y / math.sqrt(array.told_n0),
            links.expand(-1, layout.uses, -1, -1) * louder / math.sqrt(array.told_n0),
        )
        x = (combining.gram if layout.front_end == FrontEnd.GRAM else combining.at_antennas)(torch, *whitened)
        if self.inputs is None:
            self.work += 500 * self.width * len(sent)
            return self._propagated(x.float(), tables.float(), sent[:, 0])
        if layout.front_end == FrontEnd.ANTENNAS:
            self.work += 100 * self.width * len(sent)
            logits = detection.log_posterior(x.float(), tables.float(), self.indices, 0.0, layout, array)
            return self.inputs.posterior_risk(logits, shares)
        basis = torch.eye(layout.width + 1, layout.width, dtype=x.dtype)  # the logarithm is affine in the features
        *rows, offsets = detection.log_posterior(basis, tables, self.indices, 0.0, layout, array)
        terms, rows = torch.cat([x, x.new_ones(len(x), 1)], 1), torch.stack([*(row - offsets for row in rows), offsets])
        risk, work = self.inputs.compiled_risk(terms, rows, shares.numpy())
        self.work += work + 2e7 + 300 * rows.numel()
        return risk

    def _propagated(self, x: Tensor, tables: Tensor, sent: Tensor) -> Tensor:
        """Of f where that follows from the nodes' posteriors, and else of its best additive fit."""
        target, levels = self.target, len(self.task.levels)
        symbols, log_prior, factor = alphabets(tables, self.task, self.array)
        log_prior = log_prior[:: self.task.outputs]
        posteriors = expectation_propagation(x, self.layout, self.array, symbols, log_prior, factor)
        if detection.has_expectation(target):
            true = x.new_tensor(target.evaluate(sent.numpy()))
            errors = detection.expectation(target, posteriors, x.new_tensor)[:, 0] - true
            return errors.square().mean().double() / target.statistics.variance + 1e-9
        effects = x.new_tensor(main_effects(target, 1)[0])
        true = (effects[sent] * (sent >= 0)).sum(1)
        return (
            sum(own[:, :levels] @ effects for own in posteriors) - true
        ).square().mean().double() / true.var() + 1e-9
