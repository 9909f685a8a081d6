"""Receivers that know each node's link, against brute force and Sionna's detectors; the optimum; the line code."""

import itertools
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import softmax

import learned_comp as lc
from learned_comp import Cauchy, Codebook, Evaluation, Fading, Gaussian, InputError, Link, Task, Training, nn
from learned_comp.export import export

BRIEF = Training(effort=0.02, steps=0)


def known(antennas, snr_db=10, noise=Gaussian, **more):
    return noise(snr_db, fading=Fading(rx_antennas=antennas, **{"csi": "receiver"} | more))


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def received(design, antennas, snr_db, count):
    """Level indices, antennas [N, U, R] and links [N, U, R, K, 1], in plain NumPy."""
    rng, task = np.random.default_rng(0), design.task
    indices, links = rng.integers(len(task.levels), size=(count, task.nodes)), normal(rng, count, antennas, task.nodes)
    y = np.einsum("nrk,nku->nur", links, design.encode(indices))
    y = y + normal(rng, *y.shape) * 10 ** (-snr_db / 20)
    return indices, y, np.repeat(links[:, None, ..., None], design.uses, 1)


def nmse_db(estimates, true):
    return 10 * np.log10(np.mean((estimates - true) ** 2) / true.var())


def rows(designs, channel, samples=8000, points=()):
    found = lc.compare(designs, channel, Evaluation(points=points, samples=samples, precision_db=0)).rows
    return {(row["method"], row["decoder"], row["snr_db"]): row["nmse_db"] for row in found}


def untrained(task, channel, link=None):
    torch.manual_seed(0)
    return nn.System.of(task, channel, link).codebook()


def with_receiver(task, points, channel):
    table = Codebook(task, np.asarray(points)[None, :, None])
    return nn.Demapper(nn.Mapper(table, channel), channel, joint=True).codebook()


@pytest.mark.parametrize(("noise", "uses"), [(Gaussian, 1), (Gaussian, 2), (Cauchy, 1)])
def test_few_inputs_get_the_posterior_mean_of_brute_force(noise, uses):
    task, n0 = Task("median", 3, 3, prior=[3, 2, 1]), 10**-0.5
    design = untrained(task, known(2, 5, noise), Link(uses))
    _, y, links = received(design, 2, 5, 200)
    inputs = np.array(list(itertools.product(range(3), repeat=3)))
    residuals = y[:, None] - np.einsum("nurk,pku->npur", links[..., 0], design.encode(inputs))
    axes = np.stack([residuals.real, residuals.imag]) / np.sqrt(n0 / 2)
    logs = (-(axes**2) / 2 if noise is Gaussian else -np.log1p(axes**2)).sum((0, 3, 4))
    weights = np.exp(logs - logs.max(1, keepdims=True)) * task.prior[0][inputs].prod(1)
    assert design.receive(y, links) == pytest.approx(weights @ task.evaluate(inputs) / weights.sum(1), abs=1e-3)


@pytest.mark.parametrize(
    ("nodes", "bits", "antennas", "snr_db"),
    [(4, 2, 3, 10), (10, 2, 7, 8), pytest.param(6, 4, 6, 12, marks=pytest.mark.long)],
)
def test_separate_is_as_strong_as_sionnas_detectors_on_the_same_draws(nodes, bits, antennas, snr_db):
    from sionna import phy

    task, count = Task("sum", nodes, 2**bits), 30_000 if nodes == 4 else 3000
    design, points = lc.separate(task, known(antennas, snr_db)), phy.mapping.Constellation("qam", bits).points.numpy()
    indices, y, links = received(design, antennas, snr_db, count)
    ours = nmse_db(design.receive(y, links), indices.sum(1))
    _, y, _ = received(Codebook(task, points[None, :, None]), antennas, snr_db, count)
    given = [
        torch.tensor(x, dtype=torch.cfloat)
        for x in (y[:, 0], links[:, 0, ..., 0], np.eye(antennas) / 10 ** (snr_db / 10))
    ]
    levels = torch.arange(2.0**bits)
    theirs = [phy.mimo.EPDetector("symbol", bits)(*given).softmax(-1) @ levels]
    if nodes == 4:
        theirs.append(
            phy.mimo.MaximumLikelihoodDetector("symbol", "app", nodes, "qam", bits)(*given).softmax(-1) @ levels
        )
    if antennas >= nodes:
        theirs.append(phy.mimo.KBestDetector("symbol", nodes, 64, "qam", bits, hard_out=True)(*given))
    assert ours < min(nmse_db(each.sum(1).numpy(), indices.sum(1)) for each in theirs) + 0.3


