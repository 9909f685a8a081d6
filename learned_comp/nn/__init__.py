"""Torch layers for computing over the air. Symbols are real tensors, with I and Q of each use in turn."""

from typing import TYPE_CHECKING

from learned_comp._base import offered

if TYPE_CHECKING:
    from learned_comp.channels import Scene
    from learned_comp.nn._air import Air
    from learned_comp.nn._criterion import Criterion
    from learned_comp.nn._decoder import StructuredDecoder
    from learned_comp.nn._demapper import Demapper
    from learned_comp.nn._mapper import Mapper, checked_indices
    from learned_comp.nn._over_the_air import OverTheAir
    from learned_comp.nn._own_decoder import OwnDecoder
    from learned_comp.nn._quantiser import Quantiser
    from learned_comp.nn._readout import Readout, is_discrete
    from learned_comp.nn._stored_decoder import StoredDecoder
    from learned_comp.nn._tables import Beamformers, scaled_to
    from learned_comp.nn.chain._fixed import FixedMapper, fixed_system, propagation_for, through
    from learned_comp.nn.chain._layers import HoldsSystem, full_name, stored_name
    from learned_comp.nn.chain._limiter import node_powers
    from learned_comp.nn.chain._on_links import rehearsing
    from learned_comp.nn.chain._propagation import Propagation
    from learned_comp.nn.chain._system import System, channel_with
    from learned_comp.nn.heads._grid_head import GridHead
    from learned_comp.nn.vectors._layer import VectorOverTheAir
    from learned_comp.nn.vectors._vector_ends import VectorReceiver, VectorTransmitter
else:
    __getattr__ = offered(__name__, __file__)

__all__ = [
    "Air",
    "Criterion",
    "Demapper",
    "Mapper",
    "OverTheAir",
    "Propagation",
    "Quantiser",
    "Scene",
    "System",
    "VectorOverTheAir",
]
