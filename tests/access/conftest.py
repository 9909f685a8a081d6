"""A channel in plain NumPy, which meets a design only through `encode`, `precode` and `receive`."""

import numpy as np
import pytest

import learned_comp as lc


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


class Plain:
    """Rayleigh links with one antenna at each node, in Gaussian noise."""

    def __init__(self, task, count=20_000):
        self.task, self.count, self.rng = task, count, np.random.default_rng(7)
        self.indices = self.rng.choice(len(task.levels), (count, task.nodes), p=task.prior[0])
        if task.active:
            sizes = self.rng.integers(task.active[0], task.active[1] + 1, (count, 1))
            self.indices[self.rng.random((count, task.nodes)).argsort(1) >= sizes] = -1
        self.true = task.evaluate(self.indices)

    def links(self, antennas):
        return complex_normal(self.rng, self.count, 1, antennas, self.task.nodes, 1)

    def antennas(self, links, sent, snr_db):
        """For what the nodes send, [N, K, uses]."""
        y = np.einsum("nrk,nku->nur", links[:, 0, :, :, 0], sent)
        return y + complex_normal(self.rng, *y.shape) * 10 ** (-snr_db / 20)

    def agrees(self, decided, row):
        """Whether the decisions have the row's NMSE, within the chance of both."""
        errors = (np.square(decided - self.true) / self.true.var(0)).reshape(self.count, -1).mean(1)
        low, high = (10 ** (end / 10) for end in row["interval_db"])
        slack = 3.5 * errors.std() / np.sqrt(self.count) + 0.03 * errors.mean()  # the variance is a sample's too
        assert low - slack <= errors.mean() <= high + slack, (10 * np.log10(errors.mean()), row["interval_db"])


@pytest.fixture(scope="session")
def plain():
    return Plain


@pytest.fixture(scope="session")
def row_of():
    def score(design, channel, samples=20_000):
        rows = lc.compare([design], channel, lc.Evaluation(points=(), samples=samples)).rows
        return next(row for row in rows if row["decoder"] == "own")

    return score
