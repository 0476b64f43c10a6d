"""Turn Ctrl-C and SIGTERM into a request to stop between two batches of rows."""

from __future__ import annotations

import signal
import time
from contextlib import suppress
from typing import Any


class StopRequest:
    """A context in which the signals only set `number`. A later, second Ctrl-C does not wait."""

    def __init__(self) -> None:
        self.number = 0
        self._asked_at = 0.0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> StopRequest:
        with suppress(ValueError):  # Only the main thread gets signals.
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        if not self.number:
            self.number, self._asked_at = number, time.monotonic()
        # A wrapper such as `timeout` passes one signal on twice within a moment.
        elif number == signal.SIGINT and time.monotonic() - self._asked_at > 1:
            raise KeyboardInterrupt
