"""The errors and warnings that ovsmc raises."""

from __future__ import annotations

import sys
import warnings
from numbers import Integral
from typing import Any


class OvsmcError(Exception):
    """The base of this library's own errors."""


class DataError(OvsmcError, ValueError):
    """Observations, inputs or a file cannot be used as they are."""


class UsageError(OvsmcError, ValueError):
    """An argument, a model or a proposal is not what the library needs."""


class FilterError(OvsmcError):
    """No particle can explain an observation.

    Attributes:
        position: Where that observation stands in the data of the call, counted from zero.
        step: The same in the whole stream.
        observation: Its value.
        cause: What is wrong with the model there, if that is known.
        history: The `History` of the call up to that observation.
    """

    position: int
    step: int
    observation: Any
    cause: str | None
    history: Any


class CheckpointError(OvsmcError):
    """A checkpoint cannot be written, or cannot be restored into this learner."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep in the library the cause was found."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("ovsmc.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or say why it is no count. `1e4` passes."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or int(value) < least:  # type: ignore[call-overload]
        raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]
