import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import learned_comp as lc
from learned_comp import Evaluation, Gaussian, Task
from learned_comp.evaluation._finding import finding
from learned_comp.evaluation._intervals import Tally

BPSK = lc.Codebook(Task("sum", 1, 2, loss="zero_one"), np.array([[[-1], [1]]]))
ONE_POINT = Evaluation(points=(), samples=20_000)


@pytest.mark.parametrize(
    ("draw", "mean", "group"),
    [
        (lambda rng: rng.normal(size=2000) ** 2, 1.0, 1),
        (
            lambda rng: np.minimum(rng.standard_cauchy(2000) ** 2, 400),
            2 / np.pi * (20 - np.arctan(20)) + 800 * stats.cauchy.sf(20),
            1,
        ),
        (lambda rng: (rng.random(2000) < 0.004) * 1.0, 0.004, 1),
        (lambda rng: (rng.exponential(size=(40, 1)) * rng.exponential(size=(40, 50))).ravel(), 1.0, 50),
    ],
    ids=["normal", "heavy tails", "rare errors", "correlated"],
)
def test_intervals_cover_the_mean(draw, mean, group):
    rng, hits = np.random.default_rng(0), 0
    for _ in range(2000):
        tally = Tally()
        tally.add(draw(rng), group)
        low, high = tally.interval(worst=400)
        hits += low <= mean <= high
    assert 0.935 < hits / 2000 < 0.985


def test_bpsk_has_its_textbook_error_rate_and_no_error_gives_a_bound():
    noisy = lc.compare([BPSK], Gaussian(3), Evaluation(points=(), samples=50_000)).rows[0]
    low, high = noisy["loss_interval"]
    assert abs(stats.norm.sf(math.sqrt(2 * 10**0.3)) - noisy["loss"]) < high - low
    clean, _ = lc.compare([BPSK], Gaussian(30, fading=lc.Fading()), ONE_POINT).rows
    assert clean["bound"] and clean["interval_db"] == [None, clean["nmse_db"]]
    assert clean["loss"] == pytest.approx(3 / clean["samples"])


@pytest.mark.parametrize("channel", [Gaussian(8), lc.Cauchy(15), lc.Laplace(8), lc.Poisson(10)])
def test_exact_rows_agree_with_simulation(channel):
    exact = lc.analog(Task("product", 3, 4), channel)
    sampled = replace(exact, receiver=replace(exact.receiver, program=replace(exact.receiver.program, smooth=False)))
    idle = replace(channel, impairments=lc.Impairments(dropout=1e-12))  # rules out quadrature, and changes nothing
    first, second = (
        lc.compare([book], where, Evaluation(points=())).rows[0] for book, where in ((exact, channel), (sampled, idle))
    )
    low, high = second["interval_db"]
    assert first["samples"] is None and abs(first["nmse_db"] - second["nmse_db"]) < high - low < 0.6


def test_methods_share_their_draws_and_seeds_change_them():
    channel, book = (
        Gaussian(5, fading=lc.Fading(rx_antennas=4, csi="pilots", pilots=2, coherence=10)),
        lc.sumcomp(Task("sum", 3, 4)),
    )
    first, second = (row for row in lc.compare([book, book], channel, ONE_POINT).rows if row["decoder"] == "own")
    assert second == first | {"method": "sumcomp_2"}
    assert (first["channel_uses"], first["energy"]) == (1.25, 1.25)
    assert lc.compare([book], channel, ONE_POINT, seed=1).rows[0]["nmse_db"] != first["nmse_db"]


def row(method, nmse_db, uses=1, decoder="optimal", width=0.0):
    return {
        "method": method,
        "decoder": decoder,
        "nmse_db": nmse_db,
        "interval_db": [nmse_db - width, nmse_db + width],
        "bound": False,
        "channel_uses": uses,
    }


def test_the_finding_tells_wins_losses_and_ties():
    ours = row("learned", -10)
    assert "gains 2.00 dB over the best baseline, b" in finding(
        [ours, row("a", -5), row("b", -8), row("c", -7, decoder="own")], "snr_db", 5
    )
    assert "loses 1.00 dB to" in finding([ours, row("a", -11)], "snr_db", 5)
    assert "is level with" in finding([ours, row("a", -9.8, width=0.3)], "snr_db", 5)
    assert "With 4 times the channel uses, b does better" in finding(
        [ours, row("a", -5), row("b", -20, 4)], "snr_db", 5
    )


