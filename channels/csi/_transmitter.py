"""Each node knows its own link and inverts it, staying silent where it is too weak; or it follows a gain curve."""

from typing import Any

from learned_comp.channels.csi._precoded import Calibrated, Precoded
from learned_comp.channels.fading._steering import hermitian, inverse, product


class AtTransmitter(Precoded):
    name = "transmitter"
    with_feedback = "full"

    def idle_keys(self) -> dict[str, str]:
        return {}

    def gain(self, power: str, measured: Calibrated) -> float | None:
        """A peak limit holds in every draw, and an average one over all of them."""
        if power == "peak":
            return self.keys.threshold
        return max(self.keys.threshold, measured.affordable_gain())

    def precoders(self, xp: Any, known: Any, arrival: Any) -> Any:
        sending = weakest_gain(xp, known) >= self.keys.threshold
        return inverted(xp, known) * sending[..., None, None] * arrival


def weakest_gain(xp: Any, links: Any) -> Any:
    """The least power gain [...] of links [..., L, A]."""
    gram = product(links, hermitian(links))
    return gram[..., 0, 0].real if gram.shape[-1] == 1 else xp.linalg.eigvalsh(gram)[..., 0]


def inverted(xp: Any, links: Any) -> Any:
    """The right inverses [..., A, L] of links [..., L, A]. That of a zero link is zero."""
    return product(hermitian(links), inverse(xp, product(links, hermitian(links))))
