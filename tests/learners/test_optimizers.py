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
    (learner := make(OPTIMIZERS.Adam(use_ema=True, ema_overwrite_frequency=5))).run(Y[:2])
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


def excluding(optimizer, **which):
    optimizer.exclude_from_weight_decay(**which)
    return optimizer


class Normalized(OPTIMIZERS.SGD):
    """A user's class, whose step depends on where one variable ends."""

    def update_step(self, gradient, variable, learning_rate):
        super().update_step(gradient / tf.norm(gradient), variable, learning_rate)


def mapped(_):
    if not hasattr(OPTIMIZERS, "MultiOptimizer"):
        pytest.skip("This Keras has no optimizer for each variable.")
    routes = {"layer/bias": OPTIMIZERS.SGD(0.01, momentum=0.5)}
    return OPTIMIZERS.MultiOptimizer(OPTIMIZERS.OptimizerMap(OPTIMIZERS.Adam(0.1), routes))


def decaying():
    return OPTIMIZERS.AdamW(0.1, weight_decay=2.0, global_clipnorm=1.0)


SETTINGS = {kind.__name__: lambda _, kind=kind: kind(0.05) for kind in KINDS} | {
    "excluded by name": lambda _: excluding(decaying(), var_names=["^bias$"]),
    "excluded by any name": lambda _: excluding(decaying(), var_names=["r"]),
    "excluded by list": lambda layer: excluding(decaying(), var_list=[layer.kernel]),
    "excluded, apart": lambda layer: excluding(
        OPTIMIZERS.Lamb(0.1, weight_decay=2.0), var_list=[layer.kernel]
    ),
    "clipnorm": lambda _: OPTIMIZERS.SGD(0.1, momentum=0.9, clipnorm=0.5),
    "average": lambda _: OPTIMIZERS.SGD(0.1, use_ema=True, ema_overwrite_frequency=2),
    "accumulation": lambda _: OPTIMIZERS.Adam(0.1, gradient_accumulation_steps=2),
    "subclass": lambda _: Normalized(0.1, momentum=0.5),
    "one for each": mapped,
}


def dense():
    start = keras.initializers.RandomNormal(stddev=1.0, seed=0)
    layer = keras.layers.Dense(3, kernel_initializer=start, bias_initializer="ones", name="layer")
    layer.build((None, 2))
    return layer


def ascent_of(layer, optimizer):
    return Ascent([weight.value for weight in layer.weights], optimizer, tf.float32, guard=False)


@pytest.mark.parametrize("name", SETTINGS)
def test_steps_are_those_of_keras_on_the_variables_themselves(name):
    ours, theirs = dense(), dense()
    ascent, optimizer = ascent_of(ours, SETTINGS[name](ours)), SETTINGS[name](theirs)
    if name == "excluded by name":  # Before 3.16, Keras itself misses a pattern with anchors.
        optimizer = excluding(decaying(), var_list=[theirs.bias])
    step = ascent.step
    if name in ("excluded by name", "one for each"):
        step = tf.function(step, jit_compile=True, autograph=False)
    for gradient in np.random.default_rng(0).normal(size=(4, 9)).astype("float32"):
        step(tf.constant(gradient), tf.constant(True))
        step(tf.constant(gradient), tf.constant(False))
        descent = [tf.constant(-gradient[:6].reshape(2, 3)), tf.constant(-gradient[6:])]
        optimizer.apply(descent, theirs.weights)
    for found, right in zip(ours.weights, theirs.weights, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-6)


def test_a_setting_that_is_not_known_is_left_to_keras():
    assert ascent_of(dense(), excluding(decaying(), var_names=["bias"])).packed
    optimizer = decaying()
    optimizer.rate_for_each_layer = 0.5
    assert not ascent_of(dense(), optimizer).packed


def test_the_state_has_one_form_whether_or_not_the_variables_are_joined():
    packed, apart = (ascent_of(dense(), OPTIMIZERS.Adam(clipnorm=n)) for n in (None, 1e9))
    for ascent in (packed, apart):
        ascent.step(tf.range(9.0))
    assert (packed.packed, apart.packed) == (True, False)
    assert list(packed.state) == list(apart.state)
    for name, variable in packed.state.items():
        np.testing.assert_allclose(apart.state[name], variable, rtol=1e-6)


def test_variables_one_by_one_go_on_from_a_checkpoint_in_compiled_code(tmp_path):
    def learner():
        model, optimizer = LinearGaussian(0.5, 1, 1, 1), OPTIMIZERS.Adam(0.1, clipnorm=0.3)
        proposal = ovsmc.proposals.Bootstrap()
        return ovsmc.OVSMC(model, proposal, num_particles=10, model_optimizer=optimizer, seed=0)

    (first := learner()).run(Y[:6])
    first.save(tmp_path / "a")
    (second := learner()).restore(tmp_path / "a")
    np.testing.assert_array_equal(second.run(Y[6:]).params["Sv"], first.run(Y[6:]).params["Sv"])


def test_an_optimizer_in_use_is_copied_with_its_exclusions():
    optimizer = excluding(decaying(), var_names=["bias"])
    ascent_of(dense(), optimizer)
    ascent_of(layer := dense(), optimizer).step(tf.zeros(9))
    np.testing.assert_array_equal(layer.bias, 1)
    np.testing.assert_allclose(layer.kernel, 0.8 * dense().kernel, rtol=1e-6)


def test_a_variable_without_a_name_in_keras_is_excluded_by_its_own():
    variables, optimizer = [tf.Variable(1.0), tf.Variable(1.0)], decaying()
    optimizer.exclude_from_weight_decay(var_names=["Sv"])
    Ascent(variables, optimizer, tf.float32, guard=False, names=["A", "Sv"]).step(tf.zeros(2))
    np.testing.assert_allclose(variables, [0.8, 1.0], rtol=1e-6)


def test_what_would_have_no_effect_is_named():
    class Finishing(OPTIMIZERS.SGD):
        def finalize_variable_values(self, var_list):
            raise AssertionError

    with pytest.warns(UserWarning, match="use_ema.*ema_overwrite_frequency"):
        make(OPTIMIZERS.LossScaleOptimizer(OPTIMIZERS.SGD(0.1, use_ema=True)))
    with pytest.warns(UserWarning, match="finalize_variable_values"):
        make(Finishing())
    with pytest.warns(UserWarning, match="names none of .*: kernel, bias"):
        ascent_of(dense(), excluding(decaying(), var_names=["gamma"]))


def test_another_backend_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(keras.config, "backend", lambda: "jax")
    with pytest.raises(ovsmc.OvsmcError, match=r"runs on jax.*KERAS_BACKEND=tensorflow"):
        make()
