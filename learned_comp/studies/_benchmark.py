"""Learned designs against ChannelComp, SumComp and VecComp: a sweep of the SNR for each channel and function."""

from typing import Any, NamedTuple

from learned_comp._base import InputError, unknown
from learned_comp.evaluation import Results
from learned_comp.experiment import Experiment, build, schema
from learned_comp.report import Benchmark
from learned_comp.studies._job_store import changed_key
from learned_comp.studies._jobs import Runner
from learned_comp.studies._sweep import failures, sweep_jobs, sweep_results


class Case(NamedTuple):
    keys: dict[str, Any]
    points: tuple[float, ...]  # SNRs in dB, or photons. The middle one is the table's
    swept: str = "channel.snr_db"


def _plain(noise: str, points: tuple[float, ...], swept: str = "channel.snr_db") -> dict[str, Case]:
    return {
        f"{noise}-{function}": Case({"task.function": function, "channel.noise": noise}, points, swept)
        for function in ("sum", "product", "max")
    }


def _faded(name: str, task: dict[str, Any], channel: dict[str, Any], points: tuple[float, ...]) -> dict[str, Case]:
    """Every rival gets a trained receiver here, so the field is narrowed to the strongest.
    A receiver that knows each link starts nearly as good as it gets, and its steps are costly."""
    detects = channel["fading"]["csi"] == "receiver"
    methods = [*QUICK_METHODS, *(["separate"] if detects else ["channelcomp_noise_aware", "tbma", "spiral"])]
    train = {"steps": 100, "batch_size": 256} if detects else {"steps": 500, "batch_size": 512}
    return {name: Case(schema.flatten({"task": task, "channel": channel, "train": train, "methods": methods}), points)}


def _mimo(noise: str, csi: str, antennas: int, points: tuple[float, ...]) -> dict[str, Case]:
    fading = {"kind": "mimo", "tx_antennas": 2, "rx_antennas": antennas, "csi": csi}
    task = {"function": ["sum", "max"], "outputs": 2}
    return _faded(f"mimo-{csi}-{noise}", task, {"noise": noise, "fading": fading}, points)


QUICK_METHODS = ["learned", "channelcomp", "veccomp", "sumcomp", "sumcomp_tuned", "analog"]
_OFDM = {"kind": "ofdm", "model": "tdl-a", "rx_antennas": 32, "csi": "pilots"}
CASES = {
    **_plain("gaussian", (5, 10, 15, 20, 25)),
    **_mimo("gaussian", "aggregate", 32, (-10, 0, 10)),
    **_mimo("gaussian", "receiver", 8, (-5, 5, 15)),
    **_plain("cauchy", (10, 15, 20, 25, 30)),
    **_mimo("cauchy", "aggregate", 32, (0, 10, 20)),
    **_mimo("cauchy", "receiver", 8, (0, 10, 20)),
    **_plain("poisson", (10, 20, 50, 100, 200), "channel.photons"),
    **_faded("ofdm-pilots", {"function": "max"}, {"fading": _OFDM}, (-10, 0, 10)),
}
COMMON = {"task.nodes": 4, "task.levels": 8}
QUICK = {"train.effort": 0.1, "train.steps": 40, "train.batch_size": 256, "evaluation.samples": 4000}
MAY_BE_SET = (
    "task.nodes",
    "task.levels",
    "train.",
    "trainer.",
    "evaluation.samples",
    "evaluation.precision_db",
    "seed",
)


def benchmark_cases(only: list[str] | None, quick: bool, overrides: dict[str, Any]) -> dict[str, Experiment]:
    """Each case at its middle point, with all of its points in `evaluation.points`.

    Args:
        only: Parts of the wanted cases' names.
        overrides: Keys for every case.
    """
    for key in (key for key in overrides if not key.startswith(MAY_BE_SET)):
        allowed = ", ".join(name + "*" * name.endswith(".") for name in MAY_BE_SET)
        raise InputError(f"the benchmark's cases fix {key}; it takes {allowed}, and sweep takes any key")
    parts = [part.strip() for part in only or ()]
    for part in (part for part in parts if not (part and any(part in name for name in CASES))):
        raise unknown("case", part, CASES)
    cases = {}
    for name, (keys, points, swept) in CASES.items():
        if parts and not any(part in name for part in parts):
            continue
        middle = points[len(points) // 2]
        keys = COMMON | keys | {swept: middle, "evaluation.points": list(points)}
        if quick:
            keys |= QUICK | {"methods": QUICK_METHODS, "evaluation.points": [points[0], middle]}
        cases[name] = build(schema.overlay(keys, overrides))
    return cases


def benchmark_on(
    runner: Runner, cases: dict[str, Experiment], seeds: int, quick: bool, overrides: dict[str, Any]
) -> Benchmark:
    """Every design is made anew at each point."""
    sweeps = {}
    for name, experiment in cases.items():
        key, points = CASES[name].swept, list(experiment.evaluation.points or ())
        sweeps[name] = experiment, key, points, sweep_jobs(experiment, key, points, seeds, redesign=True)
    jobs = ((name, job) for name, (*_, planned) in sweeps.items() for of_point in planned for job in of_point)
    runner.run([job._replace(name=f"{name}, {job.name}") for name, job in jobs])
    results: dict[str, Results] = {name: sweep_results(runner, *sweep) for name, sweep in sweeps.items()}
    changed = {key: value for key, value in overrides.items() if key.startswith(("train.", "evaluation."))}
    return Benchmark(results, failures(runner), quick, changed)


def other_benchmark(cases: dict[str, Experiment], document: dict[str, Any]) -> str | None:
    """How the study that wrote these results differs from this one. It may have had other cases."""
    if document.get("kind") != Benchmark.KIND:
        return "which is no benchmark"
    shared = [name for name in cases if name in document.get("experiment", {})]
    return next(filter(None, (changed_key(document["experiment"][name], cases[name]) for name in shared)), None)
