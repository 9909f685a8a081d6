"""What an experiment's keys only name: the contents of its files, and the user's code."""

import ast
import inspect
import sysconfig
import textwrap
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from learned_comp._base import InputError, Notice, fingerprint, matches
from learned_comp.codebook import Codebook
from learned_comp.experiment._experiment import Experiment, channels_of
from learned_comp.problem import FUNCTION_NAMES, Stream

PROBES = 256  # inputs of each kind on which a function is tried, where it is too large to list
_MEANS = ("encoder", "decoder", "optimizer", "scheduler")  # a change to these leaves the problem as it was
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprints_of(experiment: Experiment, start: Codebook | None, receiver_only: bool) -> dict[str, list[float]]:
    """By the key that names the thing. What the experiment lacks, or cannot show, has none."""
    task, channel = experiment.task, experiment.channel
    links, *further = (each.fading and each.fading.links for each in channels_of(experiment))
    values = {stream: _values(stream) for stream in dict.fromkeys(task.results)}
    contents = {
        "task.function": [values[stream] for stream in task.results] if any(values.values()) else None,
        "data.file": task.readings and (task.readings.train, task.readings.held_back),
        "channel.fading.file": links and links.digest,
        "train.channels": [each.digest for each in further if each] or None,
        "train.start": start.tables if start is not None and (receiver_only or experiment.train.start) else None,
    }
    code = experiment.parts.given() | {f"channel.{name}": getattr(channel, name, None) for name in ("law", "medium")}
    contents |= {key: _source(part) for key, part in code.items() if part is not None}
    return {key: fingerprint(content) for key, content in contents.items() if content is not None}


def check_fingerprints(stored: dict[str, list[float]], own: dict[str, list[float]]) -> None:
    for key in (key for key in stored if key in own and not matches(stored[key], own[key])):
        if key not in _MEANS:
            raise InputError(
                f"the checkpoint is of another experiment: the content of {key} has changed since it was made"
            )
        warnings.warn(f"the code of your {key} has changed since the checkpoint was made", Notice, stacklevel=2)


def _values(stream: Stream) -> list[Any]:
    """A user's function, by what it returns."""
    function, levels = stream.function, len(stream.levels)
    if function.table is not None:
        return [function.table, function.classes]
    if function.name in FUNCTION_NAMES or function.on_indices is None:
        return []
    rng = np.random.RandomState(0)  # the one generator whose draws NumPy never changes
    shape = PROBES, stream.nodes
    low, high = np.sort(rng.randint(levels, size=(2, PROBES, 1), dtype=np.int64), 0)
    found = []
    # Among many nodes every level turns up, so some inputs keep to a few.
    for inputs in rng.randint(levels, size=shape, dtype=np.int64), rng.randint(low, high + 1, shape, np.int64):
        with suppress(InputError):  # it need not be defined on inputs that never come
            found.append(stream.evaluate(inputs))
    return found


def _source(part: Any) -> str | None:
    """The definition of a user's function or class, without its comments and layout. A library's may be upgraded."""
    part = part.func if isinstance(part, partial) else part
    defined = part if inspect.isroutine(part) or inspect.isclass(part) else type(part)
    with suppress(OSError, TypeError, SyntaxError):
        own = not inspect.getfile(defined).startswith(_INSTALLED) and not defined.__module__.startswith("learned_comp.")
        if own and defined.__name__ != "<lambda>":  # whose source is the whole statement around it
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(defined))))
    return None
