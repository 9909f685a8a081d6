"""Four sensors each see a quadrant of a digit, and their features are max-pooled over the air.

One model is trained through the channel with `OverTheAir`. The same model is also trained without a channel, and then
sent over whichever analytic design serves it best. Both have 4 levels, two uses a feature, peak power and 0 dB.

Data: Optical Recognition of Handwritten Digits (E. Alpaydin, 1998), from the UCI Machine Learning Repository, as
shipped with scikit-learn. Install it with the `federate` extra.
"""

import logging
import warnings

import lightning
import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import learned_comp as lc
from learned_comp import nn

TASK, CHANNEL, LINK = lc.Task("max", nodes=4, levels=4), lc.Gaussian(snr_db=0), lc.Link(uses=2, power="peak")
FEATURES = 8  # that each sensor sends
DRAWS = 10  # of the channel, for each test digit


class PerfectPool(torch.nn.Module):
    """The maximum of the quantised features, with no channel."""

    def __init__(self) -> None:
        super().__init__()
        self.quantiser = nn.Quantiser(TASK)

    def forward(self, features: Tensor) -> Tensor:
        return self.quantiser.values(features).amax(-1)


class Classifier(lightning.LightningModule):
    def __init__(self, pool: torch.nn.Module) -> None:
        super().__init__()
        self.sensors = torch.nn.ModuleList(network(16, FEATURES) for _ in range(4))
        self.pool, self.head = pool, network(FEATURES, 10)

    def forward(self, quadrants: Tensor) -> Tensor:
        """Class scores for pixels [B, 4, 16]."""
        raw = torch.stack([sensor(quadrants[:, k]) for k, sensor in enumerate(self.sensors)], -1)
        return self.head(self.pool(3 * raw.sigmoid()) - 1.5)  # features [B, FEATURES, 4] span the levels 0 to 3

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> dict[str, object]:
        optimizer = torch.optim.Adam(self.parameters())
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def network(inputs: int, outputs: int) -> torch.nn.Module:
    return torch.nn.Sequential(torch.nn.Linear(inputs, 64), torch.nn.ReLU(), torch.nn.Linear(64, outputs))


def digits(seed: int) -> tuple[TensorDataset, TensorDataset]:
    """Training and test digits, each as quadrants [N, 4, 16] and labels."""
    data = load_digits()
    quadrants = torch.tensor(data.images / 8 - 1).float().reshape(-1, 2, 4, 2, 4).transpose(2, 3).reshape(-1, 4, 16)
    parts = train_test_split(np.arange(len(quadrants)), test_size=0.25, random_state=seed, stratify=data.target)
    train, test = (TensorDataset(quadrants[rows], torch.tensor(data.target[rows])) for rows in parts)
    return train, test


def trained(pool: torch.nn.Module, data: TensorDataset, seed: int, epochs: int) -> Classifier:
    torch.manual_seed(seed)
    model = Classifier(pool)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, barebones=True)
    trainer.fit(model, DataLoader(data, batch_size=128, shuffle=True))
    return model.eval()


@torch.no_grad()
def accuracy(model: Classifier, pool: torch.nn.Module, data: TensorDataset, seed: int) -> float:
    """With `pool` in the model. Every pool meets the same noise."""
    torch.manual_seed(1000 + seed)
    model.pool, (quadrants, labels) = pool, data.tensors
    return float(np.mean([(model(quadrants).argmax(1) == labels).float().mean() for _ in range(DRAWS)]))


def baselines() -> dict[str, lc.Codebook]:
    """The analytic designs of two uses, each with its own decoder and with the optimal one."""
    found = {}
    for method in (lc.analog, lc.sumcomp, lc.sumcomp_tuned, lc.bit_slicing, lc.channelcomp):
        found[method.__name__] = design = method(TASK, CHANNEL, LINK)
        optimal = lc.fit(TASK, CHANNEL, LINK, lc.Training(steps=0), start=design, receiver_only=True)
        found[f"{method.__name__}, optimal decoder"] = optimal
    return found


def study(seeds: int = 3, epochs: int = 60) -> dict[str, list[float]]:
    """The test accuracy of each arrangement, for each seed."""
    designs, over_baseline = baselines(), {}
    rows: dict[str, list[float]] = {"no channel": [], "trained through the channel": []}
    for seed in range(seeds):
        train, test = digits(seed)
        clean = trained(PerfectPool(), train, seed, epochs)
        rows["no channel"].append(accuracy(clean, clean.pool, test, seed))
        for name, design in designs.items():
            over_baseline.setdefault(name, []).append(accuracy(clean, nn.OverTheAir(design, CHANNEL), test, seed))
        aware = trained(nn.OverTheAir(TASK, CHANNEL, LINK, seed=seed), train, seed, epochs)
        rows["trained through the channel"].append(accuracy(aware, aware.pool, test, seed))
    best = max(over_baseline, key=lambda name: np.mean(over_baseline[name]))  # on the test digits, in its favour
    return rows | {f"trained without it, sent by {best}": over_baseline[best]}


if __name__ == "__main__":
    torch.set_num_threads(1)  # the tensors are too small to gain from more
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    for arrangement, accuracies in study().items():
        each = ", ".join(f"{value:.1%}" for value in accuracies)
        print(f"{np.mean(accuracies):.1%} {arrangement} ({each})")
