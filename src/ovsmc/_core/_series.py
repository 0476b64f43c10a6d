"""Users' observations and inputs, checked and converted once, at the public boundary."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError

_DATED = pd.DatetimeIndex | pd.PeriodIndex
PAIR_ADVICE = " If they come from simulate, it returns a pair: states, y = model.simulate(...)."


@dataclass(frozen=True)
class Series:
    """One stretch of a record."""

    values: np.ndarray  # [steps, *observation_shape], NaN where missing
    inputs: np.ndarray  # [steps, input_dim]; no columns if there are none
    index: pd.Index | None

    def describe(self, position: int) -> str:
        """Name an observation in a message."""
        return _describe(self.index, position)

    @property
    def last_date(self) -> Any:
        """`None` unless the index holds dates."""
        return self.index[-1] if isinstance(self.index, _DATED) else None

    def warn_unless_after(self, date: Any) -> None:
        """A notebook cell that runs twice would feed a learner the same days again."""
        try:
            repeated = isinstance(self.index, _DATED) and self.index[0] <= date
        except (TypeError, ValueError):  # Dates of two kinds have no order.
            return
        if repeated:
            warnings.warn(
                f"The stream had reached {_label(date)}, and these observations are not all "
                "later. They count as new. For another pass over them, call restart() first; to "
                "start over, model.set_params(...) and reset().",
                stacklevel=3,
            )


def as_series(y: Any, inputs: Any, dtype: Any) -> Series:
    """Check observations of shape `[steps]` or `[steps, ...]`, and their inputs."""
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    values = _as_rows(y, "observations", dtype, index)
    labelled = index is not None and isinstance(inputs, pd.Series | pd.DataFrame)
    rows = as_inputs(inputs, len(values), dtype)
    if labelled and _misaligned(index, inputs.index):
        raise DataError(
            "The inputs and the observations have different indexes. Align them, or pass "
            "inputs.to_numpy() to match them row by row."
        )
    return Series(values, rows, index)


def as_inputs(inputs: Any, steps: int, dtype: Any) -> np.ndarray:
    """Check that there is one finite row of inputs for each step."""
    if inputs is None:
        return np.zeros((steps, 0), dtype)
    rows = _as_rows(inputs, "inputs", dtype, None)
    if rows.ndim != 2 or len(rows) != steps:
        raise DataError(
            f"The inputs have shape {list(rows.shape)}, but need one row for each of {steps} steps."
        )
    if np.isnan(rows).any():
        row = np.isnan(rows).any(axis=1).argmax()
        raise DataError(f"The inputs hold NaN in row {row}. Only observations may be missing.")
    if np.abs(rows).max() > 2**24:
        given = _as_numbers(inputs, "inputs").reshape(rows.shape)
        if ((given == np.round(given)) & (given != rows)).any():
            warnings.warn(
                "float32 rounds whole numbers as large as these inputs. If they are times, "
                "subtract an origin, or give the model dtype='float64'.",
                stacklevel=2,
            )
    return rows


def as_one_row(value: Any, name: str) -> np.ndarray:
    """Give a single observation, or its inputs, a leading axis of one step."""
    return _as_numbers(value, name)[None]


def _as_rows(data: Any, name: str, dtype: Any, index: pd.Index | None) -> np.ndarray:
    numbers = _as_numbers(data, name)
    if numbers.ndim == 0:
        raise DataError(f"The {name} are a single number, but need one row for each step.")
    if numbers.size == 0:
        raise DataError(f"The {name} are empty.")
    with np.errstate(over="ignore"):
        rows = (numbers[:, None] if numbers.ndim == 1 else numbers).astype(dtype, copy=False)
    if np.isinf(rows).any():
        row = int(np.isinf(rows).reshape(len(rows), -1).any(axis=1).argmax())
        cause = (
            "an infinite value"
            if np.isinf(numbers[row]).any()
            else "a value too large for float32; give the model dtype='float64'"
        )
        raise DataError(f"The {name} at {_describe(index, row)} hold {cause}.")
    return rows


def _as_numbers(data: Any, name: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    try:
        array = np.asarray(data)
    except ValueError:
        advice = PAIR_ADVICE * (isinstance(data, tuple) and len(data) == 2)
        raise DataError(f"The rows of the {name} differ in length.{advice}") from None
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind in "OUS":
        array = np.where(pd.isna(array), np.nan, array.astype(object))
        text = next((cell for cell in array.flat if isinstance(cell, str | bytes)), None)
        if text is not None:
            raise DataError(f"The {name} hold text ({text!r}), but must be numbers.")
        try:
            return array.astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(f"The {name} must be numbers: {error}.") from None
    raise DataError(f"The {name} must be real numbers, not {array.dtype}.")


def _misaligned(first: Any, second: Any) -> bool:
    """A default index says nothing about which row is which, unless the other reorders it."""
    if first.equals(second):
        return False
    default = any(isinstance(index, pd.RangeIndex) for index in (first, second))
    return not default or (first.dtype == second.dtype and first.isin(second).all())


def _describe(index: pd.Index | None, position: int) -> str:
    if index is None or index[position] == position:
        return f"position {position}"
    return f"position {position} ({_label(index[position])})"


def _label(value: object) -> str:
    return str(value).removesuffix(" 00:00:00")
