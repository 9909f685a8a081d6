"""What each command does once its experiment is checked. Heavy imports wait until then.

A command stages its files, and returns what prints its summary once they are in their folder.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from learned_comp._base import PROTOCOL, InputError, Output, Unmet, check_choice, stage
from learned_comp.baselines import BASELINES
from learned_comp.codebook import Codebook, read_codebook
from learned_comp.experiment import Experiment, analytic_design, methods_of, rounds_of, yaml_text
from learned_comp.report import Comparison, text_tables, write_comparison

Summary = Callable[[Path], None]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show_table(header: list[str], lines: list[list[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for title in header:
        table.add_column(
            Text(title),
            justify="left" if title in ("method", "channel", "source", "case", "kind", "differs by") else "right",
            overflow="fold",
        )
    for line in lines:
        table.add_row(*map(Text, line), style="bold" if "learned" in line[:2] else None)
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def _finish(result: Comparison, output: Output) -> Summary:
    with stage("writing the report"):
        write_comparison(result, output.staged)
    return partial(_summarise, result)


def _summarise(result: Comparison, out: Path) -> None:
    show_table(*text_tables.summary(result, full=False))
    skipped = (f"Skipped {line}" for line in text_tables.reasons(result))
    print(text_tables.caption(result), *text_tables.remarks(result), *skipped, sep="\n")
    if columns := text_tables.by_result(result):
        print("\nNMSE of each result, in dB.")
        show_table(*columns)
    if leaked := text_tables.leakage(result):
        print(f"\n{text_tables.LEAKAGE}")
        show_table(*leaked)
    print(f"\n{result.finding}\nReport: {out / 'report.html'}")


def _describe(codebook: Codebook, out: Path) -> None:
    info = codebook.info
    facts = [f"margin {'at most ' * info['sampled']}{text_tables.number(info['margin'], '.4g')}"]
    facts += [f"SDP bound {info['bound']:.4g} for {info['bound_for']}"] if info.get("bound") else []
    facts += [f"{info['collisions']} collisions", f"noiseless MSE {text_tables.number(info['noiseless_mse'])}"]
    facts += [f"solver: {info['solver']}"] if info.get("solver", "optimal") != "optimal" else []
    print(f"{codebook.method}: {', '.join(facts)}")
    if info.get("unavoidable_collisions"):
        print(
            "Some collisions are unavoidable: f is not symmetric, and the nodes share a table. Set link.shared: false."
        )
    print(f"Codebook: {out / 'codebook.json'}")


def compare(experiment: Experiment, output: Output, flags: Any) -> Summary:
    from learned_comp.studies import run_in

    return _finish(run_in(experiment, output, say), output)


def train(experiment: Experiment, output: Output, flags: Any) -> Summary:
    from learned_comp.train import is_helper, learn, learn_in_rounds

    if rounds_of(experiment).count is None:
        return partial(_describe, learn(experiment, output))
    protocol = learn_in_rounds(experiment, "rounds", output)
    if not is_helper(experiment.trainer):
        protocol.save(output.staged, overwrite=True)
    return lambda out: print(f"Protocol: {out / PROTOCOL}")


def stored_design(source: str) -> Any:
    """A codebook, or a protocol in rounds."""
    if not (source.endswith(".safetensors") or (Path(source) / PROTOCOL).is_file()):
        return Codebook.load(source)
    from learned_comp.nn import Rounds

    return Rounds.load(source)


def design(experiment: Experiment, output: Output, flags: Any) -> Summary:
    method = flags.method.strip().lower()
    check_choice("method", method, ("learned", *BASELINES))
    from learned_comp.evaluation import with_separation

    if method == "learned":
        return train(experiment, output, flags)
    with stage(f"designing {method}"):
        codebook = with_separation(analytic_design(experiment, method), experiment.channel)
    codebook = replace(codebook, experiment=experiment.describe())
    codebook.save(output.staged, overwrite=True)
    return partial(_describe, codebook)


def evaluate(experiment: Experiment, output: Output, flags: Any) -> Summary:
    codebook = read_codebook(flags.codebook, experiment.task)
    from learned_comp.evaluation import Entry
    from learned_comp.studies import fitted, fresh_name, score

    codebook = replace(fitted(codebook, experiment), power=experiment.link.power)
    if flags.rescale:
        codebook = codebook.rescaled()
    elif codebook.used_power > 1 + 1e-6:
        say(
            f"warning: {flags.codebook} uses {codebook.used_power:.4g} times the "
            f"{codebook.power} power limit; --rescale would fit it"
        )
    return _finish(score(experiment, [Entry(fresh_name(codebook.method, []), codebook)], []), output)


def only_helps(command: str, experiment: Experiment, flags: Any) -> bool:
    """Whether the command trains in several processes, and this is not the first."""
    if command == "compare":
        trains = "learned" in methods_of(experiment) and not asks_for_jobs(flags)
    else:
        trains = command == "train" or (command == "design" and flags.method.strip().lower() == "learned")
    if not (trains and experiment.trainer):
        return False
    from learned_comp.train import is_helper

    return is_helper(experiment.trainer)


def asks_for_jobs(flags: Any) -> bool:
    return flags.get("seeds") is not None or flags.get("cluster") is not None


def study(experiment: Experiment, flags: Any, spared: list[Path]) -> None:
    """A sweep, or a comparison over seeds or on a cluster."""
    from learned_comp.studies import compare_on, difference_from, sweep_on

    key = flags.get("key")

    def work(runner: Any, seeds: int, output: Output) -> Summary:
        if key is None:
            return _finish(compare_on(runner, experiment, seeds), output)
        return _finish(sweep_on(runner, experiment, key, _values_of(flags.listed), seeds, flags.redesign), output)

    _in_jobs(work, partial(difference_from, experiment, key), flags, spared)


def benchmark(overrides: dict[str, Any], flags: Any) -> None:
    from learned_comp.studies import benchmark_cases, benchmark_on, other_benchmark

    cases = benchmark_cases(None if flags.only is None else flags.only.lower().split(","), flags.quick, overrides)

    def work(runner: Any, seeds: int, output: Output) -> Summary:
        result = benchmark_on(runner, cases, seeds, flags.quick, overrides)
        with stage("writing the report"):
            result.save(output.staged)

        def summary(out: Path) -> None:
            show_table(*result.table())
            print(f"{result.caption}\n\n{result.finding}\nReport: {out / 'report.html'}")

        return summary

    _in_jobs(work, partial(other_benchmark, cases), flags, [])


def _in_jobs(work: Callable[[Any, int, Output], Summary], difference: Any, flags: Any, spared: list[Path]) -> None:
    """A study holds its folder itself, to store its jobs there."""
    from learned_comp.studies import Runner, on_cluster, stored_study

    out = Path(flags.out)
    with (
        stored_study(out, difference, flags.overwrite, flags.resume, spared) as (output, store),
        on_cluster(flags.cluster) as executor,
    ):
        runner = Runner(store, executor, say)
        summary = work(runner, 1 if flags.seeds is None else flags.seeds, output)
    summary(out)
    if failed := [job.name for job, _ in runner.failures.values()]:
        raise Unmet(f"these jobs failed, and --resume tries them again: {'; '.join(failed)}")


def _values_of(listed: list[str]) -> list[Any]:
    text = ",".join(listed).strip()
    values = yaml_text.parse(text if text.startswith("[") and len(listed) == 1 else f"[{text}]", "--values")
    if not isinstance(values, list):
        raise InputError("--values must be a list, such as 4,8,16")
    return values


def reproduce(names: list[str] | None, output: Output) -> Summary:
    from learned_comp.studies import Reproduction

    result = Reproduction.of(names, say)
    result.save(output.staged)

    def summary(out: Path) -> None:
        show_table(*result.table())
        print(f"\n{result.finding}\nReport: {out / 'report.html'}")
        if result.missed:
            raise Unmet(f"{len(result.missed)} values are out of tolerance")

    return summary


def federate(experiment: Experiment, output: Output, flags: Any) -> Summary:
    from learned_comp.federated import federate

    result = federate(experiment, say)
    result.save(output.staged)

    def summary(out: Path) -> None:
        for table in result.tables():
            show_table(*table)
            print()
        print(f"{result.finding}\nReport: {out / 'report.html'}")

    return summary


def code(settings: dict[str, Any], output: Output) -> Summary:
    from learned_comp.coding import Settings, Study

    study = Study(Settings(**settings))
    study.save(output.staged)

    def summary(out: Path) -> None:
        show_table(*study.summary())
        print(f"Exact sums per channel use.\n\n{study.finding}\nReport: {out / 'report.html'}")

    return summary
