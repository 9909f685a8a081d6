"""States of the two layers as the release saved them, with what it computed. Never regenerate these fixtures."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import learned_comp as lc
from learned_comp import Fading, Gaussian, Link, Task, nn

FIXTURES = Path(__file__).parents[1] / "fixtures/v3/layers"
ANTENNAS = Gaussian(10, fading=Fading(rx_antennas=8, tx_antennas=2))
INVERTED = Gaussian(10, fading=Fading(rx_antennas=1, csi="transmitter"))
LAYERS = {
    "pool": lambda: nn.OverTheAir(Task("max", 3, 4), Gaussian(5)),
    "pool-antennas": lambda: nn.OverTheAir(Task("max", 2, 3), ANTENNAS),
    "pool-uses": lambda: nn.OverTheAir(Task("max", 2, 3), ANTENNAS, Link(uses=2)),
    "pool-peak": lambda: nn.OverTheAir(Task("sum", 2, 3), lc.Poisson(20), Link(power="peak")),
    "pool-codebook": lambda: nn.OverTheAir(lc.analog(Task("sum", 3, 4), INVERTED), INVERTED),
    "vectors": lambda: nn.VectorOverTheAir(Gaussian(10), 3, 6, 2),
    "vectors-points": lambda: nn.VectorOverTheAir(INVERTED, 3, 6, 2, out=4, points=16),
    "vectors-antennas": lambda: nn.VectorOverTheAir(ANTENNAS, 3, 6, 2),
    "vectors-peak": lambda: nn.VectorOverTheAir(lc.Cauchy(20), 3, 6, 1, power="peak"),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_stored_state_loads_and_gives_the_same_results(name, monkeypatch):
    monkeypatch.setattr("learned_comp.nn._over_the_air.EFFORT", 0.01)
    state = load_file(FIXTURES / f"{name}.safetensors")
    inputs, outputs = state.pop("inputs"), state.pop("outputs")
    model = torch.nn.Sequential(LAYERS[name]())
    model.load_state_dict(state, strict=True)
    torch.manual_seed(1)
    torch.testing.assert_close(model.eval()(inputs), outputs, atol=1e-3, rtol=0)
