"""Write docs/results.md from the benchmarks' records."""

import json
from pathlib import Path

from harness import RESULTS

ORDER = (
    "reference",
    "published",
    "speed",
    "growth",
    "presets",
    "access",
    "building",
    "vectors",
    "objectives",
    "criterion",
    "designs",
    "pyramid",
    "scale",
    "limits",
    "radio",
    "frames",
    "federated",
    "compression",
    "compression_cost",
    "learned_or_analog",
    "throughput",
    "quantiser",
    "coding",
    "intervals",
)
INTRODUCTION = """# Results

Every measured figure, written by `python benchmarks/write_results.py` from the benchmarks' output. All of it is
simulation, with seed 0. A value with ± has a 95% interval of that half-width, one with < is an upper bound, and the
other errors are exact. With `--jobs 2`, two runs share the machine with one thread each, so their times are upper
bounds for a run that has it alone. Processors of one name differed in speed by a factor of two, so compare times only
within a section. Another processor also rounds differently, which can end a search in another minimum.
"""


def page() -> str:
    parts = [INTRODUCTION]
    for name in ORDER:
        kept = json.loads((RESULTS / f"{name}.json").read_text())
        title, _, about = kept["about"].partition("\n\n")
        source = f"`{kept['command']}`, at commit {kept['commit']}, on {kept['hardware']}."
        parts.append(f"## {title}\n\n{about}\n{kept['text']}\n\n{source}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "results.md").write_text(page(), "utf-8")
