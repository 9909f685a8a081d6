import json
import re
from dataclasses import replace

import numpy as np
import pytest

import learned_comp as lc
from learned_comp.studies import _reproduce

HOSTILE = r"a_b & 50% {x} $y^2$ #1 ~é中"


def test_tables_curves_and_figures_for_a_paper(tmp_path):
    task, channel = lc.Task("max", 2, 3), lc.Gaussian(5)
    books = {HOSTILE: lc.sumcomp(task), "apart": lc.orthogonal(task, channel)}
    result = lc.compare(books, channel, lc.Evaluation(points=(0, 10), samples=2000))
    result.save(tmp_path)
    table, axis = ((tmp_path / name).read_text() for name in ("results.tex", "figures/errors.tex"))
    escaped = r"a\_b \& 50\% \{x\} \$y\textasciicircum{}2\$ \#1 \textasciitilde{}\'{e}{[}U+4E2D{]}"
    assert escaped in table and escaped in axis and (table + axis).isascii()
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in table.splitlines() if line.endswith(r"\\")}) == 1
    curve = np.genfromtxt(tmp_path / re.findall(r"figures/\S+apart-own.dat", axis)[0], names=True)
    wanted = sorted(
        (row["snr_db"], np.nan if row["bound"] else row["nmse_db"])
        for row in result.rows
        if (row["method"], row["decoder"]) == ("apart", "own")
    )
    np.testing.assert_allclose(np.transpose([curve["x"], curve["y"]]), wanted, atol=1e-3)
    for name in "errors", "costs":
        assert re.search(rb"/MediaBox \[ 0 0 252 ", (tmp_path / f"figures/{name}.pdf").read_bytes())  # 3.5 inches

    lc.compare([books["apart"]], channel, lc.Evaluation(points=(), samples=200)).save(tmp_path, overwrite=True)
    assert not [path for path in (tmp_path / "figures").iterdir() if "costs" in path.name or "apart" in path.name]


def test_reproduce_checks_each_value_against_its_tolerance(command, tmp_path, monkeypatch):
    published = json.loads(_reproduce.PUBLISHED.read_text())
    few = {name: source | {"values": source["values"][5:6]} for name, source in published.items()}
    monkeypatch.setattr(_reproduce, "PUBLISHED", tmp_path / "few.json")
    (tmp_path / "few.json").write_text(json.dumps(few))
    status, shown, _ = command("reproduce", "--out", tmp_path / "all")
    assert status == 0 and "4 of 4 values" in shown and "Razavikia" in (tmp_path / "all/report.html").read_text()
    few["zhu"]["values"][0]["value"] += 0.3
    (tmp_path / "few.json").write_text(json.dumps(few))
    assert command("reproduce", "--only", "zhu", "--out", tmp_path / "off")[0] == 1
    (row,) = json.loads((tmp_path / "off/results.json").read_text())["rows"]
    assert not row["within"] and row["kind"] and abs(row["ours"] - 14.217) < 0.1


def test_reports_have_the_papers_names_the_set_up_and_ticks_at_the_points(tmp_path):
    task, channel = lc.Task("max", 2, 3), lc.Gaussian(5)
    books = [lc.channelcomp(task), lc.sumcomp(task), lc.tbma(task, channel)]
    result = lc.compare(books, channel, lc.Evaluation(points=(-1, 13), samples=500))
    result.save(tmp_path)
    for name in "results.tex", "figures/errors.tex":
        assert all(word in (tmp_path / name).read_text() for word in ("ChannelComp", "SumComp", "TBMA"))
    for name in "results.tex", "report.html":
        assert "maximum of 2 nodes with 3 levels" in (tmp_path / name).read_text()
    assert "channelcomp" not in result.finding
    assert list(result.plot().axes[0].get_xticks()) == [-1, 5, 13]
    assert "xtick={-1,5,13}" in (tmp_path / "figures/errors.tex").read_text()


def test_a_legend_gives_the_energy_where_equal_uses_spend_less():
    book = lc.sumcomp(lc.Task("sum", 2, 3))
    books = {"learned": book, "weak": replace(book, tables=book.tables / 2)}
    drawn = lc.compare(books, lc.Gaussian(5), lc.Evaluation(points=(), samples=200)).plot()
    assert [text.get_text() for text in drawn.legends[0].get_texts()] == ["Learned", "weak (0.25× energy)"]


def test_each_output_has_its_own_error(tmp_path):
    task = lc.Task(["sum", "max"], 2, 3, outputs=2)
    channel = lc.Gaussian(10, fading=lc.Fading(rx_antennas=16, tx_antennas=2))
    book = lc.sumcomp(task, channel)
    first_only = replace(book, tables=book.tables * np.reshape([1, 0], (2, 1, 1, 1)))
    result = lc.compare([first_only], channel, lc.Evaluation(points=(), samples=4000))
    for row in result.rows:
        mean = np.mean(10 ** (np.array(row["by_result_db"]) / 10))
        assert 10 * np.log10(mean) == pytest.approx(row["nmse_db"], abs=1e-3)
    of_sum, of_max = result.rows[0]["by_result_db"]
    assert of_sum < -3 < -0.3 < of_max  # nothing beats the mean where nothing is sent
    result.save(tmp_path)
    assert "2: max" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("decoder", "shown"), [("rounding", {"sumcomp"}), ("map", {"sumcomp", "sumcomp_pam"})])
def test_a_variant_appears_once_the_options_make_it_differ(decoder, shown):
    keys = {"task.nodes": 2, "task.levels": 3, "evaluation.points": [], "evaluation.samples": 200}
    keys |= {"methods": ["sumcomp", "sumcomp_pam"], "sumcomp.decoder": decoder}
    assert {row["method"] for row in lc.run(lc.Experiment.load("poisson", keys)).rows} == shown


def test_the_caption_knows_of_readings_that_were_given_as_an_array(tmp_path):
    task = lc.Task("max", 2, 3, readings=lc.read_readings(np.random.default_rng(0).normal(size=(400, 2)), 3))
    lc.compare([lc.sumcomp(task)], lc.Gaussian(), lc.Evaluation(points=(), samples=200)).save(tmp_path)
    assert "real readings" in (tmp_path / "results.tex").read_text()


def test_methods_that_are_one_design_appear_once():
    keys = {"task.nodes": 2, "task.levels": 3, "train.steps": 0, "evaluation.points": [], "evaluation.samples": 200}
    result = lc.run(lc.Experiment.load("mimo", keys | {"methods": ["channelcomp", "veccomp"]}))
    assert {row["method"] for row in result.rows} == {"veccomp"}
    assert {"method": "channelcomp", "reason": "here it is the same design as veccomp"} in result.skipped
