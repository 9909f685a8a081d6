"""Nodes that react to their own links: a precoder and a receiver written in plain torch, and trained as one system.

Eight nodes send their sum to one antenna in Rayleigh fading at 10 dB. Each knows its link h, and sends
h* / (|h|² + λ) times its symbol. That is inversion which gives up gently in a deep fade.
"""

import lightning
import torch

from learned_comp import Autoencoder, Evaluation, Fading, Gaussian, Task, Training, analog, compare, nn


class Transmitter(torch.nn.Module):
    def __init__(self, levels: int) -> None:
        super().__init__()
        self.amplitudes = torch.nn.Parameter(torch.linspace(-1, 1, levels))
        self.log_lambda = torch.nn.Parameter(torch.tensor(-2.0))

    def forward(self, indices: torch.Tensor, links: torch.Tensor) -> torch.Tensor:
        h = links[:, :, 0]  # to the one antenna: [N, uses, K, 1]
        return self.amplitudes[indices][:, None, :, None] * h.conj() / (h.abs().square() + self.log_lambda.exp())


class Receiver(torch.nn.Module):
    def __init__(self, mean: float) -> None:
        super().__init__()
        self.mean = mean
        self.line = torch.nn.Linear(2, 1)

    def forward(self, antennas: torch.Tensor, known: None) -> torch.Tensor:
        return self.mean + 4 * self.line(torch.view_as_real(antennas[:, 0, 0]))


torch.manual_seed(0)
task = Task("sum", nodes=8, levels=8)
channel = Gaussian(snr_db=10, fading=Fading(rx_antennas=1, csi="transmitter"))
system = nn.System(task, Transmitter(levels=8), nn.Propagation(channel, nodes=8), Receiver(mean=28))

module = Autoencoder(task, channel, train=Training(steps=400, learning_rate=0.03), system=system)
lightning.Trainer(max_epochs=-1, limit_val_batches=0, logger=False, enable_checkpointing=False).fit(module)
torch.save(system.state_dict(), "own_link.pt")

result = compare([system, analog(task, channel)], channel, Evaluation(points=()))
for row in result.rows:
    print(f"{row['method']}: {row['nmse_db']:.2f} dB at a power of {row['power']:.3f}")
print(result.finding)
