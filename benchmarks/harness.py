"""What the benchmarks share: a fresh process for each job, and the page that records their findings."""

import argparse
import contextlib
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

RESULTS = Path(__file__).parent / "results"
FIGURES = RESULTS / "figures"
STARTED = time.perf_counter()


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--jobs", type=int, default=1)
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


class Watched(NamedTuple):
    seconds: float
    peak_gb: float
    stopped: bool
    output: str
    refused: bool  # it ended with the status for bad input
    spoke_at: list[float]  # the seconds at which it wrote to standard error


def watched(
    line: list[str],
    folder: Path,
    environment: dict[str, str] | None = None,
    limit: float = 3600,
    may_refuse: bool = False,
) -> Watched:
    """Run a command for at most `limit` seconds. Its memory, with its workers', is read from Linux as it runs."""
    start, peak, written, spoke_at = time.perf_counter(), 0.0, 0, []
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(line, cwd=folder, env=environment, stdout=output, stderr=errors)
        while process.poll() is None and time.perf_counter() - start < limit:
            peak = max(peak, _gigabytes(process.pid))
            if (size := os.fstat(errors.fileno()).st_size) > written:
                written = size
                spoke_at.append(time.perf_counter() - start)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.1 if may_refuse else 0.5)
        seconds, stopped = time.perf_counter() - start, process.poll() is None
        process.kill()
        output.seek(0)
        errors.seek(0)
        refused = process.wait() == 2 and may_refuse
        if process.returncode and not (stopped or refused):
            raise RuntimeError(f"{line[3:]} failed:\n{errors.read()[-2000:]}")
        return Watched(seconds, peak, stopped, output.read(), refused, spoke_at)


def _gigabytes(pid: int) -> float:
    """Of a process and its children, with the pages that they share counted once."""
    try:
        own = re.findall(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE)
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:  # it has ended
        return 0.0
    return sum(map(int, own)) / 1e6 + sum(_gigabytes(int(child)) for child in children)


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
    """Print the findings, and keep them with the commit, the command and the hardware."""
    script, cpuinfo = Path(sys.argv[0]), Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    commit = subprocess.run(["git", "rev-parse", "--short", "HEAD"], cwd=RESULTS.parent, capture_output=True, text=True)
    command = " ".join([f"python benchmarks/{script.name}", *[f"--jobs {options().jobs}"] * (options().jobs > 1)])
    hardware = f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"
    source = f"`{command}`, at commit {commit.stdout.strip()}, on {hardware}, Python {platform.python_version()}."
    findings = "\n\n".join(parts)
    print(findings)
    (RESULTS / f"{script.stem}.md").write_text(
        f"# {sys.modules['__main__'].__doc__}\n{findings}\n\n{source}\n", "utf-8"
    )
