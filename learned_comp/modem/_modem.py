"""From a design to the samples of each node, and from a capture to the results."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError, Notice, brief, check_count, check_kind
from learned_comp.channels import MAX_ANTENNAS, Front
from learned_comp.codebook import Codebook
from learned_comp.modem import _closed_loop, _open_loop
from learned_comp.modem._feedback import MAX_FRAME, Feedback
from learned_comp.modem._finding import Capture, find, is_clipped
from learned_comp.modem._heard import Heard
from learned_comp.modem._ofdm import LAG, PREFIX, SUBCARRIERS, SYMBOL, energies, modulated, spectra
from learned_comp.modem._plan import MAX_SAMPLES, PREAMBLE_SYMBOLS, FramePlan, Needs
from learned_comp.modem._sequences import Sequences, SharedKey

CREST = 3.3  # the converter's range over the loudest level's root mean square. Two samples in 100,000 are then cut
FULL_SCALE = 1 - 1e-6  # so that rounding to single precision does not pass 1
MAX_NODES = 1024
BEYOND_DESIGN = 10.0  # dB
WIDE_DECODER, LARGEST_SINGLE = 128, 1e12  # its columns, and the constants that single precision can square
CLIPPED = "the capture is clipped, which distorts the sums; lower the receiver's gain"


@dataclass(frozen=True, eq=False)
class Received:
    values: Array  # [results], or [results, columns]. NaN if no node is present
    present: Array  # [K]: whose pilots were recognised
    intact: bool  # whether nobody else was heard in the frame
    feedback: list[Feedback | None]  # for each node's next frame. None in an open loop, and for an absent node
    snr_db: float  # of a node in an element
    power_db: Array  # [K]: with which each node arrives, over their mean. An open loop does best when all are near 0
    aligned: bool  # false for a closed loop's frame without feedback, or with feedback that is too old
    frame: int
    start: int  # the frame's first sample in the capture


class Modem:
    """OFDM frames that carry a design over radios with delays, carrier offsets and multipath. It needs NumPy alone.

    A design whose nodes know no link runs in an open loop. Any other needs aligned phases: its first frame only
    measures, and each frame's `feedback` corrects the next.

    Args:
        results: In a frame.
        antennas: At the receiver; by default the design's. Each that is missing costs a repeat of the data.
        key: A secret that the nodes and the receiver share, such as 32 random bytes. Then use no frame number twice.
        period: In a closed loop, the samples from one frame's start to the next. By default they follow at once.

    >>> from learned_comp import Codebook
    >>> modem = Modem(Codebook.load("max-gaussian"), results=2)
    >>> air = sum(modem.transmit(node, indices) for node, indices in enumerate([[0, 7], [5, 1], [2, 2], [0, 3]]))
    >>> modem.receive(np.pad(air, 100)[None] * 0.01j).values.round().tolist()
    [5.0, 7.0]
    """

    def __init__(
        self,
        design: Codebook,
        results: int,
        antennas: int | None = None,
        key: bytes | str | None = None,
        *,
        period: int | None = None,
    ) -> None:
        check_kind("design", design, Codebook)
        check_count("results", results, 1, MAX_SAMPLES)
        check_count("antennas", 1 if antennas is None else antennas, 1, MAX_ANTENNAS)
        self._design = _quickened(design)
        self._key = SharedKey(key)
        self._plan = FramePlan(_needs(design, int(results), antennas and int(antennas)))
        if period is not None:
            check_count("period", period, self.length, 2**40)
            if not self.closed_loop:
                raise InputError("period has no effect in an open loop, whose frames may come at any time")
        self._period = int(period or self.length)
        loudest = energies(design.tables).max() * (_closed_loop.strongest_weight(design) if self.closed_loop else 1)
        self._amplitude = 1 / (CREST * math.sqrt(max(loudest, self._plan.boost)))
        point = design.receiver.point
        self._design_noise = 0.0 if point is None else 10 ** (-point / 10)

    @property
    def length(self) -> int:
        """The samples of a frame."""
        return self._plan.samples

    @property
    def closed_loop(self) -> bool:
        """Whether the nodes need feedback."""
        return self._plan.needs.closed

    @property
    def antennas(self) -> int:
        """At the receiver."""
        return self._plan.needs.antennas

    @property
    def amplitude(self) -> float:
        """The back-off that all nodes share: the root mean square of their samples when their symbols' power is 1."""
        return self._amplitude

    def transmit(self, node: int, indices: Any, frame: int = 0, feedback: Feedback | None = None) -> Array:
        """One node's complex64 samples for its level indices [results]. No magnitude exceeds 1.

        Args:
            feedback: `feedback[node]` of an earlier frame.
        """
        plan, sequences = self._plan, self._sequences(frame)
        check_count("node", node, 0, plan.needs.nodes - 1)
        self._check_feedback(feedback, node, frame)
        data = self._symbols(node, indices) * sequences.scrambling()
        grid = np.zeros((plan.symbols, SUBCARRIERS), np.complex128)
        grid[:PREAMBLE_SYMBOLS] = sequences.preamble(node)
        grid[plan.pilots[:, node]] = sequences.pilots(node) * math.sqrt(plan.boost)
        if self.closed_loop:
            grid[plan.joint] = sequences.joint_pilots()
            grid[plan.joint[:, -1]] *= sequences.probes(node)
        else:
            data = data * sequences.fresh_phases(node)[..., None]
        rows, subcarriers = plan.places(sequences.cells()[0])
        grid[plan.rows[rows], subcarriers[..., None]] = data
        samples = modulated(grid)
        if feedback is not None:
            summed = np.concatenate([plan.joint.ravel(), plan.rows.ravel()])
            samples[summed] = feedback.corrected(grid[summed], summed, (int(frame) - feedback.frame) * self._period)
        samples = np.pad(samples.ravel() * self._amplitude, (0, self.length - samples.size))
        return (samples / np.maximum(np.abs(samples) / FULL_SCALE, 1)).astype(np.complex64)

    def receive(self, samples: Any, frame: int = 0) -> Received:
        """The results from a capture [antennas, samples] that holds the frame somewhere, at any gain.

        Without the frame it raises an `InputError`. With a key, a frame that no node vouches for, such as a replay,
        comes back with nobody `present`.
        """
        capture, stranger = self._capture(samples), None
        self._sequences(frame)
        for start, found in self._preambles(capture, 0):
            if (received := self._decoded(start, found, frame, self._plan.needs.results)).present.any():
                return received
            stranger = stranger or received
        if stranger is not None and self._key.is_secret:
            return stranger
        raise self.nothing_found(stranger is not None, frame)

    def frames(self, capture: Capture, first: int, most_lost: int) -> Iterator[Received]:
        """Internal: every frame of a capture, from the number `first`. Those that no node vouches for come too."""
        position, in_all = 0, capture.length // self.length * self._plan.needs.results
        while (found := next(self._preambles(capture, position), None)) is not None:
            for frame in range(first, min(first + most_lost, MAX_FRAME) + 1):
                received = self._decoded(*found, frame, in_all)
                if vouched := received.present.any():
                    break
            position = found[0] + (self._plan.symbols if vouched else PREAMBLE_SYMBOLS) * SYMBOL - PREFIX
            first = received.frame + 1 if vouched else first
            yield received

    def nothing_found(self, saw_a_preamble: bool, frame: int) -> InputError:
        """Internal: the error for a capture without the frame."""
        if not saw_a_preamble:
            return InputError("the capture holds no frame: no preamble stands out from the noise")
        settings = "design, results, antennas and key"
        return InputError(f"the capture holds no frame with the number {frame} and these settings ({settings})")

    def __repr__(self) -> str:
        needs, keyed = self._plan.needs, ", with a key" * self._key.is_secret
        return f"Modem({self._design!r}, results={needs.results}, antennas={needs.antennas}{keyed})"

    def _sequences(self, frame: int) -> Sequences:
        check_count("frame", frame, 0, MAX_FRAME)
        return Sequences(self._key, self._plan, int(frame))

    def _symbols(self, node: int, indices: Any) -> Array:
        """[results, uses]."""
        task, results = self._design.task, self._plan.needs.results
        indices, lowest = np.asarray(indices), task.streams[0].lowest_index
        if indices.shape != (results,):
            raise InputError(f"expected the node's {results} level indices, got shape {list(indices.shape)}")
        if indices.dtype.kind not in "iu" or not lowest <= indices.min() <= indices.max() < len(task.levels):
            allowed = f"from {lowest} to {len(task.levels) - 1}"
            raise InputError(f"level indices are whole numbers {allowed}; the design's quantise() gives them")
        tables = self._design.symbols
        return tables[node % len(tables), indices] * (indices >= 0)[:, None]

    def _check_feedback(self, feedback: Any, node: int, frame: int) -> None:
        if feedback is None:
            return
        if not isinstance(feedback, Feedback):
            raise InputError(f"feedback must be one node's, as in received.feedback[{node}]; got {brief(feedback)}")
        if not self.closed_loop:
            raise InputError("this design runs in an open loop, so it takes no feedback")
        if feedback.node != node or feedback.frame > frame:
            given = f"for node {feedback.node} from frame {feedback.frame}"
            raise InputError(f"this feedback is {given}, so it cannot correct node {node} in frame {frame}")

    def _capture(self, samples: Any) -> Capture:
        try:
            given = np.atleast_2d(np.asarray(samples))
        except (ValueError, TypeError) as error:
            raise InputError(f"samples must be a complex array [antennas, samples]: {brief(error)}") from None
        if given.ndim != 2 or given.dtype.kind != "c" or len(given) != self.antennas:
            found = f"got {given.dtype} {list(given.shape)}"
            raise InputError(f"expected complex samples [{self.antennas}, n], a row for each antenna; {found}")
        return Capture(len(given), given.shape[1], lambda start, stop: given[:, start:stop])

    def _preambles(self, capture: Capture, position: int) -> Iterator[tuple[int, Array]]:
        """For each from `position` on: where its first FFT starts, and the samples of a whole frame from there."""
        needed = self._plan.symbols * SYMBOL
        while (start := find(capture, position)) is not None:
            if (lacking := start + needed - PREFIX - capture.length) > 0:
                first = max(start - PREFIX + LAG, 0)
                raise CutShort(f"the capture is cut short: the frame from sample {first:,} lacks its last {lacking:,}")
            yield start, capture.piece(start, needed)
            position = start + PREAMBLE_SYMBOLS * SYMBOL

    def _decoded(self, start: int, samples: Array, frame: int, in_all: int) -> Received:
        design, needs = self._design, self._plan.needs
        heard = Heard(spectra(samples), self._sequences(frame))
        links, nobody = heard.links, [None] * needs.nodes
        facts: dict[str, Any] = {"present": links.present, "frame": int(frame), "start": start - PREFIX + LAG}
        if not links.present.any():
            values = np.full((needs.results, len(design.task.results))[: 1 + design.task.joint], np.nan)
            unknown: dict[str, Any] = {"snr_db": math.nan, "power_db": np.full(needs.nodes, np.nan)}
            return Received(values, intact=False, feedback=[*nobody], aligned=False, **unknown, **facts)
        if is_clipped(samples):
            warnings.warn(CLIPPED, Notice, stacklevel=3)
        facts["snr_db"] = -10 * math.log10(heard.noise)
        facts["power_db"] = 10 * np.log10(np.where(links.present, links.powers, np.nan) / (links.power + links.noise))
        point, facts["intact"] = self._told(facts["snr_db"]), heard.is_intact(self._design_noise)
        if not self.closed_loop:
            return Received(_open_loop.decided(design, heard, point), feedback=[*nobody], aligned=True, **facts)
        values, aligned, feedback = _closed_loop.receive(design, heard, point, self._design_noise, in_all)
        return Received(values, feedback=feedback, aligned=aligned, **facts)

    def _told(self, snr_db: float) -> float:
        """The SNR for an equaliser, or a decoder trained over a range. It stays near what that has seen."""
        design = self._design
        point, trained = design.decoder.point, (design.experiment or {}).get("train")
        low, high = point - BEYOND_DESIGN, point + BEYOND_DESIGN
        if design.decoder.program.reads_point and isinstance(trained, dict) and trained.get("range"):
            low, high = trained["range"]
        return float(min(max(snr_db, low), high))


