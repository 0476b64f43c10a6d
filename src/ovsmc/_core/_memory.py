"""Refuse a request that the machine cannot hold, before any work."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from ovsmc._core._errors import UsageError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(what: str, size: float, advice: str) -> None:
    """`size` is in bytes. It may take a third of the memory, since sorting or joining copies it."""
    if size > (room := _total() / 3):
        raise UsageError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and this machine has room for "
            f"{room / 1e9:,.1f} GB. {advice}"
        )


def _total() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits, default=16e9)
