"""Write the manual's figures from the benchmarks' records: docs/results.md, and a table each in two other pages."""

import json
import re
from pathlib import Path

from harness import RESULTS

DOCS = Path(__file__).parents[1] / "docs"
README = DOCS.parent / "README.md"
SHOWN = (
    "mission",
    "reference",
    "access",
    "presets",
    "receivers",
    "monotone",
    "grid_receiver",
    "rounds",
    "vectors",
    "published",
    "intervals",
    "objectives",
    "criterion",
    "designs",
    "building",
    "quantiser",
    "radio",
    "frames",
    "frame_speed",
    "federated",
    "compression",
    "learned_or_analog",
    "coding",
    "pyramid",
    "scale",
)
LINKED = (
    "speed",
    "step",
    "ofdm_step",
    "detection_speed",
    "growth",
    "limits",
    "throughput",
    "compression_cost",
)  # of time and memory, which few readers need
INTRODUCTION = """# Results

All of this is simulation, and `python benchmarks/write_results.py` writes it from the benchmarks' records. Errors are
NMSE in dB. A value with ± has a 95% interval of that half-width, one with < is an upper bound, and the rest are exact.

Compare times only within a section: processors of one name differed by a factor of two, and with `--jobs 2` two runs
share the machine. Another processor also rounds differently, which can end a search in another minimum.
"""


def record_of(name: str) -> tuple[str, str, str]:
    """A benchmark's title, its method with its findings, and where they come from."""
    kept = json.loads((RESULTS / f"{name}.json").read_text())
    title, _, about = kept["about"].partition("\n\n")
    return title, f"{about}\n{kept['text']}", f"`{kept['command']}`, at commit {kept['commit']}, on {kept['hardware']}."


def results_page() -> str:
    sections = [f"## {title}\n\n{text}\n\n{source}\n" for title, text, source in map(record_of, SHOWN)]
    links = "".join(f"- [{record_of(name)[0]}](../benchmarks/results/{name}.json)\n" for name in LINKED)
    return "\n".join([INTRODUCTION, *sections, f"## More on time and memory\n\n{links}"])


def between_marks(path: Path, name: str, text: str) -> str:
    marked = re.compile(rf"(?<=<!-- {name} -->\n).*(?=<!-- end -->)", re.DOTALL)
    return marked.sub(lambda _: f"{text}\n", path.read_text("utf-8"))


def access_page() -> str:
    _, text, source = record_of("choosing")
    return between_marks(DOCS / "access.md", "choosing", f"{text}\n\n{source}")


def readme() -> str:
    table = next(part for part in record_of("mission")[1].split("\n\n") if part.startswith("|"))
    return between_marks(README, "mission", table)


PAGES = {DOCS / "results.md": results_page, DOCS / "access.md": access_page, README: readme}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), "utf-8")
