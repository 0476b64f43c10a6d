"""Fits that cost no search."""

import numpy as np
import pandas as pd

from ovsmc._core._series import as_series
from ovsmc._modelling._vector import ParameterVector
from ovsmc.fitting._records import Records
from ovsmc.fitting._result import make_fit


def fit_at(model, *records, inputs=None, covariance=None, method="particles"):
    """A result at the model's own values, without a search."""
    parts = Records([as_series(y, inputs, model.dtype.as_numpy_dtype) for y in records])
    covariance = np.eye(ParameterVector(model).size) if covariance is None else covariance
    verdict = {"weak": [], "trouble": None, "log_likelihood": -9.0, "log_likelihood_error": 0.1}
    trace = pd.DataFrame({"log_likelihood": [-9.0]})
    rest = {"history": None, "trace": trace, "method": method, "seed": 0}
    return make_fit(model, parts, covariance=covariance, **verdict, **rest)
