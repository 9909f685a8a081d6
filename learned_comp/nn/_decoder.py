"""The built-in decoder: for each stream a structured head, and a network that corrects it."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import Array, generator, in_pieces, no_autocast
from learned_comp.channels import (
    Channel,
    FrontEnd,
    Layout,
    array_of_antennas,
    equivalent,
    is_ideal,
    is_rayleigh,
    knows_likelihood,
)
from learned_comp.codebook import Receiver, join, receiver_for, trace
from learned_comp.nn._grid_head import GridHead
from learned_comp.nn._heads import (
    AggregateHead,
    CovarianceHead,
    DetectedHead,
    Detector,
    DirectHead,
    Head,
    ListedHead,
    SeparateHead,
    compress,
)
from learned_comp.nn._mapper import Mapper
from learned_comp.nn._readout import MAX_CLASSES, Decoding, Readout, is_discrete
from learned_comp.problem import States, Task, some_states, varied_states
from learned_comp.risk import LISTED, by_histogram, detection, known_medium, transforms

PROTOTYPES = 1024  # where a head cannot be exact anyway
BLIND_PROTOTYPES = 2048  # without CSI, where rare inputs are among them
CORRECTION = 0.3  # scales the last layer, so that it moves the estimate slowly
JOINT_WORK, FEWEST_STEPS = 1.5e6, 20  # steps times the numbers of a row, where a step's cost grows with the inputs
REGRESSION_SAMPLES = 2**15


class StreamDecoder(nn.Module):
    """The correction starts at zero. `forward` runs on tensors and on traced values, so the stored decoder is the
    trained one."""

    targets: Tensor

    def __init__(
        self,
        head: Any,
        states: States | None,
        readouts: list[Readout],
        hidden: int,
        counted: int | None,
        span: tuple[float, ...] | None,
    ) -> None:
        """
        Args:
            readouts: Of the results that are read from this stream. All of them classify, or none.
            counted: The column with the share of active nodes.
            span: The range of operating points.
        """
        super().__init__()
        self.head = head
        self.readouts = readouts
        self.classifies = readouts[0].classifies
        self.counted = counted
        self.span = span
        targets = np.zeros((1, 1)) if states is None else _targets(states, readouts)
        self.register_buffer("targets", torch.tensor(targets, dtype=torch.get_default_dtype()), persistent=False)
        self.sees_answer = not (self.classifies and head.size)
        answers = sum(readout.width for readout in readouts) if self.sees_answer else 0
        inputs = head.size + answers + (counted is not None) + (span is not None)
        self.layers = nn.ModuleList([nn.Linear(inputs, hidden), nn.Linear(hidden, hidden)])
        self.last = nn.Linear(hidden + inputs, sum(readout.width for readout in readouts))
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        # About the numbers that a row takes: a likelihood for each prototype and axis, and the hidden layers.
        self.width = getattr(head, "width", len(targets) * head.layout.axes) + 4 * hidden
        self.weighs = states is not None

    def features(self, x: Any, point: Any, tables: Tensor) -> tuple[Any, Any]:
        """The head's answer, and the input of the last layer."""
        with no_autocast(tables.device):
            answer, view, prototypes = self.head(self._as_heard(x), point, tables)
            if self.weighs:
                answer = _average(answer, self.targets if prototypes is None else self.targets[prototypes])
        parts = [part for part in (view, answer if self.sees_answer else None) if part is not None]
        if self.counted is not None:
            parts.append(x[:, self.counted : self.counted + 1] * 4 - 3)
        if self.span is not None:
            column = x[:, 0:1] * 0 + point  # a row for each result
            parts.append((column - sum(self.span) / 2) * (2 / (self.span[1] - self.span[0])))
        inputs = join(parts)
        hidden = compress(inputs)
        for layer in self.layers:
            hidden = (hidden @ layer.weight.T + layer.bias).relu()
        return (answer + 1e-9).log() if self.classifies else answer, join([hidden, inputs.clamp(-6, 6)])

    def _as_heard(self, x: Any) -> Any:
        """A head knows nothing of dropouts, so it gets the sums before they were scaled by the count."""
        layout = self.head.layout
        if self.counted is None or layout.front_end != FrontEnd.DIRECT:
            return x
        return x * x[:, self.counted : self.counted + 1].clamp(min=1 / layout.nodes)

    def forward(self, x: Any, point: Any, tables: Tensor) -> list[Any]:
        """An output for each readout."""
        answer, hidden = self.features(x, point, tables)
        # A correction that has stayed at zero is left out of the stored decoder.
        corrects = isinstance(x, Tensor) or self.last.weight.any() or self.last.bias.any()
        output = answer + (hidden @ self.last.weight.T + self.last.bias) * CORRECTION if corrects else answer
        ends = np.cumsum([0, *(readout.width for readout in self.readouts)]).tolist()
        return [output] if len(self.readouts) == 1 else [output[:, a:b] for a, b in itertools.pairwise(ends)]

    @torch.no_grad()
    def fit_last_layer(self, x: Tensor, true: Array, tables: Tensor) -> None:
        """Ridge regression to f [N, results] gives in one step what takes Adam thousands."""
        pieces = [self.features(piece, None, tables) for piece in x.split(2048)]
        answer, hidden = (torch.cat(parts).cpu().double() for parts in zip(*pieces, strict=True))
        design = torch.cat([hidden, hidden.new_ones(len(hidden), 1)], 1) * CORRECTION
        means, scales = np.array([(readout.mean, readout.scale) for readout in self.readouts]).T
        wanted = torch.tensor((true - means) / scales) - answer
        ridge = (1e-7 + 1e-3 * wanted.square().mean()) * len(design) * torch.eye(design.shape[1])
        solution = torch.linalg.solve(design.T @ design + ridge, design.T @ wanted).to(x.dtype).to(x.device)
        self.last.weight.copy_(solution[:-1].T)
        self.last.bias.copy_(solution[-1])


