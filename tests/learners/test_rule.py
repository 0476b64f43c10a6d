"""The protocol of a gradient rule. `test_streams.py` holds a rule to a stream's guarantees."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers.rules import TwoSteps

import ovsmc
from ovsmc.filter import Observation, make_key, make_sampler, split
from ovsmc.learners import GradientRule, OnlineLearner, Update
from ovsmc.models import LinearGaussian
from ovsmc.proposals import Bootstrap


def make(rule, **options):
    model = LinearGaussian(0.5, 1, 1, 1, learn=("A", "Su"), dtype="float64")
    return OnlineLearner(model, rule, Bootstrap(), num_particles=20, seed=0, **options)


class Giving(GradientRule):
    def __init__(self, answer):
        self.answer = answer

    def start(self):
        return tf.zeros(2)

    def step(self, cloud, carried, observation, key):
        return self.answer(self.sampler.step(cloud, observation, key), carried)


def test_the_optimizer_climbs_when_it_is_due_and_what_is_carried_outlives_a_record():
    rule = Giving(lambda step, count: Update(step, [1.0, None], count + 1, count[0] % 2 == 1))
    learner = make(rule, model_optimizer=keras.optimizers.SGD(0.125), jit_compile=False)
    history = learner.run([0.0, np.nan, 1.0])
    learner.restart()
    np.testing.assert_array_equal(history.params["A"], [0.5, 0.625, 0.625])
    assert learner.update(0.0).params["A"] == 0.75 and learner.model.params()["Su"] == 1
    np.testing.assert_array_equal(learner.carried, [4, 4])
    learner.reset()
    np.testing.assert_array_equal(learner.carried, [0, 0])
    assert not hasattr(rule, "sampler")


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (TwoSteps, "an instance"),
        (GradientRule(), "GradientRule.step is not defined"),
        (Giving(lambda step, old: (step, [1.0, 1.0], old)), "must return Update"),
        (Giving(lambda step, old: Update(step, [1.0], old)), r"sizes \[1\], for .* \[1, 1\]"),
        (Giving(lambda step, old: Update(step, tf.ones(3), old)), "a vector of 2"),
        (Giving(lambda step, old: Update(step, old)), r"carries \[\], but start\(\) gave"),
        (Giving(lambda step, old: Update(step, old, old[:1])), r"carries \['float32\[1\]'\]"),
    ],
)
def test_a_mistaken_rule_is_told_what_to_return(rule, cause):
    with pytest.raises(ValueError, match=cause):
        make(rule).run([0.0, 1.0])


def test_a_checkpoint_knows_its_rule(tmp_path):
    make(TwoSteps()).save(tmp_path / "a")
    with pytest.raises(ovsmc.CheckpointError, match="its rule is TwoSteps"):
        make(Giving(None)).restore(tmp_path / "a")


def test_the_public_step_is_a_filter_that_agrees_with_kalman():
    model, y = LinearGaussian(0.8, 1, 0.5, 0.6), np.float32([[0.3], [-1.0], [0.4]])
    sampler, cloud, key = make_sampler(model, num_particles=20_000), None, make_key(0)
    for t, row in enumerate(y):
        step = sampler.step(cloud, Observation(row, row == row, None), split(key, t))
        cloud = step.cloud
    exact, weights = ovsmc.kalman_filter(model, y), step.weights.numpy()
    # Each of the three steps adds about as much noise as the last.
    error = exact.std[-1, 0] * np.sqrt(3 * weights @ weights)
    assert abs(weights @ cloud.particles.numpy()[:, 0] - exact.mean[-1, 0]) < 4.5 * error
    ahead = sampler.predict(cloud, None, split(key, 3))[1].mean().numpy()[:, 0]
    assert abs(weights @ ahead - 0.8 * exact.mean[-1, 0]) < 4.5 * np.sqrt(2) * error
