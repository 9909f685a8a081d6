"""SIGINT and SIGTERM as exceptions, so that work that is stopped cleans up and never passes for finished."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED, TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM  # exit statuses, as a shell gives them
AGAIN_AFTER = 1.0  # seconds until a signal is repeated: an exception in a finaliser or a C callback is swallowed
_USUAL = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Terminated(SystemExit):
    """The process got SIGTERM. Unless it is caught, the status is 143."""

    def __init__(self, code: int = TERMINATED) -> None:
        super().__init__(code)


STOPS = (KeyboardInterrupt, Terminated)


class _Handler:
    def __init__(self) -> None:
        self.stop: BaseException | None = None
        self.repeat: threading.Timer | None = None
        self.active = True
        self.earlier = sys.exception()  # the block may itself be a program's answer to an interrupt

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.stop = self.stop or (Terminated() if number == signal.SIGTERM else KeyboardInterrupt())
        if self.active and not is_stopping(self.earlier):  # a second signal must not cut the cleaning up short
            self.cancel()
            self.repeat = threading.Timer(AGAIN_AFTER, _thread.interrupt_main, [signal.Signals(number)])
            self.repeat.daemon = True
            self.repeat.start()
            raise self.stop

    def cancel(self) -> None:
        if self.repeat is not None:
            self.repeat.cancel()


def is_stop_handler(handler: object) -> bool:
    """Whether a signal's handler is that of `stoppable`."""
    return isinstance(handler, _Handler)


def is_stopping(since: BaseException | None = None) -> bool:
    """Whether a stop that came after `since` is being handled, perhaps beneath another exception."""
    error = sys.exception()
    while error is not None and error is not since:
        if isinstance(error, STOPS):
            return True
        error = error.__context__
    return False


@contextmanager
def stoppable() -> Iterator[None]:
    """After a signal the block ends with one of `STOPS`, whatever its code makes of the exception.

    A signal that the program ignores or handles itself is left to it. Every handler is put back at the end.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = _Handler()
    before = {number: found for number in _USUAL if (found := signal.getsignal(number)) is not None}
    try:
        for number, found in before.items():
            if found == _USUAL[number] or is_stop_handler(found):
                signal.signal(number, handler)
        yield
    finally:
        handler.active = False
        handler.cancel()
        for number, found in before.items():
            signal.signal(number, found)
        if handler.stop is not None and sys.exception() is not handler.stop:
            raise handler.stop
