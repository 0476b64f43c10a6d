"""What generates the data: the base class of state-space models, and the built-in ones."""

from ovsmc.models._base import StateSpaceModel
from ovsmc.models._linear_gaussian import LinearGaussian
from ovsmc.models._parameter import Parameter
from ovsmc.models._stochastic_volatility import StochasticVolatility
from ovsmc.models._vrnn import VRNN

__all__ = ["VRNN", "LinearGaussian", "Parameter", "StateSpaceModel", "StochasticVolatility"]
