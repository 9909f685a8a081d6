import copy
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateFinder, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

import learned_comp as lc
from learned_comp import Autoencoder, Fading, Gaussian, InputError, Task

TASK = Task("max", 3, 4)
FADED = Gaussian(10, fading=Fading(rx_antennas=4))
PILOTS = Fading(kind="ofdm", rx_antennas=2, symbols=2, pilot_symbols=(0,), subcarriers=32, csi="pilots", tx_antennas=2)
FIXTURES = Path(__file__).parents[1] / "fixtures"
FEATURES = np.abs(np.random.default_rng(0).normal(size=(40, 6)))
pytestmark = pytest.mark.filterwarnings("ignore:.*(workers|isinstance.treespec|is set to|Checkpoint directory)")


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return lightning.Trainer(**quiet | {"enable_checkpointing": False, "max_epochs": 50} | options)


def score(codebook, channel, samples=20_000, **options):
    return lc.compare([codebook], channel, lc.Evaluation(points=(), samples=samples), **options).rows[0]["nmse_db"]


class Watch(lightning.Callback):
    """The size of each batch, and the gradient that each step used."""

    def __init__(self):
        self.sizes, self.norms = [], []

    def on_train_batch_start(self, trainer, module, batch, number):
        self.sizes.append(len(batch))

    def on_train_batch_end(self, trainer, module, *rest):
        self.norms.append(torch.nn.utils.get_total_norm([w.grad for w in module.parameters() if w.grad is not None]))


@pytest.fixture(scope="module")
def fitted(brief, tmp_path_factory):
    module, path = (
        Autoencoder(TASK, Gaussian(5), train=brief(batch_size=2048)),
        tmp_path_factory.mktemp("fit") / "a.ckpt",
    )
    (runner := trainer()).fit(module)
    runner.save_checkpoint(path)
    return module, path


def test_forward_validate_test_and_predict_agree_with_the_codebook(fitted):
    module, indices = fitted[0], torch.randint(4, (200_000, 3))  # these leave each risk uncertain by 0.06 dB
    expected, true = score(module.codebook(), Gaussian(5), 200_000), indices.amax(1).float()
    loader = DataLoader(TensorDataset(indices), 10_000)
    assert not torch.equal(module(indices), module(indices))
    risks = [
        (estimates - true).square().mean().item() / true.var()
        for estimates in (module(indices), torch.cat(trainer().predict(module, loader)))
    ]
    for data in (None, loader, lc.InputData(TASK)):
        risks += [trainer().validate(module, data, verbose=False)[0]["val_risk"]]
        risks += [trainer().test(module, data, verbose=False)[0]["test_risk"]]
    np.testing.assert_allclose(10 * np.log10(risks), expected, atol=0.4)
    assert trainer().predict(module)[0].shape == (2048,)
    assert module.hparams.task["nodes"] == 3 and module.hparams["channel"]["snr_db"] == 5


@pytest.mark.parametrize(
    "options", [{}, {"map_location": "cpu", "strict": False}, {"weights_only": True}, {"map_location": lambda s, _: s}]
)
def test_load_from_checkpoint_takes_lightnings_arguments(fitted, options):
    module, path = fitted
    assert np.array_equal(Autoencoder.load_from_checkpoint(path, **options).codebook().tables, module.codebook().tables)
    assert Autoencoder.load_from_checkpoint(path, map_location="meta").device.type == "meta"


def test_strict_decides_whether_a_missing_weight_is_an_error(fitted, tmp_path):
    checkpoint = torch.load(fitted[1])
    del checkpoint["state_dict"]["system.transmitter.mapper.table.shares"]
    torch.save(checkpoint, tmp_path / "a.ckpt")
    assert Autoencoder.load_from_checkpoint(tmp_path / "a.ckpt", strict=False).total_steps == 30
    with pytest.raises(RuntimeError, match="shares"):
        Autoencoder.load_from_checkpoint(tmp_path / "a.ckpt")


