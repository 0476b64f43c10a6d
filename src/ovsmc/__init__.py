"""Online variational sequential Monte Carlo (Mastrototaro and Olsson, ICML 2024).

A particle filter that learns a state-space model's parameters, and its own proposal, as the
observations arrive.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ovsmc._errors import CheckpointError, DataError, FilterError, OvsmcError

if TYPE_CHECKING:
    from ovsmc import data, models, proposals
    from ovsmc.filter._history import History
    from ovsmc.filter._kalman import kalman_filter
    from ovsmc.filter._particle_filter import particle_filter
    from ovsmc.filter._smoothing import smooth
    from ovsmc.learners._fit.api import fit
    from ovsmc.learners._fit.many import fit_many
    from ovsmc.learners._online import OVSMC, RML
    from ovsmc.learners._vsmc import VSMC
    from ovsmc.models import Parameter, StateSpaceModel
    from ovsmc.proposals import Proposal

__version__ = "0.1.0"

__all__ = [
    "OVSMC",
    "RML",
    "VSMC",
    "CheckpointError",
    "DataError",
    "FilterError",
    "History",
    "OvsmcError",
    "Parameter",
    "Proposal",
    "StateSpaceModel",
    "data",
    "fit",
    "fit_many",
    "kalman_filter",
    "models",
    "particle_filter",
    "proposals",
    "smooth",
]

# Names load at first use, because importing TensorFlow takes seconds and not everything needs it.
_HOMES = {
    "OVSMC": "learners._online",
    "RML": "learners._online",
    "VSMC": "learners._vsmc",
    "History": "filter._history",
    "Parameter": "models",
    "Proposal": "proposals",
    "StateSpaceModel": "models",
    "fit": "learners._fit.api",
    "fit_many": "learners._fit.many",
    "kalman_filter": "filter._kalman",
    "particle_filter": "filter._particle_filter",
    "smooth": "filter._smoothing",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"ovsmc.{_HOMES[name]}"), name)
    if name in ("data", "models", "plotting", "proposals"):
        return _import_module(f"ovsmc.{name}")
    raise AttributeError(f"module 'ovsmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
