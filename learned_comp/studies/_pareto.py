"""What a margin costs in error: the points of the front."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from learned_comp._base import one_thread, to_axes
from learned_comp.codebook import Codebook
from learned_comp.experiment import Experiment
from learned_comp.search import BRIEF, Objective, TableSearch, Widened, pareto_front

MAX_STATES = 1500
CEILINGS = 5  # descents from each end of the front. Under fading they cost ten times as much, so one serves
WIDEST = "channelcomp_noise_aware", "channelcomp", "veccomp"  # the first that is present ends the front


def pareto_points(experiment: Experiment, codebooks: dict[str, Codebook]) -> list[dict[str, Any]]:
    """Points with `margin`, `risk_db` and a `method`: "front" for those on it. There are none without a learned design
    of least error, for several results, or where the inputs are many."""
    task, settings, learned = experiment.task, experiment.train, codebooks.get("learned")
    if learned is None or settings.objective == "margin" or len(task.results) > 1:
        return []
    states = task.streams[0].states(learned.shared)
    if states is None or len(states) > MAX_STATES:
        return []
    link = replace(experiment.link, shared=learned.shared)
    objective = Objective.of(settings)._replace(told=True)
    widener = TableSearch(task, experiment.channel, link, objective, 1.0, experiment.seed).widener()
    if widener is None or not np.ptp(widener.pairs.states.values):
        return []
    tables = {
        name: to_axes(codebooks[name].symbols, learned.intensity)
        for name in ("learned", *WIDEST)
        if name in codebooks and codebooks[name].uses == learned.uses and codebooks[name].shared >= learned.shared
    }
    tables["risk"] = np.array(learned.info.get("least_error", tables["learned"]))
    widest = next((tables[name] for name in WIDEST if name in tables), None)
    ceilings = CEILINGS if settings.effort > BRIEF and experiment.channel.fading is None else 1
    with one_thread():
        front = pareto_front(widener, tables["risk"], widest, [tables["learned"]], ceilings, experiment.seed)
        marks = [_point(name, widener.measured(table)) for name, table in tables.items()]
    return [*(_point("front", each) for each in front), *marks]


def _point(method: str, found: Widened) -> dict[str, Any]:
    return {
        "method": method,
        "margin": float(f"{found.margin:.4g}"),
        "risk_db": round(found.score * 10 / math.log(10), 3),
    }