@pytest.mark.parametrize(
    ("options", "steps"),
    [({"max_steps": 20}, 20), ({"fast_dev_run": True}, 1), ({"limit_train_batches": 3, "max_epochs": 2}, 6)],
)
def test_short_runs_take_gradient_steps_from_the_searched_table(options, steps, brief):
    module, watch = Autoencoder(TASK, Gaussian(), train=brief()), Watch()
    (runner := trainer(callbacks=[watch], **options)).fit(module)
    assert runner.global_step == len(watch.norms) == steps and min(watch.norms) > 0
    assert score(module.codebook(), Gaussian()) < -20


def test_clipping_accumulation_and_the_batch_size(brief):
    module, watch = Autoencoder(TASK, FADED, train=brief(steps=4, batch_size=48)), Watch()
    runner = trainer(callbacks=[watch], gradient_clip_val=1e-3, accumulate_grad_batches=3)
    runner.fit(module, lc.InputData(TASK))
    assert runner.global_step == 4 and watch.sizes == [48] * 12
    np.testing.assert_allclose(watch.norms[2::3], 1e-3, rtol=1e-3)
    with pytest.warns(UserWarning, match="batch_size=16, which is used in place of Training's 48"):
        trainer().predict(module, lc.InputData(TASK, 16))


@pytest.mark.parametrize("precision", ["bf16-mixed", pytest.param("64-true", marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "channel",
    [
        lc.Poisson(),
        pytest.param(FADED, marks=pytest.mark.long),
        pytest.param(Gaussian(fading=PILOTS, impairments=lc.Impairments(timing=1)), marks=pytest.mark.long),
    ],
)
def test_other_precisions_train_as_well(precision, channel, brief, tmp_path):
    plain = lc.fit(TASK, channel, train=brief())
    other = lc.fit(TASK, channel, train=brief(), trainer={"precision": precision, "limit_val_batches": 1}, out=tmp_path)
    assert score(other, channel) < score(plain, channel) + 0.5 and other.used_power <= 1 + 1e-9
    loaded = Autoencoder.load_from_checkpoint(tmp_path / "checkpoints/best.ckpt")
    assert np.array_equal(loaded.codebook().tables, other.tables)


def test_half_precision_is_refused_before_the_search_and_single_holds_no_double():
    module = Autoencoder(TASK, Gaussian(fading=PILOTS))
    assert {value.dtype for value in (*module.parameters(), *module.buffers())} == {torch.float32}
    with pytest.raises(InputError, match="precision bf16-true"):
        trainer(precision="bf16-true").fit(module)
    assert "origin" not in module.codebook().info


@pytest.mark.long
@pytest.mark.parametrize("as_callback", [False, True])
def test_the_learning_rate_finder_sets_the_rate_and_leaves_no_trace(as_callback, brief, tmp_path):
    module, options = (
        Autoencoder(TASK, FADED, train=brief()),
        {"num_training_steps" if as_callback else "num_training": 40},
    )
    finder = LearningRateFinder(**options) if as_callback else None
    runner = trainer(default_root_dir=tmp_path, callbacks=[finder] * as_callback)
    found = None if as_callback else Tuner(runner).lr_find(module, **options)
    runner.fit(module)
    rate = (found or finder.optimal_lr).suggestion()
    assert module.learning_rate == rate and runner.global_step == 30
    expected = lc.fit(TASK, FADED, train=brief(learning_rate=rate))
    np.testing.assert_allclose(module.codebook().decode(FEATURES), expected.decode(FEATURES), atol=1e-5)


@pytest.mark.long
def test_callbacks_can_monitor_the_validation_risk(brief, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_risk")
    runner = trainer(callbacks=[saver, EarlyStopping("val_risk", min_delta=1, patience=1)], enable_checkpointing=True)
    runner.fit(Autoencoder(TASK, Gaussian(), train=brief(steps=900)))
    assert runner.global_step == 200 and Autoencoder.load_from_checkpoint(saver.best_model_path).total_steps == 900


@pytest.mark.parametrize(
    "stop", [7, pytest.param(130, marks=pytest.mark.long), pytest.param(-1, marks=pytest.mark.long)]
)
def test_the_best_checkpoint_is_the_codebook(stop, brief, tmp_path):
    settings = brief(steps=250, learning_rate=0.05)  # so high that the last state is not the best
    lc.fit(TASK, FADED, train=settings, out=tmp_path, trainer={"max_steps": stop})
    module, codebook = Autoencoder.load_from_checkpoint(tmp_path / "checkpoints/best.ckpt"), lc.Codebook.load(tmp_path)
    for stored in (module.codebook(), module.demapper.codebook()):
        assert np.array_equal(stored.decode(FEATURES), codebook.decode(FEATURES))


def test_a_receiver_only_checkpoint_holds_its_symbols(brief, tmp_path):
    channel = Gaussian(fading=Fading(rx_antennas=4, tx_antennas=2))
    start = lc.sumcomp(TASK, channel)
    codebook = lc.fit(TASK, channel, train=brief(), start=start, receiver_only=True, out=tmp_path)
    loaded = Autoencoder.load_from_checkpoint(tmp_path / "checkpoints/last.ckpt").codebook()
    assert np.array_equal(loaded.tables, start.tables) and np.array_equal(loaded.beamformers, start.beamformers)
    assert np.array_equal(loaded.decode(FEATURES), codebook.decode(FEATURES)) and loaded.method == "sumcomp"


def test_the_time_limit_pauses_the_search_and_it_resumes(brief, tmp_path):
    arguments = TASK, Gaussian(), None, brief(effort=0.1)
    paused = lc.fit(*arguments, out=tmp_path, trainer={"max_time": {"milliseconds": 50}})
    assert not paused.info["history"]["validation"] and score(paused, Gaussian()) < -5
    assert np.array_equal(lc.fit(*arguments, out=tmp_path, resume=True).tables, lc.fit(*arguments).tables)


def test_the_design_and_its_power_are_for_the_loaders_levels(brief, tmp_path):
    prior, channel = [0.49, 0.49, 0.01, 0.01], Gaussian(0)
    indices = torch.tensor(np.random.default_rng(0).choice(4, (20_000, 4), p=prior))
    module, told = Autoencoder(Task("max", 4, 4), channel, train=brief(effort=0.1)), Task("max", 4, 4, prior)
    (runner := trainer()).fit(module, DataLoader(TensorDataset(indices), 256, shuffle=True))
    codebook = module.codebook()
    assert score(codebook, channel, task=told) < score(lc.fit(told, channel, train=brief(effort=0.1)), channel) + 0.5
    assert np.square(np.abs(codebook.encode(indices.numpy()))).mean() == pytest.approx(1, abs=0.005)
    runner.save_checkpoint(tmp_path / "a.ckpt")
    loaded = Autoencoder.load_from_checkpoint(tmp_path / "a.ckpt").codebook()
    assert np.array_equal(loaded.tables, codebook.tables) and np.array_equal(loaded.task.prior, codebook.task.prior)


def test_nodes_that_agree_in_the_loader_are_designed_for(brief):
    """Each node's levels are uniform, so only their dependence can tell the loader from the task."""
    equal = torch.arange(4).repeat(2000)[:, None].expand(-1, 3)
    errors = []
    for indices in (equal, torch.randint(4, equal.shape, generator=torch.Generator().manual_seed(0))):
        module = Autoencoder(TASK, Gaussian(0), train=brief())
        trainer().fit(module, DataLoader(indices, 128, shuffle=True))
        errors.append(trainer().test(module, DataLoader(equal, 1000), verbose=False)[0]["test_risk"])
    assert errors[0] < 0.4 * errors[1]
    assert module.codebook().task is TASK  # a loader that fits the task changes nothing


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([torch.full((8, 3), 4)], "from 0 to 3"),
        ([torch.zeros(8, 5)], r"indices \[B, 3\]"),
        (iter([torch.zeros(8, 3)]), "iterator"),
    ],
)
def test_a_loader_that_cannot_serve_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        trainer().fit(Autoencoder(TASK, Gaussian()), data)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("v1/paused/search", marks=pytest.mark.long),
        "v1/paused/gradient",
        pytest.param("v1/paused/receiver", marks=pytest.mark.long),
        "v2/paused",
        "v3/paused",
        "v4/paused",
    ],
)
def test_runs_paused_by_any_release_resume(name, tmp_path):
    """Never regenerate these fixtures. Each is this run, stopped early."""
    shutil.copytree(FIXTURES / name, tmp_path / "run")
    arguments, watch = (TASK, FADED, None, lc.Training(effort=0.05, steps=150, batch_size=128, hidden=8)), Watch()
    own = {"start": lc.analog(TASK, FADED), "receiver_only": True} if "receiver" in name else {}
    if "search" not in name:
        opened = Autoencoder.load_from_checkpoint(tmp_path / "run/checkpoints/last.ckpt", start=own.get("start"))
        paused = lc.Codebook.load(tmp_path / "run")
        slack = 1e-2 if name == "v4/paused" else 1e-3  # no release wrote it, and it weighed cleaner SNRs more coarsely
        np.testing.assert_allclose(opened.codebook().decode(FEATURES), paused.decode(FEATURES), atol=slack)
    resumed = lc.fit(*arguments, out=tmp_path / "run", resume=True, trainer={"callbacks": [watch]}, **own)
    assert len(watch.sizes) == (150 if "search" in name else 113)
    fresh = lc.fit(*arguments, **own)  # these samples leave each score uncertain by 0.05 dB
    gap = score(resumed, FADED, 200_000) - score(fresh, FADED, 200_000)
    assert -0.45 < gap < 0.2  # an old run keeps its receiver, which gives up nothing for cleaner channels


