"""Scoring: exact errors, simulation, intervals and rows."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.evaluation._evaluator import Entry, Evaluator, SystemEntry
    from learned_comp.evaluation._finding import (
        MEASURED_SLACK,
        Results,
        Row,
        as_ranked,
        costs_no_more,
        design_point,
        headline_rows,
        lead,
        level,
        point_key,
        point_text,
        ranked,
        standing,
        terms_of,
        verdict,
    )
    from learned_comp.evaluation._intervals import capped
    from learned_comp.evaluation._leakage import leakage
    from learned_comp.evaluation._monte_carlo import CHUNK, largest_errors
    from learned_comp.evaluation._names import (
        AXES,
        LEARNED_LIKE,
        antennas_text,
        channel_text,
        name_of,
        setup_text,
        task_text,
        title_of,
    )
    from learned_comp.evaluation._radiation import Radiated, measured_power, papr_db
    from learned_comp.evaluation._scoring import decide, exact_own, radiated, with_separation
else:
    __getattr__ = offered(__name__, __file__)
