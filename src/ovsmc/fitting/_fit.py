"""`fit`: check the arguments and run the search."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ovsmc._core import _random
from ovsmc._core._errors import DataError, UsageError, check_count, warn
from ovsmc._core._labels import Labels
from ovsmc._core._progress import progress_bar
from ovsmc._core._series import Series, as_series
from ovsmc._modelling._base import StateSpaceModel
from ovsmc.filter._setup import check_kinds
from ovsmc.fitting._methods import Fitter, examine_for
from ovsmc.fitting._problem import Problem
from ovsmc.fitting._records import checked_records
from ovsmc.fitting._result import Fit


def fit(
    model: StateSpaceModel,
    y: Any = None,
    *,
    records: Iterable[Any] | None = None,
    inputs: Any = None,
    num_particles: int | None = None,
    method: str = "auto",
    progress: bool | None = None,
    seed: int | None = None,
) -> Fit:
    """Find the maximum-likelihood estimate, and leave it in `model`. There is nothing to tune.

    If the estimate fails a test of convergence, a warning says why and what to try.

    Args:
        model: A state-space model whose transition has a density, but for coordinates that move
            without noise. The search starts at its values.
        y: One record, `[steps]` or `[steps, observation_dim]`. NaN is missing.
        records: Instead of `y`, several records that share the parameters.
        inputs: Covariates, `[steps]` or `[steps, input_dim]`; with `records`, a list of them.
        num_particles: In each pass over the data. By default, as many as the method needs.
        method: `"look-ahead"`, `"particles"`, or `"auto"` to look ahead wherever that serves.
        progress: Show a bar. By default, in terminals and notebooks.
        seed: Makes the fit repeatable.

    Returns:
        `params`, `standard_errors`, `log_likelihood`, `converged`, `method`, `summary()`
        and `plot()`.

    Raises:
        FilterError: If no particle can explain an observation at the starting values.
    """
    check_kinds(model)
    size = None if num_particles is None else check_count("num_particles", num_particles, 2)
    seed = _random.resolve_seed(seed)
    parts = _as_records(y, records, inputs, model.dtype.as_numpy_dtype)
    shapes = examine_for(method, model, parts[0], size)
    with progress_bar(progress, None, "passes", "fit") as bar:
        problem = Problem(model, checked_records(parts, shapes), seed, bar)
        result = Fitter(model, shapes, size, method)(problem)
    if not result.converged:
        warn(result.message, RuntimeWarning)
    return result


def _as_records(y: Any, records: Any, inputs: Any, dtype: Any) -> list[Series]:
    if (y is None) == (records is None):
        raise UsageError("Give either y, for one record, or records=[...], for several.")
    if records is None:
        return [as_series(y, inputs, dtype)]
    records = list(records)
    inputs = [None] * len(records) if inputs is None else list(inputs)
    if not records:
        raise DataError("records is empty.")
    if len(inputs) != len(records):
        raise DataError(f"With {len(records)} records, inputs must be a list of as many arrays.")
    parts, known = [], Labels()
    for number, pair in enumerate(zip(records, inputs, strict=True)):
        try:
            parts.append(as_series(*pair, dtype, known))
            known = parts[-1].labels.undated()
        except DataError as error:
            raise DataError(f"Record {number}: {error}") from None
    return parts
