"""Fits that cost no search."""

from dataclasses import replace

import numpy as np

from ovsmc._core._series import as_series
from ovsmc._modelling._probe import probe
from ovsmc.filter._ahead.terms import Terms
from ovsmc.fitting._problem import Outcome, Problem
from ovsmc.fitting._records import Records
from ovsmc.fitting._result import make_fit


def fit_at(model, *records, inputs=None, covariance=None, method="particles"):
    """A result at the model's own values, without a search."""
    parts = Records([as_series(y, inputs, model.dtype.as_numpy_dtype) for y in records])
    problem, shapes = Problem(model, parts, 0, None), probe(model, parts.inputs[0])
    problem.trace.append({"log_likelihood": -9.0})
    covariance = np.eye(problem.vector.size) if covariance is None else covariance
    outcome = Outcome(problem.vector.read(), -9.0, 0.1, covariance=covariance)
    if method == "look-ahead":
        outcome = replace(outcome, terms=Terms(model, shapes, parts.inputs))
    return make_fit(problem, shapes, outcome, method, "it was asked for")
