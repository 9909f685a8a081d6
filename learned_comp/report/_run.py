"""A whole experiment: train, design every baseline, and score them together."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from learned_comp._base._errors import NotApplicable
from learned_comp._base._output import is_helper_process
from learned_comp._base._progress import stage
from learned_comp._base._workers import Workers
from learned_comp.baselines._methods import check_distinct
from learned_comp.channels._channel import is_ideal
from learned_comp.channels._simulator import Simulator
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._fitting import channel_for
from learned_comp.codebook._user_tables import read_codebook
from learned_comp.evaluation._evaluator import Entry
from learned_comp.experiment._experiment import Experiment, alone, analytic_design, methods_of, points_of
from learned_comp.experiment._parts import Parts
from learned_comp.report._compare import fitted, fresh_name, score
from learned_comp.report._front import front_of
from learned_comp.report._results import Comparison

Progress = Callable[[str], None]
UNTRAINED = {
    "orthogonal": "its own decoder already sees each node alone",
    "noncoherent": "the learned receiver would use the channel knowledge that this method goes without",
}


def run(experiment: Experiment) -> Comparison:
    """What `learned-comp compare` does, without writing anything: call `save` on the result."""
    return run_in(experiment, None, False, lambda text: None)


def run_in(experiment: Experiment, out: Path | None, resume: bool, say: Progress) -> Comparison:
    entries, skipped = designs(experiment, out, resume, say)
    if experiment.evaluation.retrain and "learned" in methods_of(experiment):
        entries[1:1] = _retrained(experiment, entries[0].codebook, say)
    say("scoring")
    result = score(experiment, entries, skipped)
    with stage("tracing the front"):
        return replace(result, front=front_of(experiment, result.codebooks))


def designs(
    experiment: Experiment, out: Path | None, resume: bool, say: Progress
) -> tuple[list[Entry], list[dict[str, str]]]:
    """The learned design first, then the baselines and the user's own codebooks."""
    files = experiment.keys.get("codebooks") or []
    given = [
        fitted(read_codebook(str(file), experiment.task), experiment)
        for file in (files if isinstance(files, list) else [files])
    ]
    chosen: list[str | Codebook] = [*(name for name in methods_of(experiment) if name != "learned"), *given]
    entries, skipped, task = [], [], experiment.task
    workers = Workers(lambda number: _rival(experiment, chosen[number]), (task, *task.streams))
    with _sharing(experiment), workers:
        # The others are made meanwhile, unless the trainer is to launch processes of its own.
        launches = experiment.trainer.keys() - alone(experiment).trainer.keys()
        rivals = None if launches else workers.map(range(len(chosen)))
        if "learned" in methods_of(experiment):
            say("training the learned design")
            entries.append(Entry("learned", _learn(experiment, out and out / "learned", resume)))
        if is_helper_process() and experiment.trainer:
            raise SystemExit(0)  # the rest is the first process's work
        with stage("the baselines") as shown:
            for number, (entry, reasons) in enumerate(rivals or workers.map(range(len(chosen)))):
                shown.reach((number + 1) / len(chosen))
                skipped += reasons
                if entry is not None:
                    say(f"designed {entry.name}")
                    taken = [*entries, Entry("learned", entry.codebook)]
                    entries.append(replace(entry, name=fresh_name(entry.name, taken)))
    return entries, skipped


@contextmanager
def _sharing(experiment: Experiment) -> Iterator[None]:
    """Where the baselines get trained receivers, every run needs Lightning and the same links. They are loaded once."""
    keeper = None  # links are kept for as long as a simulator of their kind lives
    if not is_ideal(experiment.channel):
        importlib.import_module("learned_comp.train._fit")
        keeper = Simulator(experiment.channel, experiment.task, experiment.link.uses)
    yield
    del keeper


def _rival(experiment: Experiment, source: str | Codebook) -> tuple[Entry | None, list[dict[str, str]]]:
    """A baseline by name or a user's codebook, with a trained receiver where it needs one; and what was skipped."""
    name = source if isinstance(source, str) else source.method
    try:
        if isinstance(source, str) and experiment.keys.get("methods") is None:
            check_distinct(name, experiment.channel)
        entry = Entry(name, analytic_design(experiment, source) if isinstance(source, str) else source)
    except NotApplicable as reason:
        return None, [{"method": name, "reason": str(reason)}]
    if is_ideal(experiment.channel) or experiment.train.steps == 0:
        return entry, []
    if name in UNTRAINED:
        return entry, [{"method": name, "decoder": "trained", "reason": UNTRAINED[name]}]
    # It gets the product's own receiver, which is the strongest at hand.
    from learned_comp.train._fit import receiver_steps

    experiment = replace(experiment, channel=channel_for(entry.codebook, experiment.channel))
    settings = replace(experiment.train, steps=receiver_steps(experiment, entry.codebook))
    plain = replace(alone(experiment), parts=Parts(), train=settings)
    quiet = replace(plain, trainer=plain.trainer | {"enable_progress_bar": False})
    return replace(entry, trained=_learn(quiet, start=entry.codebook, receiver_only=True)), []


def _retrained(experiment: Experiment, learned: Codebook, say: Progress) -> list[Entry]:
    """A design for each point of the curve, each started from its neighbour's on the way out from the design point."""
    centre = experiment.channel.point
    found = {centre: learned}
    settings = replace(experiment.train, effort=experiment.train.effort / 4, range=None, start=None)
    for point in sorted(set(points_of(experiment)) - {centre}, key=lambda point: abs(point - centre)):
        say(f"retraining at {point:g}")
        neighbour = found[min(found, key=lambda done: abs(done - point))]
        found[point] = _learn(
            replace(alone(experiment), channel=experiment.channel.at(point), train=settings), start=neighbour
        )
    return [Entry("learned_retrained", codebook, points=[point]) for point, codebook in sorted(found.items())]


def _learn(*arguments: Any, **options: Any) -> Codebook:
    """Lightning takes seconds to import, in which the baselines are already being made."""
    from learned_comp.train._fit import learn

    return learn(*arguments, **options)
