"""A system's parts under the names of the three layers."""

import copy
from collections.abc import Callable
from typing import Any

from torch import nn

from learned_comp._base import InputError, check_kind
from learned_comp.nn._air import Air
from learned_comp.nn._demapper import Demapper
from learned_comp.nn._mapper import Mapper
from learned_comp.nn.chain._ends import End, TableReceiver, TableTransmitter
from learned_comp.nn.chain._system import System

_STORED_AS = {"transmitter.mapper.": "mapper.", "receiver.demapper.": "demapper."}


class HoldsSystem(nn.Module):
    """`mapper`, `air` and `demapper` are parts of `system`: their hooks fire, and setting one replaces that part.

    In a `state_dict` the product's weights have those layers' names.
    """

    system: System

    def __init__(self) -> None:
        super().__init__()
        self.register_state_dict_post_hook(_after_saving)
        self.register_load_state_dict_pre_hook(_before_loading)

    @property
    def mapper(self) -> Mapper:
        return _present(self.system.mapper)

    @property
    def air(self) -> Air:
        return _present(self.system.air)

    @property
    def demapper(self) -> Demapper:
        return _present(self.system.demapper)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "air":
            check_kind(name, value, Air)
            if type(value).forward is not Air.forward:
                raise InputError("a system cannot run a subclass of Air; set system.propagation to one of Propagation")
            self.system.use_air(value)
        elif name == "mapper":
            check_kind(name, value, Mapper)
            self._replace(name, value, "transmitter", TableTransmitter)
        elif name == "demapper":
            check_kind(name, value, Demapper)
            self._replace(name, value, "receiver", TableReceiver)
        else:
            if name == "system":
                check_kind(name, value, System)
            super().__setattr__(name, value)

    def _replace(self, name: str, layer: nn.Module, role: str, kind: type[End]) -> None:
        end = getattr(self.system, role)
        if not isinstance(end, kind):
            raise InputError(f"the {role} is your own module, which has no {name}; replace system.{role} instead")
        other = copy.copy(end)
        setattr(other, name, layer)
        setattr(self.system, role, other)


def stored_name(name: str, within: str = "") -> str:
    """
    >>> stored_name("system.receiver.demapper.decoder.bias", "system.")
    'demapper.decoder.bias'
    """
    for path, short in _STORED_AS.items():
        if name.startswith(within + path):
            return short + name.removeprefix(within + path)
    return name


def full_name(name: str, within: str = "") -> str:
    """The inverse of `stored_name`."""
    for path, short in _STORED_AS.items():
        if name.startswith(short):
            return within + path + name.removeprefix(short)
    return name


def _present(layer: Any) -> Any:
    if layer is None:
        raise AttributeError
    return layer


def _rename(state: dict[str, Any], prefix: str, new_name: Callable[[str, str], str]) -> None:
    for key in [key for key in state if key.startswith(prefix)]:
        state[prefix + new_name(key.removeprefix(prefix), "system.")] = state.pop(key)


def _after_saving(module: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    _rename(state, prefix, stored_name)


def _before_loading(module: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    _rename(state, prefix, full_name)
