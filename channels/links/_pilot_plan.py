"""How pilots are laid out, and what they cost."""

from typing import NamedTuple


class PilotPlan(NamedTuple):
    senders: int  # the sequences of a stream: one that all nodes send together, or one for each
    repeats: int  # how often each is sent in a block or frame
    boost: int  # the energy of a sequence, in symbols at full power
    share: float  # pilot uses for each use that carries data

    @property
    def energy(self) -> float:
        """What a node spends on pilots for each use that carries data."""
        return self.share * self.boost / max(self.senders, 1)


NO_PILOTS = PilotPlan(senders=0, repeats=0, boost=1, share=0.0)
