"""Finished jobs on disk, each in a folder that is named after a hash of all its settings."""

import hashlib
import json
import re
import shutil
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from learned_comp._base import (
    InputError,
    Notice,
    Output,
    check_version,
    claim,
    fingerprint,
    library_versions,
    read_json,
    write_json,
)
from learned_comp.codebook import Codebook, read_codebook
from learned_comp.evaluation import Entry
from learned_comp.experiment import Experiment, codebook_files, fingerprints_of
from learned_comp.report import Comparison

JOBS, RECORD, VERSION = "jobs", "job.json", 1
KEY = re.compile(r"[0-9a-f]{20}")
PARTS = "rows", "skipped", "front", "notes"  # of a comparison, that are plain values


class JobOutcome(NamedTuple):
    comparison: Comparison  # without its experiment
    entries: tuple[Entry, ...] = ()  # designs that other jobs score


def settings_of(experiment: Experiment) -> dict[str, Any]:
    """All that a job's result depends on: the keys, and the contents of the files and the code that they name."""
    described, task, start = experiment.describe(), experiment.task, experiment.train.start
    described["trainer"].pop("enable_progress_bar", None)
    contents = fingerprints_of(experiment, read_codebook(start, task) if start else None, False)
    for number, book in enumerate(read_codebook(file, task) for file in codebook_files(experiment)):
        steps = [step.data for step in book.receiver.program.steps] if book.receiver.program else None
        contents[f"codebooks.{number}"] = fingerprint([book.tables, steps])
    return described | {"contents": {key: [f"{value:.10g}" for value in found] for key, found in contents.items()}}


def key_of(*settings: Any) -> str:
    text = json.dumps([library_versions().get("learned-comp"), *settings], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


class JobStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, key: str) -> JobOutcome | None:
        """None for a job that is missing or damaged, which is then done again."""
        folder = self.folder / key
        if not (folder / RECORD).is_file():
            return None
        try:
            record = read_json(folder / RECORD)
            check_version(folder / RECORD, record, VERSION)
            books = [Codebook.load(folder / str(number)) for number in range(record["stored"])]
            entries = (
                Entry(name, books[own], None if more is None else books[more]) for name, own, more in record["entries"]
            )
            codebooks = {name: books[number] for name, number in record["codebooks"].items()}
            parts: dict[str, Any] = {part: list(record[part]) for part in PARTS}
            return JobOutcome(Comparison({}, codebooks=codebooks, **parts), tuple(entries))
        except (InputError, KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            warnings.warn(f"the stored job {folder} cannot be read, and is done again: {error}", Notice, stacklevel=2)
            return None

    def save(self, key: str, name: str, outcome: JobOutcome) -> None:
        """The record comes last, so a job that has one is whole."""
        folder, comparison, books = self.folder / key, outcome.comparison, list[Codebook]()

        def stored(codebook: Codebook) -> int:
            codebook.save(folder / str(len(books)), overwrite=True)
            books.append(codebook)
            return len(books) - 1

        record: dict[str, Any] = {"version": VERSION, "name": name}
        record["entries"] = [
            [each.name, stored(each.codebook), each.trained and stored(each.trained)] for each in outcome.entries
        ]
        record["codebooks"] = {method: stored(codebook) for method, codebook in comparison.codebooks.items()}
        write_json(
            folder / RECORD, record | {"stored": len(books)} | {part: getattr(comparison, part) for part in PARTS}
        )

    def finished(self) -> list[Path]:
        return [record.parent for record in self.folder.glob(f"*/{RECORD}") if KEY.fullmatch(record.parent.name)]


@contextmanager
def claim_for_jobs(folder: Path, overwrite: bool, resume: bool, spared: Collection[Path] = ()) -> Iterator[Output]:
    """`claim`, for a run whose jobs are stored in the folder. Resuming replaces the results that they gave before."""
    finished = JobStore(folder / JOBS).finished()
    if finished and not (overwrite or resume):
        raise InputError(
            f"{folder} already holds a run; pass --resume to use its jobs, or --overwrite to do them again"
        )
    with claim(folder, overwrite or bool(finished), spared=spared) as output:
        for job in () if resume else finished:
            (job / RECORD).unlink()
            shutil.rmtree(job)
        yield output
