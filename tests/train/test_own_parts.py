import json
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import learned_comp as lc
from learned_comp import Fading, Gaussian, InputError, Task
from learned_comp.experiment import Parts
from learned_comp.train import receiver_steps

TASK = Task("max", 3, 4)


class Encoder(nn.Module):
    def __init__(self, levels=4, axes=2):
        super().__init__()
        self.levels = levels
        self.layers = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, axes))

    def forward(self, indices):
        return self.layers(indices[..., None] / (self.levels - 1) * 2 - 1)


class Lambda(nn.Module):
    def __init__(self, function, *shape):
        super().__init__()
        self.function, self.weight = function, nn.Parameter(torch.zeros(*shape))

    def forward(self, x):
        return self.function(x, self.weight)


def decoder(outputs=1, width=32):
    return nn.Sequential(nn.LazyLinear(width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs))


def score(codebook, channel):
    return lc.compare([codebook], channel, lc.Evaluation(points=(), samples=20_000)).rows[0]


@pytest.mark.long
def test_two_small_networks_come_near_the_best_known_error(tmp_path, python):
    task, channel, own = Task("max", 4, 8), Gaussian(10), {"encoder": Encoder(8), "decoder": decoder()}
    codebook = lc.fit(task, channel, train=lc.Training(effort=0.1, steps=1000, batch_size=512), out=tmp_path, **own)
    assert score(codebook, channel)["nmse_db"] < -14 and codebook.used_power == pytest.approx(1)
    sent = own["encoder"](torch.arange(8)).detach().double()
    np.testing.assert_allclose(
        torch.view_as_complex(sent) / sent.square().sum(1).mean().sqrt(), codebook.symbols[0, :, 0], atol=1e-5
    )
    script = "import sys, learned_comp as lc; print(lc.Codebook.load('.').decode([1j])[0], 'torch' in sys.modules)"
    assert python(script, tmp_path).split() == [str(codebook.decode([1j])[0]), "False"]


