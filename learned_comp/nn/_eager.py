"""The layers draw from NumPy and Sionna and branch on values, which torch's function transforms cannot follow."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from learned_comp._base import InputError

Method = TypeVar("Method", bound=Callable[..., Any])


def eager(method: Method) -> Method:
    """Where a layer fails under torch.func or torch.export, say that this is why."""

    @functools.wraps(method)
    def explained(layer: torch.nn.Module, *arguments: Any, **options: Any) -> Any:
        try:
            return method(layer, *arguments, **options)
        except InputError:
            raise
        except Exception as error:
            if torch.compiler.is_exporting():
                raise not_exportable(layer) from error
            given = (*arguments, *options.values())
            if any(isinstance(value, Tensor) and torch.func.debug_unwrap(value) is not value for value in given):
                advice = "its leading axes are batch axes already, and torch.autograd gives its gradients"
                name = type(layer).__name__
                raise InputError(f"{name} does not work under torch.func, such as vmap; {advice}") from error
            raise

    return cast(Method, explained)


def not_exportable(layer: torch.nn.Module) -> InputError:
    advice = "learned_comp.export writes its codebook's encoder and decoder as ONNX and other formats"
    return InputError(f"{type(layer).__name__} does not work under torch.export; {advice}")
