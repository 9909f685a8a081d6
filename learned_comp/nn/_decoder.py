"""The product's decoder: for each stream a structured head, and a network that corrects it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Array, generator, in_pieces, no_autocast
from learned_comp.channels import Channel, Front, array_of_antennas, equivalent, is_ideal, is_rayleigh, layout_of
from learned_comp.codebook import Receiver, join, receiver_for, trace
from learned_comp.nn._mapper import Mapper
from learned_comp.nn._readout import MAX_CLASSES, Decoding, Readout, is_discrete
from learned_comp.nn.heads._grid_head import GridHead
from learned_comp.nn.heads._heads import AggregateHead, DirectHead, Head, SeparateHead, compress
from learned_comp.problem import States, some_states
from learned_comp.risk import LISTED, by_histogram, known_medium, transforms

PROTOTYPES = 1024  # where a head cannot be exact anyway
CORRECTION = 0.3  # scales the last layer, so that it moves the estimate slowly
REGRESSION_SAMPLES = 2**15


class StreamDecoder(nn.Module):
    """The correction starts at zero. `forward` runs on tensors and on traced values, so the stored decoder is the
    trained one."""

    targets: Tensor

    def __init__(
        self,
        head: Head | GridHead,
        states: States | None,
        readout: Readout,
        hidden: int,
        counted: int | None,
        span: tuple[float, ...] | None,
    ) -> None:
        """`counted` is the column with the share of active nodes, and `span` the range of operating points."""
        super().__init__()
        self.head = head
        self.readout = readout
        self.counted = counted
        self.span = span
        targets = np.zeros((1, 1))
        if states is not None and readout.classifies:
            targets = np.eye(readout.width)[readout.stream.place(states.values)]
        elif states is not None:
            targets = (states.values[:, None] - readout.mean) / readout.scale
        self.register_buffer("targets", torch.tensor(targets, dtype=torch.get_default_dtype()), persistent=False)
        inputs = head.size + (not readout.classifies) + (counted is not None) + (span is not None)
        self.layers = nn.ModuleList([nn.Linear(inputs, hidden), nn.Linear(hidden, hidden)])
        self.last = nn.Linear(hidden + inputs, readout.width)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        # About the numbers that a row takes: a likelihood for each prototype and axis, and the hidden layers.
        self.width = len(targets) * head.layout.axes + 4 * hidden

    def features(self, x: Any, point: Any, tables: Tensor) -> tuple[Any, Any]:
        """The head's answer, and the input of the last layer."""
        with no_autocast(tables.device):
            answer, view = self.head(self._as_heard(x), point, tables)
            if isinstance(self.head, Head):
                answer = _average(answer, self.targets)
        parts = [view] if self.readout.classifies else [view, answer]
        if self.counted is not None:
            parts.append(x[:, self.counted : self.counted + 1] * 4 - 3)
        if self.span is not None:
            column = x[:, 0:1] * 0 + point  # a row for each result
            parts.append((column - sum(self.span) / 2) * (2 / (self.span[1] - self.span[0])))
        inputs = join(parts)
        hidden = compress(inputs)
        for layer in self.layers:
            hidden = (hidden @ layer.weight.T + layer.bias).relu()
        return (answer + 1e-9).log() if self.readout.classifies else answer, join([hidden, inputs.clamp(-6, 6)])

    def _as_heard(self, x: Any) -> Any:
        """A head knows nothing of dropouts, so it gets the sums before they were scaled by the count."""
        layout = self.head.layout
        if self.counted is None or layout.front_end != Front.DIRECT:
            return x
        return x * x[:, self.counted : self.counted + 1].clamp(min=1 / layout.nodes)

    def forward(self, x: Any, point: Any, tables: Tensor) -> Any:
        answer, hidden = self.features(x, point, tables)
        return answer + (hidden @ self.last.weight.T + self.last.bias) * CORRECTION

    @torch.no_grad()
    def fit_last_layer(self, x: Tensor, true: Array, tables: Tensor) -> None:
        """Ridge regression gives in one step what takes Adam thousands."""
        pieces = [self.features(piece, None, tables) for piece in x.split(2048)]
        answer, hidden = (torch.cat(parts).cpu().double() for parts in zip(*pieces, strict=True))
        design = torch.cat([hidden, hidden.new_ones(len(hidden), 1)], 1) * CORRECTION
        wanted = torch.tensor((true - self.readout.mean) / self.readout.scale) - answer[:, 0]
        ridge = (1e-7 + 1e-3 * wanted.square().mean()) * len(design) * torch.eye(design.shape[1])
        solution = torch.linalg.solve(design.T @ design + ridge, design.T @ wanted).to(x.dtype).to(x.device)
        self.last.weight[0] = solution[:-1]
        self.last.bias[0] = solution[-1]


