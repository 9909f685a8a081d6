"""Hooks for a layer that stands for a stretch of the chain, but is not itself called there."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import BackwardHook


class Relay(nn.Module):
    @contextmanager
    def relaying(self, first: nn.Module, last: nn.Module, shape: tuple[int, ...]) -> Iterator[None]:
        """Internal: meanwhile this layer's hooks get the first input of `first`, in `shape`, and the output of `last`.
        What they return takes effect."""
        if not (self._forward_pre_hooks or self._forward_hooks or self._backward_hooks or self._backward_pre_hooks):
            yield
            return
        backward = BackwardHook(self, self._get_backward_hooks()[0], self._get_backward_pre_hooks())
        goes_back, inputs = self._backward_hooks or self._backward_pre_hooks, []

        def before(module: nn.Module, given: tuple[Any, ...]) -> tuple[Any, ...]:
            own = self._before((given[0].reshape(shape),))
            inputs.append(backward.setup_input_hook(own) if goes_back else own)
            return inputs[-1][0].reshape(given[0].shape), *given[1:]

        def after(module: nn.Module, given: Any, output: Tensor) -> Tensor:
            output = self._after(inputs.pop(), output)
            return backward.setup_output_hook(output) if goes_back else output

        with first.register_forward_pre_hook(before), last.register_forward_hook(after):
            yield

    def _before(self, given: tuple[Any, ...]) -> tuple[Any, ...]:
        for key, hook in list(self._forward_pre_hooks.items()):
            if key in self._forward_pre_hooks_with_kwargs:
                given = (hook(self, given, {}) or (given,))[0]
            elif (changed := hook(self, given)) is not None:
                given = changed if isinstance(changed, tuple) else (changed,)
        return given

    def _after(self, given: tuple[Any, ...], output: Tensor) -> Tensor:
        for key, hook in list(self._forward_hooks.items()):
            keywords: list[Any] = [{}] if key in self._forward_hooks_with_kwargs else []
            changed = hook(self, given, *keywords, output)
            output = output if changed is None else changed
        return output
