import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from learned_comp import InputError
from learned_comp.codebook._lowering import Lowering

ACTIVATIONS = [
    "ReLU",
    "ReLU6",
    "LeakyReLU",
    "PReLU",
    "ELU",
    "SELU",
    "CELU",
    "GELU",
    "SiLU",
    "Mish",
    "Tanh",
    "Sigmoid",
    "Softplus",
    "Softsign",
    "Hardtanh",
    "Hardswish",
    "Hardsigmoid",
    "LogSigmoid",
    "Tanhshrink",
    "Softshrink",
    "Hardshrink",
    "RReLU",
    "GLU",
    "Dropout",
    "Identity",
    "Flatten",
]


class Around(nn.Module):
    """A function between two dense layers."""

    def __init__(self, function):
        super().__init__()
        self.first, self.function, self.last = nn.Linear(3, 8), function, nn.LazyLinear(2)

    def forward(self, x):
        return self.last(self.function(3 * self.first(x)).flatten(1))


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)

    def forward(self, x):
        return self.block(x.view(-1, 2, 4))


def in_place(x):
    x = x.clone()
    x[:, 2:4] = x[:, :2].relu_()
    x[:, 5] += 1
    return x


FUNCTIONS = {name: getattr(nn, name) for name in ACTIVATIONS} | {
    "gelu by tanh": lambda: nn.GELU("tanh"),
    "softmax": lambda: nn.Softmax(1),
    "softmax of groups": lambda: lambda x: x.view(-1, 2, 4).softmax(1),
    "log softmax": lambda: nn.LogSoftmax(-1),
    "layer norm": lambda: nn.LayerNorm(8),
    "batch norm": lambda: nn.BatchNorm1d(8),
    "group norm": lambda: nn.GroupNorm(2, 8),
    "rms norm": lambda: nn.RMSNorm(8),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 4)),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(8, 4)),
    "unit length": lambda: functional.normalize,
    "slices": lambda: lambda x: torch.cat([x[:, ::2], x[:, [7, 0]], x[..., -1:], torch.ones_like(x[:, :2])], -1),
    "chunks": lambda: (
        lambda x: torch.stack([a * b for a, b in zip(x.chunk(4, 1), x.split(2, 1)[::-1], strict=True)], 2)
    ),
    "columns": lambda: lambda x: torch.stack(x.unbind(1)[:3], 1) + x.flip(1).roll(1, 1)[:, :3],
    "reductions": lambda: (
        lambda x: torch.stack([x.amax(1), x.min(1).values, x.std(1), x.logsumexp(1), x.norm(dim=1)], 1)
    ),
    "powers": lambda: lambda x: x**3 / (1 + x.square()) + x.abs() ** 0.7 + (x * x + 1).rsqrt() + 2**x,
    "waves": lambda: lambda x: torch.cat([(5 * x).sin(), x.cos(), x.atan(), x.asinh(), x.erf()], 1),
    "where": lambda: lambda x: torch.where((x > 0) & (x < 2), x, x.sign() * x.abs().log1p()).clamp(min=-1),
    "distances": lambda: lambda x: (x[:, None] - torch.eye(8)).square().sum(-1).neg().softmax(-1) @ torch.eye(8),
    "einsum": lambda: lambda x: torch.einsum("bi,bj->bij", x, x[:, :2]),
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (2, 4)), nn.Conv1d(2, 3, 3, padding=1), nn.AvgPool1d(2)),
    "attention": Attention,
    "in place": lambda: in_place,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_program_is_the_module_also_after_its_weights_change(name):
    module, lowering, probe = Around(FUNCTIONS[name]()), Lowering(), torch.randn(32, 3)
    module(probe)
    lowering(module, probe)
    for weight in module.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    module(2 * probe + 1)  # moves running statistics
    program, fresh = lowering(module, probe), 2 * torch.randn(500, 3)
    assert module.training
    expected = module.eval()(fresh).detach()
    np.testing.assert_allclose(program(fresh.numpy()), expected, atol=2e-5 * expected.abs().max().item())


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x.sort(1).values, "sort"),
        (lambda x: torch.fft.rfft(x).abs(), "fft"),
        (lambda x: x.abs().lgamma(), "lgamma"),
        (lambda x: x + torch.randn_like(x), "randn"),
        (lambda x: x - x.mean(0), "other rows"),
        (lambda x: x if x.sum() > 0 else -x, "branches"),
    ],
)
def test_what_cannot_be_stored_is_named(function, named, capfd):
    module, probe = Around(function), torch.randn(32, 3)
    module(probe)
    with pytest.raises(InputError, match=f"cannot be stored.*{named}"):
        Lowering()(module, probe)
    assert capfd.readouterr() == ("", "")
