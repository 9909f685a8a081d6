"""Designs for channel access in the rest of the product, and as they were first stored."""

from pathlib import Path

import numpy as np
import pytest
import torch

import learned_comp as lc
from learned_comp import Fading, Gaussian, Link, Task

FIXTURES = Path(__file__).parents[1] / "fixtures"
USES = {
    "no csi": (Fading(rx_antennas=256, csi="none"), Link(uses=2)),
    "gain curve": (Fading(rx_antennas=1, csi="transmitter"), Link(precoder="learned")),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.long if name == "no csi" else ()) for name in USES]
)
def test_aggregate_and_the_layer_take_the_design(name, brief):
    fading, link = USES[name]
    channel = Gaussian(25, fading=fading)
    design = lc.fit(Task("mean", 3, 4), channel, link, brief())
    updates = np.random.default_rng(0).uniform(-1, 1, (3, 400))
    found = lc.aggregate(list(updates), design, channel, seed=0).value
    assert np.corrcoef(found, updates.mean(0))[0, 1] > 0.85
    readings = torch.randint(4, (400, 3)).float().requires_grad_()
    pooled = lc.nn.OverTheAir(design, channel)(readings)
    pooled.sum().backward()
    assert (pooled - readings.mean(1)).square().mean() < 0.1 * readings.mean(1).var() and readings.grad.any()


@pytest.mark.parametrize(
    "name",
    [
        "v3/crowd",
        "v3/curve",
        "v3/spatial",
        "v4/listed",
        "v4/propagating",
        "v4/heavy_tails",
        "v4/line_code",
        "v4/referenced",
    ],
)
def test_a_stored_design_works_as_it_did(name):
    """Never regenerate these fixtures."""
    design, heard = lc.Codebook.load(FIXTURES / name), dict(np.load(FIXTURES / name / "heard.npz"))
    np.testing.assert_allclose(design.receive(heard["antennas"], heard.get("channel")), heard["decided"], atol=1e-6)
    if "links" in heard:
        np.testing.assert_allclose(design.precode(heard["links"])[0], heard["precoders"])
