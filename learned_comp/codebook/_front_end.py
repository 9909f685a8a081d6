"""A stored design's way from antenna samples to its decoder's features: in NumPy, and as a program for the exports.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, array_of, derived
from learned_comp.channels import (
    Channel,
    Fading,
    Gaussian,
    Layout,
    Precoded,
    Reception,
    by_turns,
    combining,
    for_separating,
    seen_through,
    turns_of,
)
from learned_comp.codebook import _traced_arrays
from learned_comp.codebook._contents import Contents, Radio, radio_for, scheduled_in
from learned_comp.codebook._decoder import Decoder
from learned_comp.codebook._program import Program
from learned_comp.codebook._traced_arrays import TracedArray
from learned_comp.codebook._tracing import Traced, trace

PIECE = 2**17  # links or features that are worked on at once
MAX_PRODUCTS = 2**17  # uses x (antennas + columns) x columns², the size of a program that solves for the columns


class RadioFrontEnd:
    """`moments` gives the mean and the deviation [U, K L] of the nodes' symbols."""

    def __init__(self, radio: Radio, layout: Layout, moments: Callable[[], tuple[Array, Array]]) -> None:
        self.radio = radio
        self.layout = layout
        self.moments = moments
        self.scheduled = np.ones((layout.uses, layout.nodes), bool)
        self.mode = radio.mode
        self.uses = layout.uses
        self.antennas_shape = self.uses, radio.antennas
        self.channel_shape = self.mode.channel_shape(layout)  # for one result; None if it needs no channel
        self.channel_meaning = self.mode.channel_meaning

    @property
    def fits_a_program(self) -> bool:
        columns = math.prod((self.channel_shape or ())[2:])
        uses = self.uses**2 if self.layout.is_covariance else self.uses
        return uses * (self.radio.antennas + columns) * columns**2 <= MAX_PRODUCTS

    @cached_property
    def program(self) -> Program:
        """Its input is I and Q of the antennas, then of the channel, in row order; then the count of active nodes."""
        sizes = [2 * math.prod(shape) if shape else 0 for shape in (self.antennas_shape, self.channel_shape)]
        width = sum(sizes) + self.layout.counted

        def features(x: Traced, point: Traced) -> Traced:
            row, known = TracedArray.read(x, width), None
            y = row[:, : sizes[0]].reshape(1, *self.antennas_shape, 2).as_complex()
            if self.channel_shape:
                known = row[:, sizes[0] : sum(sizes)].reshape(1, *self.channel_shape, 2).as_complex()
            return self._features(_traced_arrays, y, known, row[:, -1:], TracedArray.read(point, 1)).write()

        return trace(features, width)

    def _features(self, xp: Any, y: Any, known: Any, active: Any, point: Any) -> Any:
        radio, layout = self.radio, self.layout

        def n0() -> Any:
            return (xp.exp((radio.snr_db - point) * (math.log(10) / 10)) * radio.noise).clip(combining.LEAST_N0, 1e30)

        arrivals, equalise = None if radio.gains is None else np.sqrt(radio.gains), partial(combining.lmmse, xp)
        reception = Reception(layout, radio.reweighting, arrivals, self.moments, self.scheduled, n0, equalise)
        found = self.mode.features(xp, y, known, reception)
        return combining.with_count(xp, found, layout, active / layout.nodes) if layout.counted else found


