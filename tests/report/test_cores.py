"""What a whole comparison computes and loads, on one core and on several."""

import json

import pytest

SCRIPT = """
import os, sys
from learned_comp.train import main
from learned_comp.baselines import _channelcomp
os.environ["OMP_NUM_THREADS"], os.sched_getaffinity = "{cores}", lambda pid: range({cores})
build = _channelcomp._build
def counted(*arguments):
    open("builds-{cores}", "a").write("x")
    return build(*arguments)
_channelcomp._build = counted
assert main({arguments} + ["--out", "run-{cores}"]) == 0
print([name for name in ("sionna", "tensorflow", "sklearn", "onnx") if name in sys.modules])
"""


@pytest.mark.parametrize(("preset", "loaded"), [("gaussian", []), ("ofdm", ["sionna"])])
def test_any_number_of_cores_gives_one_result(preset, loaded, tmp_path, python, small):
    arguments = ["compare", preset, *small, "--evaluation.points=[5]", "--train.effort=0.6", "--task.nodes=2"]
    arguments += ["--methods=[learned,veccomp,analog,orthogonal]", "--train.effort=0.02"] * (preset == "ofdm")
    results = []
    for cores in (1, 3):
        printed = python(SCRIPT.format(cores=cores, arguments=arguments), tmp_path)
        assert printed.splitlines()[-1] == str(loaded)
        assert (tmp_path / f"builds-{cores}").read_text() == "x"  # ChannelComp is solved once
        results.append(json.loads((tmp_path / f"run-{cores}" / "results.json").read_text()))
    assert results[0] == results[1]