def test_phase_errors_that_the_links_lack_cost_no_more_than_under_the_bayes_rule():
    task, pam, spread, count = Task("sum", 2, 4), np.array([-3, -1, 1, 3]) / 5**0.5 + 0j, np.radians(25), 2000
    channel = replace(known(6, 5), impairments=lc.Impairments(phase_deg=25))
    rng = np.random.default_rng(0)
    indices, links = rng.integers(4, size=(count, 2)), normal(rng, count, 6, 2)
    arriving = pam[indices] * np.exp(1j * spread * rng.normal(size=(count, 2)))
    y = np.einsum("nrk,nk->nr", links, arriving) + normal(rng, count, 6) * 10**-0.25

    phases = np.linspace(-3, 3, 15)  # in standard deviations
    grid = np.array(list(itertools.product(range(4), range(len(phases)), repeat=2))).reshape(-1, 2, 2)
    levels, turns = grid[..., 0], phases[grid[..., 1]]
    residuals = y[..., None] - links @ (pam[levels] * np.exp(1j * spread * turns)).T
    logs = -(np.abs(residuals) ** 2).sum(1) / 10**-0.5 - (turns**2).sum(1) / 2
    weights = np.exp(logs - logs.max(1, keepdims=True))
    bayes = nmse_db(weights @ levels.sum(1) / weights.sum(1), indices.sum(1))

    heard = y[:, None], links[:, None, ..., None]
    aware, unaware = (with_receiver(task, pam, each).receive(*heard) for each in (channel, known(6, 5)))
    assert nmse_db(aware, indices.sum(1)) < bayes + 0.3 < nmse_db(unaware, indices.sum(1)) - 0.5


@pytest.mark.long
@pytest.mark.parametrize("errors", [{"phase_deg": 30}, {"gain_db": 2, "dropout": 0.05}])
def test_known_links_beat_their_sum_under_hardware_errors(errors):
    task, found = Task("max", 3, 4), {}
    for csi in "aggregate", "receiver":
        channel = replace(known(8, csi=csi), impairments=lc.Impairments(**errors))
        designs = [lc.fit(task, channel, train=BRIEF), *([lc.separate(task, channel)] if csi == "receiver" else [])]
        found |= {(csi, method): error for (method, _, _), error in rows(designs, channel).items()}
    assert found["receiver", "learned"] < found["aggregate", "learned"] - 1
    assert found["receiver", "separate"] < found["aggregate", "learned"]


def test_the_tree_search_is_exact_while_every_path_survives():
    from learned_comp.channels import combining
    from learned_comp.codebook._tree_search import tree_search

    rng = np.random.default_rng(0)
    y, links, symbols = normal(rng, 20, 2, 2), normal(rng, 20, 2, 2, 3), normal(rng, 3, 4, 2)
    log_prior, inputs = rng.normal(size=(3, 4)), np.array(list(itertools.product(range(4), repeat=3)))
    residuals = y[:, None] - np.einsum("nurk,pku->npur", links, symbols[range(3), inputs])
    weights = np.exp(log_prior[range(3), inputs].sum(1) - (np.abs(residuals) ** 2).sum((2, 3)))
    expected = weights @ np.eye(4)[inputs].reshape(64, 12) / weights.sum(1, keepdims=True)
    alphabets = np.concatenate([symbols.view(float), log_prior[..., None]], 2).reshape(12, 5)
    assert tree_search(combining.gram(np, y, links), alphabets) == pytest.approx(expected, abs=1e-9)


