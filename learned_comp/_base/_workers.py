"""Independent jobs on every core. A job's result never depends on how many there are.

Workers are forked, so a job may be any closure and nothing is imported again. Where forking is not safe, the jobs run
one after another: on Windows and macOS, and beside an accelerator, where autograd's threads do not survive a fork.

No thread survives a fork, so a job that needs a pool of threads or a lock from before it would wait for ever. Which
libraries a user's process has run cannot be known. So workers are watched, and if they all sleep while work is left,
they are ended and this process does the jobs itself.
"""

import io
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, Self

from learned_comp._base._allocator import keep_freed_memory
from learned_comp._base._errors import Notice
from learned_comp._base._threads import one_thread

MAX_WORKERS = 16
NICENESS = 10
LOOK_EVERY = 0.25  # seconds between looks at the workers, while a result is awaited
STUCK_AFTER = 16  # looks in a row at which they all slept
IDLE_TICKS = 2  # of the processor's clock, which a sleeping worker may be charged in that time
_JOBS: dict[int, "Workers"] = {}  # what a fork inherits
_alone = False  # true in a worker, and once workers have been stuck


def cores() -> int:
    """Those that this process may use: its affinity, and at most its container's quota and OMP_NUM_THREADS."""
    if sys.platform != "linux" or _alone or multiprocessing.current_process().daemon:
        return 1
    torch = sys.modules.get("torch")
    if torch is not None and torch.accelerator.device_count():
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    asked = int(limit) if limit.isdigit() and int(limit) else MAX_WORKERS
    return min(len(os.sched_getaffinity(0)), MAX_WORKERS, asked, quota())


def quota(root: Path = Path("/")) -> int:
    """The cores' worth of time that this process's control groups allow, rounded up."""
    found = [MAX_WORKERS]
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        for place in (own := Path(group.lstrip("/")), *own.parents):  # in a container, only the top one may be there
            folder = root / "sys/fs/cgroup" / controllers / place
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            times = [int(word) for name in names for word in _words(folder / name) if word.isdigit()]
            found += [max(1, math.ceil(times[0] / times[1]))] if len(times) == 2 and times[1] else []
    return min(found)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


class Workers:
    """Runs `job` on arguments that can be pickled. The workers see the objects as they were at the first `map`.

    A result may refer to the `shared` objects, which are not copied and need not be picklable. Workers in the
    `background` leave the cores to this process's own work, for as long as it has any.
    """

    def __init__(self, job: Callable[[Any], Any], shared: Sequence[object] = (), background: bool = False) -> None:
        self.job = job
        self.niceness = NICENESS * background
        self.shared = shared
        self._pool: ProcessPoolExecutor | None = None
        self._others: set[Any] = set()

    def __enter__(self) -> Self:
        _JOBS[id(self)] = self
        return self

    def __exit__(self, kind: Any, *details: Any) -> None:
        del _JOBS[id(self)]
        if self._pool is not None:
            self._end(kill=kind is not None)

    def map(self, arguments: Sequence[Any]) -> Iterator[Any]:
        """The results, in order. Workers start at once; without any, each job runs when its result is asked for."""
        if min(cores(), len(arguments)) < 2:
            return map(self._here, arguments)
        if self._pool is None:
            self._others = set(multiprocessing.active_children())
            fork = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(min(cores(), len(arguments)), fork, _start, (os.getpid(), self.niceness))
        with one_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)  # the workers use none of the threads
            futures = [self._pool.submit(_run, id(self), argument) for argument in arguments]
        return map(self._collected, futures, arguments)

    def _here(self, argument: Any) -> Any:
        with one_thread():
            return self.job(argument)

    def _processes(self) -> list[Any]:
        return [process for process in multiprocessing.active_children() if process not in self._others]

    def _end(self, kill: bool) -> None:
        assert self._pool is not None
        for process in self._processes() if kill else ():
            process.kill()
        self._pool.shutdown(cancel_futures=True)
        self._pool = None

    def _arrives(self, future: Future[bytes]) -> bool:
        """Wait for a result, or until the workers are stuck."""
        looks, first_ticks = 0, 0
        while not wait([future], LOOK_EVERY).done:
            activity = [_activity(process.pid) for process in self._processes()]
            ticks = sum(ticks for _, ticks in activity)
            if any(awake for awake, _ in activity) or ticks - first_ticks > IDLE_TICKS * len(activity):
                looks, first_ticks = 0, ticks
            elif (looks := looks + 1) >= STUCK_AFTER:
                return False
        return True

    def _collected(self, future: Future[bytes], argument: Any) -> Any:
        global _alone
        if self._pool is not None and not self._arrives(future):
            _alone = True
            self._end(kill=True)
            message = "the workers wait for a thread or lock of this process, so it goes on without them, on one core"
            warnings.warn(message, Notice, stacklevel=2)
        if self._pool is None:
            return self._here(argument)
        try:
            return _ResultReader(io.BytesIO(future.result()), self.shared).load()
        except BrokenProcessPool:
            raise OSError(
                "a worker process was killed, perhaps for memory; OMP_NUM_THREADS=1 runs without any"
            ) from None


def in_parallel(job: Callable[[Any], Any], items: Sequence[Any], shared: Sequence[object] = ()) -> Iterator[Any]:
    """`job` of each item, in order. The items need not be picklable."""
    with Workers(lambda number: job(items[number]), shared) as workers:
        yield from workers.map(range(len(items)))


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        self.places = {id(item): place for place, item in enumerate(shared)}

    def persistent_id(self, obj: Any) -> int | None:
        return self.places.get(id(obj))


class _ResultReader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        self.shared = shared

    def persistent_load(self, pid: int) -> object:
        return self.shared[pid]


def _activity(pid: int) -> tuple[bool, int]:
    """Whether a process is anything but asleep, and the clock ticks that it has used. See proc_pid_stat(5)."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:  # it has just ended, which its pool will report
        return True, 0
    user_ticks, system_ticks = fields[10:12]
    return state != "S", int(user_ticks) + int(system_ticks)


def _start(parent: int, niceness: int) -> None:
    global _alone
    _alone = True
    os.nice(niceness)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent takes the interrupt, and ends its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # in place of Lightning's handler
    keep_freed_memory()

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(key: int, argument: Any) -> bytes:
    workers, file = _JOBS[key], io.BytesIO()
    _Writer(file, workers.shared).dump(workers.job(argument))
    return file.getvalue()
