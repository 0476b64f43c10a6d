"""One progress bar for terminals and notebooks."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from tqdm import tqdm


def progress_bar(show: bool | None, total: int | None, unit: str, label: str | None = None) -> Any:
    """A tqdm bar on standard error. With `show=None`, only where someone is watching."""
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    bar: Any = tqdm
    if notebook and find_spec("ipywidgets"):
        bar = import_module("tqdm.auto").tqdm
    return bar(
        total=total,
        desc=label,
        unit=f" {unit}",
        disable=not (watched if show is None else show),
        delay=0 if show else 1,
    )