def test_a_paused_run_keeps_its_receiver_that_reads_each_use_apart(tmp_path):
    shutil.copytree(FIXTURES / "v3/paused-uses", tmp_path / "run")
    settings, watch = lc.Training(effort=0.05, steps=150, batch_size=128, hidden=8), Watch()
    paused = lc.Codebook.load(tmp_path / "run")
    resumed = lc.fit(
        TASK, FADED, lc.Link(2), settings, out=tmp_path / "run", resume=True, trainer={"callbacks": [watch]}
    )
    assert len(watch.sizes) == 113 and resumed.receiver.front_end == "aggregate"
    assert score(resumed, FADED) < score(paused, FADED) + 0.1


def test_a_run_whose_preset_named_its_steps_resumes_to_that_many(tmp_path):
    """The presets of version 2 had `train.steps`, and today's leave it to the default."""
    shutil.copytree(FIXTURES / "v2/paused", tmp_path / "run")
    settings, watch = lc.Training(effort=0.05, batch_size=128, hidden=8), Watch()
    lc.fit(TASK, FADED, None, settings, out=tmp_path / "run", resume=True, trainer={"callbacks": [watch]})
    assert len(watch.sizes) == 113


def test_fit_validates_for_callbacks_and_passes_on_lightnings_warnings(brief, tmp_path):
    risks = []

    class Pruner(lightning.Callback):
        def on_validation_end(self, trainer, module):
            risks.append(float(trainer.callback_metrics["val_risk"]))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        codebook = lc.fit(TASK, FADED, train=brief(steps=110), out=tmp_path, trainer={"callbacks": [Pruner()]})
    np.testing.assert_allclose(risks, [risk for _, risk in codebook.info["history"]["validation"][-2:]], rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="no_such_metric"):
        lc.fit(
            TASK,
            FADED,
            train=brief(),
            trainer={"callbacks": [EarlyStopping("no_such_metric", strict=False, verbose=True)]},
        )


def test_fits_in_threads_give_what_they_give_in_turn(brief):
    network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))

    def trial(seed):
        design = lc.fit(TASK, Gaussian(), train=brief(effort=0, steps=5), seed=seed, decoder=copy.deepcopy(network))
        return design.decode(FEATURES[:, :2])

    stderr = sys.stderr
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(trial, range(2)))
    assert sys.stderr is stderr
    np.testing.assert_array_equal(together, [trial(0), trial(1)])


def test_a_compiled_module_is_refused_by_name(brief):
    with pytest.raises(InputError, match=r"torch\.compile"):
        trainer().fit(torch.compile(Autoencoder(TASK, Gaussian(), train=brief()), backend="eager"))
