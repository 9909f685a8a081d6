"""The stored design: its file, its decoder's program, and users' own tables."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.codebook._codebook import Codebook, channel_for, check_same_problem, fitted_to, for_task
    from learned_comp.codebook._codebook_file import describe_task, folder_of
    from learned_comp.codebook._contents import Receiver, radio_for, receiver_for, scheduled_in, with_radio
    from learned_comp.codebook._decoder import (
        DecisionTable,
        best_decisions,
        by_table,
        cell_centres,
        extent,
        merge,
        obstacle,
        same_point,
    )
    from learned_comp.codebook._front_end import RadioFrontEnd, StoredFrontEnd
    from learned_comp.codebook._lowering import Lowering
    from learned_comp.codebook._program import UNARY, Program
    from learned_comp.codebook._traced_arrays import spelt_out
    from learned_comp.codebook._tracing import Traced, inverse, join, nearest, product, take, trace
    from learned_comp.codebook._user_tables import read_codebook
else:
    __getattr__ = offered(__name__, __file__)
