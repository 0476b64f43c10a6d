"""One progress bar for terminals and notebooks."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from weakref import ref

from tqdm import tqdm

_thread = threading.local()


def progress_bar(show: bool | None, total: int | None, unit: str, label: str | None = None) -> Any:
    """A tqdm bar on standard error. With `show=None`, only where someone is watching."""
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    bar: Any = tqdm
    if notebook and find_spec("ipywidgets"):
        bar = import_module("tqdm.auto").tqdm
    made = bar(
        total=total,
        desc=label,
        unit=f" {unit}",
        disable=not (watched if show is None else show),
        delay=0 if show else 1,
    )
    if not made.disable:
        _thread.bar = ref(made)
    return made


@contextmanager
def compiling(*, surely: bool = True) -> Iterator[None]:
    """Say in this thread's bar why it stands still. `surely` shows a bar that is still hidden."""
    bar = _thread.bar() if hasattr(_thread, "bar") else None
    if bar is None or bar.disable or (bar.delay and not surely):
        yield
        return
    before, bar.delay = bar.postfix or "", 0
    bar.set_postfix_str("compiling")
    try:
        yield
    finally:
        bar.set_postfix_str(before)
