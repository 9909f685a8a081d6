import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learned_comp as lc
from learned_comp import Gaussian, InputError, SumCode, Task
from learned_comp.coding._trials import frames

SUM = Task("sum", 4, 8)


def heard(code, indices, snr_db, rng, *span):
    sums = code.encode(indices, *span).sum(0)
    return sums + rng.normal(size=(len(sums), 2)).view(complex)[:, 0] * 10 ** (-snr_db / 20) / 2**0.5


@pytest.mark.parametrize(("snr_db", "uses"), [(10, 2.5), (15, 1.4)])
def test_frames_of_500_sums_get_through(snr_db, uses):
    code, rng = SumCode(SUM, 500, uses), np.random.default_rng(0)
    for indices in rng.integers(8, size=(20, 500, 4)):
        received = heard(code, indices, snr_db, rng)
        sums, sure = code.decode(received, Gaussian(snr_db))
        assert sure and np.array_equal(sums, indices.sum(1)) and len(received) == round(500 * uses)


@pytest.mark.parametrize("level", [0, 3, 7])
def test_the_power_is_one_whatever_is_sent(level):
    symbols = SumCode(SUM, 1000, 3).encode(np.full((1000, 4), level))
    np.testing.assert_allclose(np.mean(np.abs(symbols) ** 2, 1), 1, atol=4 * 0.9 / 6000**0.5)


@given(st.integers(1, 6), st.integers(2, 9), st.integers(1, 40), st.floats(0, 4), st.integers(0, 9))
def test_any_small_code_decodes_a_clean_frame(nodes, levels, frame, spare, seed):
    code = SumCode(Task("sum", nodes, levels), frame, (frame + 15) / 2 / frame + spare, seed=seed)
    indices = np.random.default_rng(seed).integers(levels, size=(frame, nodes))
    sums, sure = code.decode(code.encode(indices).sum(0), Gaussian(60))
    assert sure and np.array_equal(sums, indices.sum(1))


def test_a_wrong_frame_is_never_sure_even_under_a_weak_code():
    code = SumCode(Task("sum", 2, 3), 30, 0.75)
    right, sure, _ = np.array(list(frames(code, Gaussian(13), 200, 0))).T
    assert 20 < right.sum() < 180 and not (sure > right).any()


@pytest.mark.parametrize("task", [Task("sum", 16, 8), Task("sum", 64, 8), Task("max", 1, 2), Task("sum", 3, [0, 2, 5])])
@pytest.mark.parametrize("channel", [Gaussian(-60), Gaussian(-12), Gaussian(60), lc.Cauchy(-40), lc.Laplace(-40)])
def test_a_signal_that_says_nothing_gives_no_sure_frame(task, channel):
    code, rng = SumCode(task, 20, 2), np.random.default_rng(0)
    indices = rng.integers(len(task.levels), size=(20, task.nodes))
    clean = code.encode(indices).sum(0)
    signals = heard(code, indices, -20, rng), clean * 0, clean * 1e200, np.full(40, 1e3 + 1e3j)
    for signal in signals:
        values, sure = code.decode(signal, channel)
        assert not sure or np.array_equal(values, task.evaluate(indices))


@pytest.mark.parametrize("nodes", [1, 16])
def test_a_true_frame_of_zeros_is_sure(nodes):
    code = SumCode(Task("sum", nodes, 8), 20, 2)
    sums, sure = code.decode(heard(code, np.zeros((20, nodes), int), 25, np.random.default_rng(0)), Gaussian(25))
    assert sure and not sums.any()


@pytest.mark.parametrize(
    "task",
    [
        *(Task(name, 64, 4) for name in ("max", "min", "range", "product", "median")),
        Task("max", 300, 3, prior=[1000, 10, 1]),
        Task("max", 64, 1e10 + np.arange(4)),
        Task(lambda s: s.sum(-1) + (s == 1).all(-1), 64, 4),
        Task(lambda s: s.sum(-1) * (s.max(-1) == 3), 64, 4),
    ],
)
def test_a_function_of_the_sum_on_typical_inputs_alone_is_refused(task):
    with pytest.raises(InputError, match=r"whole numbers|limit of 1021"):
        SumCode(task, 20, 2)


@pytest.mark.parametrize(
    "task",
    [
        Task("max", 200, 2),
        Task("max", 30, 3),
        Task("max", 2, 1e10 + np.arange(3)),
        Task("variance", 100, 2),
        Task("product", 64, [1, 2, 4]),
        Task("mean", 64, [-0.1, 0, 0.1, 0.2], prior=[100, 1, 1, 1]),
        Task(lambda s: np.cos(np.pi * s.sum(-1) / 8), 64, 4),
    ],
)
def test_untypical_inputs_of_a_true_function_of_a_sum_are_decoded(task):
    code, rng, levels = SumCode(task, 20, 2), np.random.default_rng(0), len(task.levels)
    indices = np.stack([rng.choice(levels, task.nodes, p=law) for law in rng.dirichlet([0.1] * levels, 20)])
    values, sure = code.decode(code.encode(indices).sum(0), Gaussian(80))
    assert sure
    np.testing.assert_allclose(values, task.evaluate(indices), rtol=1e-12, atol=1e-12)


