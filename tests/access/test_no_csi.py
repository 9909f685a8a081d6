"""Designs for which nobody knows a link."""

import json

import numpy as np
import pytest
import torch
from scipy.stats import gamma, multivariate_normal

import learned_comp as lc
from learned_comp import Fading, Gaussian, Link, Task
from learned_comp.channels import Layout, array_of_antennas, as_matrices, combining, outer_products, wishart_rows
from learned_comp.risk import CovarianceRisk, EnergyRisk
from learned_comp.risk._faded import CovariancePairs

TASK, TWICE = Task("max", 6, 4, [8, 4, 2, 1]), Link(uses=2)


def blind(antennas=6, law=Gaussian, **keys):
    return law(10, fading=Fading(rx_antennas=antennas, csi="none", **keys))


@pytest.fixture(scope="module")
def design(brief):
    return lc.fit(TASK, blind(), TWICE, brief(effort=0.06))


def log_density(y, covariance):
    """Of complex normal columns y [U, R], by SciPy's real law."""
    real = np.block([[covariance.real, -covariance.imag], [covariance.imag, covariance.real]]) / 2
    return multivariate_normal(cov=real).logpdf(np.concatenate([y.real, y.imag]).swapaxes(0, -1))


def test_the_wishart_likelihood_is_that_of_the_antennas():
    rng = np.random.default_rng(0)
    table, y = rng.normal(size=(4, 6)), rng.normal(size=(3, 5, 2)) @ [1, 1j]
    rows = wishart_rows(as_matrices(outer_products(torch.tensor(table)), 0.3)).numpy()
    found = 5 * np.r_[combining.covariance(np, y[None])[0], 1] @ rows
    expected = [log_density(y, np.outer(x, x.conj()) + 0.3 * np.eye(3)).sum() for x in table.view(complex)]
    np.testing.assert_allclose(found - 15 * np.log(np.pi), expected, rtol=1e-4)


def test_the_criterions_distance_is_bhattacharyyas():
    stream, rng = Task("max", 1, 2).streams[0], np.random.default_rng(1)
    table = rng.normal(size=(1, 2, 4)) / 2
    pairs = CovariancePairs(
        stream.states(True), stream, 2, array_of_antennas(lc.Gaussian(3.0103, fading=lc.Fading(rx_antennas=3)), 1)
    )
    first, second = (np.outer(x, x.conj()) + 0.5 * np.eye(2) for x in table[0].view(complex))
    y = np.linalg.cholesky(first) @ (rng.normal(size=(2, 200_000, 2)) @ [1, 1j]) / np.sqrt(2)
    overlap = np.exp((log_density(y, second) - log_density(y, first)) / 2).mean()
    assert pairs.margin(torch.tensor(table)) == pytest.approx(-3 * np.log(overlap), rel=0.03)


@pytest.mark.parametrize("model", [CovarianceRisk, EnergyRisk])
def test_the_searchs_risk_is_that_of_on_off_keying(model):
    energies = np.linspace(1e-4, 30, 300_000)
    off, on = (gamma(2, scale=mean / 2).pdf(energies) for mean in (0.5, 2.5))
    expected = 2 * np.trapezoid(off * on / (off + on), energies)
    risk = model(
        Task("max", 1, 2).streams[0],
        Layout("covariance", 1, 1, 1),
        array_of_antennas(lc.Gaussian(3.0103, fading=lc.Fading(rx_antennas=2)), 1),
        True,
        0,
    )
    assert risk.with_gradient(np.array([[[0, 0], [2**0.5, 0]]]))[0] == pytest.approx(expected, rel=0.03)


