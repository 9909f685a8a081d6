"""The receiver's decoder as a layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_comp._base import (
    Array,
    InputError,
    check_count,
    check_kind,
    derive_seed,
    describe_tensor,
    first_tensor,
    from_axes,
    generator,
    no_autocast,
    torch_seed,
)
from learned_comp.channels import Channel, DrawnScene, FrontEnd, Scene, layout_of, medium_of
from learned_comp.codebook import Codebook, fitted_to, trace, with_radio
from learned_comp.nn._chain import Combiner, first_rounds
from learned_comp.nn._decoder import StructuredDecoder
from learned_comp.nn._heads import AggregateHead, CovarianceHead
from learned_comp.nn._mapper import Mapper
from learned_comp.nn._metering import restored
from learned_comp.nn._own_decoder import OwnDecoder, plain_network, readouts_for
from learned_comp.nn._propagation import Propagation
from learned_comp.nn._readout import Decoding
from learned_comp.nn._stored_decoder import StoredDecoder
from learned_comp.nn._table_radios import to_features
from learned_comp.problem import draw_inputs
from learned_comp.risk import CLEANER_CHANCES, detection, snr_prior

TRIAL_SYMBOLS = 2**21  # sent at once, over all nodes and antennas, when a decoder is calibrated


class Demapper(nn.Module):
    """Features [..., F] from `Air` to estimates of f: [...], or [..., columns].

    By default it is the channel's likelihood of the mapper's present table, corrected by a small network, so it follows
    the mapper as that trains. Hard decisions pass the gradient of the estimate that they were made from. It also
    holds the antennas' `combiner`, which trains when it is passed to `Mapper.send` or `Air`.

    Args:
        mapper: The transmitters that it listens to. They do not become part of this module.
        decoder: Your own module from standardised features [B, F] to f in units of its standard deviation, [B] or
            [B, outputs]; class scores for `zero_one` or a cost matrix. Or a codebook, for its stored decoder.
        hidden: The width of the correcting network.
        span: The lowest and highest operating point, for a decoder that is told the point at each call.
        free: Neither clip estimates to f's range nor round them, for a loss of your own.
        seed: Of the samples that it is fitted to.
        spatial: For several kinds of link. Under `csi: aggregate` or `pilots` the built-in decoder then reads one more
            feature, which its `combiner` adds: how alike neighbouring antennas are.
        joint: Detect the nodes together where each one's link is known, and read the uses together where they share a
            summed channel, as `fit` and `System.of` do. `Air` then gives the mapper's symbols other features.
            Otherwise it reads each node's LMMSE estimate, or each use's sum.
    """

    mapper: Mapper  # internal

    def __init__(
        self,
        mapper: Mapper,
        channel: Channel,
        decoder: nn.Module | Codebook | None = None,
        *,
        hidden: int = 64,
        span: tuple[float, ...] | None = None,
        free: bool = False,
        seed: int = 0,
        spatial: bool = False,
        joint: bool = False,
    ) -> None:
        super().__init__()
        check_kind("mapper", mapper, Mapper)
        check_kind("channel", channel, Channel)
        check_count("hidden", hidden, 1, 2048)
        self._recorded: list[Tensor] | None = None
        self.channel = channel
        self.span = span
        self.seed = seed
        stored = decoder.receiver if isinstance(decoder, Codebook) else None
        per_use = spatial or (joint and _takes_turns(mapper))
        front_end = detection.front_end_for(mapper.task, channel, mapper.uses, per_use) if joint else None
        asked = (front_end, spatial) if stored is None else (stored.front_end, stored.spatial)
        layout = layout_of(channel, mapper.task, mapper.uses).behind(*asked)
        if spatial and (decoder is not None or not layout.spatial):
            raise InputError("spatial is for the built-in decoder under csi: aggregate or pilots; leave it out")
        if joint and decoder is not None:
            raise InputError("joint is for the built-in decoder; leave it out")
        self._layout = layout
        self.features = layout.width
        self.listen_to(mapper)
        rounds = first_rounds(channel, layout) if stored is None else stored.reweighting
        self.combiner = Combiner(rounds, layout.spatial, layout.front_end)
        medium = medium_of(channel, mapper.task.nodes, mapper.uses)
        if decoder is None and medium is not None and not medium.repeatable:  # it has no points to be near to
            outputs = sum(readout.width for readout in readouts_for(mapper.task, free))
            decoder = plain_network(self.features, hidden, outputs)
        self.decoder: Decoding
        if decoder is None:
            self.decoder = StructuredDecoder(mapper, channel, layout, hidden, span, free, seed)
        elif isinstance(decoder, Codebook):
            self.decoder = StoredDecoder(fitted_to(decoder, channel), channel, hidden)
        else:
            self.decoder = OwnDecoder(decoder, mapper, channel, free)
        if decoder is not None:
            self.calibrate()

    def forward(self, features: Tensor, point: float | None = None) -> Tensor:
        """`point` is the SNR in dB, or the photons, at which the features arrived. The channel's own if absent."""
        if not isinstance(features, Tensor) or features.is_complex() or features.shape[-1:] != (self.features,):
            raise InputError(f"expected real features [B, {self.features}], got {describe_tensor(features)}")
        outputs = self._outputs(features.reshape(-1, self.features), point)
        if self._recorded is not None:
            self._recorded[:] = outputs
        with no_autocast(features.device):
            estimates = self.decoder.estimates(outputs)
        return estimates.reshape(*features.shape[:-1], estimates.shape[1]).squeeze(-1)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state keeps the kind of receiver that it was trained with."""
        head, own = f"{prefix}decoder.streams.0.head.", self.decoder
        for key in [key for key in state if key.startswith(prefix) and key.endswith(".head.knobs")]:  # up to 0.1
            state[key.replace(".knobs", ".log_scales")] = state.pop(key)
            state[key.replace(".knobs", ".cleaner")] = torch.zeros(len(CLEANER_CHANCES))
        layout = layout_of(self.channel, self.mapper.task, self.mapper.uses)
        layout = layout.behind(FrontEnd.SUMMED) if head + "offsets" in state else layout
        newer_heads = {head + "log_doubt", f"{prefix}decoder.detector.log_steps"}
        reads_apart = head + "bias" in state and not newer_heads & state.keys()  # each use, or each node
        if isinstance(own, StructuredDecoder) and reads_apart and layout.front_end != own.layout.front_end:
            like, rounds = first_tensor(self), first_rounds(self.channel, layout)
            self.decoder = StructuredDecoder(
                self.mapper, self.channel, layout, own.hidden, self.span, own.free, self.seed
            )
            self.combiner = Combiner(rounds if f"{prefix}combiner.change" in state else None, False, layout.front_end)
            self._layout, self.features = layout, layout.width
            self.listen_to(self.mapper)
            self.to(like.device, like.dtype)
        super()._load_from_state_dict(state, prefix, *rest)

    def to_learn_on(self, scene: Scene) -> Scene:
        """Internal: a decoder that weighs cleaner channels than its own must also meet them, or it unlearns that."""
        head = self.decoder.each[0].head if isinstance(self.decoder, StructuredDecoder) else None
        if isinstance(head, AggregateHead | CovarianceHead) and isinstance(scene, DrawnScene) and head.cleaner.any():
            return scene.sometimes_cleaner(*snr_prior(head.cleaner))
        return scene

    def listen_to(self, mapper: Mapper) -> None:
        """Internal: the transmitter owns the mapper, so it is no submodule here."""
        vars(self)["mapper"], mapper.front_end = mapper, self._layout.front_end

    @contextmanager
    def recording(self) -> Iterator[list[Tensor]]:
        """Internal: a list that gets the network's outputs of a pass, before they are clipped or decided on."""
        self._recorded = []
        try:
            yield self._recorded
        finally:
            self._recorded = None

    def _outputs(self, features: Tensor, point: float | None = None) -> list[Tensor]:
        """The network's output for each stream, before any decision."""
        like = first_tensor(self)
        if point is None and self.span is not None:
            point = self.channel.point
        told = None if point is None else like.new_full((1, 1), point)
        features, tables = features.to(like.dtype), self.mapper.stream_tables().to(like)
        if not self._follows_table and (gain := self.mapper.gain()) is not None:
            features = restored(features, gain.to(like), self._layout, self._floor(self.channel.numerics.counting.dark))
            tables = tables / gain.to(like)
        return self.decoder(features, told, tables)

    @property
    def _follows_table(self) -> bool:
        """The other decoders get the features scaled up by as much as the mapper is turned down."""
        return isinstance(self.decoder, StructuredDecoder) and not self.decoder.gridded

    def _floor(self, dark: float) -> float:
        return dark if self.channel.intensity else 10 ** (-self.channel.point / 10)

    @torch.no_grad()
    def calibrate(self) -> None:
        """Fit the decoder's scales to the mapper's table. Call it after the table has jumped."""
        like = first_tensor(self)
        with torch_seed(derive_seed(self.seed, "calibration"), like.device), no_autocast(like.device):
            self.decoder.calibrate(self.mapper.stream_tables().to(like), self._trial)

    @torch.no_grad()
    def codebook(self) -> Codebook:
        """The mapper's present symbols with this decoder, ready to save, compare or export."""
        mapper, like = self.mapper, first_tensor(self)
        full = mapper.table.exact()
        gain = mapper.gain(torch.tensor(full))
        tables = full if gain is None else full * gain.item()
        with no_autocast(like.device):
            receiver = self.decoder.receiver(like.new_tensor(tables if self._follows_table else full))
        codebook = Codebook(
            mapper.task if gain is None or mapper.back_off is None else mapper.back_off.as_met(mapper.task),
            from_axes(tables, mapper.intensity),
            method="learned",
            power=mapper.power,
            intensity=mapper.intensity,
            beamformers=None if mapper.beams is None else mapper.beams.exact(),
            receiver=receiver,
        )
        if gain is not None and not self._follows_table:
            codebook = self._restoring(codebook, gain)
        curve = None if mapper.curve is None else mapper.curve.exact()
        return with_radio(codebook, self.channel, self.combiner.exact(), curve)

    def _restoring(self, codebook: Codebook, gain: Tensor) -> Codebook:
        """With the scaling of the features as the first steps of its decoder."""
        program, layout = codebook.decoder.program, codebook.decoder.layout
        floor = self._floor(codebook.receiver.counting.dark)
        both = trace(lambda x, at: restored(x, gain, layout, floor).through(program, at), layout.width, program.smooth)
        return replace(codebook, receiver=replace(codebook.receiver, program=both))

    def _trial(self, count: int) -> tuple[Tensor, Array]:
        mapper, fading = self.mapper, self.channel.fading
        task, antennas = mapper.task, fading.rx_antennas * fading.tx_antennas if fading else 1
        propagation = Propagation(self.channel, task.nodes, mapper.uses, outputs=task.outputs, power=mapper.power)
        chain = to_features(mapper, self.combiner, propagation.to(first_tensor(mapper)))
        size = max(16, min(2048, TRIAL_SYMBOLS // (task.nodes * task.outputs * mapper.uses * antennas)))
        inputs = draw_inputs(task, min(count, 16 * size), generator(self.seed, "calibration"))
        pieces = torch.tensor(inputs, device=first_tensor(mapper).device).split(size)
        features = []
        for number, piece in enumerate(pieces):
            with propagation.with_links(derive_seed(self.seed, "calibration links", number)):
                features.append(chain(piece, self.to_learn_on(propagation.draw(len(piece)))))
        known = all(stream.function.on_indices for stream in task.results)  # a stored codebook may only name its f
        true = np.empty((len(inputs), 0))
        if known:
            true = np.concatenate([task.evaluate(piece.cpu().numpy()).reshape(len(piece), -1) for piece in pieces])
        return torch.cat(features).to(first_tensor(self)), true


def _takes_turns(mapper: Mapper) -> bool:
    """Whether some node is off the air in some use, so that the summed channel differs between the uses."""
    scheduled = mapper.table.scheduled(mapper.task.nodes)
    return scheduled is not None and not scheduled.all()
