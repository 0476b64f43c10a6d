import copy
import pickle

import keras
import numpy as np
import pytest
import tensorflow as tf

import ovsmc
from ovsmc.learners._ascent import Ascent
from ovsmc.models import LinearGaussian

Y = np.random.default_rng(0).normal(0, 2, 12)
OPTIMIZERS = keras.optimizers
KINDS = [
    kind
    for kind in vars(OPTIMIZERS).values()
    if isinstance(kind, type)
    and issubclass(kind, OPTIMIZERS.Optimizer)
    and kind.__name__ not in ("Optimizer", "LossScaleOptimizer", "MultiOptimizer")
]


def make(optimizer=None):
    """Eager, since nothing here depends on compiling."""
    model, proposal = LinearGaussian(0.5, 1, 1, 1, learn=("Sv",)), ovsmc.proposals.Bootstrap()
    options = {"num_particles": 10, "model_optimizer": optimizer, "seed": 0, "jit_compile": False}
    return ovsmc.OVSMC(model, proposal, **options)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_a_reset_learner_is_as_a_new_one_at_the_same_values(kind):
    used, new = make(kind(0.05)), make(kind(0.05))
    used.run(Y[:1])
    for learner in (used, new):
        learner.model.set_params(Sv=3)
    used.reset()
    np.testing.assert_array_equal(used.run(Y[:2]).params["Sv"], new.run(Y[:2]).params["Sv"])


@pytest.mark.parametrize(
    "scaled",
    [
        lambda: OPTIMIZERS.LossScaleOptimizer(OPTIMIZERS.SGD(0.1)),
        lambda: OPTIMIZERS.SGD(0.1, loss_scale_factor=128.0),
    ],
)
def test_scaling_the_loss_changes_no_step(scaled):
    variable = tf.Variable([1.0, 2.0])
    ascent = Ascent([variable], scaled(), tf.float32, guard=False)
    tf.function(ascent.step, jit_compile=True, autograph=False)(tf.constant([3.0, -1.0]))
    np.testing.assert_allclose(variable, [1.3, 1.9], rtol=1e-6)


def test_a_slot_of_the_same_shape_and_another_meaning_is_refused(tmp_path):
    (learner := make(OPTIMIZERS.Adam(use_ema=True))).run(Y[:2])
    learner.save(tmp_path / "a")
    with pytest.raises(ovsmc.CheckpointError, match="model_optimizer/velocity_hat is absent"):
        make(OPTIMIZERS.Adam(amsgrad=True)).restore(tmp_path / "a")


class Decay(OPTIMIZERS.schedules.LearningRateSchedule):
    """It has no config, so its optimizer cannot be copied."""

    def __call__(self, step):
        return 0.1 / (1 + tf.cast(step, tf.float32))


def test_after_a_refused_restore_the_users_own_optimizer_does_the_work(tmp_path):
    (other := make(OPTIMIZERS.Adam(Decay(), amsgrad=True))).run(Y[:2])
    other.save(tmp_path / "a")
    learner = make(optimizer := OPTIMIZERS.Adam(Decay()))
    with pytest.raises(ovsmc.CheckpointError):
        learner.restore(tmp_path / "a")
    untouched = make(OPTIMIZERS.Adam(Decay())).run(Y[:3])
    np.testing.assert_array_equal(learner.run(Y[:3]).params["Sv"], untouched.params["Sv"])
    assert optimizer.iterations.numpy() == 3


@pytest.mark.parametrize("clone", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy])
def test_a_new_learner_is_copied_and_a_used_one_points_to_save(clone):
    learner = make()
    twin = clone(learner)
    np.testing.assert_array_equal(twin.run(Y[:2]).params["Sv"], learner.run(Y[:2]).params["Sv"])
    with pytest.raises(TypeError, match=r"Use save\(path\)"):
        clone(learner)
