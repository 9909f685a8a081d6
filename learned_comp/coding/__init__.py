"""Exact sums through a linear code that every node shares."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.coding._adaptation import adapt_link
    from learned_comp.coding._study import Settings, Study
    from learned_comp.coding._sum_code import SumCode
else:
    __getattr__ = offered(__name__, __file__)
