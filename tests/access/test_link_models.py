"""Random distances, lines of sight and pilot sequences, against their closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

import learned_comp as lc
from learned_comp import Fading, Gaussian, Link, Task

RING = {"distances_m": (20, 100), "exponent": 2.5}


def scene_of(count=6000, nodes=3, snr_db=10, **keys):
    torch.manual_seed(0)
    return lc.nn.Propagation(Gaussian(snr_db, fading=Fading(**keys)), nodes).draw(count)


def ring_distances(links, plain_links):
    """The same draw without distances has the same fading."""
    return 100 * (links / plain_links).abs()[:, 0, 0, :, 0].numpy() ** (-2 / 2.5)


def test_nodes_lie_evenly_over_the_ring():
    links = scene_of(rx_antennas=2, power_control=False, **RING).links
    distances = ring_distances(links, scene_of(rx_antennas=2).links)
    assert stats.kstest(distances.ravel(), lambda d: (d**2 - 20**2) / (100**2 - 20**2)).pvalue > 0.01
    assert abs(np.corrcoef(distances.T)[0, 1]) < 0.05


def test_under_power_control_all_arrive_like_the_farthest():
    distances = ring_distances(scene_of(rx_antennas=2, **RING).links, scene_of(rx_antennas=2).links)
    assert np.ptp(distances, axis=1).max() < 1e-3
    assert stats.kstest(distances[:, 0], lambda d: ((d**2 - 20**2) / (100**2 - 20**2)) ** 3).pvalue > 0.01


def test_an_ofdm_frame_keeps_its_distances():
    keys = {"count": 64, "kind": "ofdm", "rx_antennas": 1}
    distances = ring_distances(scene_of(power_control=False, **keys, **RING).links, scene_of(**keys).links)
    assert 20 <= distances.min() < 40 and 95 < distances.max() <= 100


@pytest.mark.parametrize("control", [True, False])
def test_precoders_keep_their_limit_at_random_distances(control, row_of):
    task = Task("sum", 3, 4)
    channel = Gaussian(0, fading=Fading(rx_antennas=1, csi="transmitter", power_control=control, **RING))
    for design in lc.analog(task, channel), lc.power_control(task, channel):
        system = lc.nn.System.of(design, channel)
        known = system.propagation.draw(200_000).at_nodes
        power = system.send(torch.randint(4, (200_000, 3)), known).detach().abs().square().mean()
        assert power == pytest.approx(1, abs=0.04)


def test_a_rician_link_has_its_law_and_a_plane_wave():
    links = scene_of(rx_antennas=4, rician_db=6, sector_deg=60).links[:, 0, :, :, 0].numpy()
    ratio = 10**0.6
    law = stats.rice(np.sqrt(2 * ratio), scale=np.sqrt(0.5 / (1 + ratio)))
    assert stats.kstest(np.abs(links[:, 0]).ravel(), law.cdf).pvalue > 0.01 and abs(links.mean()) < 0.03
    turning = np.exp(1j * np.pi * np.sin(np.radians(np.linspace(-30, 30, 1001)))).mean()
    assert (links[:, 1:] * links[:, :-1].conj()).mean() == pytest.approx(ratio / (1 + ratio) * turning, abs=0.02)


def test_orthogonal_pilots_have_the_energy_of_all_their_slots():
    scene = scene_of(nodes=4, rx_antennas=2, csi="node_pilots")
    assert (scene.at_receiver - scene.links).abs().square().mean() == pytest.approx(0.1 / 4, rel=0.03)


REFUSED = {
    "must be .near, far.": {"distances_m": (100, 10)},
    "both set the path losses": {"distances_m": (10, 100), "path_loss_db": (0, 3)},
    "spans 180 dB": {"distances_m": (0.01, 10_000)},
    "rician_db is for kind: mimo": {"kind": "ofdm", "rician_db": 3},
    "rician_db must be from": {"rician_db": 300},
}


@pytest.mark.parametrize("message", REFUSED)
def test_keys_that_do_not_fit_are_refused(message):
    with pytest.raises(lc.InputError, match=message):
        Fading(**REFUSED[message])


def test_an_exponent_alone_is_named():
    with pytest.warns(UserWarning, match="exponent has no effect without"):
        Fading(exponent=2)


def test_separate_has_full_power_pilots(row_of):
    channel = Gaussian(10, fading=Fading(rx_antennas=8, csi="pilots"))
    row = row_of(lc.separate(Task("mean", 4, 8), channel), channel, 50_000)
    assert row["nmse_db"] < -20.5 and row["energy"] == pytest.approx(row["channel_uses"]) == pytest.approx(64 / 60)


@pytest.mark.parametrize("power", ["average", "peak"])
def test_separate_lets_many_nodes_take_turns(power, plain, row_of):
    task, channel = Task("mean", 8, 4), Gaussian(10, fading=Fading(rx_antennas=3, csi="receiver"))
    design, air = lc.separate(task, channel, Link(4, power)), plain(task)
    links, row = air.links(3), row_of(design, channel)
    air.agrees(design.receive(air.antennas(links, design.encode(air.indices), 10), links.repeat(4, 1)), row)
    assert design.info["turns"] == 4 and design.uses == 4 and design.used_power == pytest.approx(1)
    assert row["nmse_db"] < -10