@pytest.mark.parametrize(
    ("task", "channel", "link", "outputs"),
    [
        (Task("sum", 3, [1000, 1010, 1020, 1050]), lc.Cauchy(15), lc.Link(power="peak"), 1),
        pytest.param(Task("max", 3, 4, loss="zero_one"), lc.Poisson(2000), lc.Link(uses=2), 4, marks=pytest.mark.long),
        pytest.param(
            Task("min", 2, 3, loss=[[0, 1, 9], [1, 0, 1], [2, 1, 0]]),
            Gaussian(10),
            lc.Link(),
            3,
            marks=pytest.mark.long,
        ),
        pytest.param(
            Task(["sum", "max"], 3, 4, outputs=2),
            Gaussian(fading=Fading(tx_antennas=2, rx_antennas=64)),
            lc.Link(),
            2,
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_decoder_sees_unit_scales_and_is_stored_as_it_was_trained(task, channel, link, outputs, brief):
    own, seen = decoder(outputs), []
    encoder = Encoder(len(task.levels), link.uses * (1 if channel.intensity else 2))
    module = lc.Autoencoder(task, channel, link, brief(steps=200), encoder=encoder, decoder=own)
    indices = torch.randint(len(task.levels), (4000, *[2] * (task.outputs > 1), task.nodes))

    class BeforeTheFirstStep(lightning.Callback):
        def on_train_start(self, *_):
            with own.register_forward_pre_hook(lambda _, given: seen.append(given[0])), torch.no_grad():
                module(indices)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_epochs=9, limit_val_batches=0, callbacks=[BeforeTheFirstStep()], **quiet).fit(module)
    with module.best_weights(), torch.no_grad():
        features = module.mapper.send(indices, module.air)
        estimates = module.demapper(features).numpy()
    assert seen[0].mean(0).abs().max() < 0.1 and 0.5 < seen[0].std(0).min() <= seen[0].std(0).max() < 2
    codebook, true = module.codebook(), task.evaluate(indices)
    assert np.isclose(codebook.decode(features.numpy()), estimates, rtol=1e-5, atol=1e-3).mean() > 0.999
    assert np.square(estimates - true).mean() < 0.5 * true.var(0).mean() and codebook.used_power == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize("own", [{}, {"decoder": decoder()}])
def test_an_own_loss_is_in_the_units_of_f_and_chooses_the_best_state(own, brief):
    """The pinball loss is least at a quantile, so nine estimates in ten must be too high."""
    targets = set()

    def pinball(estimate, target):
        targets.update(target.tolist())
        return torch.maximum(0.9 * (target - estimate), 0.1 * (estimate - target)).mean()

    task, channel = Task("sum", 3, [0, 10, 20, 30]), Gaussian(0)
    codebook = lc.fit(task, channel, train=brief(steps=400), loss=pinball, **own)
    indices = np.random.default_rng(0).integers(4, size=(20_000, 3))
    noise = np.random.default_rng(1).normal(scale=0.5**0.5, size=(20_000, 2)) @ [1, 1j]
    decided = codebook.decode(codebook.encode(indices).sum(1)[:, 0] + noise)
    assert (decided > task.evaluate(indices)).mean() == pytest.approx(0.9, abs=0.04)
    assert targets == set(range(0, 100, 10))


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({"optimizer": partial(torch.optim.SGD, lr=0.02)}, [0.02] * 6),
        (
            {
                "optimizer": partial(torch.optim.SGD, lr=0.02),
                "scheduler": partial(torch.optim.lr_scheduler.MultiStepLR, milestones=[2, 4]),
            },
            [0.02, 0.02, 0.002, 0.002, 0.0002, 0.0002],
        ),
        (
            {"scheduler": lambda optimizer: torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step)},
            np.arange(6) * 1e-4,
        ),
    ],
)
def test_the_rate_that_is_set_is_the_rate_used_also_after_a_pause(own, expected, brief, tmp_path):
    class Rates(lightning.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            used.append(optimizer.param_groups[0]["lr"])

    used = []
    for stop in (3, -1):
        trainer = {"callbacks": [Rates()], "max_steps": stop}
        lc.fit(TASK, Gaussian(), train=brief(steps=6), trainer=trainer, out=tmp_path, resume=stop < 0, **own)
    np.testing.assert_allclose(used, expected)
    loaded = lc.Autoencoder.load_from_checkpoint(tmp_path / "checkpoints/best.ckpt")
    assert np.array_equal(loaded.codebook().tables, lc.Codebook.load(tmp_path).tables)


@pytest.mark.long
def test_own_modules_with_dropout_resume_exactly_and_load_into_new_ones(tmp_path, brief):
    def own():
        torch.manual_seed(0)
        layers = nn.Linear(2, 16), nn.BatchNorm1d(16), nn.Dropout(0.1), nn.GELU(), nn.Linear(16, 1)
        schedule = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.01, total_steps=120)
        return {"encoder": Encoder(), "decoder": nn.Sequential(*layers), "scheduler": schedule}

    arguments, received = (TASK, Gaussian(10), None, brief(steps=None)), np.linspace(-3, 3, 50) * (1 + 1j)
    expected = lc.fit(*arguments, **own()).decode(received)
    lc.fit(*arguments, out=tmp_path, trainer={"max_steps": 57}, **own())
    assert np.array_equal(lc.fit(*arguments, out=tmp_path, resume=True, **own()).decode(received), expected)
    path = tmp_path / "checkpoints/last.ckpt"
    assert np.array_equal(lc.Autoencoder.load_from_checkpoint(path, **own()).codebook().decode(received), expected)
    with pytest.raises(InputError, match="pass such a module as encoder="):
        lc.Autoencoder.load_from_checkpoint(path)
    with pytest.raises(InputError, match="made with encoder: <Encoder>, but this run has None"):
        lc.fit(*arguments, out=tmp_path, resume=True)


