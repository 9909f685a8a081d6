"""A frame's pseudo-random parts. Each is SHAKE-128 of an HMAC of its purpose, under the key or a public one."""

import hashlib
import hmac
import math
from typing import Any

import numpy as np

from learned_comp._base import Array, InputError
from learned_comp.modem._ofdm import SUBCARRIERS
from learned_comp.modem._plan import PREAMBLE_SYMBOLS, FramePlan

FORMAT = "learned-comp frame 1"  # nodes and receivers of different releases must agree, so a change needs a new one
PHASES = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)
PREAMBLE = PHASES[list(hashlib.shake_128(FORMAT.encode()).digest(PREAMBLE_SYMBOLS * SUBCARRIERS))].reshape(
    -1, SUBCARRIERS
)


class SharedKey:
    """It holds only the HMAC's state, which can be neither printed nor pickled."""

    def __init__(self, key: Any) -> None:
        if key is not None and not (isinstance(key, str | bytes | bytearray) and key):
            found = "an empty one" if isinstance(key, str | bytes | bytearray) else type(key).__name__
            raise InputError(f"key must be bytes or text, got {found}")
        secret = key.encode("utf-8", "surrogatepass") if isinstance(key, str) else key
        self._state = None if secret is None else hmac.new(bytes(secret), digestmod="sha256")

    @property
    def is_secret(self) -> bool:
        return self._state is not None

    def stream(self, purpose: str, count: int) -> bytes:
        state = hmac.new(b"", digestmod="sha256") if self._state is None else self._state.copy()
        state.update(purpose.encode())
        return hashlib.shake_128(state.digest()).digest(count)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SharedKey":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.is_secret:
            raise InputError("a Modem with a key cannot be pickled, as that would store the key; make it anew")
        return SharedKey, (None,)


class Sequences:
    """Those of one frame. They also depend on its sizes, so ends that disagree on those do not hear each other."""

    def __init__(self, key: SharedKey, plan: FramePlan, frame: int) -> None:
        needs = plan.needs
        self.key = key
        self.plan = plan
        self.frame = frame
        self._name = f"{FORMAT} {needs.nodes} {needs.uses} {needs.results} {needs.repeats} {plan.symbols} {frame}"

    def preamble(self, node: int) -> Array:
        """[symbols, F]. A node turns each symbol by a phase of its own, so that the nodes do not cancel in all."""
        return PREAMBLE * self._phases(f"preamble {node}", PREAMBLE_SYMBOLS, 1)

    def pilots(self, node: int) -> Array:
        """[S, F]."""
        return self._phases(f"pilots {node}", len(self.plan.pilots), SUBCARRIERS)

    def joint_pilots(self) -> Array:
        """[S, symbols, F]."""
        return self._phases("joint pilots", *self.plan.joint.shape, SUBCARRIERS)

    def probes(self, node: int) -> Array:
        """[S, F]: a node's own phases in the last joint symbol."""
        return self._phases(f"probes {node}", len(self.plan.joint), SUBCARRIERS)

    def scrambling(self) -> Array:
        """[repeats, N, U], which all nodes share. Without it, symbols whose mean is not zero add up to one peak."""
        needs = self.plan.needs
        return self._phases("scrambling", needs.repeats, needs.results, needs.uses)

    def fresh_phases(self, node: int) -> Array:
        """[repeats, N]. In an open loop they make each result and repeat meet another channel."""
        return self._phases(f"fresh {node}", self.plan.needs.repeats, self.plan.needs.results)

    def cells(self) -> tuple[Array, Array]:
        """The cells [repeats, N] of the results, and those that stay empty."""
        plan = self.plan
        lots = np.frombuffer(self.key.stream(f"{self._name} cells", 4 * plan.cells), "<u4").astype(np.int64)
        lots = lots * plan.cells + np.arange(plan.cells)  # no two are equal
        filled = lots < np.partition(lots, plan.filled)[plan.filled]
        return np.flatnonzero(filled).reshape(plan.needs.repeats, -1), np.flatnonzero(~filled)

    def _phases(self, purpose: str, *shape: int) -> Array:
        drawn = self.key.stream(f"{self._name} {purpose}", math.prod(shape))
        return PHASES[np.frombuffer(drawn, np.uint8)].reshape(shape)
