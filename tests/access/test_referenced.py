"""Receivers that know the summed channel, and read several uses together."""

import itertools
import json

import numpy as np
import pytest
import torch

import learned_comp as lc
from learned_comp import Fading, Gaussian, Link, Task, nn
from learned_comp.baselines._optimal import faded_optimum

TASK, TWICE = Task("max", 6, 4, [8, 4, 2, 1]), Link(uses=2)


def summed(antennas=6, **keys):
    return Gaussian(10, fading=Fading(rx_antennas=antennas, **keys))


@pytest.fixture(scope="module")
def design(brief):
    return lc.fit(TASK, summed(), TWICE, brief(effort=0.06))


@pytest.mark.parametrize("csi, uses, pilot_noise", [("aggregate", 2, 0), ("pilots", 1, 0.05), ("pilots", 3, 0.05)])
def test_the_optimal_decoder_is_the_posterior_mean(csi, uses, pilot_noise):
    """Against the normal law of y given G, for every input in turn. Two pilots halve the noise of 0.1."""
    task, rng = Task("max", 3, 3), np.random.default_rng(uses)
    table = rng.normal(size=(1, 1, 3, uses, 2)) @ [1, 1j] / 3
    y, g = rng.normal(size=(9, uses, 4, 2)) @ [1, 1j], rng.normal(size=(9, 1, 4, 2)) @ [1, 1j]
    inputs, logs = np.array(list(itertools.product(range(3), repeat=3))), []
    for x in table[0, 0, inputs]:
        slope = x.sum(0) / (3 + pilot_noise)
        spread = x.T @ x.conj() + 0.1 * np.eye(uses) - np.outer(slope, x.sum(0).conj())
        rest = y - slope[:, None] * g
        energy = np.einsum("nur,uv,nvr->n", rest.conj(), np.linalg.inv(spread), rest).real
        logs.append(-energy - 4 * np.linalg.slogdet(spread)[1])
    expected = inputs.max(1) @ torch.tensor(np.array(logs)).softmax(0).numpy()
    best = faded_optimum(lc.Codebook(task, table), summed(4, csi=csi))
    np.testing.assert_allclose(best.receive(y, g.repeat(uses, 1)[..., None]), expected, atol=2e-3)


def test_a_plain_simulation_agrees_and_the_receiver_is_near_the_limit(design, plain, tmp_path):
    stored, air = lc.Codebook.load(design.save(tmp_path)), plain(TASK)
    rows = {row["decoder"]: row for row in lc.compare([design], summed(), lc.Evaluation(points=())).rows}
    links = air.links(6)
    y, g = air.antennas(links, stored.encode(air.indices), 10), links.sum(3).repeat(2, 1)
    air.agrees(stored.receive(y, g), rows["own"])
    np.testing.assert_allclose(stored.decode(stored.combine(y, g)), stored.receive(y, g), atol=1e-6)
    assert rows["own"]["nmse_db"] < rows["optimal"]["nmse_db"] + 0.5
    assert json.loads((tmp_path / "codebook.json").read_text())["version"] == 4


def test_knowing_the_summed_channel_beats_knowing_nothing(design, brief, row_of):
    blind = summed(csi="none")
    rival = lc.fit(TASK, blind, TWICE, brief(effort=0.06))
    assert row_of(design, summed())["nmse_db"] < row_of(rival, blind)["nmse_db"] - 1


@pytest.mark.parametrize(
    "uses, keys, front_end",
    [
        (2, {"csi": "pilots"}, "referenced"),
        (2, {"kind": "ofdm"}, "referenced"),
        (1, {}, "aggregate"),
        (2, {"antennas": 1}, "aggregate"),
        (3, {"kind": "ofdm"}, "aggregate"),
        (8, {"kind": "ofdm", "delay_spread": 2e-7}, "aggregate"),
    ],
)
def test_only_uses_that_share_their_links_are_read_together(uses, keys, front_end):
    channel = summed(**keys)
    mapper = nn.Mapper(Task("max", 2, 2), channel, Link(uses))
    assert nn.Demapper(mapper, channel, joint=True).codebook().receiver.front_end == front_end


def test_nodes_that_take_turns_are_read_use_by_use():
    task = Task("sum", 2, 2)
    in_turns = lc.Codebook(task, np.einsum("ku,q->kqu", np.eye(2), [-1.0, 1.0])[None] + 0j)
    assert nn.Demapper(nn.Mapper(in_turns, summed()), summed(), joint=True).codebook().receiver.front_end == "aggregate"