class StructuredDecoder(Decoding):
    """With `free`, estimates are neither rounded nor clipped: a user's loss decides what is best."""

    def __init__(
        self, mapper: Mapper, channel: Channel, hidden: int, span: tuple[float, ...] | None, free: bool, seed: int
    ) -> None:
        super().__init__()
        self.channel = channel
        self.span = span
        self.layout = layout = layout_of(channel, mapper.task, mapper.uses)
        self.each: list[StreamDecoder] = []
        for index, stream in enumerate(mapper.task.streams):
            head, states = self._head(mapper, index, seed)
            rounds = not stream.squared and stream.values is not None and (is_discrete(stream) or not free)
            classifies = (
                rounds and states is not None and stream.values is not None and len(stream.values) <= MAX_CLASSES
            )
            readout = Readout(stream, classifies, rounds, clips=not free)
            counted = layout.width - 1 if layout.counted else None
            self.each.append(StreamDecoder(head, states, readout, hidden, counted, span))
        self.streams = nn.ModuleList(self.each)
        self.readouts = [decoder.readout for decoder in self.each]
        self.gridded = isinstance(self.each[0].head, GridHead)

    def forward(self, x: Tensor, point: Tensor | None, tables: Tensor) -> list[Tensor]:
        def decode(piece: Tensor, number: int) -> list[Tensor]:
            return [decoder(piece, point, tables) for decoder in self.each]

        pieces = in_pieces(decode, x, sum(decoder.width for decoder in self.each))
        return pieces[0] if len(pieces) == 1 else [torch.cat(parts) for parts in zip(*pieces, strict=True)]

    def receiver(self, tables: Tensor) -> Receiver:
        def decode(x: Any, point: Any) -> Any:
            told = None if self.span is None else point
            return join([decoder.readout.decide(decoder(x, told, tables)) for decoder in self.each])

        program = trace(decode, self.layout.width, all(readout.smooth for readout in self.readouts))
        return receiver_for(program, self.layout, self.channel)

    def start(self, tables: Tensor) -> None:
        for decoder in self.each:
            decoder.head.start(tables)

    def calibrate(self, tables: Tensor, trial: Callable[[int], tuple[Tensor, Array]]) -> None:
        self.start(tables)
        if not (self.exact or self.optimal) and self.span is None and self.readouts[0].stream.squared:
            features, true = trial(REGRESSION_SAMPLES)
            for decoder, values in zip(self.each, true.T, strict=True):
                decoder.fit_last_layer(features, values, tables)

    def _head(self, mapper: Mapper, index: int, seed: int) -> tuple[Head | GridHead, States | None]:
        channel, layout, task = self.channel, self.layout, mapper.task
        stream, ideal, heavy = task.streams[index], is_ideal(channel), channel.numerics.heavy
        medium = known_medium(channel, task.nodes, mapper.uses)
        shared = by_histogram(mapper.shared, medium)
        shared = shared and (layout.front_end != Front.SEPARATE or stream.function.seems_symmetric)
        listed = stream.states(shared)
        few = listed is not None and len(listed) <= (LISTED if ideal else PROTOTYPES)
        even = transforms.applies(stream, shared) or (listed is not None and not heavy and stream.squared)
        if ideal and not few and layout.axes <= 2 and even:
            self.exact = self.span is None and not heavy
            return GridHead(stream, layout, channel.numerics), None
        states = some_states(stream, shared, LISTED if few else PROTOTYPES, generator(seed, "prototypes"))
        if layout.front_end == Front.SUMMED:
            self.nearly_optimal = few and stream.squared and self.span is None and is_rayleigh(channel, layout)
            return AggregateHead(states, layout, index, array_of_antennas(channel, task.nodes)), states
        if layout.front_end == Front.SEPARATE:
            return SeparateHead(states, layout, index, task.prior), states
        # The tables hold each stream's share of the power.
        law = equivalent(channel, task, mapper.power).shifted(10 * math.log10(layout.streams))
        self.optimal = ideal and few and law.exact and (stream.squared or stream.values is not None)
        self.exact = self.optimal and layout.axes <= 2
        return DirectHead(states, layout, index, law, law.point - channel.point, few, medium), states


def _average(logits: Any, targets: Tensor) -> Any:
    """softmax(logits) @ targets. On tensors it makes as few passes over the logits as it can, forwards and back."""
    if not isinstance(logits, Tensor):
        return logits.softmax(1) @ targets
    shifted = logits - logits.detach().amax(1, keepdim=True)
    shifted.detach().clamp_(min=-40)  # denormal numbers are a hundred times slower
    sums = shifted.exp_() @ torch.cat([targets, torch.ones_like(targets[:, :1])], 1)
    return sums[:, :-1] / sums[:, -1:]
