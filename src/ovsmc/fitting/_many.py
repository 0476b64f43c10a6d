"""`fit_many`: one fit for each column of a table, on any executor."""

from __future__ import annotations

import hashlib
import os
import threading
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ovsmc._core import _random
from ovsmc._core._errors import DataError, OvsmcError, UsageError, check_count
from ovsmc._core._progress import progress_bar
from ovsmc._core._series import Series, as_inputs, as_series
from ovsmc._core._tables import entries
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import probe
from ovsmc.filter._setup import check_kinds, examine
from ovsmc.fitting._records import checked_records
from ovsmc.fitting._search import Fitter

# Each worker thread keeps its compiled fitter for the columns of one call, and of no other.
_worker = threading.local()


def fit_many(
    make_model: Callable[[], StateSpaceModel],
    table: pd.DataFrame,
    *,
    executor: Executor | None = None,
    inputs: Any = None,
    num_particles: int | None = None,
    progress: bool | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Fit each column of a table on its own.

    A column's result depends on the seed, its name and its values, and on nothing else.

    Args:
        make_model: Takes no arguments and returns a model at its starting values. A class or a
            lambda will do, from a notebook too.
        table: `[steps, series]`. NaN is missing.
        executor: Any `concurrent.futures` executor. By default, one local process for each core.
        inputs: Covariates that all columns share, `[steps]` or `[steps, input_dim]`.
        num_particles: As in `fit`.
        progress: Show a bar. By default, in terminals and notebooks.
        seed: Makes the fits repeatable.

    Returns:
        A row for each column: each parameter and its standard error (`alpha`, `alpha_se`),
        `log_likelihood`, `log_likelihood_error`, `converged`, `message`, and `error`, which is
        filled where a column could not be fitted at all.
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise DataError("fit_many needs a DataFrame with rows, and a column for each series.")
    if not callable(make_model):
        raise UsageError("make_model must be a class or function that returns a new model.")
    size = None if num_particles is None else check_count("num_particles", num_particles, 2)
    model, seed = make_model(), _random.resolve_seed(seed)
    check_kinds(model)
    rows = as_inputs(inputs, len(table), model.dtype.as_numpy_dtype)
    # A faulty model fails once, here.
    blank = Series(np.full((len(rows), *probe(model, rows[0]).observation), np.nan), rows, None)
    Fitter(model, examine(model, blank, size or 1, needs="gradients"), size)
    # The values travel too, so that every worker starts alike even if make_model is random.
    start = {name: variable.numpy() for name, variable in model._variables().items()}
    job = uuid.uuid4().hex, cloudpickle.dumps((make_model, start, rows, size))

    pool = executor or _local_processes(table.shape[1])
    futures: list[Future[dict[str, Any]]] = []
    try:
        for name, column in table.items():
            futures.append(pool.submit(_fit_column, *job, column, _column_seed(seed, name)))
        with progress_bar(progress, len(futures), "series", "fit") as bar:
            results = []
            for future in futures:
                results.append(_outcome(future))
                bar.update()
    finally:
        for future in futures:
            future.cancel()
        if executor is None:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]

    names = [f"{name}{suffix}" for name in entries(model.params()) for suffix in ("", "_se")]
    names += ["log_likelihood", "log_likelihood_error", "converged", "message", "error"]
    frame = pd.DataFrame(results, index=table.columns, columns=names)
    if len(failed := frame.index[~frame["converged"]]):
        listed = ", ".join(map(str, failed[:5])) + ", ..." * (len(failed) > 5)
        warnings.warn(
            f"No converged fit for {listed}. See `message`.", RuntimeWarning, stacklevel=2
        )
    return frame


def _local_processes(tasks: int) -> Executor:
    """loky, because forking breaks TensorFlow and spawning runs a user's script again."""
    import loky

    quiet = {"TF_CPP_MIN_LOG_LEVEL": os.environ.get("TF_CPP_MIN_LOG_LEVEL", "2")}
    single = {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return loky.ProcessPoolExecutor(min(tasks, loky.cpu_count()), env=quiet | single)


def _column_seed(seed: int, name: object) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6], "big")


def _outcome(future: Future[dict[str, Any]]) -> dict[str, Any]:
    try:
        return future.result()
    except Exception as error:
        text = str(error) if isinstance(error, OvsmcError) else f"{type(error).__name__}: {error}"
        return {"converged": False, "message": text, "error": text}


def _fit_column(token: str, payload: bytes, column: pd.Series, seed: int) -> dict[str, Any]:
    fitter, start, rows = _fitter_for(token, payload)
    for name, variable in fitter.model._variables().items():
        variable.assign(start[name])
    series = as_series(column, rows if rows.size else None, rows.dtype)
    result = fitter(checked_records([series], fitter.shapes), seed, progress_bar(False, None, ""))
    errors = {f"{name}_se": error for name, error in entries(result.standard_errors).items()}
    verdict = ("log_likelihood", "log_likelihood_error", "converged", "message")
    return entries(result.params) | errors | {name: getattr(result, name) for name in verdict}


def _fitter_for(token: str, payload: bytes) -> tuple[Fitter, dict[str, np.ndarray], np.ndarray]:
    if getattr(_worker, "token", None) != token:
        make_model, start, rows, size = cloudpickle.loads(payload)
        model = make_model()
        _worker.kept = Fitter(model, probe(model, rows[0]), size), start, rows
        _worker.token = token
    return _worker.kept
