"""A key of an experiment that the others leave without effect is named. Those of a channel have their own test."""

import pytest

import learned_comp as lc

IDLE = [
    {"data.quantiser": "uniform"},
    {"data.held_back": 0.5, "data.columns": ["a"]},
    {"train.objective": "risk", "train.criterion_weight": 1.0, "train.distance": "euclidean"},
    {"train.steps": 0, "train.learning_rate": 0.1, "train.batch_size": 8},
    {"channelcomp.add_back": True},
    {"sumcomp.grid": "pam", "sumcomp.coefficients": [1, 3]},
    {"methods": ["analog"], "channelcomp.order": 2, "sumcomp.tune": True, "evaluation.retrain": True},
    {"methods": ["analog"], "train.slack_db": 1.0},
    {"federate.concentration": 0.1},
    {"federate.channels": ["experiment"], "federate.antennas": [2], "federate.snrs_db": [3]},
]
CAUSES = {"train.objective", "train.steps", "sumcomp.grid", "methods", "federate.channels"}


@pytest.mark.parametrize("keys", IDLE, ids=lambda keys: list(keys)[-1])
def test_an_idle_key_is_named(keys):
    with pytest.warns(UserWarning, match="no effect") as caught:
        lc.Experiment.load("gaussian", keys)
    said = " ".join(str(warning.message).partition(" no effect")[0] for warning in caught)
    assert {key for key in keys if key in said} == keys.keys() - CAUSES


def test_arguments_that_a_call_cannot_use_are_named():
    task, channel = lc.Task("sum", 2, 4), lc.Poisson()
    with pytest.warns(UserWarning, match="sumcomp.grid has no effect on intensities"):
        design = lc.sumcomp(task, channel, grid="hexagonal")
    with pytest.warns(UserWarning, match="evaluation.retrain has no effect"):
        lc.compare([design], channel, lc.Evaluation(points=(), samples=100, retrain=True))


def test_a_command_says_it_once(command, small, tmp_path):
    arguments = "--methods", "analog,sumcomp", "--channel.fading.subcarriers", 128, "--out", tmp_path
    status, _, said = command("compare", "mimo", *small, "--train.steps", 1, *arguments)
    assert status == 0 and said.count("warning: channel.fading.subcarriers has no effect") == 1
