"""The models that `federate` trains."""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from learned_comp._base import InputError, import_object

MOST_COLOURS = 4
UNPADDED_SIDE = 24  # smaller images are padded, or the convolutions would leave little of them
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
        """In memory the colours are last where they can be, which makes pooling several times faster."""
        colours, height, width = self.shape
        if self.colours_last or colours == 1:
            return examples.reshape(-1, height, width, colours).movedim(-1, 1)
        return examples


def _softmax_regression(features: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(features, classes))


def _cnn(images: Images, classes: int) -> nn.Module:
    """After LeNet. On MNIST it has 20,522 weights."""
    colours, *sides = images.shape
    padding = 0 if min(sides) >= UNPADDED_SIDE else 2
    for _ in range(2):
        sides = [(side + 2 * padding - 4) // 2 for side in sides]
    model = nn.Sequential(
        images,
        *(nn.Conv2d(colours, 8, 5, padding=padding), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(8, 16, 5, padding=padding), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(16 * math.prod(sides), 64), nn.ReLU()),
        nn.Linear(64, classes),
    )
    for weight in (weight for weight in model.parameters() if weight.ndim > 1):
        nn.init.kaiming_normal_(weight)  # from torch's smaller default, plain SGD idles for twenty rounds
    return model
