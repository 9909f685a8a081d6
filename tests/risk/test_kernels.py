"""The compiled risk and criterion against their plain torch versions."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from learned_comp import Cauchy, Fading, Gaussian, Impairments, Laplace, Link, Poisson, StudentT, Task
from learned_comp.problem._power import PowerLimit
from learned_comp.risk._compiled import by_autograd
from learned_comp.risk._criterion import Pairs
from learned_comp.risk._faded import pairs_for
from learned_comp.risk._powers import plain_power_sums, power_sums
from learned_comp.risk._risk import Inputs, Risk

CHANNELS = [Gaussian(0), Gaussian(18), Laplace(10), StudentT(10, 3), Cauchy(15), Poisson(30, 1)]
LOSSES = ["squared", "absolute", "zero_one", [[0, 1, 4, 9], [2, 0, 1, 4], [3, 2, 0, 1], [4, 3, 2, 0]]]


def table_for(channel, tables=1):
    rng = np.random.default_rng(tables)
    return 2 * rng.random((tables, 4, 1)) if channel.intensity else 0.7 * rng.normal(size=(tables, 4, 2))


def assert_close(found, expected, tolerance):
    assert found[0] == pytest.approx(expected[0], rel=tolerance)
    assert np.linalg.norm(found[1] - expected[1]) <= 10 * tolerance * np.linalg.norm(expected[1])


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize(("loss", "tables"), [("squared", 1), ("squared", 3), (LOSSES[3], 1)])
def test_the_compiled_risk_is_the_plain_one(channel, loss, tables):
    risk = Risk(Task("max", 3, 4, [1, 2, 3, 2], loss=loss).streams[0], channel.numerics, tables == 1)
    table = table_for(channel, tables)
    # The two grids start at different places, and a hard decision feels that more.
    tolerance = 2e-3 if loss == "squared" else 1e-2
    assert_close(risk.with_gradient(table, 5), by_autograd(lambda tensor: risk(tensor, 5), table), tolerance)


@pytest.mark.parametrize(("loss", "dense"), [*((loss, False) for loss in LOSSES), ("squared", True)])
def test_the_compiled_posterior_is_the_plain_one(loss, dense):
    stream = Task("median", 3, 4, loss=loss).streams[0]
    inputs, rng = Inputs(stream, stream.states(True)), np.random.default_rng(0)
    terms, rows = torch.tensor(rng.normal(size=(300, 5))), 2 * rng.normal(size=(5, 20))
    compiled = by_autograd(lambda tensor: inputs.compiled_risk(terms, tensor, dense=dense)[0], rows)
    assert_close(compiled, by_autograd(lambda tensor: inputs.posterior_risk(terms @ tensor), rows), 1e-4)
    rows = torch.tensor(rows)
    compiled = by_autograd(lambda tensor: inputs.compiled_risk(tensor, rows, dense=dense)[0], terms.numpy())
    assert_close(compiled, by_autograd(lambda tensor: inputs.posterior_risk(tensor @ rows), terms.numpy()), 1e-4)


def test_the_dense_posterior_loses_nothing_by_leaving_out_unlikely_states():
    """States on a line, observed in order, so that each block of observations is near only some."""
    stream = Task("max", 4, 8).streams[0]
    inputs, places = Inputs(stream, stream.states(True)), np.linspace(0, 40, 330)
    y = torch.linspace(0, 40, 1000, dtype=torch.float64)
    terms, rows = torch.stack([y, -torch.ones_like(y)], 1), np.stack([places, places**2 / 2])
    compiled = by_autograd(lambda tensor: inputs.compiled_risk(terms, tensor, dense=True)[0], rows)
    assert_close(compiled, by_autograd(lambda tensor: inputs.posterior_risk(terms @ tensor), rows), 1e-3)


@pytest.mark.parametrize("channel", [None, *CHANNELS[1:]])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_compiled_criterion_is_the_plain_one(channel, loss):
    stream, table = Task("max", 3, 4, loss=loss).streams[0], table_for(channel or Gaussian(), 3)
    compiled, plain = (Pairs(stream.states(False), stream, channel and channel.numerics) for _ in range(2))
    plain.kernels = None
    worst = [pairs.worst(torch.tensor(table), 50)[1] for pairs in (compiled, plain)]
    np.testing.assert_allclose(*worst, rtol=1e-5)
    assert_close(compiled.penalty_with_gradient(table, 1e-3), plain.penalty_with_gradient(table, 1e-3), 1e-4)


@given(st.lists(st.tuples(st.integers(0, 99), st.sampled_from([1, 40, 5000])), min_size=2, max_size=4))
def test_the_worst_pairs_do_not_depend_on_the_tables_before_even_where_they_tie(calls):
    stream = Task("sum", 3, 5).streams[0]
    used = Pairs(stream.states(True), stream, None)
    for seed, count in calls:
        table = torch.tensor(np.random.default_rng(seed).integers(-3, 4, (1, 5, 2)) * 0.3 * (1 + seed))
        fresh = Pairs(stream.states(True), stream, None).worst(table, count)
        assert torch.equal(used.worst(table, count)[0], fresh[0])


@pytest.mark.parametrize(("loss", "uses", "outputs"), [("squared", 1, 1), ("squared", 2, 2), (LOSSES[3], 1, 1)])
def test_the_compiled_pairs_under_blind_combining_are_the_plain_ones(loss, uses, outputs):
    task = Task("max", 3, 4, loss=loss, outputs=outputs)
    channel = Gaussian(10, fading=Fading(rx_antennas=8, tx_antennas=outputs), impairments=Impairments(phase_deg=10))
    table = torch.tensor(np.random.default_rng(uses).normal(size=(1, 4, 2 * uses)))
    compiled, plain = (
        pairs_for(task.streams[0], task, channel, table.shape, Link(uses), "channel", 1000)[0] for _ in range(2)
    )
    plain.kernels = None
    np.testing.assert_allclose(*(pairs.worst(table, 20)[1] for pairs in (compiled, plain)), rtol=1e-5)
    by_torch = by_autograd(lambda tensor: plain.penalty(tensor, 1e-3, 4.0, 0.01), table.numpy())
    assert_close(compiled.penalty_with_gradient(table.numpy(), 1e-3, 4.0, 0.01), by_torch, 1e-6)


@pytest.mark.parametrize("nodes", [1, 2, 5, 6, 33])
def test_the_compiled_powers_are_the_plain_ones(nodes):
    rng = np.random.default_rng(nodes)
    weights, factors = rng.dirichlet(np.ones(4), 3), rng.normal(size=(2, 3))
    phases, probes = rng.normal(size=(4, 11)), torch.tensor(rng.normal(size=(2, 5, 6, 2)))

    def through(sums):
        def probed(tensor):
            spectra = sums(torch.exp(1j * tensor[:, :5]), torch.exp(1j * tensor[:, 5:]), weights, factors, nodes)
            return (torch.view_as_real(torch.stack(spectra)) * probes).sum()

        return by_autograd(probed, phases)

    assert_close(through(power_sums), through(plain_power_sums), 1e-9)


@given(st.integers(0, 999), st.sampled_from(["average", "peak"]), st.booleans(), st.sampled_from([1, 3]))
def test_the_power_limits_pullback_is_its_gradient(seed, power, intensity, tables):
    rng = np.random.default_rng(seed)
    limit = PowerLimit(rng.dirichlet(np.ones(5), 3), power, intensity)
    raw, weights = rng.normal(size=(2, tables, 5, 4))
    table, pull_back = limit.with_pullback(raw)
    expected = by_autograd(lambda tensor: (limit(tensor) * torch.tensor(weights)).sum(), raw)
    assert_close(((table * weights).sum(), pull_back(weights)), expected, 1e-9)


@pytest.mark.parametrize(("snr_db", "loss"), [(0, "squared"), (14, "squared"), (24, "squared"), (14, "zero_one")])
def test_the_drawn_risk_of_a_plane_among_more_axes_is_the_grids(snr_db, loss):
    risk = Risk(Task("max", 3, 4, [1, 2, 3, 2], loss=loss).streams[0], Gaussian(snr_db).numerics, True)
    table = np.array([[[-0.9, -0.3], [-0.5, -0.8], [-0.3, 0.9], [1.6, -0.4]]])
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 2)))[0]
    value, gradient = risk.with_gradient(table @ plane.T, 4)
    assert_close((value, gradient @ plane), risk.with_gradient(table, 6), 0.04 if loss == "squared" else 0.15)
