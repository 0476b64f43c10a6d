"""Results as text and as JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def constants_of(model: tuple[str, Any]) -> dict[str, float]:
    """Fixed values that `--json` and `--out` give before the model's own parameters."""
    return {"A": 1.0, "B": 1.0} if model == ("local-level", None) else {}


def as_json(result: Mapping[str, Any]) -> str:
    """Strict JSON: arrays are nested lists, and a number that is not finite is null."""
    return json.dumps(_plain(result), allow_nan=False)


def as_table(rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, and the other columns aligned on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    )


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
