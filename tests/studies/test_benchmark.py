import json
import re

import pytest

from learned_comp.report._benchmark import Standings
from learned_comp.studies._benchmark import CASES, benchmark_cases

SMALL = "--quick", "--task.nodes=2", "--task.levels=3", "--train.effort=0.02", "--train.steps=5"


def rows_in(folder):
    return json.loads((folder / "results.json").read_text())["rows"]


def test_a_small_benchmark_writes_what_its_rows_say_and_resumes(command, tmp_path):
    status, shown, _ = command("benchmark", *SMALL, "--only", "cauchy-max", "--out", tmp_path)
    assert status == 0
    assert "Of 2 points" in shown
    first = rows_in(tmp_path)
    at_20 = {(row["method"], row["decoder"]): row["nmse_db"] for row in first if row["value"] == 20}
    best_sumcomp = min(error for (method, _), error in at_20.items() if method.startswith("sumcomp"))
    wanted = [at_20["learned", "own"], at_20["channelcomp", "own"], at_20["channelcomp", "optimal"]]
    wanted += [at_20["sumcomp", "own"], best_sumcomp, at_20["analog", "optimal"]]
    (line,) = [line for line in (tmp_path / "results.tex").read_text().splitlines() if line.startswith("Cauchy & max")]
    assert [-float(cell) for cell in re.findall(r"& \$-\$([\d.]+)", line)] == pytest.approx(wanted, abs=0.0051)
    assert (tmp_path / "figures/errors.pdf").stat().st_size > 5000
    assert "ChannelComp" in (tmp_path / "report.html").read_text()
    assert "train.steps = 5" in (tmp_path / "results.tex").read_text()

    status, _, said = command("benchmark", *SMALL, "--only", "cauchy-max,poisson-sum", "--out", tmp_path, "--resume")
    assert status == 0
    assert "2 of 4 jobs are stored already" in said
    assert [row for row in rows_in(tmp_path) if row["case"] == "cauchy-max"] == first
    assert {row["photons"] for row in rows_in(tmp_path) if row["case"] == "poisson-sum"} == {10, 50}

    before = (tmp_path / "results.json").read_bytes()
    for other in ("benchmark", *SMALL, "--task.nodes=3"), ("compare", "--seeds=1"):
        status, _, said = command(*other, "--out", tmp_path, "--resume")
        assert status == 2
        assert "another study" in said
    assert (tmp_path / "results.json").read_bytes() == before


@pytest.mark.long
def test_the_faded_cases_meet_veccomp_once(command, tmp_path):
    only = "mimo-receiver-gaussian,ofdm"
    assert command("benchmark", *SMALL, "--evaluation.samples=500", "--only", only, "--out", tmp_path)[0] == 0
    for case in "mimo-receiver-gaussian", "ofdm-pilots":
        methods = {row["method"] for row in rows_in(tmp_path) if row["case"] == case}
        assert {"learned", "veccomp", "sumcomp"} <= methods
        assert "channelcomp" not in methods


def test_every_case_is_an_experiment_whose_table_point_is_measured():
    for quick in False, True:
        cases = benchmark_cases(None, quick, {})
        assert list(cases) == list(CASES)
        assert all(case.channel.point in case.evaluation.points for case in cases.values())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--channel.snr_db=3"], "cases fix channel.snr_db"),
        (["--only=gausian-max"], "gaussian-max"),
        (["--only=,"], "case"),
        (["--seeds=0"], "seeds"),
    ],
)
def test_what_cannot_take_effect_is_refused(command, tmp_path, flags, message):
    status, _, said = command("benchmark", *flags, "--out", tmp_path / "run")
    assert status == 2
    assert message in said


def test_only_rivals_on_equal_terms_stand_in_the_columns():
    def row(method, error, decoder="own", uses=1, **more):
        return {"method": method, "decoder": decoder, "nmse_db": error, "channel_uses": uses, **more}

    rows = [
        row("learned", -10),
        row("learned", -11, "optimal"),
        row("veccomp", -2),
        row("veccomp", -8, "trained"),
        row("sumcomp_tuned", -9),
        row("spiral", -5),
        row("power_control", -15, advantage="feedback"),
        row("orthogonal", -20, uses=4),
        row("learned_like_power_control", -30),
    ]
    assert [each and each["nmse_db"] for each in Standings.of(rows)] == [-10, -2, -8, None, -9, -5, -20]
    assert Standings.of(rows[:6]).costlier is None
