"""The commands `transmit` and `receive`. They load neither torch nor the experiments' parser."""

import argparse
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from learned_comp._base import Array, InputError, Notice, check_count, check_number, read_bytes, write_atomic
from learned_comp.codebook import Codebook
from learned_comp.modem import _recordings
from learned_comp.modem._feedback import MAX_FRAME, Feedback, read_feedback, write_feedback
from learned_comp.modem._finding import Capture
from learned_comp.modem._inputs import as_indices, read_values
from learned_comp.modem._modem import CutShort, Modem, Received

RADIO_COMMANDS = {
    "transmit": "Write each node's samples for a radio.",
    "receive": "Find the frames in a capture, and write the results as CSV.",
}
KEY_VARIABLE = "LEARNED_COMP_KEY"
MAX_KEY_BYTES = 4096
MOST_LOST = 16  # frames in a row, that `receive` can pass over


class _RadioParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized"):  # their values might be a key
            flags = [word.partition("=")[0] for word in message.split() if word.startswith("--")]
            message = f"unknown arguments {' '.join(flags)}".strip() + f"; see {self.prog} --help"
        raise InputError(message)


def run_radio_command(command: str, arguments: Sequence[str]) -> None:
    parser = _RadioParser(f"learned-comp {command}", description=RADIO_COMMANDS[command], allow_abbrev=False)
    add = parser.add_argument
    add("design", help="A codebook.json, its folder, or the name of a packaged design.")
    if command == "transmit":
        add("readings", type=Path, help="A table with a row for each result and a column for each node.")
        add("--out", type=Path, required=True, metavar="DIR", help="Gets node-0, node-1 and so on.")
        add("--results", type=int, help="In a frame. By default all rows make one frame.")
        add("--indices", action="store_true", help="The table holds level indices, not readings.")
        add("--columns", help="The nodes' columns, such as a,b,c.")
        add("--node", type=int, help="Write only this node's samples. The table may then have its column alone.")
        add("--format", default="sigmf", help="sigmf, or raw cf32 (complex64) or ci16 (int16).")
        add("--sample-rate", type=float, metavar="HZ", help="To record in SigMF.")
        add("--feedback", type=Path, metavar="FILE", help="Closed loop: what `receive --feedback` wrote.")
        add("--period", type=int, help="Closed loop: the samples from one frame's start to the next.")
    else:
        add("capture", type=Path, nargs="+", help="One file with all antennas, or a file for each.")
        add("--out", type=Path, required=True, metavar="CSV", help="The file to write.")
        add("--results", type=int, required=True, help="In a frame, as for transmit.")
        add("--format", help="sigmf, or raw cf32 (complex64) or ci16 (int16). By default the name tells.")
        add("--feedback", type=Path, metavar="FILE", help="Closed loop: write the last frame's feedback here.")
    add("--antennas", type=int, help="At the receiver; by default the design's. Both ends need the same.")
    add("--frame", type=int, default=0, help="The number of the first frame.")
    add("--key-file", type=Path, metavar="FILE", help=f"Holds the shared key; or set {KEY_VARIABLE}.")
    add("--overwrite", action="store_true", help="Replace earlier files.")
    flags = parser.parse_intermixed_args(arguments)
    check_count("--frame", flags.frame, 0, MAX_FRAME)
    (_transmit if command == "transmit" else _receive)(Codebook.load(flags.design), flags)


def _key(flags: Any) -> bytes | None:
    """A line's end is no part of it, so a file and the variable can hold the same text."""
    if flags.key_file is None:
        return os.fsencode(os.environ[KEY_VARIABLE]) if KEY_VARIABLE in os.environ else None
    try:
        return read_bytes(flags.key_file, MAX_KEY_BYTES).rstrip(b"\r\n")
    except InputError:  # what was given may be the key itself
        raise InputError(f"--key-file must name a readable file of at most {MAX_KEY_BYTES} bytes") from None


def _check_free(paths: Iterable[Path], flags: Any) -> None:
    for path in (path for path in paths if path.exists() and not flags.overwrite):
        raise InputError(f"{path} exists; choose another name, or ask to overwrite it (--overwrite)")


def _transmit(design: Codebook, flags: Any) -> None:
    format, count = _recordings.format_named(flags.format), design.task.nodes
    if flags.node is not None:
        check_count("--node", flags.node, 0, count - 1)
    if flags.sample_rate is not None:
        check_number("--sample-rate", flags.sample_rate, 1, 1e12)
        if format != "sigmf":
            raise InputError("--sample-rate has no effect on a raw file; set it on the radio")
    nodes = list(range(count)) if flags.node is None else [flags.node]
    rows, notes = read_values(flags.readings, flags.columns and flags.columns.split(","), (count, len(nodes)))
    indices = as_indices(design, rows, flags.readings) if flags.indices else design.quantise(rows)
    results = len(rows) if flags.results is None else flags.results
    modem = Modem(design, results, flags.antennas, _key(flags), period=flags.period)
    if spare := -len(rows) % results:
        notes.append(f"The last frame repeats the last row in its {spare} spare results.")
    frames = np.pad(indices, ((0, spare), (0, 0)), "edge").reshape(-1, results, indices.shape[1])
    feedback = _feedback_for(modem, nodes, flags, notes)
    stems = {node: flags.out / f"node-{node}" for node in nodes}
    _check_free((path for stem in stems.values() for path in _recordings.files_of(stem, format)), flags)
    if flags.out.is_file():
        raise InputError(f"{flags.out} is a file; --out is a folder")
    for node, stem in stems.items():
        samples = _samples(modem, node, frames[..., node % indices.shape[1]], flags, feedback.get(node))
        about = f"Node {node}: {len(frames)} frames of {results} results, from frame {flags.frame}."
        _recordings.write_recording(stem, format, samples, about, flags.sample_rate)
        print(f"Wrote {_recordings.files_of(stem, format)[0]}")
    sizes = f"A frame has {modem.length:,} samples, and there are {len(frames)}. Start all nodes at the same instant."
    print(*notes, sizes, sep="\n")
    print(f"Receive with --results {results} --antennas {modem.antennas} --frame {flags.frame}")


