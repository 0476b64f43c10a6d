"""Name the entries of array-valued results, for tables and legends."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np


def flatten(arrays: Mapping[str, np.ndarray], *, squeeze: bool = False) -> dict[str, np.ndarray]:
    """Split each `[rows, ...]` array into columns such as `A[0,1]`.

    With `squeeze`, an array of one column keeps its plain name.
    """
    columns = {}
    for name, array in arrays.items():
        plain = array.ndim == 1 or (squeeze and array.shape[1:] == (1,))
        for place in np.ndindex(array.shape[1:]):
            label = name if plain else f"{name}[{','.join(map(str, place))}]"
            columns[label] = array[(slice(None), *place)]
    return columns


def entries(values: Mapping[str, object]) -> dict[str, float]:
    """Each number in a dict of parameters, under its column name."""
    columns = flatten({name: np.asarray(value)[None] for name, value in values.items()})
    return {name: float(column[0]) for name, column in columns.items()}
