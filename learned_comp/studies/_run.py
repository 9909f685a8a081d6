"""Comparisons: of given designs, or of a whole experiment's. Every baseline gets a receiver as good as ours."""

import contextlib
import importlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from learned_comp._base import (
    IN_ROUNDS,
    LEARNED,
    InputError,
    NotApplicable,
    Output,
    Workers,
    brief,
    check_kind,
    derived,
    evaluating,
    in_parallel,
    stage,
    warn_idle,
)
from learned_comp.baselines import BASELINES, check_distinct, faded_optimum, sharing_designs
from learned_comp.channels import (
    LINE_CODE,
    MAX_BLIND_USES,
    Channel,
    FrontEnd,
    Setup,
    Simulator,
    is_ideal,
    without_knowledge,
)
from learned_comp.codebook import Codebook, channel_for, read_codebook, scheduled_in
from learned_comp.evaluation import LEARNED_LIKE, Entry, SystemEntry
from learned_comp.experiment import (
    Evaluation,
    Experiment,
    Parts,
    Training,
    alone,
    analytic_design,
    check_batch,
    codebook_files,
    methods_of,
    on_channels,
    points_of,
    schema,
)
from learned_comp.nn import Rounds, System
from learned_comp.problem import MAX_USES, Link, Task, with_quantiser
from learned_comp.report import Comparison
from learned_comp.studies._compare import fitted, fresh_name, on_channel, propagation_of, score
from learned_comp.studies._pareto import pareto_points

Progress = Callable[[str], None]
TRAINING = "learned_comp.train._fit"  # takes seconds to import, in which the baselines are already being made


def compare(
    codebooks: Iterable[Codebook | System] | Mapping[str, Codebook | System],
    channel: Channel,
    evaluation: Evaluation | None = None,
    *,
    task: Task | None = None,
    seed: int = 0,
) -> Comparison:
    """Every codebook on the same draws, under its own decoder and, where that is known, the optimal one.

    Beside a learned design, a rival without an optimal decoder gets a trained receiver, as in `run`.

    Args:
        codebooks: Named by their method, or by the keys of a mapping. An `nn.System` may stand among them. Its method
            is "own", or "rounds" for `nn.Rounds`; it is scored in evaluation mode, and its power is measured.
        task: The task to score on. By default the first codebook's.
    """
    if not isinstance(codebooks, Iterable):
        raise InputError(f"codebooks must be a list or a mapping of them, got {brief(codebooks)}")
    named = list(codebooks.items()) if isinstance(codebooks, Mapping) else [(None, book) for book in codebooks]
    for name, design in named:
        check_kind("each of the codebooks", design, Codebook, System)
        check_kind("a codebook's name", "" if name is None else name, str)
    if not named:
        raise InputError("there are no codebooks to compare")
    if evaluation is not None:
        warn_idle("evaluation", evaluation, {"retrain": "on given codebooks; run() and the command retrain"})
    first = named[0][1]
    resources = first if isinstance(first, Codebook) else propagation_of(first)
    link = Link(min(resources.uses, MAX_USES), resources.power)
    experiment = Experiment(task or first.task, channel, link, evaluation=evaluation or Evaluation(), seed=seed)
    entries: list[Entry | SystemEntry] = []
    with contextlib.ExitStack() as modes:
        for name, design in named:
            if isinstance(design, Codebook):
                name = fresh_name(design.method if name is None else name, entries)
                entries.append(Entry(name, fitted(design, experiment)))
            else:
                modes.enter_context(evaluating(design))
                name = fresh_name(getattr(design, "method", "own") if name is None else name, entries)
                entries.append(SystemEntry(name, on_channel(design, experiment)))
        return score(experiment, _with_fair_rivals(experiment, entries), [])


def _with_fair_rivals(experiment: Experiment, entries: list[Entry | SystemEntry]) -> list[Entry | SystemEntry]:
    """Their receivers train for as many steps as the first learned design records."""
    learned = [each.codebook for each in entries if isinstance(each, Entry) and each.codebook.method == "learned"]
    if not learned or is_ideal(experiment.channel):
        return entries
    steps = (learned[0].experiment or {}).get("train", {}).get("steps")

    def equipped(entry: Entry | SystemEntry) -> Entry | SystemEntry:
        if isinstance(entry, SystemEntry) or entry.codebook in learned or steps == 0 or why_untrained(entry.codebook):
            return entry
        if faded_optimum(entry.codebook, channel_for(entry.codebook, experiment.channel)) is not None:
            return entry
        return replace(entry, trained=with_receiver(replace(experiment, train=Training(steps=steps)), entry.codebook))

    with stage("the baselines' receivers"):
        return list(map(equipped, entries))


