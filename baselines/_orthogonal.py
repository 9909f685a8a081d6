"""Baselines that recover every input and then compute f: on separate resources, or separated by the antennas."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from learned_comp._base import Array, NotApplicable, derive_seed, from_axes, generator, to_axes
from learned_comp.baselines import _lattice
from learned_comp.baselines._design import Design, Problem, assemble, check_uses
from learned_comp.baselines._optimal import weighing_all, with_decoder
from learned_comp.channels import Channel, FrontEnd, Layout, array_of_antennas, for_separating, layout_of
from learned_comp.codebook import Codebook, Traced, join, nearest, take, trace
from learned_comp.nn import Propagation, fixed_system, propagation_for, through
from learned_comp.problem import (
    SILENT,
    Link,
    Target,
    Task,
    all_inputs,
    draw_inputs,
    relative_loss,
    tabulable,
    with_silence,
)
from learned_comp.risk import alphabets, detection, expectation_propagation

CENTRES = (0.0, 0.0), (0.2, 0.0), (0.5, 0.0), (0.5, 0.29)  # of a hexagonal packing: on a point, an edge or a hole
GRIDS = "hexagonal", "qam", "qam by rows", "pam"
MAX_SEARCHED = 64  # streams of a K-best detector
MAX_USES = 256
TRIALS, MAX_TRIAL_BATCHES = (128, 4096), 4  # results on which schedules and detectors are compared
TRIAL_WORK = 3e5  # those times the uses and the squared streams
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add, "product": operator.mul, "max": Traced.maximum, "min": Traced.minimum,
}  # fmt: skip


def orthogonal(task: Task, channel: Channel | None = None, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """Each node has its own uses: K times as many in all, at the same energy per node. The better of QAM and PAM."""
    uses = task.nodes * (link or Link()).uses
    if uses > MAX_USES:
        raise NotApplicable(f"it would take {uses} channel uses per result; the limit is {MAX_USES}")
    if channel is not None and channel.fading is not None and channel.fading.mode.separates:
        raise NotApplicable(f"with csi: {channel.fading.csi}, `separate` does it in one use")

    def build(problem: Problem) -> Design:
        fading = None if channel is None else channel.fading
        if channel is not None and fading is not None and fading.mode.informs_receiver:
            # Alone on the air, a node meets no interference and has the whole array's gain.
            problem.law = problem.law.at(min(channel.point + 10 * np.log10(fading.rx_antennas), 120))
        return _best(problem, ("pam",) if problem.law.intensity else ("qam", "pam"))[1]

    return assemble("orthogonal", build, task, channel, link, seed, apart=True)


def separate(task: Task, channel: Channel, link: Link | None = None, *, seed: int = 0) -> Codebook:
    """All nodes send QAM, PAM or a hexagonal packing at once, and a MIMO detector pulls them apart.

    It weighs every input where they can be listed. Otherwise it is the better in a trial of expectation propagation and
    K-best detection, and LMMSE past 64 streams. It needs `csi: receiver` or `full`, or pilots. Each node then gets its
    own, which are counted in the uses. The trial also picks the grid, and whether groups take turns in several uses.
    """
    channel, link = for_separating(channel), link or Link()
    if channel.fading is None or not channel.fading.mode.separates:
        raise NotApplicable("separating the nodes needs fading with csi: pilots, receiver or full")
    check_uses(channel, task, link.uses)

    def in_turns(turns: int, grid: str) -> Codebook:
        return assemble(
            "separate", lambda problem: _scheduled(problem, grid, turns), task, channel, link, seed, apart=True
        )

    most = min(link.uses, task.nodes)
    halves = -(-2 * task.nodes * task.outputs // channel.fading.rx_antennas)  # turns that leave half the antennas spare
    tried = [in_turns(turns, grid) for turns in sorted({1, min(halves, most), most}) for grid in GRIDS]
    options = [_detectors(each, channel) for each in {each.tables.tobytes(): each for each in tried[::-1]}.values()]
    error = functools.partial(_simulated, propagation_for(tried[0], channel, held_back=False), seed)
    errors = [error(detectors[0]) for detectors in options]
    first, *others = options[int(np.argmin(errors))]
    return next((other for other in others if error(other) < min(errors)), first)


def _detectors(codebook: Codebook, channel: Channel) -> list[Codebook]:
    """The same symbols with each detector that may be the best. The first is so most often."""
    task, given = codebook.task, layout_of(channel, codebook.task, codebook.uses)
    gram, samples = given.behind(FrontEnd.GRAM), given.behind(FrontEnd.ANTENNAS)
    weighs_samples = channel.numerics.heavy and detection.can_propagate(samples)
    array = array_of_antennas(channel, task.nodes, codebook.power)
    for layout, suits in (samples, not channel.numerics.gaussian), (gram, not weighs_samples):
        wanted = suits and detection.weighs_all(task, layout, array)
        if wanted and (listed := weighing_all(codebook, channel, layout)) is not None:
            return [listed]
    symbols, log_prior, factor = alphabets(torch.tensor(to_axes(codebook.tables)), task, array)
    streams, levels = log_prior.shape

    def propagating(x: Traced, layout: Layout) -> list[Traced]:
        return expectation_propagation(x, layout, array, symbols, log_prior, factor)

    def searching(x: Traced, layout: Layout) -> list[Traced]:
        choices = torch.cat([torch.view_as_real(symbols).flatten(2), log_prior[..., None]], 2).flatten(0, 1)
        found = x.record("tree", [x[:, 0 : layout.block] * factor], choices.numpy())
        return [found[:, stream * levels : (stream + 1) * levels] for stream in range(streams)]

    def decoder(detect: Callable[[Traced, Layout], list[Traced]], layout: Layout) -> Codebook:
        def decode(x: Traced, point: Traced) -> Traced:
            posteriors = detect(x, layout)
            return join([_decided(target, posteriors[i :: task.outputs]) for i, target in task.by_output()])

        return with_decoder(codebook, channel, layout, trace(decode, layout.width))

    if weighs_samples:
        return [decoder(propagating, samples), decoder(searching, gram)]
    detectors = [decoder(propagating, gram)] if detection.can_propagate(gram) else []
    if detectors and array.hardware is not None:  # the tree search knows nothing of such errors
        return detectors
    return [decoder(searching, gram), *detectors] if streams <= MAX_SEARCHED else [codebook]


def _decided(target: Target, posteriors: list[Traced]) -> Traced:
    if detection.has_expectation(target):
        return detection.expectation(target, posteriors)
    return _computer(target)([own.argmax() for own in posteriors])


def _simulated(propagation: Propagation, seed: int, codebook: Codebook) -> float:
    """The mean loss through the real channel, beside that of a constant guess. Every call draws alike."""
    task, channel = codebook.task, propagation.channel
    trials = int(np.clip(TRIAL_WORK / codebook.uses / (task.nodes * task.outputs) ** 2, *TRIALS))
    system, size, losses = fixed_system(codebook, propagation), min(trials, propagation.simulator.chunk), []
    for number in range(min(-(-trials // size), MAX_TRIAL_BATCHES)):
        inputs = draw_inputs(task, size, generator(seed, "schedule inputs", number))
        drawn = derive_seed(seed, "schedule channel", number)
        features = through(system, inputs, propagation.realise(size, drawn, links=drawn))
        decided = codebook.decoder(codebook.decoder.adapt(features, codebook.features_on(channel)))
        losses.append(relative_loss(task.results, task.evaluate(inputs).reshape(size, -1), decided))
    return float(np.mean(losses))


def _best(problem: Problem, grids: tuple[str, ...]) -> tuple[str, Design]:
    """The first of the grids with the least error when each node is alone, and that design."""
    return min(((grid, _alone(problem, grid)) for grid in grids), key=lambda found: problem.error(found[1]))


def _computer(task: Target) -> Callable[[list[Traced]], Traced]:
    """f from each node's level index. In a changing crowd, the index after the last is a silent node's."""
    function, choices = task.function, len(task.levels) + (task.crowd is not None)
    whole = function if function.of_size is None else function.of_size(task.nodes)
    reduction, terms = whole.reduction, whole.terms
    if reduction is not None and terms is not None and not (task.crowd and function.name == "geometric_mean"):
        neutral = {"sum": 0.0, "product": 1.0, "max": terms.min(), "min": terms.max()}[reduction]
        padded = np.pad(terms, ((0, 0), (0, choices - len(task.levels))), constant_values=neutral)

        def reduced(found: list[Traced], rows: Array = padded) -> Traced:
            return functools.reduce(_REDUCTIONS[reduction], (take(rows[k % len(rows)], i) for k, i in enumerate(found)))

        if task.crowd is None or function.name != "mean":
            return reduced
        present = (np.arange(choices) < len(task.levels))[None] / task.nodes
        return lambda found: reduced(found) / reduced(found, present).clamp(min=1 / task.nodes)
    if not tabulable(task.nodes, choices):
        raise NotApplicable(f"its decoder would list {choices}^{task.nodes} inputs")
    inputs = all_inputs(task.nodes, choices)
    table = np.nan_to_num(task.evaluate(np.where(inputs < len(task.levels), inputs, SILENT)), nan=task.statistics.mean)
    return lambda found: take(table, functools.reduce(lambda index, digit: index * choices + digit, found))


def _alphabet(grid: str, q: int) -> Array:
    """Points [q, 2] in rows. But for "qam by rows" they run back and forth, so that neighbouring levels stay so."""
    if grid == "hexagonal":
        side = np.arange(-math.isqrt(q) - 1, math.isqrt(q) + 2)
        lattice = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2) @ _lattice.BASES[grid]
        discs = (lattice[np.argsort(np.hypot(*(lattice - centre).T), kind="stable")[:q]] for centre in CENTRES)
        points = min(discs, key=lambda disc: disc.var(0).sum())
    else:
        ranks = np.arange(q)
        points = _lattice.coordinates(ranks, grid[:3], (1, _lattice.square_side(ranks))).astype(np.float64)
    rows = np.unique(points[:, 1], return_inverse=True)[1]
    if grid == "qam by rows":
        return points
    if grid == "qam":  # a last, short row starts where the one before it ended
        return np.column_stack([np.where(rows % 2, points[:, 0].max() - points[:, 0], points[:, 0]), points[:, 1]])
    return points[np.lexsort((points[:, 0] * (-1) ** rows, rows))]


def _constellation(problem: Problem, grid: str) -> Array:
    """Each level's symbol [q] at full power. In a changing crowd one point of the grid is silence, and lies at zero."""
    task, ranks = problem.task, np.argsort(np.argsort(problem.task.levels))
    points = _alphabet(grid, len(ranks) + (task.crowd is not None))
    if task.crowd is not None:
        silent = 0 if problem.law.intensity else int(np.square(points - points.mean(0)).sum(1).argmin())
        points = np.delete(points, silent, 0) - points[silent]
    return problem.place(from_axes(points[None, ranks]))[0][0, :, 0]