class StoredFrontEnd(RadioFrontEnd):
    """A codebook's. It ends in the features that its decoder was made for."""

    def __init__(self, decoder: Decoder, radio: Radio) -> None:
        contents, task, read = decoder.contents, decoder.contents.task, decoder.layout
        layout = Layout(radio.mode.front_end, task.outputs, task.nodes, read.uses, counted=decoder.reads_count)
        moments = partial(combining.symbol_moments, np, contents.tables, task.streams[0].chances, task.nodes)
        super().__init__(radio, replace(layout, antennas=radio.antennas).behind(read.front_end, read.spatial), moments)
        self.scheduled = scheduled_in(contents.tables, task.nodes)
        self.decoder = decoder
        self.contents = contents

    def __call__(self, antennas: Any, channel: Any, active: Any, point: float | None) -> Iterator[Array]:
        """The features [n, width] of one piece after another, from a user's arrays."""
        y = _complex("antennas", antennas, self.antennas_shape)
        if channel is None and self.contents.receiver.reads_energies:  # any channel gives those
            channel = np.ones((*y.shape, self.layout.streams))
        if (channel is None) != (self.channel_shape is None):
            raise InputError(f"under csi: {self.radio.csi}, the channel is {self.channel_meaning}")
        known = None if self.channel_shape is None else _complex("channel", channel, self.channel_shape)
        if known is not None and len(known) != len(y):
            raise InputError(f"there are {len(y)} results in antennas, but {len(known)} in channel")
        count = active_counts(active, len(y), self.layout.nodes)
        told = np.full((1, 1), self.radio.snr_db if point is None else point)
        size = max(1, PIECE // max(math.prod(self.channel_shape or self.antennas_shape), self.layout.width))
        for rows in (slice(start, start + size) for start in range(0, len(y), size)):
            links = None if known is None else _finite("channel", known[rows])
            yield self._features(np, _finite("antennas", y[rows]), links, count[rows], told)

    def precode(self, links: Any) -> tuple[Array, Array]:
        """As `Codebook.precode`."""
        radio, mode, h = self.radio, self.mode, np.asarray(links)
        if not isinstance(mode, Precoded):
            raise InputError(f"under csi: {radio.csi} the nodes know no link; they send on the codebook's beamformers")
        if self.contents.receiver.line_coded:
            raise InputError("the line code sends conjugates, so it has no precoders; docs/channels.md gives its rule")
        transmitting = 1 if self.contents.beamformers is None else self.contents.beamformers.shape[1]
        uses = 1 if h.shape[1:2] == (1,) else self.uses
        h = _finite("links", _complex("links", h, (uses, radio.antennas, self.layout.nodes, transmitting)))
        scheduled = self.scheduled
        gains = {nodes: radio.gains[places[0]] if radio.gains else None for nodes, places in turns_of(scheduled)}

        def weights(nodes: tuple[int, ...], own: Array) -> tuple[Array, Array]:
            combiner, curve = mode.combiner(np, own, self.layout.streams), radio.curve
            if curve is None:
                return mode.weights(np, own, combiner, gains[nodes])
            known, combiner = curve.balanced(np, seen_through(combiner, own), combiner)
            return curve.of_nodes(nodes).precoders(np, known), combiner / curve.arrival

        found = by_turns(np, h, scheduled, weights)
        precoders, combiner = (np.repeat(part, self.uses // part.shape[1], 1) for part in found)
        return precoders, combiner

    def _features(self, xp: Any, y: Any, known: Any, active: Any, point: Any) -> Any:
        return self.decoder.adapt(super()._features(xp, y, known, active, point), self.layout, xp)


def front_end_for(decoder: Decoder) -> StoredFrontEnd | None:
    """None for a design that was not made for fading."""
    radio = decoder.contents.receiver.radio or _radio_of_experiment(decoder.contents)
    found = None if radio is None else StoredFrontEnd(decoder, radio)
    return found if found is not None and decoder.layout.reads(found.layout) else None


def _radio_of_experiment(contents: Contents) -> Radio | None:
    """The radio of the experiment in which a design was scored, for one that records none, such as a bare table."""
    try:
        keys = (contents.experiment or {})["channel"]
        fading = keys["fading"]
        if fading is None or fading.get("file") is not None:  # loading opens no file that a codebook names
            return None
        with derived():
            channel: Channel = Gaussian(keys["snr_db"], fading=Fading(**fading))
    except (KeyError, TypeError, AttributeError, InputError):
        return None
    if contents.receiver.separates:
        channel = for_separating(channel)
    return radio_for(channel, contents.tables, contents.task.nodes, contents.power, None)


def active_counts(active: Any, results: int, nodes: int) -> Array:
    """How many nodes sent, as a column. All of them for None."""
    counts = array_of("active", nodes if active is None else active, np.float64)
    if counts.shape not in ((), (1,), (results,)) or not np.isfinite(counts).all():
        raise InputError(f"active must be one finite count, or one for each of {results} results")
    return np.broadcast_to(counts, results)[:, None]


def _complex(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(values)
    if array.shape[1:] != shape or array.dtype.kind not in "iufc":
        wanted = ", ".join(map(str, shape))
        raise InputError(f"expected {name} as finite complex [N, {wanted}], got {array.dtype} {list(array.shape)}")
    return array


def _finite(name: str, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError(f"expected {name} as finite complex numbers, got NaN or infinity")
    return values.astype(np.complex128)
