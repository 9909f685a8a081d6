"""The encoder and one decoder for each stream, fitted to a task and a channel, and their reduction to a codebook."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from learned_comp._base._arrays import generator, to_axes
from learned_comp.channels._channel import is_ideal, layout_of
from learned_comp.channels._equivalent import equivalent
from learned_comp.channels.fading._blind import combiner_of
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._contents import Receiver
from learned_comp.codebook._tracing import join, trace
from learned_comp.experiment._experiment import Experiment
from learned_comp.nn._decoder import Decoder
from learned_comp.nn._encoder import Encoder
from learned_comp.nn._grid_head import GridHead
from learned_comp.nn._heads import AggregateHead, DirectHead, Head, SeparateHead
from learned_comp.problem._link import is_shared
from learned_comp.problem._stream import Stream, some_states
from learned_comp.risk import _transforms
from learned_comp.risk._risk import LISTED

PROTOTYPES = 1024  # where a head cannot be exact anyway


class Network(nn.Module):
    """With `fixed`, the symbols are that codebook's and only the receiver is learned."""

    def __init__(self, experiment: Experiment, fixed: Codebook | None = None) -> None:
        super().__init__()
        task, channel = experiment.task, experiment.channel
        self.experiment, self.fixed = experiment, fixed
        self.layout = layout_of(channel, task, experiment.link.uses if fixed is None else fixed.uses)
        self.shared = is_shared(experiment.link, task) if fixed is None else fixed.shared
        antennas = channel.fading.tx_antennas if channel.fading else 1
        self.encoder = Encoder(task, experiment.link, channel.intensity, antennas, experiment.seed)
        self.exact = False  # whether the heads are the Bayes decoder from the start
        self.decoders = nn.ModuleList(self._decoder(stream, i) for i, stream in enumerate(task.streams))
        # A grid is computed from the table, so gradient steps could not move the two together.
        self.gridded = isinstance(self.each[0].head, GridHead)

    @property
    def each(self) -> list[Decoder]:
        return list(self.decoders)  # type: ignore[arg-type]

    def transmitter(self) -> tuple[Tensor, Tensor | None]:
        """Real tables [L, T, q, axes], and beamformers."""
        if self.fixed is None:
            return self.encoder(), self.encoder.beamformers()
        device, beams = self.encoder.embedding.device, self.fixed.beamformers
        tables = torch.tensor(to_axes(self.fixed.tables, self.layout.intensity), device=device)
        return tables, None if beams is None else torch.tensor(beams, device=device)

    @torch.no_grad()
    def codebook(self) -> Codebook:
        experiment, (tables, beams) = self.experiment, self.transmitter()
        aware = experiment.train.range is not None

        def decode(x: Any, point: Any) -> Any:
            return join([decoder.decide(decoder(x, point if aware else None, tables)) for decoder in self.each])

        return Codebook(
            experiment.task,
            self.encoder.symbols(tables).cpu().numpy(),
            method="learned" if self.fixed is None else self.fixed.method,
            power=experiment.link.power,
            intensity=self.layout.intensity,
            beamformers=None if beams is None else beams.cpu().numpy(),
            receiver=Receiver(
                trace(decode, self.layout.width, all(decoder.smooth for decoder in self.each)),
                self.layout.front_end,
                self.layout.counted,
                experiment.channel.point,
                experiment.channel.numerics.counting,
            ),
        )

    def _decoder(self, task: Stream, stream: int) -> Decoder:
        experiment, layout, channel = self.experiment, self.layout, self.experiment.channel
        span = None if experiment.train.range is None else (experiment.train.range[0], experiment.train.range[1])
        options = experiment.train.hidden, layout.width - 1 if layout.counted else None, span
        shared = self.shared and (layout.front_end != "separate" or task.function.seems_symmetric)
        listed = task.states(shared)
        few = listed is not None and len(listed) <= (LISTED if is_ideal(channel) else PROTOTYPES)
        even = _transforms.applies(task, shared) or (listed is not None and not channel.numerics.heavy and task.squared)
        if is_ideal(channel) and not few and layout.axes <= 2 and even:
            self.exact = span is None and not channel.numerics.heavy
            return Decoder(task, GridHead(task, layout, channel.numerics), None, *options)
        states = some_states(task, shared, LISTED if few else PROTOTYPES, generator(experiment.seed, "prototypes"))
        head: Head
        if layout.front_end == "aggregate":
            head = AggregateHead(states, layout, stream, combiner_of(experiment.channel, experiment.task.nodes))
        elif layout.front_end == "separate":
            head = SeparateHead(states, layout, stream, task.prior)
        else:
            law = equivalent(channel, experiment.task, experiment.link.power)
            law = law.shifted(10 * math.log10(layout.streams))  # the tables hold each share
            head = DirectHead(states, layout, stream, law, law.point - channel.point, few)
            self.exact = is_ideal(channel) and few and layout.axes <= 2 and (task.squared or task.values is not None)
        return Decoder(task, head, states, *options)
