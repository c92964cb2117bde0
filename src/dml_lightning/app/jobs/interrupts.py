"""Ctrl-C, SIGTERM and a closed terminal stop a command, even where Python would drop them.

An exception cannot leave a finaliser or a weak reference's callback, and some libraries swallow
it or raise another in its place. So each signal is also remembered. Imports no library.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FrameType
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
_AGAIN_SECONDS = 0.01
_received: list[int] = []


def received() -> int | None:
    """The number of the first signal that asked this command to stop."""
    return _received[0] if _received else None


def check() -> None:
    """Raise the interrupt that was lost, if there was one."""
    if _received:
        raise KeyboardInterrupt


@contextmanager
def handled() -> Iterator[None]:
    """Within the block, each of those signals raises `KeyboardInterrupt` and is remembered."""
    with ExitStack() as undo:
        undo.callback(_received.clear)
        for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
            before = signal.getsignal(number)
            # Not one that nohup has set to be ignored.
            if before == signal.SIG_DFL or (number == signal.SIGINT and callable(before)):
                signal.signal(number, _interrupt)
                undo.callback(signal.signal, number, before)
        undo.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        sys.unraisablehook = partial(_send_again, sys.unraisablehook, undo)
        yield


def _interrupt(number: int, _frame: FrameType | None) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def _send_again(otherwise: Any, undo: ExitStack, dropped: Any) -> None:
    """Repeat a signal whose exception Python has just dropped, once it has left that place."""
    if not (_received and issubclass(dropped.exc_type, KeyboardInterrupt)):
        otherwise(dropped)
        return
    timer = threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [_received[-1]])
    undo.callback(timer.cancel)
    timer.start()
