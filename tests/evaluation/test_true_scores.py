"""Every kind of row against a simulation that shares no code with the evaluator: plain, or tilted by the test."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import learned_comp as lc
from learned_comp import Fading, Gaussian, Task
from learned_comp.codebook._contents import Receiver
from learned_comp.codebook._program import Program, Step
from learned_comp.evaluation._finding import finding

DRAWS = 35_000
NOISES = {
    lc.Gaussian: lambda rng, shape: rng.normal(size=shape),
    lc.Laplace: lambda rng, shape: rng.laplace(scale=0.5**0.5, size=shape),
    lc.Cauchy: lambda rng, shape: rng.standard_cauchy(shape),
}


def rows_of(codebook, channel, samples=20_000):
    return lc.compare([codebook], channel, lc.Evaluation(points=(), samples=samples)).rows


def decisions(codebook, channel, inputs, rng):
    sent = codebook.encode(inputs)
    if isinstance(channel, lc.Poisson):
        return codebook.decode(rng.poisson(sent.sum(1).real * channel.photons + channel.background))

    def noise(*shape):
        return NOISES[type(channel)](rng, (*shape, 2)) @ [1, 1j] * (10 ** (-channel.snr_db / 10) / 2) ** 0.5

    if channel.fading is None:
        return codebook.decode(sent.sum(1) + noise(len(sent), codebook.uses))
    links = rng.normal(size=(len(sent), channel.fading.rx_antennas, inputs.shape[1], 2)) @ [1, 1j] / 2**0.5
    antennas = (links @ sent).swapaxes(1, 2) + noise(len(sent), 1, channel.fading.rx_antennas)
    return codebook.receive(antennas, links.sum(2)[:, None, :, None])


def simulated(codebook, channel, factors, rng):
    """The NMSE in dB and its standard error. Inputs come in equal parts from the prior times each of `factors`."""
    task = codebook.task
    prior = task.prior[0]
    laws = np.array([prior * factor / (prior * factor).sum() for factor in [1.0, *factors]])
    inputs = np.concatenate([rng.choice(len(prior), (DRAWS // len(laws), task.nodes), p=law) for law in laws])
    weights = 1 / (laws / prior)[:, inputs].prod(2).mean(0)
    true = task.evaluate(inputs)
    centred = true - true[0] - weights @ (true - true[0]) / weights.sum()
    errors, spread = (weights * x**2 for x in (decisions(codebook, channel, inputs, rng) - true, centred))
    relative = errors / errors.mean() - spread / spread.mean()
    return 10 * np.log10(errors.mean() / spread.mean()), 4.343 * relative.std() / len(true) ** 0.5


def check(codebook, channel, factors=(), seed=0):
    rows = {row["decoder"]: row for row in rows_of(codebook, channel)}
    level, error = simulated(codebook, channel, factors, np.random.default_rng(seed))
    own = rows["own"]
    width = np.ptp(own["interval_db"])
    assert not own["bound"] and error < 0.4 and width < 2, "the case must be one that both can measure"
    assert abs(own["nmse_db"] - level) < width + 4 * error + 0.02
    if "optimal" in rows:
        assert (rows["optimal"]["interval_db"][0] or -np.inf) < level + 4 * error + 0.1
    return own


def random_case(rng):
    function = rng.choice(["sum", "mean", "product", "max", "min", "median", "variance", "geometric_mean"])
    nodes, q = int(rng.choice([2, 3, 5, 9, 20, 45])), int(rng.choice([2, 3, 5, 8]))
    prior = rng.dirichlet(np.full(q, 3.0)) if rng.random() < 0.6 else None
    snr_db = rng.uniform(-2, 9)
    channels = [*(law(snr_db) for law in NOISES), lc.Poisson(4.0), Gaussian(snr_db, fading=Fading(rx_antennas=3))]
    levels = np.arange(q) + float(rng.integers(2))
    ranks = np.arange(q)
    factors = [levels**2, levels, ranks < q - 1, ranks > 0, *(np.exp(s * ranks / q / nodes**0.5) for s in (-9, 9))]
    return Task(str(function), nodes, levels, prior), channels[rng.integers(len(channels))], factors


@pytest.mark.parametrize("seed", range(24))
def test_any_row_has_the_error_of_its_own_encoder_and_decoder(seed):
    task, channel, factors = random_case(np.random.default_rng(seed))
    check(lc.analog(task, channel), channel, factors, seed)


EIGHT = np.arange(8.0)
RARE_CASES = {  # with the mean of f
    "product": (Task("product", 50, 8), 3.5**50),
    "own product": (Task(lambda values: values.prod(-1), 30, 8), 3.5**30),
    "and of 400 bits": (Task("product", 400, 2), 0.0),
    "max": (Task("max", 150, 8), 7.0),
    "range": (Task("range", 90, 8), 7.0),
    "an outlier": (Task("sum", 100, [0, 1, 2, 3e6], [1, 1, 1, 3e-13]), 100.0),
    "a needle": (Task(lambda values: values.sum(-1) + 3e3 * (values == 3).all(-1), 8, 4), 12.0),
}


@pytest.mark.parametrize(("nodes", "level"), [(36, -17.7), (50, -13.21)])
def test_a_long_product_is_scored_on_the_inputs_that_make_its_variance(nodes, level):
    task, channel = Task("product", nodes, 8), Gaussian(20)
    own = check(lc.analog(task, channel), channel, [EIGHT, EIGHT**2])
    assert own["nmse_db"] == pytest.approx(level, abs=0.3) and own["stop"] != "exact"


@pytest.mark.parametrize("fading", [None, Fading(rx_antennas=1)], ids=["plain", "faded"])
@pytest.mark.parametrize("name", RARE_CASES)
def test_guessing_the_mean_scores_0_db_however_rare_the_inputs_that_differ(name, fading):
    task, mean = RARE_CASES[name]
    guess = Receiver(Program(2, (Step("const", (), np.array([mean])),), smooth=True))
    symbols = np.linspace(-1, 1, len(task.levels))[None, :, None]
    own = rows_of(lc.Codebook(task, symbols, receiver=guess), Gaussian(10, fading=fading), 8000)[0]
    assert not own["bound"] and abs(own["nmse_db"]) < np.ptp(own["interval_db"]) + 0.15 < 1.5


def test_each_of_several_outputs_has_its_rare_inputs():
    channel = Gaussian(30, fading=Fading(rx_antennas=2, tx_antennas=2))
    (row,) = rows_of(lc.analog(Task("product", 30, 4, outputs=2), channel), channel)
    assert row["sampling"] == "importance" and abs(row["nmse_db"]) < 0.3  # two antennas can tell nothing of it


def test_the_variance_of_an_unlisted_function_has_its_closed_form():
    own, builtin = (Task(f, 50, 8).streams[0].statistics for f in (lambda values: values.prod(-1), "product"))
    assert own.variance == pytest.approx(17.5**50 - 3.5**100, rel=0.05) == builtin.variance
    assert Task("range", 100, 8).streams[0].statistics.variance == pytest.approx(2 * (7 / 8) ** 100, rel=0.05)


def test_a_function_that_is_constant_only_to_rounding_says_so():
    with pytest.raises(lc.InputError, match="max of 10000 nodes is constant to rounding"):
        Task("max", 10_000, 8)
    with pytest.raises(lc.InputError, match="max is constant on these levels"):
        Task("max", 3, 3, [0, 0, 1])


@pytest.mark.parametrize("loss", ["squared", "zero_one", [[0, 1, 5], [2, 0, 1], [1, 3, 0]]], ids=str)
@pytest.mark.parametrize("method", [lc.analog, lc.sumcomp])
def test_a_result_that_is_not_finite_counts_as_the_costliest_error(method, loss):
    task, channel = Task("sum", 2, 2, loss=loss), Gaussian(30)
    codebook = method(task, channel)
    program = codebook.receiver.program
    shift = lambda inputs: tuple(i + 2 if i >= 2 else 3 if i == 0 else i for i in inputs)  # noqa: E731
    later = [step._replace(inputs=shift(step.inputs)) for step in program.steps]
    spoilt = replace(program, steps=(Step("sub", (0, 0)), Step("div", (2, 2)), *later))  # it reads 0 / 0
    with np.errstate(invalid="ignore"):
        own = rows_of(replace(codebook, receiver=replace(codebook.receiver, program=spoilt)), channel, 4000)[0]
    assert own["not_finite"] == own["samples"] and "not finite" in own["note"] and not own["bound"]
    if loss == "squared":
        assert own["nmse_db"] == pytest.approx(10 * np.log10((4 / 4 + 1 / 2 + 4 / 4) / 0.5), abs=0.2)
    else:
        assert own["loss"] == pytest.approx(1 if loss == "zero_one" else 5 / 4 + 2 / 2 + 3 / 4, rel=0.03)


@pytest.mark.parametrize("csi", ["receiver", "aggregate", "pilots", "node_pilots", "transmitter", "full", "phase"])
def test_a_link_with_no_path_loses_its_node_and_no_more(csi, tmp_path, brief):
    h = np.random.default_rng(0).normal(size=(120, 4, 4, 1, 2, 2)) @ [1, 1j]
    h[np.arange(120), np.arange(120) % 4] = 0
    np.savez(tmp_path / "links.npz", h=h)
    channel = Gaussian(20, fading=Fading(kind="file", file=tmp_path / "links.npz", csi=csi))
    task = Task("sum", 4, 4)
    designs = [lc.analog(task, channel)] + [
        lc.fit(task, channel, train=brief(steps=5)) for _ in [0] * (csi == "receiver")
    ]
    for row in lc.compare(designs, channel, lc.Evaluation(points=(), samples=8000)).rows:
        assert "not_finite" not in row and row["interval_db"][1] > 10 * np.log10(1 / 4)
        assert csi not in ("receiver", "full") or row["nmse_db"] < -5.5


def test_a_method_without_errors_gets_a_bound_from_a_noisier_channel():
    channel = Gaussian(20, fading=Fading(kind="ofdm", csi="pilots", rx_antennas=8))
    task = Task("max", 2, 4)
    designs = {"learned": lc.analog(task, channel), "separate": lc.separate(task, channel)}
    result = lc.compare(designs, channel, lc.Evaluation(points=(), samples=20_000))
    row = result.rows[1]
    assert row["bound"] and row["nmse_db"] < -15 and "loses at least" in result.finding
    (there,) = rows_of(designs["separate"], channel.at(row["bound_from"]), 20_000)
    assert row["bound_from"] < 20 and abs(there["interval_db"][1] - row["nmse_db"]) < 3


def row(method, level, bound=False, uses=1):
    interval = [None, level] if bound else [level - 0.1, level + 0.1]
    return {"method": method, "decoder": "own", "nmse_db": level, "interval_db": interval, "bound": bound} | {
        "channel_uses": uses
    }


@pytest.mark.parametrize(
    ("rows", "said", "unsaid"),
    [
        ([row("learned", -20), row("a", -6), row("b", 4, True)], ["best measured baseline, a", "b made too few"], []),
        ([row("learned", -20), row("a", -6), row("b", -10, True)], ["told from the best baseline, b"], ["gains"]),
        ([row("learned", -20), row("b", -30, True)], ["loses at least 10.00 dB"], ["too few"]),
        ([row("learned", -20, True), row("a", -30)], ["cannot be told from"], ["loses"]),
        ([row("learned", -20, True), row("a", -6), row("c", -30, uses=4)], ["gains at least 14"], ["does better"]),
        ([row("learned", -20), row("a", -6), row("b", -9, True, 4)], ["In 4 channel uses, b made too few"], []),
        ([row("a", -6), row("b", 4, True)], ["lowest measured error is that of a", "b made too few"], []),
    ],
)  # fmt: skip
def test_the_finding_never_ranks_a_bound_as_an_error(rows, said, unsaid):
    for order in itertools.permutations(rows):
        text = finding(list(order), "snr_db", 10)
        assert all(words in text for words in said) and not any(words in text for words in unsaid), text


@pytest.mark.parametrize("offset", [0, 1e7])
def test_the_precision_of_the_scoring_does_not_move_a_score(offset, monkeypatch):
    task, channel = Task("max", 4, offset + np.arange(8)), Gaussian(20, fading=Fading(rx_antennas=16))
    design = lc.nn.Demapper(lc.nn.Mapper(lc.analog(task, channel), channel), channel).codebook()
    usual = rows_of(design, channel)[0]["nmse_db"]
    monkeypatch.setattr("learned_comp.evaluation._evaluator.as_scored", lambda codebook, channel: codebook)
    assert usual == pytest.approx(rows_of(design, channel)[0]["nmse_db"], abs=0.01)
