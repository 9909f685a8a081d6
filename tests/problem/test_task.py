import itertools
import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learned_comp import InputError, Task

BY_HAND = {
    "sum": sum,
    "mean": statistics.fmean,
    "product": lambda s: float(np.prod(s)),
    "max": max,
    "min": min,
    "median": statistics.median,
    "majority": lambda s: min(statistics.multimode(s)),
    "variance": statistics.pvariance,
    "range": lambda s: max(s) - min(s),
    "sum_of_squares": lambda s: sum(x * x for x in s),
    "geometric_mean": lambda s: float(np.prod(s)) ** (1 / len(s)),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_functions_and_their_moments_match_brute_force(name):
    levels, prior = [2.5, 0.0, 1.0], np.array([0.5, 0.2, 0.3])
    task, inputs = Task(name, 4, levels, prior), list(itertools.product(range(3), repeat=4))
    values = np.array([BY_HAND[name]([levels[i] for i in row]) for row in inputs])
    weights = prior[inputs].prod(1)
    np.testing.assert_allclose(task.evaluate(inputs), values, atol=1e-12)
    mean = weights @ values
    np.testing.assert_allclose(
        task.streams[0].statistics, [mean, weights @ (values - mean) ** 2, values.min(), values.max()], atol=1e-12
    )


@given(st.integers(1, 5), st.lists(st.floats(0.01, 1), min_size=2, max_size=4))
def test_histograms_carry_the_law_of_all_inputs(nodes, prior):
    task = Task("median", nodes, len(prior), prior)
    few, every = task.streams[0].states(True), task.streams[0].states(False)
    assert len(every) == len(prior) ** nodes
    for power in (0, 1, 2):
        assert few.weights @ few.values**power == pytest.approx(every.weights @ every.values**power)


def test_sampling_follows_each_nodes_prior():
    prior = np.array([[0.7, 0, 0.3], [0.1, 0.9, 0]])
    drawn = Task("sum", 2, 3, prior).streams[0].sample(40_000, np.random.default_rng(0))
    found = np.array([np.bincount(column, minlength=3) / 40_000 for column in drawn.T])
    np.testing.assert_allclose(found, prior, atol=4 * 0.5 / 200)
    assert (found[prior == 0] == 0).all()


@pytest.mark.parametrize(
    "function",
    [lambda s: s[0] - 2 * s[1], lambda a, b: a - 2 * b, lambda s: s[:, 0] - 2 * s[:, 1], lambda s: s @ [1, -2]],
)
def test_callables_may_take_a_row_arguments_or_a_batch(function):
    task = Task(function, 2, 3)
    assert task.evaluate([[2, 0], [0, 2]]).tolist() == [2, -4]
    assert not task.streams[0].function.symmetric


def test_symmetry_is_checked_on_every_input():
    assert Task(lambda s: float(np.ptp(s)), 4, 5).streams[0].function.symmetric
    assert not Task(lambda s: sum(s) + (tuple(s) == (4, 0, 3, 1)), 4, 5).streams[0].function.symmetric
    huge = Task(lambda s: s.sum(-1), 40, 8)
    assert not huge.streams[0].function.symmetric and huge.streams[0].states(True) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("maxx", 4, 8), "did you mean 'max'"),
        (("max", -1, 8), "task.nodes must be a whole number"),
        (("max", 10**9, 8), "from 1 to 10000"),
        (("max", 4, 8, [1] * 7), "task.prior has 7 weights, but task.levels has 8 values"),
        (("max", 4, [0, float("nan")]), "NaN"),
        (("max", 4, [1, 1]), "twice"),
        (("max", 4, 2, [1, 0]), "constant"),
        (("range", 1, 4), "constant"),
        ((lambda s: 3.0, 2, 2), "constant"),
        ((lambda s: float("nan"), 2, 2), "NaN"),
        (("product", 1000, 16), "overflows"),
        (("max", 2, 3, None, [[0, 1], [1, 0]]), "3 distinct values"),
        ((lambda s: "ab"[int(s[0])], 2, 2), "zero_one or a cost matrix"),
        (("geometric_mean", 2, [-1, 1]), "at least 0"),
        (("missing.module:f", 2, 2), "cannot load"),
    ],
)
def test_bad_tasks_name_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        Task(*arguments)