def test_an_encoder_with_a_table_for_each_node(brief):
    tables = Lambda(lambda indices, weight: weight[torch.arange(2), indices], 2, 3, 2)
    task = Task("sum", 2, 3, weights=[1, -2])
    codebook = lc.fit(task, Gaussian(15), train=brief(), encoder=tables)
    assert not codebook.shared and score(codebook, Gaussian(15))["nmse_db"] < -18


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (
            {"encoder": Lambda(lambda i, w: (i + w * i.roll(1, 1))[..., None].expand(-1, -1, 2), 1)},
            "another node's level",
        ),
        (
            {"encoder": Lambda(lambda i, w: i[..., None] + w, 3)},
            r"to real symbols \[4, 3, 2\], but it gave float32 \[4, 3, 3\]",
        ),
        ({"encoder": Encoder(), "link": lc.Link(shared=False)}, "link.shared is false"),
        ({"decoder": nn.Linear(5, 1)}, r"features \[B, 2\]"),
        ({"decoder": nn.Linear(2, 3)}, r"to estimates \[B, 1\]"),
        ({"decoder": Lambda(lambda x, w: x.sort(1).values @ w, 2)}, "uses sort"),
        ({"decoder": decoder(), "train": lc.Training(hidden=8)}, "train.hidden"),
        ({"optimizer": torch.optim.SGD, "train": lc.Training(learning_rate=0.1)}, "train.learning_rate"),
        ({"optimizer": torch.optim.SGD([torch.zeros(1)])}, "must be a callable"),
        ({"loss": lambda estimate, target: estimate - target}, "one number"),
        ({"loss": lambda estimate, target: (estimate - target).detach().mean()}, "no gradient"),
    ],
)
def test_a_part_that_cannot_work_is_refused_before_any_training(own, message):
    with pytest.raises(InputError, match=message):
        lc.Autoencoder(TASK, Gaussian(), **own)


MODULE = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self, Width, activation):
        super().__init__(nn.LazyLinear(Width), activation, nn.Linear(Width, 1))

def saturate(symbols, at=1.0):
    return at * (symbols.sum(1) / at).tanh()
"""
EXPERIMENT = """
task: {function: max, nodes: 3, levels: 4}
channel:
  law: {class_path: torch.distributions.Laplace, init_args: {loc: 0, scale: 0.5}}
  medium: {class_path: named_parts.saturate, init_args: {at: 2}}
decoder: {class_path: named_parts.Net, init_args: {Width: 8, activation: {class_path: torch.nn.SiLU}}}
encoder: {class_path: torch.nn.Embedding, init_args: {num_embeddings: 4, embedding_dim: 2}}
loss: torch.nn.SmoothL1Loss
optimizer: {class_path: torch.optim.AdamW, init_args: {lr: 0.02}}
scheduler: {class_path: torch.optim.lr_scheduler.StepLR, init_args: {step_size: 50}}
methods: [learned, analog, orthogonal]
"""


@pytest.mark.long
def test_an_experiment_file_names_every_part(tmp_path, command, small):
    (tmp_path / "named_parts.py").write_text(MODULE)
    (tmp_path / "own.yaml").write_text(EXPERIMENT)
    changes = "--decoder.init_args.Width", 21, "--train.steps", 100
    status, _, error = command("compare", tmp_path / "own.yaml", "--out", tmp_path / "run", *small, *changes)
    assert status == 0, error
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert results["experiment"]["decoder"]["init_args"]["Width"] == 21 and results["rows"][0]["nmse_db"] < -8
    assert [row["decoder"] for row in results["rows"] if row["method"] == "analog"] == ["own", "trained"]
    assert 21 in lc.Codebook.load(tmp_path / "run/learned").decoder.program.widths
    for change, message in (
        ("--decoder.class_path=named_parts.Gone", "decoder: cannot load named_parts:Gone"),
        ("--decoder.init_args.depth=2", "unexpected keyword argument 'depth'"),
        ("--optimizer={lr: 1}", "optimizer needs a class_path"),
        ("--channel.noise=cauchy", "go together"),
    ):
        status, _, error = command("train", tmp_path / "own.yaml", "--out", tmp_path / "bad", change)
        assert status == 2 and message in error and len(error.splitlines()) == 1


@pytest.mark.parametrize(
    ("loss", "keys", "parts"),
    [
        ("squared", {"channels": (Gaussian(5, fading=Fading(rx_antennas=4)),)}, {}),
        ("absolute", {}, {"loss": nn.functional.l1_loss}),
    ],
)
def test_a_baselines_receiver_trains_for_as_long_as_the_learned_design(loss, keys, parts):
    task, channel = Task("max", 3, 4, loss=loss), Gaussian(10, fading=Fading(rx_antennas=4))
    train = lc.Training(**keys)
    experiment = lc.Experiment(task, channel, train=train, parts=Parts(**parts))
    steps = receiver_steps(experiment, lc.sumcomp(task, channel))
    assert steps == lc.Autoencoder(task, channel, train=train, **parts).total_steps