def in_cauchy_noise(design, antennas, snr_db, count):
    indices, y, links = received(design, antennas, 300, count)
    noise = np.random.default_rng(1).standard_cauchy((*y.shape, 2)) @ [1, 1j] / 2**0.5
    return indices, y + noise * 10 ** (-snr_db / 20), links


def test_many_inputs_in_heavy_tails_get_a_receiver_that_finds_the_outliers():
    """Sionna's detector is told whichever noise power suits it best."""
    from sionna import phy

    task, channel = Task("sum", 10, 4), known(10, 20, Cauchy)
    design = with_receiver(task, phy.mapping.Constellation("qam", 2).points.numpy(), channel)
    indices, y, links = in_cauchy_noise(design, 10, 20, 1500)
    given = [torch.tensor(x, dtype=torch.cfloat) for x in (y[:, 0], links[:, 0, ..., 0])]
    logits = [phy.mimo.EPDetector("symbol", 2)(*given, n0 * torch.eye(10, dtype=torch.cfloat)) for n0 in (0.01, 0.1, 1)]
    theirs = min(nmse_db((each.softmax(-1) @ torch.arange(4.0)).sum(1).numpy(), indices.sum(1)) for each in logits)
    assert nmse_db(design.receive(y, links), indices.sum(1)) < theirs - 8
    rival = lc.separate(task, channel)
    indices, y, links = in_cauchy_noise(rival, 10, 20, 1500)
    assert nmse_db(rival.receive(y, links), indices.sum(1)) < theirs - 8


def test_each_output_gets_its_own_streams_from_the_shared_detection():
    torch.manual_seed(0)
    system = nn.System.of(Task(["sum", "max"], 5, 4, outputs=2), known(24, 30, tx_antennas=2))
    indices = torch.randint(4, (40, 2, 5))
    expected = torch.stack([indices[:, 0].sum(1), indices[:, 1].amax(1)], 1)
    assert (system(indices) - expected).abs().median(0).values.max() < 0.05


@pytest.mark.parametrize("noise", [Gaussian, Cauchy])
def test_many_inputs_train_store_and_export_as_one_receiver(tmp_path, noise):
    import onnxruntime

    torch.manual_seed(0)
    task, channel = Task("max", 5, 16), known(6, 15, noise)
    system = nn.System.of(task, channel)
    indices, scene = torch.randint(16, (50, 5)), system.propagation.draw(50)
    estimates = system(indices, scene)
    estimates.sum().backward()
    assert all(
        weight.grad.abs().sum() > 0
        for name, weight in system.named_parameters()
        if name.endswith(("log_steps", "embedding"))
    )
    y, links = system.propagation(system.send(indices), scene).detach().numpy(), scene.at_receiver.numpy()
    design = Codebook.load(system.codebook().save(tmp_path / "design"))
    decided = design.receive(y, links)
    assert np.median(np.abs(decided - estimates.detach().numpy())) < 1e-3
    export(design, "npz", tmp_path)
    assert runpy.run_path(str(tmp_path / "codebook_numpy.py"))["receive"](y, links).ravel() == pytest.approx(
        decided, abs=1e-4
    )
    export(design, "onnx", tmp_path)
    given = {"antennas": y, "channel": links}
    given = {key: np.stack([x.real, x.imag], -1) for key, x in given.items()} | {"point": np.full((50, 1), 15, "f4")}
    (found,) = onnxruntime.InferenceSession(tmp_path / "codebook_receiver.onnx").run(None, given)
    assert np.median(np.abs(found[:, 0] - decided)) < 1e-2


