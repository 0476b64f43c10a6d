"""The former names of what `_check` holds."""

from typing import Any

from ovsmc._modelling._check import blame_transition as blame_transition
from ovsmc._modelling._check import check_model
from ovsmc._modelling._check import lacks_noise as lacks_noise


def audit(model: Any, shapes: Any, inputs: Any, *, learning: bool) -> None:
    check_model(model, inputs[None], "gradients" if learning else "densities")
