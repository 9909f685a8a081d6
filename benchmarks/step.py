"""A gradient step against plain Lightning

The maximum of four nodes with eight levels, in batches of 1,024, with one 2 x 64 network as the decoder on both sides.
The plain module is the fewest lines that do the same: draw levels, normalise a table, add noise, decode, take Adam's
step and log the loss. Under MIMO it draws Rayleigh links to 32 antennas and combines with their sum. The two take turns
on one thread, and the ratio is the median of the rounds' ratios. Calls and files are this package's, in one step.
The objective `risk` is the plain module's. The default, `combined`, adds the margin over all pairs of inputs, unless
the search found no wider table. It is timed with the first seed at which it does add it.
"""

import itertools
import logging
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import harness
import lightning
import torch
from torch import Tensor, nn

import learned_comp as lc

TASK, BATCH, STEPS, ROUNDS = lc.Task("max", 4, 8), 1024, 200, 5
CHANNELS = {"Gaussian": lc.Gaussian(15), "MIMO": lc.Gaussian(15, fading=lc.Fading(rx_antennas=32))}
OBJECTIVES = ("risk", "combined")


def network(features: int) -> nn.Module:
    return nn.Sequential(nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))


class Plain(lightning.LightningModule):
    def __init__(self, channel: lc.Channel) -> None:
        super().__init__()
        self.antennas = channel.fading and channel.fading.rx_antennas
        self.deviation = 10 ** (-channel.point / 20)
        self.table = nn.Parameter(torch.randn(8, 2))
        self.decoder = network(4 if self.antennas else 2)

    def training_step(self, batch: Any, number: int) -> Tensor:
        levels = torch.randint(8, (BATCH, 4))
        sent = torch.view_as_complex(self.table / self.table.square().sum(1).mean().sqrt())[levels]
        if self.antennas:
            links = torch.randn(BATCH, self.antennas, 4, dtype=torch.cfloat)
            y, summed = (links * sent[:, None]).sum(2), links.sum(2)
            y = y + self.deviation * torch.randn_like(y)
            energies = torch.stack([y.abs().square().mean(1), summed.abs().square().mean(1)], 1)
            features = torch.cat([torch.view_as_real((summed.conj() * y).mean(1)), energies], 1)
        else:
            features = torch.view_as_real(sent.sum(1) + self.deviation * torch.randn(BATCH, dtype=torch.cfloat))
        loss = (self.decoder(features)[:, 0] - levels.amax(1)).square().mean()
        self.log("train_risk", loss.detach(), prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-2)

    def train_dataloader(self) -> range:
        return range(STEPS)


def ours(channel: lc.Channel, objective: str, seed: int = 0) -> lc.Autoencoder:
    settings, features = (
        lc.Training(objective=objective, effort=0, steps=STEPS, batch_size=BATCH),
        lc.nn.Air(channel, 4).features,
    )
    return lc.Autoencoder(TASK, channel, train=settings, decoder=network(features), seed=seed)


class Stopwatch(lightning.Callback):
    """The processor's time from the start of one step to that of the next."""

    def __init__(self) -> None:
        self.starts: list[float] = []

    def on_train_batch_start(self, *arguments: Any) -> None:
        self.starts.append(time.process_time())


class Counter(lightning.Callback):
    """The files of the package's calls in the tenth step."""

    def __init__(self) -> None:
        self.files: list[str] = []

    def on_train_batch_start(self, trainer: lightning.Trainer, *arguments: Any) -> None:
        sys.setprofile(self.notice if trainer.global_step == 10 else None)

    def notice(self, frame: Any, event: str, argument: Any) -> None:
        if event == "call" and frame.f_globals.get("__name__", "").startswith("learned_comp"):
            self.files.append(Path(frame.f_code.co_filename).as_posix())


def fit(module: lightning.LightningModule, callback: lightning.Callback, steps: int = STEPS) -> None:
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(accelerator="cpu", max_steps=steps, limit_val_batches=0, callbacks=[callback], **quiet).fit(
        module
    )


def milliseconds(module: lightning.LightningModule) -> float:
    fit(module, watch := Stopwatch())
    return 1000 * float(torch.tensor(watch.starts, dtype=torch.float64).diff().median())


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    rows = []
    for (name, channel), objective in itertools.product(CHANNELS.items(), OBJECTIVES):
        for seed in itertools.count():
            fit(ours(channel, objective, seed), counter := Counter(), steps=12)
            if objective == "risk" or any(file.endswith("nn/_criterion.py") for file in counter.files):
                break
        rounds = [(milliseconds(Plain(channel)), milliseconds(ours(channel, objective, seed))) for _ in range(ROUNDS)]
        ratio = statistics.median(own / plain for plain, own in rounds)
        times = map(statistics.median, zip(*rounds, strict=True))
        rows.append([name, objective, *times, ratio, len(counter.files), len(set(counter.files))])
    harness.record(
        harness.table(["Channel", "Objective", "Plain (ms)", "Autoencoder (ms)", "Ratio", "Calls", "Files"], rows)
    )


if __name__ == "__main__":
    main()
