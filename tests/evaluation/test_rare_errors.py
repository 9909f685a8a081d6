"""Errors too rare to wait for, against closed forms and against plain simulation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import learned_comp as lc
from learned_comp import Gaussian, Link, Task
from learned_comp.evaluation import _monte_carlo


def own(codebook, channel, **settings):
    return lc.compare([codebook], channel, lc.Evaluation(points=(), **settings)).rows[0]


def holds(row, level):
    """Within twice the 95% interval, which is narrow."""
    low, high = row["interval_db"]
    return row["sampling"] == "importance" and not row["bound"] and abs(row["nmse_db"] - level) < high - low < 1.5


def rounding_db(nodes, levels, tail):
    """The NMSE of rounding a sum of uniform levels. `tail(x)` is the chance that the noise passes x spacings."""
    sums = np.arange(nodes * (levels - 1) + 1)
    jumps = np.arange(1, len(sums))
    room = (sums[:, None] >= jumps) * 1.0 + (sums[::-1, None] >= jumps)
    weights = np.polynomial.polynomial.polypow([1 / levels] * levels, nodes, maxpower=nodes)
    return 10 * np.log10(weights @ room @ ((2 * jumps - 1) * tail(jumps - 0.5)) / (nodes * (levels**2 - 1) / 12))


@pytest.mark.parametrize(
    ("nodes", "uses", "channel", "law"),
    [
        (4, 1, Gaussian(25), stats.norm),
        (4, 3, Gaussian(20), stats.norm),
        (60, 2, Gaussian(21), stats.norm),
        (4, 1, lc.Laplace(32), stats.laplace(scale=0.5**0.5)),
        (4, 1, lc.Cauchy(70), stats.cauchy),
        (4, 1, lc.Noise(torch.distributions.Laplace(0.0, 1.0), 37), stats.laplace),
    ],
    ids=["gaussian", "three uses", "unlisted", "laplace", "cauchy", "own law"],
)
def test_rounding_on_pam_has_its_closed_form(nodes, uses, channel, law):
    spacing, scale = np.sqrt(12 / 63), np.sqrt(10 ** (-channel.snr_db / 10) / 2 / uses)
    exact = rounding_db(nodes, 8, lambda x: law.sf(x * spacing / scale))
    assert holds(own(lc.sumcomp(Task("sum", nodes, 8), channel, Link(uses), grid="pam"), channel), exact)
    assert channel != Gaussian(25) or exact == pytest.approx(-87.1, abs=0.05)


def test_photon_counts_have_their_closed_form():
    channel, task = lc.Poisson(12, 1), Task("sum", 1, 2, loss="zero_one")
    codebook, counts = lc.Codebook(task, np.array([[[0.0], [2.0]]]), intensity=True), np.arange(200)
    row = lc.compare([codebook], channel, lc.Evaluation(points=())).rows[-1]
    exact = np.minimum(stats.poisson.pmf(counts, 1), stats.poisson.pmf(counts, 25)).sum() / 2
    assert row["decoder"] == "optimal" and holds(row, 10 * np.log10(4 * exact))
    assert row["loss"] == pytest.approx(exact, rel=0.1)


def saturating(symbols):
    return 4 * torch.tanh(symbols.sum(1) / 4)


@pytest.mark.parametrize(
    ("method", "task", "channel"),
    [
        (lc.bit_slicing, Task("sum", 4, 8), Gaussian(10)),
        (lc.orthogonal, Task("max", 3, 4), Gaussian(12)),
        (lc.sumcomp, Task("sum", 3, 4), Gaussian(11, impairments=lc.Impairments(phase_deg=2, adc_range=4))),
        (lc.sumcomp, Task("sum", 2, 4), Gaussian(12, medium=saturating)),
    ],
    ids=["two uses", "four uses", "impaired", "medium"],
)
def test_importance_sampling_agrees_with_waiting(method, task, channel, monkeypatch):
    codebook = method(task, replace(channel, medium=None))
    sampled = own(codebook, channel)
    monkeypatch.setattr(_monte_carlo, "RARE", 0.0)
    waited = own(codebook, channel, samples=400_000)
    assert sampled["sampling"] == "importance" and "sampling" not in waited and not waited["bound"]
    assert abs(sampled["nmse_db"] - waited["nmse_db"]) < np.ptp(waited["interval_db"]) + np.ptp(sampled["interval_db"])


def test_a_better_snr_never_reads_worse_and_a_bound_joins_no_curve():
    task = Task("sum", 4, 8)
    result = lc.compare([lc.bit_slicing(task, Gaussian(10))], Gaussian(10), lc.Evaluation(points=(5, 12, 15, 30)))
    rows = [row for row in result.rows if row["decoder"] == "own"]
    levels = [row["nmse_db"] for row in rows]
    assert levels == sorted(levels, reverse=True) and [row["bound"] for row in rows] == [False] * 4 + [True]
    lines = [line for axes in result.plot().axes for line in axes.lines if line.get_linestyle() == "-"]
    assert lines and not any(np.isfinite(line.get_ydata()[-1]) for line in lines if line.get_xdata()[-1] == 30)


@pytest.mark.parametrize(("keys", "samples"), [({}, 4000), ({"kind": "ofdm"}, 1000)])
def test_a_soft_decoder_that_was_never_wrong_gives_a_bound(keys, samples):
    """Under fading nothing is sampled by importance, and its few hesitations say little of its errors."""
    task, channel = Task("max", 3, 4), Gaussian(10, fading=lc.Fading(rx_antennas=16, **keys))
    row = own(lc.noncoherent(task, channel), channel, samples=samples)
    assert row["bound"] and row["nmse_db"] > 10 * np.log10(3 / row["samples"])
