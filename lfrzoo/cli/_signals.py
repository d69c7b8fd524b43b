"""Ctrl-C, SIGTERM and SIGHUP, as one KeyboardInterrupt at a moment when it loses nothing."""

import contextlib
import itertools
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from .._files import Outputs
from .._text import printable

_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]
# An import that is interrupted may swallow the exception, or crash. A save must finish.
_UNINTERRUPTIBLE = ("importlib._bootstrap", "lfrzoo._files", "lfrzoo.io._model_file")
_RETRY_SECONDS = 0.02
_SECONDS_TO_SAVE = 60


def say(message: str) -> None:
    """A message for standard error. If the terminal or the pipe is gone, the work goes on."""
    with contextlib.suppress(OSError, RuntimeError):
        print(f"lfrzoo: {printable(message)}", file=sys.stderr)


class Interrupts:
    """The first signal stops the work. Later ones wait until its result is saved."""

    def __init__(self, outputs: Outputs):
        self.received: int = signal.SIGINT
        self._outputs, self._saving_until = outputs, 0.0
        self._retry: threading.Timer | None = None

    @contextlib.contextmanager
    def handled(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    if signal.getsignal(number) not in (signal.SIG_IGN, None):  # As under nohup.
                        stack.callback(signal.signal, number, signal.signal(number, self._handle))
                self._hook, sys.unraisablehook = sys.unraisablehook, self._swallowed
                stack.callback(setattr, sys, "unraisablehook", self._hook)
                stack.callback(lambda: self._retry and self._retry.cancel())
            yield

    def _handle(self, number: int, frame: FrameType | None) -> None:
        modules = (str(f.f_globals.get("__name__")) for f, _ in traceback.walk_stack(frame))
        inside_main = itertools.takewhile(lambda name: name != "lfrzoo.cli._main", modules)
        if time.monotonic() < self._saving_until and not self._outputs.written:
            say("still stopping, to save what there is; Ctrl-\\ or kill -9 would lose it")
        elif any(name in _UNINTERRUPTIBLE for name in inside_main):
            self._later(number)
        else:
            self.received, self._saving_until = number, time.monotonic() + _SECONDS_TO_SAVE
            raise KeyboardInterrupt

    def _swallowed(self, event: Any) -> None:
        """Python drops what is raised in a finaliser, or in JAX's hook on garbage collection."""
        if event.exc_type is KeyboardInterrupt:
            self._saving_until = 0.0
            self._later(self.received)
        else:
            self._hook(event)

    def _later(self, number: int) -> None:
        if self._retry:
            self._retry.cancel()
        self._retry = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [number])
        self._retry.start()