def test_a_tree_search_is_stored_but_refused_by_the_exports(tmp_path):
    design = lc.separate(Task("sum", 33, 2), known(40, 0))
    indices, y, links = received(design, 40, 0, 20)
    assert Codebook.load(design.save(tmp_path)).receive(y, links) == pytest.approx(indices.sum(1), abs=0.1)
    with pytest.raises(InputError, match="tree search"):
        export(design, "c", tmp_path / "c")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize(
    ("task", "channel", "link"),
    [
        (Task("max", 3, 4), known(2), Link()),
        (Task("max", 3, 4), known(2, 15, Cauchy), Link()),
        (Task("sum", 3, 4), known(3, csi="node_pilots"), Link()),
        (Task("sum", 3, 4), known(2, 5, kind="ofdm"), Link(2)),
        (Task(["sum", "max"], 2, 3, outputs=2), known(3, tx_antennas=2), Link()),
        (Task("max", 3, 4, active=(1, 3)), known(2), Link()),
        (Task("max", 3, 4), known(8, csi="aggregate"), Link()),
        (Task("max", 3, 4), known(8, csi="none"), Link(2)),
    ],
)
def test_the_built_in_receiver_is_near_the_optimal_row_and_no_own_decoder_beats_that(task, channel, link):
    found, point = rows([untrained(task, channel, link)], channel), channel.point
    assert -0.1 < found["learned", "own", point] - found["learned", "optimal", point] < 0.5


def test_the_optimal_row_of_blind_combining_is_that_of_the_full_likelihood():
    """Given G, the antennas are independent normals around G times the mean symbol."""
    task, channel, n0 = Task("max", 3, 3), known(4, csi="aggregate"), 0.1
    design = lc.sumcomp(task, channel)
    indices, y, links = received(design, 4, 10, 40_000)
    inputs = np.array(list(itertools.product(range(3), repeat=3)))
    symbols = design.encode(inputs)[..., 0]
    variances, summed = 3 * symbols.var(1) + n0, links[:, 0, ..., 0].sum(2)
    distances = (np.abs(y - summed[:, None] * symbols.mean(1)[:, None]) ** 2).sum(2)
    weights = np.exp(-distances / variances) / variances**4
    expected = nmse_db(weights @ inputs.max(1) / weights.sum(1), indices.max(1))
    assert rows([design], channel, 40_000)["sumcomp", "optimal", 10] == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize("nodes", [4, 10])
def test_a_higher_snr_gives_no_more_error_whether_the_receiver_is_told_or_not(nodes):
    qpsk, antennas = np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / 2**0.5, nodes * 3 // 4
    design, errors = with_receiver(Task("sum", nodes, 4), qpsk, known(antennas, 5)), []
    for snr_db in 5, 15, 80:
        indices, y, links = received(design, antennas, snr_db, 1500)
        errors.append([nmse_db(design.receive(y, links, point=told) + 1e-9, indices.sum(1)) for told in (None, snr_db)])
    assert (np.diff(errors, axis=0) < 0.3).all()


def blind_errors(design, snr_db, count):
    """The NMSE of an untold receiver for the maximum of 4 on 32 antennas, and that of the full likelihood.

    Each is the mean of its expected loss given the antennas. Low maxima are drawn more often, as they err the most.
    """
    rng, inputs = np.random.default_rng(0), np.array(list(itertools.combinations_with_replacement(range(8), 4)))
    prior, f = np.array([len(set(itertools.permutations(row))) for row in inputs]) / 8**4, inputs.max(1)
    symbols, n0 = design.encode(inputs)[..., 0], 10 ** (-snr_db / 10)
    tilt = prior * 1.6**-f / (prior @ 1.6**-f)
    sent, links = rng.choice(len(inputs), count, p=tilt), normal(rng, count, 32, 4)
    y, summed = np.einsum("nrk,nk->nr", links, symbols[sent]) + normal(rng, count, 32) * n0**0.5, links.sum(2)
    energy, gain, matched = ((a.conj() * b).sum(1)[:, None] for a, b in ((y, y), (summed, summed), (y, summed)))
    means, variances = symbols.mean(1), 4 * symbols.var(1) + n0
    distances = (energy + gain * np.abs(means) ** 2 - 2 * matched * means).real
    posterior = softmax(np.log(prior) - distances / variances - 32 * np.log(variances), axis=1)
    weights = prior[sent] / tilt[sent] / count / (prior @ f**2 - (prior @ f) ** 2)
    decisions = design.receive(y[:, None], summed[:, None, :, None]), posterior @ f
    return [10 * np.log10(weights @ (posterior * (f - each[:, None]) ** 2).sum(1)) for each in decisions]