def run(experiment: Experiment) -> Comparison:
    """What `learned-comp compare` does, without writing anything: call `save` on the result."""
    return run_in(experiment, None, lambda text: None)


def run_in(experiment: Experiment, output: Output | None, say: Progress, with_front: bool = True) -> Comparison:
    in_rounds, unsuited = protocols(experiment, output, say)
    entries, skipped = designs(experiment, output, say)
    if experiment.evaluation.retrain and "learned" in methods_of(experiment):
        entries[1:1] = _retrained(experiment, entries[0].codebook, say)
    say("scoring")
    result = score(experiment, [*entries, *in_rounds], skipped + unsuited)
    if not with_front:
        return result
    with stage("tracing the front"):
        return replace(result, front=pareto_points(experiment, result.codebooks))


def protocols(
    experiment: Experiment, output: Output | None, say: Progress
) -> tuple[list[SystemEntry], list[dict[str, str]]]:
    """Those of the methods in rounds, trained side by side, and why the rival does not apply if it does not."""
    methods = methods_of(experiment)
    names = [name for name in IN_ROUNDS if name in methods]

    def train(name: str) -> Rounds | str:
        from learned_comp.train import learn_in_rounds

        own = alone(experiment)
        own = replace(own, trainer=own.trainer | {"logger": False, "enable_progress_bar": False})
        folder = name if "learned" in methods or name != names[0] else ""  # a run resumes by its first checkpoint
        try:
            return learn_in_rounds(own, name, output and output.inside(LEARNED), folder)
        except NotApplicable as reason:
            if name == Rounds.method:
                raise
            return str(reason)

    if names:
        say("training in rounds")
        importlib.import_module(TRAINING)
    with stage("training in rounds", shown=bool(names)):
        made = dict(zip(names, in_parallel(train, names, (experiment.task, *experiment.task.results)), strict=True))
    skipped = [{"method": name, "reason": each} for name, each in made.items() if isinstance(each, str)]
    return [SystemEntry(name, each) for name, each in made.items() if not isinstance(each, str)], skipped


@sharing_designs()
def designs(experiment: Experiment, output: Output | None, say: Progress) -> tuple[list[Entry], list[dict[str, str]]]:
    """The learned design first, then the baselines and the user's own codebooks."""
    if "learned" in methods_of(experiment):
        check_batch(experiment)
    given = [fitted(read_codebook(file, experiment.task), experiment) for file in codebook_files(experiment)]
    entries, learns, task = [], "learned" in methods_of(experiment), experiment.task

    def learn() -> None:
        say("training the learned design")
        learned = _learn(experiment, output and output.inside(LEARNED))
        entries.append(Entry("learned", fitted(learned, experiment)))
        if output is not None and not (output.progress / "results.json").exists():
            learned.save(output.progress / LEARNED, overwrite=True)  # to be used even if the scoring is cut short

    # A trainer that launches processes of its own must not wait for the baselines, or run beside their workers.
    if learns and experiment.trainer:
        from learned_comp.train import is_helper, process_count

        if process_count(experiment.trainer) > 1:
            learn()
        if is_helper(experiment.trainer):
            raise SystemExit(0)  # the rest is the first process's work
    rivals, skipped = _baselines(experiment, learns, say)
    rivals += given
    trains = not is_ideal(experiment.channel) and experiment.train.steps != 0
    jobs = [(learned_like, n) for n, rival in enumerate(rivals) if learns and has_other_terms(experiment, rival)]
    jobs += [(with_receiver, n) for n, rival in enumerate(rivals) if trains and not why_untrained(rival)]
    jobs.sort(key=lambda job: -rivals[job[1]].uses)  # the longest first

    def further_fit(place: int) -> Codebook:
        train, number = jobs[place]
        return train(experiment, rivals[number])

    workers = Workers(further_fit, (task, *task.results), background=True)
    with _sharing(experiment), workers:
        results, made = workers.map(range(len(jobs))), {}
        if learns and not entries:
            learn()
        with stage("the baselines' receivers") as shown:
            for job, codebook in zip(jobs, results, strict=True):
                made[job] = codebook
                shown.reach(len(made) / len(jobs))
    for number, rival in enumerate(rivals):
        name = fresh_name(rival.method, [*entries, Entry("learned", rival)])
        entries.append(Entry(name, rival, made.get((with_receiver, number))))
        if (alike := made.get((learned_like, number))) is not None:
            entries.append(Entry(LEARNED_LIKE + name, fitted(alike, experiment)))
        if trains and (reason := why_untrained(rival)):
            skipped.append({"method": name, "decoder": "trained", "reason": reason})
    return entries, skipped


