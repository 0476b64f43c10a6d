"""Read a command's file, and look at it as its model will."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ovsmc._core._errors import DataError
from ovsmc.cli._start import check_variation
from ovsmc.data._reader.messages import note, quote
from ovsmc.data._reader.read import read_raw
from ovsmc.data._transforms import subtract_mean, to_log_returns


def read_file(args: Namespace) -> pd.DataFrame:
    """The rows in order, before `--log-returns` and `--demean`."""
    raw = read_raw(
        args.file,
        args.column,
        prices=args.log_returns,
        dayfirst=args.dayfirst,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
    )
    if not args.model.path:
        series = to_log_returns(raw) if args.log_returns else raw
        where = " as log returns" if args.log_returns else ""
        # A file that will grow may begin with a single value.
        if not (getattr(args, "checkpoint", None) and len(series) == 1):
            check_variation(series.to_numpy(), list(series), where)
        _check_range(series)
        if args.model.name == "sv" and not args.log_returns:
            note_if_prices(series.to_numpy(), list(series))
    return raw


def transform(
    raw: pd.DataFrame, args: Namespace, mean: list[float] | None = None
) -> tuple[pd.DataFrame, list[float] | None]:
    """The observations, and the mean that `--demean` took from them."""
    series = to_log_returns(raw) if args.log_returns else raw
    if not args.demean:
        return series, None
    series, used = subtract_mean(series, None if mean is None else np.array(mean))
    return series, used.tolist()


def note_if_prices(values: np.ndarray, names: Sequence[str]) -> None:
    for name, column in zip(names, values.T, strict=True):
        known = column[~np.isnan(column)]
        if len(known) >= 30 and known.min() > 0:
            note(
                f"Column {quote(name)} is always positive, but sv is a model of returns. "
                "If these are prices, add --log-returns."
            )


def note_if_rounded(series: pd.DataFrame, dtype: str) -> None:
    """A user's model chooses its own dtype, which may be too coarse for these data."""
    steps = series.diff().abs().replace(0, np.nan).median()
    if dtype == "float32" and (series.abs().median() > 1e5 * steps).any():
        note(
            "The data change by too little of their size for float32. "
            'In the model, call super().__init__(dtype="float64").'
        )


def _check_range(series: pd.DataFrame) -> None:
    for name, typical in series.abs().replace(0, np.nan).median().items():
        if typical < 1e-100 or typical > 1e100:
            raise DataError(
                f"The values of column {quote(str(name))} are near {typical:.0e}, which is too far "
                "from 1 to compute with. Change their unit."
            )