@pytest.mark.parametrize("name", ["max-mimo", "max-mimo-wide"])
def test_the_packaged_designs_for_blind_combining_do_not_lose_at_a_higher_snr(name):
    at_design, *above = (blind_errors(Codebook.load(name), snr_db, 30_000)[0] for snr_db in (10, 15, 20, 40))
    assert max(above) < at_design


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_a_design_for_blind_combining_is_near_the_optimum_and_gains_from_an_snr_that_it_is_not_told(seed):
    design = lc.fit(Task("max", 4, 8), known(32, csi="aggregate"), seed=seed)
    own, optimal = np.transpose([blind_errors(design, snr_db, 100_000) for snr_db in (10, 12, 15, 20, 40)])
    assert own[0] < optimal[0] + 0.5
    assert np.diff(own).max() < 0.25  # what these draws leave uncertain
    assert own[-1] < own[0] - 0.5


@pytest.mark.parametrize("csi", ["aggregate", "none"])
def test_a_stored_receiver_of_energies_follows_the_snr_that_it_is_told(csi, tmp_path):
    """The energies of these levels lie around the noise's, so less noise looks like a lower level."""
    table, channel = np.array([0, 0.6, -0.8j, -1.6]), known(32, 0, csi=csi)
    with_receiver(Task("max", 3, 4), table, channel).save(tmp_path / "design")
    design = Codebook.load(tmp_path / "design")
    found = rows([design], channel, 20_000, (-3, 2, 4))
    own, optimal = ([found["learned", decoder, point] for point in (-3, 0, 2, 4)] for decoder in ("own", "optimal"))
    assert (np.diff(own) < 0).all()
    assert np.delete(np.subtract(own, optimal), 1).max() < 0.3  # at the design point it may not have been told
    _, y, links = received(design, 32, 10, 50)
    summed = links.sum(3) if csi == "aggregate" else None
    untold = replace(design, receiver=design.receiver.untold())
    np.testing.assert_allclose(untold.receive(y, summed, point=10), design.receive(y, summed))


@pytest.mark.parametrize("name", ["max-gaussian-wide", "max-cauchy-wide"])
def test_a_wide_design_reads_every_noiseless_input(name):
    design, inputs = Codebook.load(name), np.array(list(itertools.product(range(8), repeat=4)))
    assert np.array_equal(design.decode(design.encode(inputs).sum(1)).round(), inputs.max(1))


def test_with_far_more_nodes_than_antennas_it_combines_blindly_and_loses_nothing_to_less_knowledge():
    task = Task("max", 20, 3)
    found = [rows([untrained(task, known(4, csi=csi))], known(4, csi=csi)) for csi in ("receiver", "aggregate")]
    assert found[0]["learned", "own", 10] == pytest.approx(found[1]["learned", "own", 10], abs=0.01)


def test_a_state_that_was_trained_on_lmmse_estimates_keeps_them():
    torch.manual_seed(0)
    task, channel = Task("sum", 3, 4), known(4)
    old, new = nn.System.around(nn.Demapper(nn.Mapper(task, channel), channel)), nn.System.of(task, channel)
    state = {
        key.replace("log_scales", "knobs"): value for key, value in old.state_dict().items() if "cleaner" not in key
    }
    new.load_state_dict(state)
    indices, scene = torch.randint(4, (20, 3)), old.propagation.draw(20)
    assert torch.equal(new(indices, scene), old(indices, scene))


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "antennas", "snr_db", "target"),
    [(("sum", 4, 4), 3, 10, -19.8), (("max", 4, 8), 2, 15, -12.2), (("sum", 12, 4), 8, 10, -25)],
)
def test_a_short_fit_reaches_the_limit_with_known_links(case, antennas, snr_db, target):
    channel = known(antennas, snr_db)
    design = lc.fit(Task(*case), channel, train=Training(effort=0.1, steps=0))
    indices, y, links = received(design, antennas, snr_db, 15_000)
    assert nmse_db(design.receive(y, links), design.task.evaluate(indices)) < target