def _baselines(experiment: Experiment, learns: bool, say: Progress) -> tuple[list[Codebook], list[dict[str, str]]]:
    """The analytic designs that apply, and why the others do not."""
    names, task = [name for name in methods_of(experiment) if name in BASELINES], experiment.task
    sumcomp = schema.section(experiment.keys, "sumcomp")

    def make(name: str) -> Codebook | str:
        try:
            check_distinct(name, task, experiment.channel, experiment.link, sumcomp, names)
            return analytic_design(experiment, name)
        except NotApplicable as reason:
            return str(reason)

    made, skipped = [], []
    with stage("the baselines") as shown, Workers(make, (task, *task.results)) as workers:
        results = workers.map(names)
        if learns:
            importlib.import_module(TRAINING)
        for number, (name, result) in enumerate(zip(names, results, strict=True)):
            shown.reach((number + 1) / len(names))
            if isinstance(result, str):
                skipped.append({"method": name, "reason": result})
            else:
                say(f"designed {name}")
                made.append(analytic_design(experiment, name, result))
    return made, skipped


@contextmanager
def _sharing(experiment: Experiment) -> Iterator[None]:
    """Where the baselines get trained receivers, every run needs Lightning and the same links. They are loaded once."""
    keeper = None  # links are kept for as long as a simulator of their kind lives
    if not is_ideal(experiment.channel):
        importlib.import_module(TRAINING)
        task, link = experiment.task, experiment.link
        keeper = Simulator(Setup(experiment.channel, task.nodes, link.uses, task.outputs, link.power))
    yield
    del keeper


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
    return [
        Entry("learned_retrained", fitted(codebook, experiment), points=[point])
        for point, codebook in sorted(found.items())
    ]


def _learn(*arguments: Any, **options: Any) -> Codebook:
    from learned_comp.train import learn

    return learn(*arguments, **options)


def why_untrained(rival: Codebook) -> str | None:
    """None for a rival that gets a trained receiver."""
    if rival.method == "orthogonal":
        return "its own decoder already sees each node alone"
    if rival.receiver.reads_energies:
        return "the learned receiver would use the channel knowledge that this method goes without"
    return None


def with_receiver(experiment: Experiment, rival: Codebook) -> Codebook:
    """The same symbols with the built-in receiver, which is the strongest at hand."""
    from learned_comp.train import learn, receiver_steps

    own = _on_terms_of(rival, experiment)
    steps = receiver_steps(replace(own, parts=experiment.parts), rival)  # as many as a user's own decoder had
    with derived():
        own = replace(own, train=replace(own.train, steps=steps))
    return learn(own, start=rival, receiver_only=True)


def has_other_terms(experiment: Experiment, rival: Codebook) -> bool:
    """Whether it has other channel knowledge or a schedule, in the experiment's own number of uses."""
    fading, used = experiment.channel.fading, channel_for(rival, experiment.channel).fading
    if fading is None or used is None or rival.uses != experiment.link.uses or rival.method not in BASELINES:
        return False
    if rival.receiver.line_coded and experiment.link.precoder == LINE_CODE:
        return False
    if rival.receiver.reads_energies:
        return rival.uses <= MAX_BLIND_USES
    return used.csi != fading.csi or _takes_turns(rival)


def learned_like(experiment: Experiment, rival: Codebook) -> Codebook:
    """A learned design with the rival's channel knowledge and schedule. The rival's table is among its starts."""
    from learned_comp.train import learn, refine

    own = _on_terms_of(rival, experiment)
    if own.task.readings is not None:
        own = replace(own, task=with_quantiser(own.task, rival.quantiser or own.task.readings.quantiser))
    if rival.receiver.reads_energies:  # a learned receiver without links reads the whole covariance
        own = on_channels(own, partial(without_knowledge, front_end=FrontEnd.COVARIANCE), own.link)
    if _takes_turns(rival):
        return refine(replace(own, link=replace(own.link, shared=None)), replace(rival, task=own.task))
    precoder = "inversion" if rival.receiver.curve is None else "learned"
    return learn(replace(own, link=replace(own.link, precoder=precoder)), start=rival)


def _on_terms_of(rival: Codebook, experiment: Experiment) -> Experiment:
    """With its channel knowledge; without the user's own parts and start, and without a display."""
    experiment = on_channels(experiment, partial(channel_for, rival), replace(experiment.link, precoder="inversion"))
    task = rival.task if rival.task.readings else experiment.task  # it may have a quantiser of its own
    trainer = alone(experiment).trainer | {"enable_progress_bar": False}
    return replace(experiment, task=task, parts=Parts(), trainer=trainer, train=replace(experiment.train, start=None))


def _takes_turns(rival: Codebook) -> bool:
    scheduled = scheduled_in(rival.tables, rival.task.nodes)
    return bool((scheduled != scheduled[:, :1]).any())
