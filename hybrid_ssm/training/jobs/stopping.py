"""Ending a command on SIGTERM or Ctrl-C: soon, whatever it is doing, and with a word of advice.

Every file is written atomically, and a resumed run repeats the epoch that was cut short. So nothing
has to be saved first, and the processes of a run need not agree on when to stop.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from subprocess import Popen
from typing import Any, NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE = 0.4  # seconds in which Python may unwind, before the process ends without that
_PARENT = "HYBRID_SSM_PARENT"  # the id of the process that starts the others of a run


class Stopped(BaseException):
    """Unwinds a command that has been told to stop."""


class _Stop:
    """What the signal handler, the watching thread and the command have in common."""

    def __init__(self) -> None:
        self.signal, self.advice, self.said = 0, "", threading.Lock()
        self.launcher: Any = None

    def raise_once(self, number: int, _: object) -> None:
        # A second signal must not cut the cleaning up short.
        signal.signal(number, lambda *_: None)
        self.signal = self.signal or number
        raise Stopped

    def finish(self, line: str = "") -> None:
        children: list[Popen] = getattr(self.launcher, "procs", [])
        while children:  # off the list first, or Lightning would answer with a SIGKILL to us
            children.pop().kill()
        ranks = (os.environ.get(name) for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID"))
        if self.said.acquire(blocking=False) and next(filter(None, ranks), "0") == "0":
            with suppress(OSError, ValueError, RuntimeError):  # the terminal may have gone
                sys.stderr.write(f"{line or f'Stopped. {self.advice}'.strip()}\n")
                sys.stderr.flush()


_stop = _Stop()


def advise(advice: str) -> None:
    """Set what a stop says from now on, such as how to resume."""
    _stop.advice = advice


def check() -> None:
    """Stop here if a signal has come, and some library has swallowed its exception."""
    if _stop.signal:
        raise Stopped


def stop_with(launcher: Any) -> None:
    """Let the processes that this launcher of Lightning's starts end with this one."""
    _stop.launcher = launcher
    if launcher is not None and os.environ.get("LOCAL_RANK", "0") == "0":
        os.environ[_PARENT] = str(os.getpid())


def abandon(line: str, status: int) -> NoReturn:
    """End the process from any thread."""
    _stop.finish(line)
    os._exit(status)


@contextmanager
def stoppable() -> Iterator[None]:
    """A signal ends the block with one line, and with the status that shells give it."""
    _stop.__init__()  # type: ignore[misc]
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    if threading.current_thread() is not threading.main_thread():
        before = {}
    try:
        for number, handler in before.items():
            if handler != signal.SIG_IGN:
                signal.signal(number, _stop.raise_once)
        yield
        check()
    except BaseException as error:
        # Lightning turns a KeyboardInterrupt into status 1, and an import into anything.
        if any(isinstance(each, KeyboardInterrupt) for each in (error, error.__context__)):
            _stop.signal = signal.SIGINT
        if not _stop.signal:
            raise
        _stop.finish()
        raise SystemExit(128 + _stop.signal) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def watched() -> Iterator[None]:
    """For a process that does nothing else: a signal ends it even where Python cannot answer.

    Python runs a handler only between its own instructions, so never within a kernel, or while it
    waits for another process. But it writes the signal's number to a socket at once.
    """
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    signal.set_wakeup_fd(theirs.detach(), warn_on_full_buffer=False)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_forget_signals)
    parent = os.environ.pop(_PARENT, "") if os.environ.get("LOCAL_RANK", "0") != "0" else ""
    threading.Thread(target=_watch, args=(ours, int(parent or 0)), daemon=True).start()
    report = sys.unraisablehook
    sys.unraisablehook = lambda fault: None if _stop.signal else report(fault)
    try:
        yield
    finally:
        if _stop.signal:  # the interpreter's own exit takes a second, and may wait for the others
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            abandon("", 128 + _stop.signal)


def _watch(wakeup: socket.socket, parent: int) -> None:
    wakeup.settimeout(0.5 if parent else None)
    number = 0
    while number not in _SIGNALS:
        try:
            number = wakeup.recv(1)[0]
        except TimeoutError:
            if os.name == "posix" and os.getppid() != parent:  # it was killed, and cannot kill us
                os._exit(1)
    _stop.signal = _stop.signal or number
    time.sleep(_GRACE)
    abandon("", 128 + _stop.signal)


def _forget_signals() -> None:
    """A signal to a DataLoader's worker is its own affair."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
