"""Torch layers for computing over the air. Symbols are real tensors, with I and Q of each use in turn."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.nn._air import Air
    from learned_comp.nn._criterion import Criterion
    from learned_comp.nn._decoder import StructuredDecoder
    from learned_comp.nn._demapper import Demapper
    from learned_comp.nn._mapper import Mapper, checked_indices
    from learned_comp.nn._over_the_air import OverTheAir
    from learned_comp.nn._own_decoder import OwnDecoder
    from learned_comp.nn._quantiser import Quantiser
    from learned_comp.nn._readout import Decoding
    from learned_comp.nn._tables import Beamformers, scaled_to
    from learned_comp.nn.heads._grid_head import GridHead
else:
    __getattr__ = offered(__name__, __file__)

__all__ = ["Air", "Criterion", "Demapper", "Mapper", "OverTheAir", "Quantiser"]
