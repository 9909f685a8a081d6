"""The models that `federate` trains."""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from learned_comp._base import InputError, import_object

MOST_COLOURS = 4
LEAST_SIDE = 4  # that two poolings leave a pixel of


def is_own(name: str | None) -> bool:
    return bool(name) and name != "cnn"


def factory_for(name: str | None, shape: tuple[int, ...], classes: int) -> Callable[[], nn.Module]:
    """What makes a fresh model, for examples of this shape."""
    if name == "cnn":
        return partial(_cnn, Images(shape), classes)
    if name and ":" not in name:
        raise InputError(f'federate.model must be "cnn" or "module:callable", got {name!r}')
    return partial(import_object(name, "federate.model") if name else _softmax_regression, math.prod(shape), classes)


class Images(nn.Module):
    """Examples as [N, colours, height, width]. A flat one is a grey square, and colours may come first or last."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        sides = (math.isqrt(shape[0]),) * 2 if len(shape) == 1 else shape
        self.colours_last = len(sides) == 3 and sides[2] <= MOST_COLOURS
        self.shape = (sides[2], *sides[:2]) if self.colours_last else (1, *sides)[-3:]
        if len(shape) > 3 or math.prod(self.shape) != math.prod(shape) or min(self.shape[1:]) < LEAST_SIDE:
            raise InputError(f"federate.model: cnn needs images of 4×4 or more, but an example has shape {list(shape)}")

    def forward(self, examples: Tensor) -> Tensor:
        return examples.movedim(-1, 1) if self.colours_last else examples.reshape(-1, *self.shape)


def _softmax_regression(features: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(features, classes))


def _cnn(images: Images, classes: int) -> nn.Module:
    """On MNIST it has 20,490 weights."""
    colours, height, width = images.shape
    return nn.Sequential(
        images,
        *(nn.Conv2d(colours, 16, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
        nn.Flatten(),
        nn.Linear(32 * (height // 4) * (width // 4), classes),
    )
