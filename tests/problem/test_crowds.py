"""Changing crowds, and several results from one signal, against brute force."""

import itertools
import math
import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learned_comp import InputError, Task, read_readings
from learned_comp.problem import draw_inputs, varied_states

LEVELS, PRIOR = [1.0, 2.0, 5.0], [0.5, 0.3, 0.2]
PLAIN = {
    "sum": sum, "mean": statistics.mean, "max": max, "min": min, "product": math.prod, "count": len,
    "median": statistics.median, "variance": statistics.pvariance, "geometric_mean": statistics.geometric_mean,
}  # fmt: skip


def every_input(nodes, fewest, most):
    """Level indices, and the chance of each."""
    for row in itertools.product(range(-1, len(LEVELS)), repeat=nodes):
        active = [index for index in row if index >= 0]
        if fewest <= len(active) <= most:
            yield row, math.prod(PRIOR[i] for i in active) / math.comb(nodes, len(active)) / (most - fewest + 1)


@pytest.mark.parametrize("name", PLAIN)
def test_a_crowd_has_the_law_of_brute_force(name):
    task = Task(name, 4, LEVELS, PRIOR, active=(1, 3))
    inputs, chances = map(np.array, zip(*every_input(4, 1, 3), strict=True))
    values = np.array([PLAIN[name]([LEVELS[i] for i in row if i >= 0]) for row in inputs])
    np.testing.assert_allclose(task.evaluate(inputs), values, atol=1e-12)
    mean, stream = chances @ values, task.streams[0]
    assert stream.statistics == pytest.approx((mean, chances @ (values - mean) ** 2, values.min(), values.max()))
    for shared in (True, False):
        states = stream.states(shared)
        assert states.weights @ states.values**2 == pytest.approx(chances @ values**2)
        np.testing.assert_allclose(task.evaluate(states.inputs(4, 3)), states.values, atol=1e-12)


def test_every_count_and_every_node_is_equally_likely():
    task = Task("count", 10, 4, active=[0, 7])
    active = draw_inputs(task, 40_000, np.random.default_rng(0))[:, 0] >= 0
    np.testing.assert_allclose(np.bincount(active.sum(1)) / 40_000, np.full(8, 1 / 8), atol=0.007)
    np.testing.assert_allclose(active.mean(0), 0.35, atol=0.01)


def test_weighted_states_hold_rare_results_at_their_true_chance():
    stream = Task("max", 30, 8, active=(10, 30)).streams[0]
    states = varied_states(stream, True, 20_000, np.random.default_rng(0))
    for top in (2, 4, 6):
        chance = np.mean([((top + 1) / 8) ** size for size in range(10, 31)])
        assert states.weights[states.values <= top].sum() == pytest.approx(chance, rel=0.35)


@given(st.lists(st.integers(-1, 2), min_size=5, max_size=5).filter(lambda row: max(row) >= 0))
def test_further_results_are_columns(row):
    task = Task("max", 5, LEVELS, active=(1, 5), also=["histogram", "count"])
    values = [LEVELS[index] for index in row if index >= 0]
    assert task.evaluate([row]).tolist() == [[max(values), *map(values.count, LEVELS), len(values)]]


def test_a_function_of_ones_own_gets_the_active_values_alone():
    task = Task(lambda values: sorted(values)[len(values) // 2], 5, LEVELS, active=(1, 5))
    assert task.evaluate([[-1, 2, -1, -1, -1], [0, -1, 2, 1, -1]]).tolist() == [5.0, 2.0]


ROWS = read_readings(np.random.default_rng(0).normal(size=(40, 4)), 3)
REFUSED = {
    "must be .fewest, most.": {"active": 3},
    "task.nodes bounds": {"active": (1, 5)},
    "fewest in task.active": {"active": (3, 2)},
    "max of no nodes": {"active": (0, 4)},
    "count is constant": {"function": "count"},
    "task.active cannot be combined with task.outputs": {"active": (1, 4), "outputs": 2},
    "task.active cannot be combined with task.weights": {"function": "sum", "active": (1, 4), "weights": [1, 2, 3, 4]},
    "task.active cannot be combined with readings": {"active": (1, 4), "readings": ROWS},
    "task.prior for each node": {"active": (1, 4), "prior": [[1, 1, 1]] * 3 + [[1, 2, 3]]},
    "values' order": {"function": lambda values: values[0], "active": (1, 4)},
    "IndexError": {"function": lambda values: sorted(values)[-2], "active": (1, 4)},
    "task.also cannot be combined with task.outputs": {"also": ["sum"], "outputs": 2},
    "histogram cannot be combined with a cost matrix": {"function": "histogram", "loss": [[0, 1], [1, 0]]},
    "task.also reads further": {"function": ["max", "sum"]},
    "257 results": {"function": "histogram", "levels": 257},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_makes_no_sense_is_refused(message):
    with pytest.raises(InputError, match=message):
        Task(**{"function": "max", "nodes": 4, "levels": 3} | REFUSED[message])