def test_a_plain_simulation_needs_the_antennas_alone(design, plain, row_of, tmp_path):
    stored, air, row = lc.Codebook.load(design.save(tmp_path)), plain(TASK), row_of(design, blind())
    air.agrees(stored.receive(air.antennas(air.links(6), stored.encode(air.indices), 10)), row)
    assert row["nmse_db"] < -15 and row["power"] == pytest.approx(1) and row["channel_uses"] == 2
    assert json.loads((tmp_path / "codebook.json").read_text())["version"] == 3
    with pytest.raises(lc.InputError, match="under csi: none, the channel is not needed"):
        stored.receive(np.ones((1, 2, 6)), np.ones((1, 2, 6, 1)))


@pytest.mark.parametrize("power", ["average", "peak"])
@pytest.mark.parametrize("method", [lc.noncoherent, lc.tbma])
def test_energy_detectors_keep_to_the_uses_and_the_power(method, power, plain, row_of):
    rival, air = method(TASK, blind(), Link(2, power)), plain(TASK)
    row = row_of(rival, blind())
    air.agrees(rival.receive(air.antennas(air.links(6), rival.encode(air.indices), 10)), row)
    assert (rival.uses, row["note"]) == (2, None) and rival.used_power == pytest.approx(1) and row["nmse_db"] < -8


def test_learning_is_not_behind_the_energy_detector(design, row_of):
    rival = row_of(lc.noncoherent(TASK, blind(), TWICE), blind())
    assert row_of(design, blind())["interval_db"][0] < rival["interval_db"][1]


@pytest.mark.long
def test_it_trains_on_ofdm_and_on_measured_links(design, brief, row_of, tmp_path):
    np.save(tmp_path / "h.npy", np.random.default_rng(0).normal(size=(2000, 6, 6, 1, 1, 2)) @ [1, 1j])
    flat = row_of(design, blind())["nmse_db"]
    for channel in blind(kind="ofdm"), blind(kind="file", file=str(tmp_path / "h.npy")):
        made = lc.fit(TASK, channel, TWICE, brief(effort=0.0), start=design)
        assert row_of(made, channel)["nmse_db"] == pytest.approx(flat, abs=2.5)


@pytest.mark.long
def test_outliers_on_single_antennas_are_weighted_down(design, brief, row_of):
    channel = blind(law=lc.Cauchy).at(25)
    robust = lc.fit(TASK, channel, TWICE, brief(effort=0.0), start=design)
    assert row_of(robust, channel)["nmse_db"] < row_of(design, channel)["nmse_db"] - 2


@pytest.mark.long
def test_a_design_for_a_range_reads_the_snr(design, brief, plain):
    ranged, air = lc.fit(TASK, blind(), TWICE, brief(effort=0.0, range=(-5, 15)), start=design), plain(TASK, 4000)
    antennas = air.antennas(air.links(6), ranged.encode(air.indices), -5)
    told, untold = (np.square(ranged.receive(antennas, point=point) - air.true).mean() for point in (-5, 15))
    assert told < untold / 1.5


def test_the_margin_objective_widens_the_channels_own_distance(brief):
    task = Task("max", 2, 3)
    designs = [lc.fit(task, blind(), TWICE, brief(objective=goal, steps=0)) for goal in ("margin", "risk")]
    widest, other = (lc.nn.Criterion(task, blind())(lc.nn.Mapper(each, blind()).tables()) for each in designs)
    assert widest < other and designs[0].info["collisions"] == 0


def test_what_needs_a_link_is_refused():
    with pytest.raises(lc.InputError, match="needs some channel knowledge"):
        lc.analog(TASK, blind())
    with pytest.raises(lc.InputError, match="nothing keeps streams apart"):
        lc.fit(Task("sum", 2, 2, outputs=2), blind(tx_antennas=2))
    with pytest.raises(lc.InputError, match="at most 32 channel uses"):
        lc.fit(TASK, blind(), Link(uses=33))
    result = lc.compare([lc.Codebook.load("max-gaussian")], blind(), lc.Evaluation(points=(), samples=100))
    assert [row["decoder"] for row in result.rows] == ["optimal"]
    assert "front end" in result.skipped[0]["reason"]