class StructuredDecoder(Decoding):
    """With `free`, estimates are neither rounded nor clipped: a user's loss decides what is best."""

    def __init__(
        self,
        mapper: Mapper,
        channel: Channel,
        layout: Layout,
        hidden: int,
        span: tuple[float, ...] | None,
        free: bool,
        seed: int,
    ) -> None:
        super().__init__()
        self.channel = channel
        self.span = span
        self.layout = layout
        self.hidden = hidden
        self.free = free
        self.detector: Detector | None = None
        self.each: list[StreamDecoder] = []
        for index in range(mapper.task.outputs):
            (head, states), results = self._head(mapper, index, seed), mapper.task.results_of(index)
            rounds = [
                not each.squared and each.values is not None and (is_discrete(each) or not free) for each in results
            ]
            few = (
                all(each.values is not None and len(each.values) <= MAX_CLASSES for each in results)
                if all(rounds)
                else False
            )
            classifies = few and states is not None
            readouts = [
                Readout(each, classifies, own, clips=not free) for each, own in zip(results, rounds, strict=True)
            ]
            counted = (0 if self.detector else layout.width - 1) if layout.counted else None
            self.each.append(StreamDecoder(head, states, readouts, hidden, counted, span))
            if span is not None and isinstance(head, Head):  # it is told its SNR
                head.cleaner.zero_()
        self.streams = nn.ModuleList(self.each)
        self.readouts = [readout for decoder in self.each for readout in decoder.readouts]
        self.gridded = isinstance(self.each[0].head, GridHead)
        self.width = sum(decoder.width for decoder in self.each) + (self.detector.width if self.detector else 0)
        if layout.is_joint:
            self.most_steps = max(FEWEST_STEPS, int(JOINT_WORK / self.width))

    def forward(self, x: Tensor, point: Tensor | None, tables: Tensor) -> list[Tensor]:
        def decode(piece: Tensor, number: int) -> list[Tensor]:
            return self._outputs(piece, point, tables)

        pieces = in_pieces(decode, x, self.width)
        return pieces[0] if len(pieces) == 1 else [torch.cat(parts) for parts in zip(*pieces, strict=True)]

    def receiver(self, tables: Tensor) -> Receiver:
        optional = getattr(self.each[0].head, "reads_noise", False)

        def decode(x: Any, point: Any) -> Any:
            told = point if optional or self.span is not None else None
            outputs = self._outputs(x, told, tables)
            return join([readout.decide(output) for readout, output in zip(self.readouts, outputs, strict=True)])

        program = trace(decode, self.layout.width, all(readout.smooth for readout in self.readouts))
        return replace(receiver_for(program, self.layout, self.channel), optional_point=optional)

    def start(self, tables: Tensor) -> None:
        for decoder in self.each:
            decoder.head.start(tables)

    def calibrate(self, tables: Tensor, trial: Callable[[int], tuple[Tensor, Array]]) -> None:
        self.start(tables)
        needs_correction = not (self.exact or self.optimal or self.nearly_optimal)
        if needs_correction and self.span is None and self.readouts[0].stream.squared:
            features, true = trial(REGRESSION_SAMPLES)
            features = torch.cat([self._detected(piece, tables) for piece in features.split(2048)])
            for decoder, values in zip(self.each, np.split(true, len(self.each), 1), strict=True):
                decoder.fit_last_layer(features, values, tables)

    def _outputs(self, x: Any, point: Any, tables: Tensor) -> list[Any]:
        x = self._detected(x, tables)
        return [output for decoder in self.each for output in decoder(x, point, tables)]

    def _detected(self, x: Any, tables: Tensor) -> Any:
        with no_autocast(tables.device):
            return x if self.detector is None else self.detector(x, tables)

    def _covariance_head(self, mapper: Mapper, shared: bool, seed: int) -> tuple[Head, States]:
        task = mapper.task
        target, listed = task.streams[0], task.streams[0].states(shared)
        states = varied_states(target, shared, BLIND_PROTOTYPES, generator(seed, "prototypes"))
        covered = states is listed or _are_extremes(task)
        self.exact = covered and target.squared and self.span is None and is_rayleigh(self.channel, self.layout)
        self.nearly_optimal = self.exact
        array = array_of_antennas(self.channel, task.nodes, mapper.power)
        return CovarianceHead(states, self.layout, task.levels, array, self.span), states

    def _joint_head(self, mapper: Mapper, index: int, shared: bool, seed: int) -> tuple[nn.Module, States | None]:
        task, layout = mapper.task, self.layout
        array = array_of_antennas(self.channel, task.nodes, mapper.power)
        array, known = replace(array, law=array.law.softened()), knows_likelihood(self.channel, layout)
        if detection.weighs_all(task, layout, array):
            joint, inputs = detection.joint_states(task)
            self.nearly_optimal = known
            return ListedHead(joint[index], inputs, layout, array), joint[index]
        states = some_states(task.streams[index], shared, PROTOTYPES, generator(seed, "prototypes"))
        self.detector = self.detector or Detector(task, layout, array)
        head = DetectedHead(states, layout, index, task)
        self.nearly_optimal = known and head.knows_f
        return head, None if head.knows_f else states

    def _head(self, mapper: Mapper, index: int, seed: int) -> tuple[nn.Module, States | None]:
        channel, layout, task = self.channel, self.layout, mapper.task
        target, ideal, heavy = task.streams[index], is_ideal(channel), channel.numerics.heavy
        medium = known_medium(channel, task.nodes, mapper.uses)
        shared = by_histogram(mapper.shared, medium)
        symmetric = all(each.function.seems_symmetric for each in task.results_of(index))
        shared = shared and (symmetric or not (layout.is_joint or layout.front_end == FrontEnd.SEPARATE))
        if layout.is_covariance:
            return self._covariance_head(mapper, shared, seed)
        if layout.is_joint:
            return self._joint_head(mapper, index, shared, seed)
        listed = target.states(shared)
        few = listed is not None and len(listed) <= (LISTED if ideal else PROTOTYPES)
        even = transforms.applies(target, shared) or (listed is not None and not heavy and target.squared)
        if ideal and not few and layout.axes <= 2 and even and not task.joint:
            self.exact = self.span is None and not heavy
            return GridHead(target, layout, channel.numerics), None
        states = some_states(target, shared, LISTED if few else PROTOTYPES, generator(seed, "prototypes"))
        if layout.front_end == FrontEnd.SUMMED:
            covered = few or _are_extremes(task)
            self.nearly_optimal = covered and target.squared and self.span is None and is_rayleigh(channel, layout)
            self.polished = self.nearly_optimal and few
            return AggregateHead(states, layout, index, array_of_antennas(channel, task.nodes)), states
        if layout.front_end == FrontEnd.SEPARATE:
            return SeparateHead(states, layout, index, task), states
        # The tables hold each stream's share of the power.
        law = equivalent(channel, task, mapper.power, mapper.precoder).shifted(10 * math.log10(layout.streams))
        self.optimal = ideal and few and law.exact and (target.squared or target.values is not None)
        self.optimal = self.optimal and (symmetric or not (task.joint and shared))
        self.exact = self.optimal and layout.axes <= 2
        return DirectHead(states, layout, index, law, law.point - channel.point, few, medium), states


