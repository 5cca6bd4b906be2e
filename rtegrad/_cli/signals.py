"""SIGTERM, which batch systems and Docker send, stops a command as Ctrl-C does."""

import _thread
import math
import signal
import sys
import threading
import time
from typing import Any

_RETRY_SECONDS = 0.05
_SAVING_SECONDS = 10.0


class Stop:
    """Turns both signals into KeyboardInterrupt, for the rest of the process."""

    def __init__(self) -> None:
        self.status: int | None = None  # to exit with, once a signal has come
        self._deaf_until = -math.inf
        self._report_unraisable, sys.unraisablehook = sys.unraisablehook, self._raise_again
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._interrupt)

    def ignore(self) -> None:
        """The work is done, so SIGTERM has nothing left to stop."""
        self._deaf_until = math.inf

    def _interrupt(self, number: int, _frame: Any) -> None:
        # SIGTERM often comes twice, to the process and to its group. The second must not cut the
        # saving short.
        if number == signal.SIGINT or time.monotonic() > self._deaf_until:
            self.status, self._deaf_until = 128 + number, time.monotonic() + _SAVING_SECONDS
            raise KeyboardInterrupt

    def _raise_again(self, unraisable: Any) -> None:
        """Python drops an exception in a finalizer or a callback, and compiling is full of them."""
        if self.status is None or not issubclass(unraisable.exc_type, KeyboardInterrupt):
            self._report_unraisable(unraisable)
            return
        self._deaf_until = -math.inf
        threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [self.status - 128]).start()
