"""The examples in the README, the manual and the docstrings run. As a script, this refreshes the table of keys."""

import doctest
import importlib
import json
import pkgutil
import re
import runpy
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest

from learned_comp.experiment import _schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.name}-{i}": block
    for page in PAGES
    for i, block in enumerate(re.findall(r"^```(bash|python)\n(.*?)^```", page.read_text(), re.M | re.S))
}
KEYS_HEADER = "| Key | Default | Meaning |\n|---|---|---|\n"


def keys_table():
    return KEYS_HEADER + "".join(
        f"| `{key}` | `{json.dumps(spec.default)}` | {spec.help.replace('|', '&#124;')} |\n"
        for key, spec in _schema.KEYS.items()
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch, command):
    language, text = EXAMPLES[name]
    monkeypatch.chdir(tmp_path)
    if language == "python":
        exec(text, {"__name__": "example"})
        return
    # The tool's own lines run in this process, which saves importing torch for each.
    for part in re.split(r"^(learned-comp .*)$", text.replace("\\\n", " "), flags=re.M):
        if part.startswith("learned-comp"):
            status, _, error = command(*shlex.split(part)[1:])
            assert status == 0, error
        else:
            subprocess.run(["bash", "-e", "-c", part], check=True)


def test_the_worked_example_gains_on_real_readings(tmp_path, monkeypatch, need):
    need("sklearn")
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(ROOT / "examples/max_pooling.py"))["result"]
    totals = {row["method"]: row["total_db"] for row in result.rows if row["decoder"] == "own"}
    assert "gains" in result.finding and totals["learned"] < totals["learned_lloyd_max"] < totals["sumcomp_tuned"]


def test_training_through_the_channel_gains_on_digits(need):
    need("sklearn")
    _, aware, unaware = runpy.run_path(str(ROOT / "examples/digit_quadrants.py"))["study"](seeds=1, epochs=25).values()
    assert aware[0] > unaware[0] + 0.02


def test_docstring_examples():
    tried = 0
    for package in tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]:
        for module in pkgutil.iter_modules(importlib.import_module(package).__path__, package + "."):
            if module.name.endswith("._flower"):  # it imports Flower, which is installed apart
                continue
            outcome = doctest.testmod(importlib.import_module(module.name))
            tried += outcome.attempted
            assert not outcome.failed, module.name
    assert tried > 20


def test_the_table_of_keys_is_current():
    assert (ROOT / "docs/experiments.md").read_text().endswith(keys_table())


def test_the_results_page_is_the_benchmarks_output(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    assert (ROOT / "docs/results.md").read_text() == importlib.import_module("write_results").page()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


if __name__ == "__main__":
    path = ROOT / "docs/experiments.md"
    path.write_text(path.read_text().partition(KEYS_HEADER)[0] + keys_table())
