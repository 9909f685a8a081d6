"""The run of an `Autoencoder`, which follows its system as parts are replaced."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from learned_comp.channels import describe_channel
from learned_comp.codebook import Codebook, check_same_problem
from learned_comp.experiment import Experiment
from learned_comp.nn import System
from learned_comp.problem import Task, with_law
from learned_comp.train._assembly import default_system, renew
from learned_comp.train._loaders import InputLaw
from learned_comp.train._run_state import Run
from learned_comp.train.storage._stored import same_law


class Runs:
    """
    Args:
        declared: The experiment as given.
        made: Whether the product made the system, from that experiment.
    """

    def __init__(
        self, declared: Experiment, system: System, start: Codebook | None, receiver_only: bool, made: bool
    ) -> None:
        self.declared = declared
        self.start = start
        self.receiver_only = receiver_only
        self._made = (system.mapper, system.demapper) if made else ()
        self._present = self._new(system, (None, None))

    def of(self, system: System, laws: Sequence[InputLaw | None] | None = None) -> Run:
        """The run of the system as it is now. `laws` are those of the training and validation data, if known anew."""
        old = self._present
        laws = old.laws if laws is None else laws
        same_laws = all(map(same_law, laws, old.laws))
        if same_laws and old.system is system and old.parts == system.parts():
            return old
        if self._made and not same_laws:  # the layers' sizes follow the law
            fresh = default_system(replace(self.declared, task=self._task(laws)), self.start, self.receiver_only)
            renew(system, fresh, self._made)
        self._present = run = self._new(system, laws)
        if old.recipe.rate_was_set:
            run.recipe.rate = old.recipe.rate
            run.recipe.rate_was_set = True
        if same_laws and old.initialised and has_weights(system, old.weights):
            run.go_on_from(old)
        return run

    def own_parts(self, system: System) -> dict[str, str]:
        """For a checkpoint: the parts that its experiment does not describe."""
        own = {}
        for role, layer in ("transmitter", system.mapper), ("receiver", system.demapper):
            if layer is None or layer not in self._made:
                own[role] = type(getattr(system, role)).__name__
        channel = self.of(system).experiment.channel
        if not system.is_plain or channel != self.declared.channel:
            own["propagation"] = f"{type(system.propagation).__name__} {describe_channel(channel)}"
        return own

    def _task(self, laws: Sequence[InputLaw | None]) -> Task:
        return self.declared.task if laws[0] is None else with_law(self.declared.task, *laws[0])

    def _new(self, system: System, laws: Sequence[InputLaw | None]) -> Run:
        check_same_problem("system", system.task, self.declared.task)
        system.task = self._task(laws)
        system.check()
        if system.mapper is not None and not np.array_equal(system.mapper.task.prior, system.task.prior):
            warnings.warn("the system's table keeps the power limit for another prior than the inputs'", stacklevel=2)
        made = system.mapper is not None and system.mapper in self._made
        fixed = self.start if self.receiver_only and made else None
        return Run(self.declared, system, self.start, fixed, made and self.declared.parts.encoder is None, laws)


def has_weights(system: System, weights: Sequence[nn.Parameter]) -> bool:
    """Whether these are the system's very weights."""
    return list(map(id, system.parameters())) == list(map(id, weights))
