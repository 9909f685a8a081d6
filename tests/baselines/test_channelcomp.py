import cvxpy
import numpy as np
import pytest
import torch

from learned_comp import Cauchy, Gaussian, InputError, Laplace, Link, Poisson, Task, channelcomp, semac
from learned_comp._base import to_axes
from learned_comp.baselines import _channelcomp
from learned_comp.risk import Risk
from learned_comp.risk._criterion import Pairs, separation


def separated(codebook, law=None):
    return separation(codebook.task, codebook.tables, law and law.numerics, codebook.intensity)


def optimal_db(codebook, channel):
    risk = Risk(codebook.task.streams[0], channel.numerics, True)
    return 10 * np.log10(float(risk(torch.tensor(to_axes(codebook.symbols)))))


@pytest.mark.parametrize(
    ("function", "best", "bound"),
    [
        ("sum", 0.19048, 0.19048),
        pytest.param("product", 1.499e-6, 1.576e-6, marks=pytest.mark.long),
        ("max", 0.02066, 0.1690),
        pytest.param("median", 0.07194, 0.6073, marks=pytest.mark.long),
    ],
)
def test_the_best_known_margins_and_bounds(function, best, bound):
    codebook = channelcomp(Task(function, 4, 8))
    assert codebook.info["bound"] == pytest.approx(bound, rel=1e-3) and codebook.used_power <= 1 + 1e-9
    assert 0.9 * best <= separated(codebook).margin <= bound * 1.001
    inputs = np.indices((8,) * 4).reshape(4, -1).T
    assert np.array_equal(codebook.decode(codebook.encode(inputs).sum(1)), codebook.task.evaluate(inputs))


def test_enough_uses_reach_the_bound():
    codebook = channelcomp(Task("max", 3, 4), link=Link(uses=2))
    assert separated(codebook).margin == pytest.approx(codebook.info["bound"], rel=2e-3)


def test_peak_power_gives_pam_of_unit_peak():
    assert separated(channelcomp(Task("sum", 3, 5), link=Link(power="peak"))).margin == pytest.approx(0.25, rel=1e-3)


def test_a_function_that_is_not_symmetric_needs_a_table_each():
    task = Task(lambda s: s[0] - s[1], 2, 3)
    assert separated(channelcomp(task)).margin == pytest.approx(1.5, rel=1e-3)
    shared = channelcomp(Task(lambda s: 3 * s[0] + s[1], 2, 3), link=Link(shared=True))
    assert shared.info["unavoidable_collisions"] == separated(shared).collisions == 3


@pytest.mark.parametrize("channel", [Laplace(20), Cauchy(20), Poisson(50, 1)])
def test_noise_aware_designs_win_in_the_channels_distance(channel):
    task = Task("max", 3, 4)
    aware, plain = (separated(channelcomp(task, channel, noise_aware=flag), channel) for flag in (True, False))
    assert aware.channel_margin > 1.02 * plain.channel_margin


def test_the_top_of_the_pyramid_has_28_pairs_and_keeps_pam():
    codebook = channelcomp(Task("sum", 8, 8), order=8)
    assert codebook.info["pairs"] == 28
    np.testing.assert_allclose(np.abs(np.diff(codebook.symbols.ravel())), np.sqrt(12 / 63), atol=1e-3)


def test_adding_pairs_back_repairs_a_sampled_design():
    task = Task("max", 4, 4)
    rough, mended = (separated(channelcomp(task, order=4, add_back=flag)) for flag in (False, True))
    assert mended.collisions == 0 and mended.margin > 10 * rough.margin


def test_a_design_too_large_is_refused_with_the_order_that_fits():
    with pytest.raises(InputError, match=r"300,540,195 inputs .* channelcomp.order: 4 would fit"):
        channelcomp(Task("max", 16, 16))


def test_a_solver_failure_is_reported(monkeypatch):
    def fail(*arguments, **options):
        raise cvxpy.SolverError("no progress")

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    task = Task("max", 2, 3)
    codebook = channelcomp(task, Gaussian())
    assert codebook.info["bound"] is None and "no progress" in codebook.info["solver"]
    assert (
        Pairs(task.streams[0].states(True), None, None).margin(
            torch.view_as_real(torch.tensor(codebook.symbols[..., 0]))
        )
        > 0
    )


@pytest.mark.long
def test_a_sum_on_intensities_reaches_the_margin_of_pam():
    assert separated(channelcomp(Task("sum", 4, 8), Poisson())).margin >= 0.999 / 3.5**2


@pytest.mark.long
def test_among_thousands_of_inputs_it_passes_what_the_roundings_reach():
    """Those end near 3e-5, and the best known margin is above 1e-4."""
    assert channelcomp(Task("max", 4, 16)).info["design_margin"] > 4e-5


def test_every_seed_gives_one_table():
    task, channel = Task("max", 3, 5), Poisson(50)
    np.testing.assert_array_equal(*(channelcomp(task, channel, seed=seed).tables for seed in (0, 7)))


@pytest.mark.long
def test_the_error_does_not_hang_on_lucky_starts(monkeypatch):
    """The very widest tables for this maximum have 2 dB more error than those of a slightly narrower margin."""
    task, channel, errors = Task("max", 4, 8), Gaussian(15), []
    for starts in range(5):
        monkeypatch.setattr(_channelcomp, "STARTS", starts)
        errors.append(optimal_db(channelcomp(task, channel), channel))
    assert max(errors) < -13.0


def test_copies_of_the_widest_table_do_not_crowd_out_one_with_less_error():
    task, channel = Task("product", 4, 4), Gaussian(15)
    design = channelcomp(task, channel)
    assert design.info["design_margin"] > 0.95 * design.info["bound"]
    assert optimal_db(design, channel) < -23.0  # the widest has -20.1


def test_semac_gives_each_node_a_table_over_several_uses():
    task = Task("product", 2, 3)
    design, shared = semac(task, Gaussian(), Link(2)), channelcomp(task, Gaussian(), Link(2))
    assert design.symbols.shape == (2, 3, 2)
    assert design.info["design_margin"] > 0.999 * shared.info["design_margin"]
    with pytest.raises(InputError, match="is ChannelComp"):
        semac(task, Gaussian(), Link(1))