def _feedback_for(modem: Modem, nodes: list[int], flags: Any, notes: list[str]) -> dict[int, Feedback]:
    if flags.feedback is None:
        if modem.closed_loop:
            notes.append(
                "This design needs aligned phases. Without --feedback, real radios can only measure the links."
            )
        return {}
    feedback = read_feedback(flags.feedback)
    for node in nodes:
        if node not in feedback:
            warnings.warn(f"{flags.feedback} has nothing for node {node}, which goes uncorrected", Notice, stacklevel=2)
        elif feedback[node].frame >= flags.frame:
            raise InputError(f"{flags.feedback} is from frame {feedback[node].frame}, so --frame must be a later one")
    return feedback


def _samples(modem: Modem, node: int, frames: Array, flags: Any, feedback: Feedback | None) -> Iterator[Array]:
    silence = np.zeros((flags.period or modem.length) - modem.length if len(frames) > 1 else 0, np.complex64)
    for number, indices in enumerate(frames):
        yield modem.transmit(node, indices, flags.frame + number, feedback)
        yield silence


def _receive(design: Codebook, flags: Any) -> None:
    modem = Modem(design, flags.results, flags.antennas, _key(flags))
    if flags.feedback is not None and not modem.closed_loop:
        raise InputError("this design runs in an open loop, so there is no --feedback")
    if flags.out.is_dir() or flags.out.resolve() in [path.resolve() for path in flags.capture]:
        raise InputError(f"--out is the CSV file to write, and {flags.out} is a folder or the capture")
    _check_free([flags.out, *filter(None, [flags.feedback])], flags)
    capture = _recordings.open_capture(
        flags.capture, flags.format and _recordings.format_named(flags.format), modem.antennas
    )
    tally = _Tally(modem, capture, flags.frame)
    write_atomic(flags.out, _as_csv(design, flags.results, tally.frames()))
    if flags.feedback is not None:
        write_feedback(flags.feedback, tally.feedback)
    print(
        f"Wrote {flags.out}: {tally.counts['found']} frames of {flags.results} results, at {tally.snr_db:.1f} dB SNR."
    )
    for fault in tally.faults():
        print(f"warning: {fault}", file=sys.stderr)


class _Tally:
    """It counts what was wrong with a capture's frames while they pass."""

    def __init__(self, modem: Modem, capture: Capture, first: int) -> None:
        self.modem = modem
        self.capture = capture
        self.first = first
        self.counts: Counter[str] = Counter()
        self.absent: set[int] = set()
        self.feedback: list[Feedback | None] = []
        self.snr_db = 0.0  # the mean
        self.cut: CutShort | None = None

    def frames(self) -> Iterator[Received]:
        counts = self.counts
        try:
            for received in self.modem.frames(self.capture, self.first, MOST_LOST):
                if not received.present.any():
                    counts["strange"] += 1
                    continue
                counts.update(found=1, disturbed=int(not received.intact), unaligned=int(not received.aligned))
                counts["lost"] = received.frame + 1 - self.first - counts["found"]
                self.absent.update(np.flatnonzero(~received.present).tolist())
                self.snr_db += (received.snr_db - self.snr_db) / counts["found"]
                self.feedback = received.feedback
                yield received
        except CutShort as cut:
            self.cut = cut
        if not counts["found"]:
            raise (
                self.modem.nothing_found(True, self.first)
                if counts["strange"]
                else self.cut or self.modem.nothing_found(False, self.first)
            )

    def faults(self) -> Iterator[str]:
        for name, text in (
            ("lost", "frames that are missing"),
            ("strange", "frames passed over, as replayed or of other settings"),
            ("disturbed", "frames that are not intact, from another transmitter, clipping or far too much noise"),
            ("unaligned", "frames whose nodes were not aligned, for lack of fresh --feedback"),
        ):
            if self.counts[name]:
                yield f"{text}: {self.counts[name]}"
        if self.absent:
            yield f"nodes that were not heard in every frame: {', '.join(map(str, sorted(self.absent)))}"
        if self.cut is not None:
            yield f"{self.cut}; the frames before it are kept"


def _as_csv(design: Codebook, results: int, frames: Iterable[Received]) -> Iterator[str]:
    """A row for each result. `present` counts the nodes that were heard."""
    columns = len(design.task.results)
    names = ["value"] if columns == 1 else [f"value_{column}" for column in range(columns)]
    yield ",".join(["frame", "result", *names, "present", "intact", "aligned", "snr_db"]) + "\n"
    lines = "".join(f"FRAME,{result},{'%.8g,' * columns}FACTS\n" for result in range(results))  # formatting is the cost
    for each in frames:
        facts = f"{each.present.sum()},{each.intact:d},{each.aligned:d},{each.snr_db:.1f}"
        yield lines.replace("FRAME", str(each.frame)).replace("FACTS", facts) % tuple(each.values.ravel().tolist())