def _are_extremes(task: Task) -> bool:
    """An extreme hangs on the counts of a few levels, so a sample of the inputs serves as well as all."""
    return all(each.function.name in ("max", "min") for each in task.results)


def _targets(states: States, readouts: list[Readout]) -> Array:
    """What each prototype stands for, as the readouts' outputs side by side. The states hold the first one's f."""
    first, columns = readouts[0].stream, []
    inputs = states.inputs(first.nodes, len(first.levels)) if len(readouts) > 1 else None
    for readout in readouts:
        values = states.values if inputs is None or readout is readouts[0] else readout.stream.evaluate(inputs)
        if readout.classifies:
            columns.append(np.eye(readout.width)[readout.stream.place(values)])
        else:
            columns.append((values[:, None] - readout.mean) / readout.scale)
    return np.hstack(columns)


def _average(logits: Any, targets: Tensor) -> Any:
    """softmax(logits) @ targets. On tensors it makes as few passes over the logits as it can, forwards and back."""
    if not isinstance(logits, Tensor):
        return logits.softmax(1) @ targets
    shifted = logits - logits.detach().amax(1, keepdim=True)
    shifted.detach().clamp_(min=-40)  # denormal numbers are a hundred times slower
    sums = shifted.exp_() @ torch.cat([targets, torch.ones_like(targets[:, :1])], 1)
    return sums[:, :-1] / sums[:, -1:]