def _detecting(problem: Problem, grid: str, symbols: Array, columns: Array, gains: Array) -> Design:
    """Node k is read from the mean of the received uses `columns[k]`, in which it has the amplitude `gains[k]`."""
    axes, own = 1 if problem.law.intensity else 2, _constellation(problem, grid)
    own = own if problem.task.crowd is None else with_silence(own, 0)
    points, computers = np.column_stack([own.real, own.imag])[:, :axes], list(map(_computer, problem.results))

    def decode(y: Traced) -> Traced:
        found = []
        for uses, gain in zip(map(np.flatnonzero, columns), gains, strict=True):
            mean = problem.average(y[:, (axes * uses[:, None] + np.arange(axes)).ravel()], len(uses))
            found.append(nearest(mean, points * gain))
        return join([compute(found) for compute in computers])

    return Design(symbols, decode, info={"grid": grid})


def _alone(problem: Problem, grid: str) -> Design:
    nodes = problem.task.nodes
    on_air = np.repeat(np.eye(nodes), problem.link.uses, 1)
    return _detecting(problem, grid, on_air[:, None] * _constellation(problem, grid)[:, None], on_air, np.ones(nodes))


def _scheduled(problem: Problem, grid: str, turns: int) -> Design:
    """The nodes take turns in so many groups. Under an average limit, a node's turn gets the energy of all uses."""
    nodes, uses = problem.task.nodes, problem.link.uses
    on_air = np.arange(nodes)[:, None] % turns == np.arange(uses) % turns
    gains = np.sqrt(uses / on_air.sum(1)) if problem.link.power == "average" else np.ones(nodes)
    symbols = (on_air * gains[:, None])[: nodes if turns > 1 else 1, None] * _constellation(problem, grid)[:, None]
    equalised = (np.eye(nodes)[:, :, None] * on_air).reshape(nodes, -1)  # the front end gives every node in every use
    design = _detecting(problem, grid, symbols, equalised, gains)
    return replace(design, info=design.info | {"turns": turns})
