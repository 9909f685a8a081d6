"""Nobody knows a link. The receiver reads how the antennas' samples vary together over the uses."""

from typing import Any

from learned_comp._base import InputError
from learned_comp.channels import _combining
from learned_comp.channels._layout import Front
from learned_comp.channels.csi._mode import CsiMode, Reception

MAX_BLIND_USES = 32  # the receiver inverts a matrix of this side for each prototype


class NoCsi(CsiMode):
    name = "none"
    front_end = Front.COVARIANCE
    informs_receiver = False

    def check_sizes(self, streams: int, uses: int) -> None:
        if streams > 1:
            raise InputError("under csi: none nothing keeps streams apart; task.also reads several results from one")
        if uses > MAX_BLIND_USES:
            raise InputError(f"csi: none takes at most {MAX_BLIND_USES} channel uses, got {uses}")

    def features(self, xp: Any, antennas: Any, channel: Any, reception: Reception) -> Any:
        return _combining.covariance(xp, _combining.tamed(xp, antennas, reception.rounds))