class CutShort(InputError):
    """A capture ends within a frame."""


def _quickened(design: Codebook) -> Codebook:
    """A wide neural decoder takes most of a frame's time, and a capture is too noisy to need double precision."""
    program = design.receiver.program
    if program is None or not program.smooth or max(program.widths) < WIDE_DECODER:
        return design
    if any(step.data is not None and np.abs(step.data).max() > LARGEST_SINGLE for step in program.steps):
        return design
    return replace(design, receiver=replace(design.receiver, program=program.in_single_precision()))


def _needs(design: Codebook, results: int, antennas: int | None) -> Needs:
    """Refuse a design that one antenna at each node cannot send."""
    task, front = design.task, design.front_end
    closed = front is None or front.mode.precodes
    read = 1 if front is None or (closed and not front.mode.informs_receiver) else front.radio.antennas
    for is_fault, fault in (
        (design.intensity, "sends intensities for a photon counter"),
        (
            task.outputs > 1 or (design.beamformers is not None and design.beamformers.shape[1] > 1),
            "needs several antennas at a node",
        ),
        (task.nodes > MAX_NODES, f"has {task.nodes:,} nodes, and a frame has pilots for {MAX_NODES:,}"),
        (front is None and design.decoder.layout.front_end != Front.DIRECT, "names no antennas, or is for a medium"),
        (closed and read > 1, "steers a receive beam (csi: full); make it for one antenna, or for pilots"),
    ):
        if is_fault:
            raise InputError(f"a Modem cannot carry this design: it {fault}")
    antennas = antennas or read
    if antennas > read:
        note = f"the design reads only the first {read} of {antennas} antennas; the others help to find the frame"
        warnings.warn(note, Notice, stacklevel=3)
    tracks_links = closed or not design.receiver.is_blind
    return Needs(task.nodes, design.uses, results, math.ceil(read / antennas), antennas, tracks_links, closed)
