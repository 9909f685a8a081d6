"""The best state of a run, by a validation at fixed steps. So the result does not depend on where a run was paused."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

Weights = dict[str, Tensor]


class Best:
    """`measure` gives the validation risk of the `layers` as they are, and `penalty` the criterion's term. A better
    state has less risk, and by more than it has lost in that term."""

    def __init__(self, layers: nn.Module, measure: Callable[[], float], penalty: Callable[[], float]) -> None:
        self.layers = layers
        self.measure = measure
        self.penalty = penalty
        self.risk = math.inf
        self.term = math.inf
        self.weights: Weights = {}
        self.history: list[list[float]] = []  # step, validation risk
        self._measured: tuple[Weights, float] | None = None

    def present_risk(self) -> float:
        weights = self._snapshot()
        if not all(value.isfinite().all() for value in weights.values()):
            return math.inf
        if self._measured is None or not all(map(_same, weights.values(), self._measured[0].values())):
            self._measured = weights, self.measure()
        return self._measured[1]

    def validate(self, step: int) -> float:
        """The present risk, which is recorded. The state is kept if it is the best."""
        risk = self.present_risk()
        self._keep_if_better()
        if math.isfinite(risk):
            self.history = [*self.history, [step, risk]]
        return risk

    def restore(self) -> None:
        if self.weights:
            self.layers.load_state_dict(self.weights)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Meanwhile the layers hold the best state, which may be the present one."""
        present, before = self._snapshot(), (self.risk, self.term, self.weights)
        if self.weights:
            self._keep_if_better()
        self.restore()
        try:
            yield
        finally:
            self.layers.load_state_dict(present)
            self.risk, self.term, self.weights = before

    def _keep_if_better(self) -> None:
        risk = self.present_risk()
        if risk < self.risk:
            term = self.penalty()
            if risk * math.exp(max(0.0, term - self.term)) < self.risk:
                self.risk, self.term, self.weights = risk, term, self._snapshot()

    def _snapshot(self) -> Weights:
        return {name: value.detach().cpu().clone() for name, value in self.layers.state_dict().items()}


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)