def test_an_exception_that_no_sample_finds_is_refused_when_it_is_sent():
    indices = np.random.default_rng(0).integers(4, size=(21, 64))
    code = SumCode(Task(lambda s: s.sum(-1) + (s == indices[-1]).all(-1), 64, 4), 20, 2)
    sums, sure = code.decode(code.encode(indices[:-1]).sum(0), Gaussian(60))
    assert sure and np.array_equal(sums, indices[:-1].sum(1))
    with pytest.raises(InputError, match="does not determine it for the level indices"):
        code.encode(indices[1:])


def test_further_symbols_mend_a_frame_that_failed():
    code, rng = SumCode(SUM, 200, 1.4), np.random.default_rng(0)
    indices = rng.integers(8, size=(200, 4))
    first, more = heard(code, indices, 10, rng), heard(code, indices, 10, rng, 280, 560)
    assert np.array_equal(code.encode(indices, 0, 560)[:, 280:], code.encode(indices, 280, 560))
    assert not code.decode(first, Gaussian(10))[1]
    sums, sure = code.decode(np.r_[first, more], Gaussian(10))
    assert sure and np.array_equal(sums, indices.sum(1))


@pytest.mark.parametrize(
    "channel", [lc.Cauchy(22), lc.Laplace(14), lc.Noise(torch.distributions.Uniform(0.0, 3.0), 14)]
)
def test_any_additive_noise(channel):
    assert all(outcome.right and outcome.sure for outcome in frames(SumCode(SUM, 100, 2.5), channel, 3, 0))


@pytest.mark.parametrize(
    ("task", "phi", "prime"),
    [
        (Task("mean", 3, [-0.5, 0.25, 1.5]), None, 29),
        (Task("sum", 2, 3, weights=[1, -2]), None, 7),
        (Task("sum_of_squares", 2, 4), None, 19),
        (Task("product", 3, [1, 2, 8]), None, 11),
        (Task("majority", 5, 2), None, 7),
        (Task("max", 3, 3), None, 13),
        (Task(lambda s: np.sqrt((s * s).sum(-1)), 2, 6), None, 53),
        (Task(lambda s: (s[..., 0] % 2 + 2 * (s[..., 1] > 1)) ** 2, 2, 4), [[0, 1, 0, 1], [0, 0, 2, 2]], 5),
    ],
)
def test_functions_of_a_sum_of_whole_numbers(task, phi, prime):
    code = SumCode(task, 40, 1.5, phi=phi)
    assert code.prime == prime and all(outcome.right for outcome in frames(code, Gaussian(25), 2, 0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SumCode(Task("sum", 200, 8), 10, 2), "limit of 1021"),
        (lambda: SumCode(SUM, 10**5, 2), "frame must be"),
        (lambda: SumCode(Task("sum", 100, 8), 10_000, 9), "too many"),
        (lambda: SumCode(SUM, 10, 0.6), "needs uses of 0.9"),
        (lambda: SumCode(Task("sum", 2, [0, 1, np.pi]), 10, 2), "whole numbers"),
        (lambda: SumCode(Task("max", 2, 3), 10, 2, phi=[0, 1, 2]), "does not determine"),
        (lambda: SumCode(SUM, 10, 2).encode(np.zeros((4, 10), int)), r"\[10, 4\]"),
        (lambda: SumCode(SUM, 10, 2).decode(np.zeros(19, complex), Gaussian()), "first 20 uses"),
        (lambda: SumCode(SUM, 10, 2).decode(np.zeros(20, complex), lc.Poisson()), "additive noise"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_adaptation_codes_only_where_that_pays():
    task = SUM
    noisy, short = lc.adapt_link(task, Gaussian(8), 100, 0.1), lc.adapt_link(task, Gaussian(20), 4, 0.1)
    assert (noisy.scheme, short.scheme, short.uses) == ("coded", "uncoded", 1)
    assert noisy.uses > np.log2(29) / np.log2(1 / 4 + 10**0.8)  # the compute-and-forward rate
    assert np.mean([not outcome.right for outcome in frames(noisy.design, Gaussian(8), 60, 99)]) <= 0.2


def test_the_command_reports_rates_below_their_limit(tmp_path, command):
    keys = "--nodes 2 --levels 4 --frame 60 --frames 3 --snrs_db 12,30"
    status, printed, _ = command("code", *keys.split(), "--out", tmp_path)
    rates = {
        (r["method"], r["snr_db"]): r["sums_per_use"]
        for r in json.loads((tmp_path / "results.json").read_text())["rows"]
    }
    assert status == 0 and "does not pay" in printed and "data:image/png" in (tmp_path / "report.html").read_text()
    assert rates["4 uses", 12] == 0.25 < rates["incremental redundancy", 12] < rates["compute-and-forward rate", 12]
    assert rates["uncoded SumComp", 30] == pytest.approx(1)
