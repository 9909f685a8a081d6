"""The CSI modes by name."""

from learned_comp.channels.csi._aggregate import Aggregate
from learned_comp.channels.csi._full import Full
from learned_comp.channels.csi._mode import CsiMode
from learned_comp.channels.csi._node_pilots import NodePilots
from learned_comp.channels.csi._none import NoCsi
from learned_comp.channels.csi._phase import Phase
from learned_comp.channels.csi._pilots import Pilots
from learned_comp.channels.csi._receiver import AtReceiver
from learned_comp.channels.csi._transmitter import AtTransmitter

CSI_MODES: dict[str, type[CsiMode]] = {
    mode.name: mode for mode in (Aggregate, Pilots, NodePilots, AtReceiver, AtTransmitter, Full, Phase, NoCsi)
}
ENERGY_MODE = Aggregate.name  # its features give each use's energy, and it costs no pilots
BLIND_MODE = NoCsi.name
