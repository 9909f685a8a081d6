"""Where everything lies in a frame:

    preamble | sounding | data | sounding | data | ... | sounding | a short silence

A sounding has a pilot symbol for each node, symbols that all leave empty, and in a closed loop some that all send
together. The data are rows of U symbols. A cell is one row on one subcarrier, and carries a result's uses.
"""

import math
from typing import NamedTuple

import numpy as np

from learned_comp._base import Array, InputError
from learned_comp.modem._ofdm import SUBCARRIERS, SYMBOL

PREAMBLE_SYMBOLS, QUIET_SYMBOLS = 4, 2
JOINT_SYMBOLS = 3  # the last of them shows how far the nodes are from aligned
TAIL = 32  # samples, which a late node or a filter may lose
BLOCK_SYMBOLS = 24, 96  # between soundings: twice the nodes, within these
CLOSED_LOOP_SOUNDINGS = 4  # at least, as a phase is carried forward into the next frame
LEAST_EMPTY_CELLS, LEAST_EMPTY_ELEMENTS, EMPTY_SHARE = 48, 192, 0.03
MOST_BOOST = 4  # of a node's pilot, which the silence in the others' symbols pays for
MAX_SAMPLES = 2**24  # of a frame, over all antennas


class Needs(NamedTuple):
    nodes: int
    uses: int
    results: int
    repeats: int  # of each result, which stand in for antennas
    antennas: int
    tracks_links: bool  # whether the receiver needs the links all through the frame
    closed: bool


class FramePlan:
    """Its arrays hold numbers of OFDM symbols."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        self.boost = min(needs.nodes, MOST_BOOST)
        self.filled = needs.results * needs.repeats
        empty = max(LEAST_EMPTY_CELLS, LEAST_EMPTY_ELEMENTS / needs.uses, EMPTY_SHARE * self.filled)
        rows = math.ceil((self.filled + empty) / SUBCARRIERS)
        self.cells = rows * SUBCARRIERS
        sounding = needs.nodes + QUIET_SYMBOLS + JOINT_SYMBOLS * needs.closed
        blocks = self._blocks(rows)
        self.symbols = PREAMBLE_SYMBOLS + (blocks + 1) * sounding + rows * needs.uses
        self.samples = self.symbols * SYMBOL + TAIL
        if self.samples * needs.antennas > MAX_SAMPLES:
            size = f"{self.samples:,} samples on each of {needs.antennas} antennas"
            raise InputError(f"a frame would have {size}, and the limit is 2^24 in all; send fewer results in each")
        rows_before = np.arange(blocks + 1) * rows // blocks
        starts = PREAMBLE_SYMBOLS + np.arange(blocks + 1) * sounding + rows_before * needs.uses
        self.pilots = starts[:, None] + np.arange(needs.nodes)  # [S, K]
        self.quiet = self.pilots[:, -1:] + 1 + np.arange(QUIET_SYMBOLS)
        self.joint = self.quiet[:, -1:] + 1 + np.arange(JOINT_SYMBOLS * needs.closed)
        soundings_before = np.searchsorted(rows_before[1:-1], np.arange(rows), "right") + 1
        firsts = PREAMBLE_SYMBOLS + soundings_before * sounding + np.arange(rows) * needs.uses
        self.rows = firsts[:, None] + np.arange(needs.uses)  # [rows, U]

    def places(self, cells: Array) -> tuple[Array, Array]:
        """The rows and the subcarriers of cells. They are counted along time first, so distant numbers lie on distant
        subcarriers."""
        subcarriers, rows = np.divmod(cells, len(self.rows))
        return rows, subcarriers

    def _blocks(self, rows: int) -> int:
        needs = self.needs
        if not needs.tracks_links:
            return 1
        longest = min(max(2 * needs.nodes, BLOCK_SYMBOLS[0]), BLOCK_SYMBOLS[1])
        blocks = math.ceil(rows / max(1, longest // needs.uses))
        return max(blocks, CLOSED_LOOP_SOUNDINGS - 1) if needs.closed else blocks
