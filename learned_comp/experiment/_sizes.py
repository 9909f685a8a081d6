"""How much memory a training step takes, and the limits on it."""

from learned_comp._base import InputError
from learned_comp.experiment._experiment import Experiment

MAX_INDICES = 2**26  # in a batch, which is held whole
MAX_SYMBOLS = 2**28  # in a batch; they are sent in pieces, but such a step takes seconds already
COPIES = 4  # of a symbol or link, as real numbers, that a step holds


def row_width(experiment: Experiment, uses: int) -> int:
    """About the numbers that one result takes on its way through the channel."""
    task, fading = experiment.task, experiment.channel.fading
    symbols = task.nodes * task.outputs * uses
    if fading is None:
        return COPIES * symbols
    links = task.nodes * fading.rx_antennas * fading.tx_antennas * (uses if fading.link_kind.has_waveform else 1)
    return COPIES * (symbols * fading.tx_antennas + links)


def check_batch(experiment: Experiment) -> None:
    task, settings = experiment.task, experiment.train
    indices = task.nodes * task.outputs
    most = min(MAX_INDICES // indices, MAX_SYMBOLS // (indices * experiment.link.uses))
    if settings.steps != 0 and settings.batch_size > most:
        raise InputError(
            f"train.batch_size is {settings.batch_size}, but a step holds at most {most} results with task.nodes: "
            f"{task.nodes}, task.outputs: {task.outputs} and link.uses: {experiment.link.uses}; lower one of them"
        )
