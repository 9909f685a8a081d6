"""The commands."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.cli._cli import main
else:
    __getattr__ = offered(__name__, __file__)
