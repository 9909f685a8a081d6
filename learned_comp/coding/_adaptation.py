"""The cheapest way to get frames of exact results through a channel."""

import contextlib
import math
from dataclasses import dataclass

from learned_comp._base import NotApplicable, check_count, check_kind, check_number
from learned_comp.channels import Channel
from learned_comp.codebook import Codebook
from learned_comp.coding import _trials
from learned_comp.coding._sum_code import MAX_FRAME, MAX_USES, SumCode, check_additive
from learned_comp.coding._whole_sums import whole_sum
from learned_comp.problem import Task

GROWTH = 1.04  # of the uses, from one try to the next
CONFIDENCE = 0.9  # that a code's error is below the wanted one


@dataclass(frozen=True)
class LinkChoice:
    scheme: str  # "coded" or "uncoded"
    uses: float  # for each result
    frame_error: float  # the estimated chance of a wrong frame; for a code, an upper bound
    design: SumCode | Codebook


def adapt_link(task: Task, channel: Channel, frame: int, error: float = 0.02, *, seed: int = 0) -> LinkChoice:
    """The scheme with the fewest channel uses whose frames are wrong with a chance of at most `error`.

    It tries SumComp with repetition, and a `SumCode` at ever more uses until about 2.3 / `error` simulated frames in a
    row are right. That takes seconds at the default, and minutes at the least error of 0.001.
    """
    check_kind("task", task, Task)
    check_additive(channel)
    check_count("frame", frame, 1, MAX_FRAME)
    check_number("error", error, 1e-3, 0.9)
    largest = len(whole_sum(task.streams[0]).psi) - 1
    uses = _trials.FIRST_TRY * _trials.uses_at_the_limit(task.nodes, largest, frame, channel)
    count, waiting = math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - error)), _trials.repetitions()
    while waiting or uses <= MAX_USES:
        if waiting and waiting[0] <= uses:
            with contextlib.suppress(NotApplicable):  # SumComp does not compute every such function
                wrong, design = _trials.uncoded(task, channel, frame, repeats := waiting.pop(0), seed)
                if wrong <= error:
                    return LinkChoice("uncoded", repeats, wrong, design)
            continue
        code = SumCode(task, frame, uses, seed=seed)
        trial = _trials.frames(code, channel, count, seed + code.length)  # each try has draws of its own
        if all(outcome.right and outcome.sure for outcome in trial):
            return LinkChoice("coded", code.length / frame, 1 - (1 - CONFIDENCE) ** (1 / count), code)
        uses = max(uses * GROWTH, (code.length + 1) / frame)
    raise NotApplicable(f"at {channel.point:g} dB no scheme reaches that error within {MAX_USES} uses for a result")
