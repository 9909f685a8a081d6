"""Independent jobs on every core. A job's result never depends on how many there are.

Workers are forked, so a job may be any closure and nothing is imported again. Where forking is not safe, the jobs run
one after another: on Windows and macOS, and beside an accelerator, where autograd's threads do not survive a fork.
"""

import contextlib
import ctypes
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Self

from learned_comp._base._threads import one_thread

MAX_WORKERS = 16
_JOBS: dict[int, "Workers"] = {}  # what a fork inherits
_in_worker = False


def cores() -> int:
    """Those that this process may use: its affinity, and at most OMP_NUM_THREADS."""
    if sys.platform != "linux" or _in_worker or multiprocessing.current_process().daemon:
        return 1
    torch = sys.modules.get("torch")
    if torch is not None and torch.accelerator.device_count():
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(len(os.sched_getaffinity(0)), MAX_WORKERS, int(limit) if limit.isdigit() and int(limit) else MAX_WORKERS)


class Workers:
    """Runs `job` on arguments that can be pickled. The workers see the objects as they were at the first `map`.

    A result may refer to the `shared` objects, which are not copied and need not be picklable.
    """

    def __init__(self, job: Callable[[Any], Any], shared: Sequence[object] = ()) -> None:
        self.job, self.shared = job, shared
        self._pool: ProcessPoolExecutor | None = None
        self._others: set[Any] = set()

    def __enter__(self) -> Self:
        _JOBS[id(self)] = self
        return self

    def __exit__(self, kind: Any, *details: Any) -> None:
        del _JOBS[id(self)]
        if self._pool is not None:
            for process in set(multiprocessing.active_children()) - self._others if kind else ():
                process.kill()
            self._pool.shutdown(cancel_futures=True)

    def map(self, arguments: Sequence[Any]) -> Iterator[Any]:
        """The results, in order. Workers start at once; without any, each job runs when its result is asked for."""
        if min(cores(), len(arguments)) < 2:
            return map(self._here, arguments)
        if self._pool is None:
            self._others = set(multiprocessing.active_children())
            fork = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(min(cores(), len(arguments)), fork, _start, (os.getpid(),))
        with one_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)  # the workers use none of the threads
            futures = [self._pool.submit(_run, id(self), argument) for argument in arguments]
        return map(self._collected, futures)

    def _here(self, argument: Any) -> Any:
        with one_thread():
            return self.job(argument)

    def _collected(self, future: Future[bytes]) -> Any:
        try:
            return _Reader(io.BytesIO(future.result()), self.shared).load()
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


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        self.shared = shared

    def persistent_load(self, pid: int) -> object:
        return self.shared[pid]


def _start(parent: int) -> None:
    global _in_worker
    _in_worker = True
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


def keep_freed_memory() -> None:
    """For processes that are ours alone. glibc returns each large block to the system when it is freed, and faulting
    it in again can take as long as the arithmetic on it."""
    trim_threshold, mmap_threshold = -1, -3  # from malloc.h
    with contextlib.suppress(OSError, AttributeError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(mmap_threshold, 32 * 2**20)
        library.mallopt(trim_threshold, 128 * 2**20)
