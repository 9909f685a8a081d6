import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from learned_comp import Cauchy, Gaussian, Impairments, Laplace, Poisson, StudentT
from learned_comp.nn._air import Air

N0 = 10**-0.6
SCALE = np.sqrt(N0 / 2)
LAWS = [
    (Gaussian(6), stats.norm(scale=SCALE)),
    (Laplace(6), stats.laplace(scale=SCALE / np.sqrt(2))),
    (StudentT(6, dof=4), stats.t(4, scale=SCALE)),
    (Cauchy(6), stats.cauchy(scale=SCALE)),
]


def receive(channel, symbol, nodes=3, count=40_000):
    """The features when every node sends `symbol`."""
    symbols = torch.full((count, nodes, 1), symbol, dtype=torch.complex128)
    torch.manual_seed(1)
    return Air(channel, nodes)(symbols.real if channel.intensity else torch.view_as_real(symbols)[:, :, 0]).numpy()


@pytest.mark.parametrize(("channel", "law"), LAWS)
@pytest.mark.parametrize("nodes", [1, 9])
def test_noise_has_its_law_and_scale_whatever_k_is(channel, law, nodes):
    noise = receive(channel, 1 - 2j, nodes) - [nodes, -2 * nodes]
    assert min(stats.kstest(axis, law.cdf).pvalue for axis in noise.T) > 1e-3
    assert abs(stats.spearmanr(*np.abs(noise.T)).statistic) < 4 / 200


def test_counts_are_poisson():
    counts = receive(Poisson(4, 2), 0.5)[:, 0]
    assert (counts == counts.round()).all()
    assert (counts.mean(), counts.var()) == pytest.approx((8, 8), abs=4 * 12 / 200)


@pytest.mark.parametrize(("channel", "law"), LAWS)
@pytest.mark.parametrize("gap", [0.05, 0.7, 3.0])
def test_the_distance_is_bhattacharyyas(channel, law, gap):
    cuts = [-np.inf, -5, 0, gap / 2, gap, gap + 5, np.inf]
    pieces = (
        integrate.quad(lambda y: np.sqrt(law.pdf(y) * law.pdf(y - gap)), a, b)[0] for a, b in itertools.pairwise(cuts)
    )
    assert float(channel.numerics.distance(torch.tensor(gap).double(), 0)) == pytest.approx(
        -np.log(sum(pieces)), rel=2e-3
    )


def test_the_poisson_distance_is_bhattacharyyas():
    overlap = np.sqrt(stats.poisson.pmf(range(200), 6) * stats.poisson.pmf(range(200), 21)).sum()
    assert float(Poisson(10, 1).numerics.distance(torch.tensor(0.5), torch.tensor(2.0))) == pytest.approx(
        -np.log(overlap), rel=1e-5
    )


def impaired(symbol=1 + 0j, snr_db=100, nodes=1, **errors):
    return receive(Gaussian(snr_db, impairments=Impairments(**errors)), symbol, nodes)


def test_phase_and_gain_errors_have_their_spread():
    y = impaired(phase_deg=10, gain_db=2) @ [1, 1j]
    assert (np.angle(y, deg=True).std(), (20 * np.log10(abs(y))).std()) == pytest.approx((10, 2), rel=0.02)


def test_nodes_drop_out_independently_and_a_known_count_rescales():
    counts = impaired(nodes=4, dropout=0.3)[:, 0].round().astype(int)
    np.testing.assert_allclose(np.bincount(counts) / len(counts), stats.binom.pmf(range(5), 4, 0.7), atol=0.01)
    known = impaired(nodes=4, dropout=0.3, dropout_known=True)
    assert np.array_equal(known[:, 2] * 4, counts)
    np.testing.assert_allclose(known[counts > 0, 0], 4, atol=1e-3)


def test_clipping_keeps_the_phase_and_the_converter_has_its_steps():
    np.testing.assert_allclose(impaired(3 + 4j, clip_db=20 * np.log10(2)).mean(0), [1.2, 1.6], atol=1e-4)
    assert np.unique(impaired(0j, -5, adc_range=1, adc_bits=2)).tolist() == [-0.75, -0.25, 0.25, 0.75]


def test_bursts_add_their_power():
    y = impaired(0j, 0, burst_probability=0.1, burst_db=20)
    assert np.square(y).sum(1).mean() == pytest.approx(1 + 0.1 * 100, rel=0.08)


def test_gaussian_noise_is_what_sionnas_awgn_draws():
    from learned_comp.channels._sionna import phy, seeded

    with seeded(7, "cpu"):
        expected = phy.channel.AWGN(precision="single", device="cpu")(torch.zeros(500, dtype=torch.complex64), 2.0)
    np.testing.assert_allclose(Gaussian().numerics.standard((500, 2), 7), torch.view_as_real(expected), atol=1e-6)
