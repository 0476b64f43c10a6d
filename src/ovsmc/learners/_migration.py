"""Checkpoints that version 0.1.0's command line wrote with models of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

_RENAMED = {"_Autoregression": "AR1", "_Volatilities": "StochasticVolatility"}


def migrate_model(header: dict[str, Any], arrays: dict[str, np.ndarray], model: str) -> None:
    """Rewrite, in place, what was saved for a forerunner of the class named `model`."""
    learner = header["learner"]
    saved = learner.get("model")
    if _RENAMED.get(saved) == model:
        learner["model"] = model
    elif (saved, model) == ("LinearGaussian", "LocalLevel") and all(
        np.array_equal(arrays.get(f"model/{name}", 0), 1) and name not in learner["learned"]
        for name in "AB"
    ):
        learner["model"] = model
        for name in "AB":
            del arrays[f"model/{name}"], learner["constraints"][name]
