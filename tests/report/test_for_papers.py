import json
import re

import numpy as np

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
