"""Statistics of observations as a table, under the user's column names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ovsmc._core._tables import flatten


def names_of(columns: pd.Index | None) -> tuple[str, ...] | None:
    """Names as text, if they tell the columns apart."""
    if columns is None:
        return None
    names = tuple(", ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in columns)
    return names if len(set(names)) == len(names) else None


def named_frame(
    statistics: Mapping[str, np.ndarray], index: pd.Index, names: Sequence[str] | None
) -> pd.DataFrame:
    """Columns such as `mean[USD]`. For a single series they are `mean`, under its name."""
    if names is None or len(names) == 1:
        frame = pd.DataFrame(flatten(statistics, squeeze=True), index)
        return frame.rename_axis(columns=names[0] if names else None)
    columns = {
        f"{statistic}[{name}]": values[:, i]
        for statistic, values in statistics.items()
        for i, name in enumerate(names)
    }
    return pd.DataFrame(columns, index)
