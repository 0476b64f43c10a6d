"""The learners, and the way to make an online one of your own: a gradient rule."""

from ovsmc.learners._online import OnlineLearner
from ovsmc.learners._rule import GradientRule, Update

__all__ = ["GradientRule", "OnlineLearner", "Update"]
