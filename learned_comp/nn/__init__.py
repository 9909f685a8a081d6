"""Torch layers for computing over the air. Symbols are real tensors, with I and Q of each use in turn."""

from learned_comp.nn._air import Air
from learned_comp.nn._criterion import Criterion
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._mapper import Mapper
from learned_comp.nn._over_the_air import OverTheAir
from learned_comp.nn._quantiser import Quantiser

__all__ = ["Air", "Criterion", "Demapper", "Mapper", "OverTheAir", "Quantiser"]
