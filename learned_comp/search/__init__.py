"""The search for a table."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.search._explorer import Explorer, LocalMinimum, minimise
    from learned_comp.search._goals import (
        LATTICES_FROM,
        STAND_IN_NODES,
        MarginGoal,
        MeanRisk,
        Objective,
        Scorer,
        hidden_gap,
        risk_for,
    )
    from learned_comp.search._max_min import MaxMin
    from learned_comp.search._search import BRIEF, ROUNDS, Start, TableSearch
    from learned_comp.search._starts import line, main_effects, perturbed
    from learned_comp.search._widening import SHARPNESS, Widened, pareto_front
else:
    __getattr__ = offered(__name__, __file__)