def test_markup_and_formulas_stay_text(tmp_path):
    name = "=<img src=x onerror=alert(1)>$\\frac$"
    result = lc.compare({name: BPSK, "../out": BPSK}, Gaussian(3), ONE_POINT)
    result.experiment["task"]["function"] = "<script>"
    result.save(tmp_path / "run")
    page = (tmp_path / "run/report.html").read_text()
    assert (
        "<img src=x" not in page
        and "<script" not in page
        and "&lt;img src=x" in page
        and "http" not in page.replace("base64", "")[:2000]
    )
    assert next(csv.DictReader((tmp_path / "run/results.csv").read_text().splitlines()))["method"].startswith("'=<img")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert lc.Comparison.load(tmp_path / "run").rows == result.rows


def test_readings_give_quantisation_and_channel_error_apart_and_together(brief):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 1)) + 0.2 * rng.normal(size=(3000, 3))
    task, channel = Task("max", 3, 4, readings=lc.read_readings(rows, 4)), Gaussian(0)
    aware = lc.fit(task, channel, train=brief())
    blind = lc.fit(Task("max", 3, task.levels, task.prior), channel, train=brief())
    first, second = (r for r in lc.compare([aware, blind], channel, ONE_POINT).rows if r["decoder"] == "own")
    held = task.readings.held_back
    rounding = np.mean((task.levels[aware.quantise(held)].max(1) - held.max(1)) ** 2) / held.max(1).var()
    assert first["quantisation_db"] == pytest.approx(10 * np.log10(rounding), abs=1e-3)
    assert first["total_db"] > max(first["quantisation_db"], first["nmse_db"])
    assert first["nmse_db"] < second["nmse_db"] - 1  # correlation between the nodes is used


@pytest.mark.parametrize(
    "changes",
    [
        {"channel.snr_db": -30},
        pytest.param({"channel.snr_db": 80}, marks=pytest.mark.long),
        {"task.nodes": 1},
        {"task.levels": 2},
        {"task.prior": [1, 0, 2]},
        pytest.param({"task.nodes": 1, "channel.snr_db": 80, "channel.fading.rx_antennas": 1}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_edge_cases_give_finite_results(changes):
    keys = {
        "task.nodes": 2,
        "task.levels": 3,
        "train.effort": 0.01,
        "train.steps": 10,
        "evaluation.points": [],
        "evaluation.samples": 1000,
    }
    result = lc.run(lc.Experiment.load("gaussian", keys | changes))
    assert json.dumps(result.rows, allow_nan=False) and all(row["nmse_db"] < 15 for row in result.rows)
    assert {"learned", "analog"} < {row["method"] for row in result.rows}


def test_own_decoders_follow_the_photon_count_along_a_curve():
    channel = lc.Poisson(50, 2)
    books = [method(Task("sum", 2, 4), channel) for method in (lc.analog, lc.sumcomp, lc.channelcomp)]
    rows = lc.compare(books, channel, Evaluation(points=(10, 2000))).rows
    for book in books:
        dim, design, bright = (r["nmse_db"] for r in rows if (r["method"], r["decoder"]) == (book.method, "own"))
        assert dim > design > bright + 10
        assert book.decode([2 + 2000 * book.encode([1, 2]).real.sum()], point=2000) == pytest.approx(3)


@pytest.mark.parametrize("function", ["sum", "product", "max", "min"])
@pytest.mark.parametrize("channel", [lc.Gaussian(0), lc.Cauchy(5), lc.Poisson(3, 1)])
def test_the_optimal_decoder_of_orthogonal_upload_is_bayes_rule(function, channel):
    from learned_comp._base._arrays import to_axes
    from learned_comp.baselines._optimal import optimal_decoder

    task, law = lc.Task(function, 3, [2, -1, 5, 3], [[1, 2, 3, 4], [1, 1, 1, 1], [5, 0, 1, 1]]), channel.numerics
    codebook, inputs = lc.orthogonal(task, channel), np.indices((4,) * 3).reshape(3, -1).T
    points = to_axes(codebook.encode(inputs).sum(1), law.intensity)
    y = np.random.default_rng(0).integers(4, size=(50, points.shape[1])).astype(float)
    logits = law.log_likelihood(torch.tensor(y)[:, None], torch.tensor(points)).sum(-1)
    weights = logits.softmax(1).numpy() * task.prior[np.arange(3), inputs].prod(1)
    expected = weights @ task.evaluate(inputs) / weights.sum(1)
    np.testing.assert_allclose(optimal_decoder(task.streams[0], codebook.symbols, law)(y)[:, 0], expected, atol=1e-9)