def test_pythons_compare_trains_a_rivals_receiver_where_it_has_no_optimal_one():
    task, channel = Task("max", 3, 4), known(8, csi="pilots", rx_correlation=0.3)
    learned = lc.fit(task, channel, train=replace(BRIEF, steps=5))
    found = rows([learned, lc.analog(task, channel)], channel)
    assert found["analog", "trained", 10] < found["analog", "own", 10] - 1


def test_analog_on_the_line_code_matches_the_closed_form():
    """The sum meets twice the noise, and two uses halve it again: N0 / 2K."""
    channel = known(2, csi="transmitter")
    found = rows([lc.line_code(Task("sum", 32, 8), channel, Link(2))], channel, 60_000)
    assert found["line_code", "own", 10] == pytest.approx(10 * np.log10(0.1 / 64), abs=0.2)


@pytest.mark.parametrize("keys", [{}, {"tx_antennas": 2}, {"rx_correlation": 0.5}])
def test_the_line_code_delivers_the_sum_within_the_power_limit(keys):
    torch.manual_seed(0)
    system = nn.System.of(Task("max", 3, 4), known(2, 110, csi="transmitter", **keys), Link(4, precoder="line_code"))
    indices, scene = torch.randint(4, (60_000, 3)), system.propagation.draw(60_000)
    sent = system.send(indices, scene.at_nodes).detach()
    assert 0.93 < sent.abs().square().sum(3).mean() < 1.02
    y, design = system.propagation(sent, scene).numpy()[:100], system.codebook()
    sums = np.stack([y[:, 0::2, 0] + y[:, 1::2, 1].conj(), y[:, 0::2, 1].conj() - y[:, 1::2, 0]], 2).reshape(100, 4)
    expected = design.encode(indices[:100].numpy()).sum(1)
    assert sums / np.sqrt(design.receiver.radio.gains) == pytest.approx(expected, abs=1e-3)
    assert design.receive(y) == pytest.approx(design.decode(expected), abs=1e-2)


def test_a_learned_design_on_the_line_code_is_compared_stored_and_resumed(command, tmp_path):
    keys = (
        "--task.function sum --task.nodes 3 --task.levels 4 --link.uses 2 --link.precoder line_code --train.effort 0.02"
    )
    keys += " --channel.fading.csi transmitter --channel.fading.rx_antennas 2 --methods learned,line_code,analog"
    arguments = [*keys.split(), "--train.steps", 5, "--evaluation.points", "none", "--evaluation.samples", 8000]
    assert command("compare", "mimo", *arguments, "--out", tmp_path)[0] == 0
    found = {row["method"]: row["nmse_db"] for row in lc.Comparison.load(tmp_path).rows if row["decoder"] == "own"}
    assert found["learned"] < found["line_code"] + 0.2
    assert found["line_code"] < found["analog"] - 3
    stored = lc.Autoencoder.load_from_checkpoint(tmp_path / "learned/checkpoints/last.ckpt").codebook()
    assert np.allclose(stored.tables, Codebook.load(tmp_path / "learned").tables)


@pytest.mark.parametrize(
    ("channel", "link", "cause"),
    [
        (known(2), Link(2), "csi: transmitter"),
        (known(2, csi="transmitter"), Link(3), "even"),
        (known(1, csi="transmitter"), Link(2), "two rx_antennas"),
        (known(2, csi="transmitter"), Link(2, "peak"), "average"),
    ],
)
def test_the_line_code_is_refused_where_it_cannot_work(channel, link, cause):
    with pytest.raises(InputError, match=cause):
        lc.fit(Task("sum", 2, 2), channel, replace(link, precoder="line_code"))
