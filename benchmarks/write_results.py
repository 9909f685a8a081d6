"""Copy two benchmarks' tables into the pages that show them."""

import re
from pathlib import Path

from harness import RESULTS

ROOT = Path(__file__).parents[1]
README, ACCESS = ROOT / "README.md", ROOT / "docs/access.md"


def paragraphs(name: str) -> list[str]:
    """Of a benchmark's page, after its title."""
    return (RESULTS / f"{name}.md").read_text("utf-8").strip().split("\n\n")[1:]


def between_marks(path: Path, name: str, text: str) -> str:
    marked = re.compile(rf"(?<=<!-- {name} -->\n).*(?=<!-- end -->)", re.DOTALL)
    return marked.sub(lambda _: f"{text}\n", path.read_text("utf-8"))


def access_page() -> str:
    return between_marks(ACCESS, "choosing", "\n\n".join(paragraphs("choosing")))


def readme() -> str:
    return between_marks(README, "mission", next(part for part in paragraphs("mission") if part.startswith("|")))


PAGES = {ACCESS: access_page, README: readme}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), "utf-8")
