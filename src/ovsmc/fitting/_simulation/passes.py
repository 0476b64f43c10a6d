"""A bootstrap filter that goes on past a row that no particle explains, and counts it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._probe import Shapes
from ovsmc.filter._loop import Loop
from ovsmc.filter._resampling import systematic
from ovsmc.filter._setup import attach
from ovsmc.filter._step import Cloud, Observation, Sampler, weighted_mean
from ovsmc.fitting._records import Records
from ovsmc.proposals import Bootstrap


class ForgivingFilter:
    """It reads the model's values at each call, and treats a lost row as missing."""

    def __init__(self, model: StateSpaceModel, shapes: Shapes, size: int) -> None:
        self.sampler = sampler = Sampler(model, Bootstrap(), shapes, size, systematic, 0.5)
        attach(sampler, 0)
        outputs = {"log_predictive": (), "lost": (), "mean": (shapes.state_dim,)}
        self.loop = Loop(self._step, sampler, sampler.empty_cloud(), outputs, 0, purpose="search")

    def __call__(self, records: Records) -> np.ndarray:
        """Each row's outputs. Every call has fresh noise, from where the loop's stream stands."""
        return self.loop.advance_all(records.values, records.inputs, records.ends)

    def _step(self, cloud: Cloud | None, observation: Observation, key: tf.Tensor) -> Any:
        step = self.sampler.step(cloud, observation, key)
        lost, after = ~tf.math.is_finite(step.log_predictive), step.cloud
        equal = tf.constant(-math.log(self.sampler.size), after.log_weights.dtype)
        return after._replace(log_weights=tf.where(lost, equal, after.log_weights)), {
            "log_predictive": tf.where(lost, tf.zeros_like(equal), step.log_predictive),
            "lost": lost,
            "mean": weighted_mean(step.weights, after.particles),
        }
