"""The kinds of link by name."""

from learned_comp.channels.links._flat import Flat
from learned_comp.channels.links._from_file import FromFile
from learned_comp.channels.links._grid import OfdmGrid
from learned_comp.channels.links._kind import LinkKind

LINK_KINDS: dict[str, type[LinkKind]] = {kind.name: kind for kind in (Flat, OfdmGrid, FromFile)}
