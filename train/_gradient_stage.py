"""The second stage of training: Adam on the encoder and decoder together, through the simulated channel."""

import math

import torch
from torch import Tensor

from learned_comp._base._arrays import derive_seed, generator
from learned_comp.channels._simulator import Received, Simulator
from learned_comp.problem._task import draw_inputs
from learned_comp.train._network import Network
from learned_comp.train._search_stage import criterion_for


class GradientStage:
    def __init__(self, network: Network) -> None:
        self.network, self.experiment = network, network.experiment
        settings = self.experiment.train
        self.steps = (200 if network.exact else 1500) if settings.steps is None else settings.steps
        self.peak_rate = (1e-4 if network.exact else 3e-3) if settings.learning_rate is None else settings.learning_rate
        self.moves_encoder = network.fixed is None and not network.gridded and settings.objective != "margin"
        streams = self.experiment.task.streams if self.moves_encoder and settings.objective == "combined" else ()
        self.criteria = {
            stream: criterion_for(self.experiment, stream, network.shared) for stream in dict.fromkeys(streams)
        }
        self._simulator: Simulator | None = None

    def rate(self, step: int) -> float:
        """A short warm-up, then a cosine."""
        return self.peak_rate * min(1.0, (step + 1) / 20) * (0.505 + 0.495 * math.cos(math.pi * step / self.steps))

    def loss(self, inputs: Tensor, step: int, rank: int, reference: float) -> tuple[Tensor, Tensor]:
        """The loss to descend for level indices [N, L, K], and the batch's risk. `reference` is a typical risk."""
        tables, received, point = self._send(inputs, "training", rank, step)
        streams, given = self.experiment.task.streams, inputs.cpu().numpy()
        each = [
            decoder.losses(decoder(received.features.float(), point, tables), stream.evaluate(given[:, i]))
            for i, (stream, decoder) in enumerate(zip(streams, self.network.each, strict=True))
        ]
        losses = torch.stack(each).mean(0)
        risk = total = losses.mean()
        if received.log_probability is not None and self.moves_encoder:  # the score-function estimate
            score = ((losses - risk).detach() * received.log_probability).mean()
            total = risk + score - score.detach()
        # Over a range every point should count alike, however small its risk.
        loss = total / (max(reference, 1e-6) if point is None else risk.detach() + 0.03 * reference + 1e-9)
        weight = self.experiment.train.criterion_weight * 0.1 * max(0.0, 1 - 2 * step / self.steps)
        if self.criteria and weight:
            for table, stream in zip(tables, streams, strict=True):
                criterion, slack = self.criteria[stream]
                loss = loss + weight * criterion.penalty(table * math.sqrt(len(streams)), slack) / len(streams)
        return loss, risk.detach()

    @torch.no_grad()
    def prepare(self) -> None:
        """Start an inexact decoder's last layer at its least-squares value. Every process draws the same batch."""
        task, network = self.experiment.task, self.network
        if network.exact or not task.streams[0].squared or self.experiment.train.range is not None:
            return
        device, batches = network.encoder.embedding.device, []
        size = min(self._on(device).chunk, 2048)
        for i in range(16):
            inputs = draw_inputs(task, size, generator(self.experiment.seed, "last layer", i))
            tables, received, _ = self._send(torch.tensor(inputs, device=device), "last layer", 0, i)
            found = [decoder.features(received.features.float(), None, tables) for decoder in network.each]
            batches.append((torch.tensor(task.evaluate(inputs).reshape(size, -1)), found))
        true = torch.cat([values for values, _ in batches]).numpy()
        for i, decoder in enumerate(network.each):
            answer, hidden = (torch.cat([found[i][part] for _, found in batches]) for part in (0, 1))
            decoder.fit_last_layer(answer, hidden, true[:, i])

    def _on(self, device: torch.device) -> Simulator:
        if self._simulator is None or self._simulator.device != device:
            experiment = self.experiment
            self._simulator = Simulator(
                experiment.channel, experiment.task, self.network.layout.uses, experiment.link.power, device
            )
        return self._simulator

    def _send(self, inputs: Tensor, *purpose: object) -> tuple[Tensor, Received, Tensor | None]:
        """The tables, what arrives, and the step's operating point [1, 1] if the decoder is told it."""
        experiment, simulator = self.experiment, self._on(inputs.device)
        with torch.set_grad_enabled(self.moves_encoder and torch.is_grad_enabled()):
            tables, beams = self.network.transmitter()
        point, span = None, experiment.train.range
        if span is not None:
            share = generator(experiment.seed, "point", *purpose).random()
            point = (
                span[0] * (span[1] / span[0]) ** share
                if experiment.channel.intensity
                else span[0] + (span[1] - span[0]) * share
            )
        draw = simulator.draw(len(inputs), derive_seed(experiment.seed, "channel", *purpose))
        received = simulator(self.network.encoder.symbols(tables), inputs, beams, draw, point)
        return tables, received, None if point is None else torch.full((1, 1), point, device=inputs.device)
