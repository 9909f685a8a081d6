"""What the benchmarks share: a fresh process for each job, and the record that docs/results.md is written from."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
STARTED = time.perf_counter()


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--only", default="", help="reference.py: rerun the cases with this in their name, keep the rest"
    )
    return parser.parse_args()


def each(job: Callable[..., dict[str, Any]], cases: Sequence[tuple[Any, ...]]) -> list[dict[str, Any]]:
    """Run the cases, `--jobs` at a time. Side by side each has one thread, so its times are an upper bound."""
    jobs = options().jobs
    if jobs > 1:
        os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(_measured, [job] * len(cases), cases))


def _measured(job: Callable[..., dict[str, Any]], case: tuple[Any, ...]) -> dict[str, Any]:
    found = job(*case) | {"process_seconds": elapsed(), "peak_gb": peak_gb()}
    print(case, f"{elapsed():.0f} s", file=sys.stderr, flush=True)
    return found


def elapsed() -> float:
    """Seconds since this process started, imports included."""
    return time.perf_counter() - STARTED


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def scores(codebooks: Any, channel: Any, samples: int = 100_000) -> dict[tuple[str, str], dict[str, Any]]:
    """Rows at the design point, by method and decoder."""
    from learned_comp import Evaluation, compare

    rows = compare(codebooks, channel, Evaluation(points=(), samples=samples)).rows
    return {(row["method"], row["decoder"]): row for row in rows}


def cell(row: dict[str, Any] | None) -> str:
    from learned_comp.report._tables import error

    return error(row, interval=False)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in line) + " |" for line in lines
    )


def record(*parts: str) -> None:
    """Print the findings, and keep them with the command and the hardware."""
    script, cpuinfo = Path(sys.argv[0]), Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    kept = {
        "command": " ".join([f"python benchmarks/{script.name}", *[f"--jobs {options().jobs}"] * (options().jobs > 1)]),
        "hardware": (
            f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, Python {platform.python_version()}"
        ),
        "about": sys.modules["__main__"].__doc__,
        "text": "\n\n".join(parts),
    }
    print(kept["text"])
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{script.stem}.json").write_text(json.dumps(kept, indent=1) + "\n")
