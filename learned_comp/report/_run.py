"""A whole experiment: train, design every baseline, and score them together."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from learned_comp._base._errors import NotApplicable
from learned_comp._base._output import is_helper_process
from learned_comp._base._progress import stage
from learned_comp._base._workers import in_parallel
from learned_comp.baselines._methods import check_distinct
from learned_comp.channels._channel import is_ideal
from learned_comp.codebook._codebook import Codebook
from learned_comp.codebook._user_tables import read_codebook
from learned_comp.evaluation._evaluator import Entry
from learned_comp.experiment._experiment import Experiment, analytic_design, methods_of, points_of
from learned_comp.experiment._parts import Parts
from learned_comp.report._compare import fitted, fresh_name, score
from learned_comp.report._results import Comparison
from learned_comp.train._fit import alone, learn, steps_of

Progress = Callable[[str], None]


def run(experiment: Experiment) -> Comparison:
    """What `learned-comp compare` does, without writing anything: call `save` on the result."""
    return run_in(experiment, None, False, lambda text: None)


def run_in(experiment: Experiment, out: Path | None, resume: bool, say: Progress) -> Comparison:
    entries, skipped = designs(experiment, out, resume, say)
    if experiment.evaluation.retrain and "learned" in methods_of(experiment):
        entries[1:1] = _retrained(experiment, entries[0].codebook, say)
    say("scoring")
    return score(experiment, entries, skipped)


def designs(
    experiment: Experiment, out: Path | None, resume: bool, say: Progress
) -> tuple[list[Entry], list[dict[str, str]]]:
    """The learned design first, then the baselines and the user's own codebooks."""
    files = experiment.keys.get("codebooks") or []
    given = [
        fitted(read_codebook(str(file), experiment.task), experiment)
        for file in (files if isinstance(files, list) else [files])
    ]
    entries, skipped = [], []
    if "learned" in methods_of(experiment):
        say("training the learned design")
        entries.append(Entry("learned", learn(experiment, out and out / "learned", resume)))
    if is_helper_process() and experiment.trainer:
        raise SystemExit(0)  # the rest is the first process's work
    names = [name for name in methods_of(experiment) if name != "learned"]
    for name, made in zip(
        names, _each("designing the baselines", partial(_baseline, experiment), names, experiment), strict=True
    ):
        if isinstance(made, Codebook):
            say(f"designed {name}")
            entries.append(Entry(name, made))
        else:
            skipped.append({"method": name, "reason": made})
    for codebook in given:
        entries.append(Entry(fresh_name(codebook.method, [*entries, Entry("learned", codebook)]), codebook))
    # Baselines get the product's own receiver, which is the strongest at hand, for as many steps.
    plain = replace(alone(experiment), parts=Parts(), train=replace(experiment.train, steps=steps_of(experiment)))
    waiting = []
    for entry in entries if not is_ideal(experiment.channel) and experiment.train.steps != 0 else ():
        if entry.name == "orthogonal":
            skipped.append(
                {"method": entry.name, "decoder": "trained", "reason": "its own decoder already sees each node alone"}
            )
        elif entry.name != "learned":
            waiting.append(entry)
    receivers = _each(
        "training their receivers", lambda e: learn(plain, start=e.codebook, receiver_only=True), waiting, experiment
    )
    for entry, receiver in zip(waiting, receivers, strict=True):
        say(f"trained a receiver for {entry.name}")
        entry.trained = receiver
    return entries, skipped


def _baseline(experiment: Experiment, name: str) -> Codebook | str:
    """The design, or why there is none."""
    try:
        if experiment.keys.get("methods") is None:
            check_distinct(name, experiment.channel)
        return analytic_design(experiment, name)
    except NotApplicable as reason:
        return str(reason)


def _each(name: str, job: Callable[[Any], Any], items: list[Any], experiment: Experiment) -> list[Any]:
    """Jobs on the CPU run on every core. An accelerator cannot be shared with a fork."""
    task, found = experiment.task, []
    on_cpu = experiment.trainer.get("accelerator", "cpu") == "cpu"
    with stage(name) as shown:
        for result in in_parallel(job, items, (task, *task.streams)) if on_cpu else map(job, items):
            found.append(result)
            shown.reach(len(found) / len(items))
    return found


def _retrained(experiment: Experiment, learned: Codebook, say: Progress) -> list[Entry]:
    """A design for each point of the curve, each started from its neighbour's on the way out from the design point."""
    centre = experiment.channel.point
    found = {centre: learned}
    settings = replace(experiment.train, effort=experiment.train.effort / 4, range=None, start=None)
    for point in sorted(set(points_of(experiment)) - {centre}, key=lambda point: abs(point - centre)):
        say(f"retraining at {point:g}")
        neighbour = found[min(found, key=lambda done: abs(done - point))]
        found[point] = learn(
            replace(alone(experiment), channel=experiment.channel.at(point), train=settings), start=neighbour
        )
    return [Entry("learned_retrained", codebook, points=[point]) for point, codebook in sorted(found.items())]
