"""A codebook's decoder, ready to run on real features."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError
from learned_comp.channels import Front, Layout, combining
from learned_comp.codebook._contents import Contents, input_layout
from learned_comp.codebook._program import Program
from learned_comp.codebook._table_decoder import table_decoder


class Decoder:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.layout = input_layout(contents)
        self.point = contents.receiver.point or 0.0
        self.counting = contents.receiver.counting
        self.table: Any = None  # the decision table that `by_table` has made

    @property
    def plain(self) -> bool:
        """Whether it reads the received sum and nothing else."""
        return self.layout.width == self.layout.axes and self.layout.front_end == Front.DIRECT

    @property
    def reads_count(self) -> bool:
        """Whether it gains from the number of active nodes: by reading it, or from a sum that is scaled up to all."""
        return self.layout.counted or self.contents.receiver.scales_by_count

    @cached_property
    def program(self) -> Program:
        contents = self.contents
        return contents.receiver.program or table_decoder(contents.task, contents.tables, self.layout, self.counting)

    def __call__(self, features: Array) -> Array:
        """Decisions [N, L] for features [N, width] at the design point."""
        return self.program(features, self.point)

    def decide(self, features: Array, point: float, background: float | None = None) -> Array:
        """Decisions at an operating point."""
        return self.program(self.at_design_gain(features, point, background), point)

    def at_design_gain(self, features: Any, point: float, background: float | None, xp: Any = np) -> Any:
        """A photon counter knows its gain and its dark rate, so counts are mapped to those the decoder was made for."""
        if not self.layout.intensity:
            return features
        uses, dark = self.layout.uses, self.counting.dark
        gain = point if self.program.reads_point else self.counting.gain
        counts = features[:, :uses] - (dark if background is None else background)
        return xp.concatenate([counts * (gain / point) + dark, features[:, uses:]], 1)

    def adapt(self, features: Any, given: Layout, xp: Any = np) -> Any:
        """The features of another front end as this decoder reads them. It must be the same, or this one direct."""
        if not self.layout.reads(given):
            own = self.layout.front_end
            raise InputError(f"this decoder reads the {own} front end, but the channel has the {given.front_end} one")
        if given.counted and not self.reads_count:
            features, given = combining.without_count(xp, features, given), replace(given, counted=False)
        if given.front_end == self.layout.front_end:
            columns = [features[:, : given.width - given.counted]]
        else:
            columns = [combining.received_sum(features, given, stream) for stream in range(given.streams)]
        if self.layout.counted:
            columns.append(features[:, -1:] if given.counted else features[:, -1:] * 0 + 1)
        return xp.concatenate(columns, 1)
