"""How particles move: the base class of proposals, and the built-in ones."""

from ovsmc.proposals._base import Bootstrap, Proposal
from ovsmc.proposals._locally_optimal import LocallyOptimal
from ovsmc.proposals._mlp import GaussianMLP, ResidualMLP

__all__ = ["Bootstrap", "GaussianMLP", "LocallyOptimal", "Proposal", "ResidualMLP"]
