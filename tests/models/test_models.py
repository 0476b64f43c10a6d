import math

import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from helpers.references import assert_mean_is
from scipy import linalg, stats

import ovsmc
from ovsmc.models import LinearGaussian, StochasticVolatility

tfd = tfp.distributions
A, SU = np.array([[0.9, 0.4], [-0.1, 0.7]]), np.array([[1.0, 0.5], [0.0, 0.3]])


def test_a_simulation_has_the_noises_of_its_equations():
    B = np.array([[1.0, 0], [1, -1], [0, 2]])
    x, y = LinearGaussian(A, B, SU, [0.1, 0.2, 0.3]).simulate(20_000, seed=0)
    noise = np.hstack([x[1:] - x[:-1] @ A.T, (y - x @ B.T)[1:]])
    products = noise[:, :, None] * noise[:, None, :]
    assert_mean_is(products, linalg.block_diag(SU.T @ SU, np.diag([0.01, 0.04, 0.09])))


def test_volatility_simulates_its_equations_repeatably():
    model = StochasticVolatility(0.8, 0.5, 2.0)
    x, y = model.simulate(5000, seed=1)
    assert x.shape == y.shape == (5000, 1)
    for noise in ((x[1:] - 0.8 * x[:-1]) / 0.5, y / (2 * np.exp(x / 2))):
        assert stats.kstest(noise[:, 0], "norm").pvalue > 1e-4
    np.testing.assert_array_equal(model.simulate(1, seed=1)[1], y[:1])
    assert float(model.initial().stddev()) == pytest.approx(0.5 / 0.6)


def test_the_initial_law_is_stationary_at_the_current_values():
    model = LinearGaussian(A / 2, 1, SU, 1, dtype="float64")
    model.set_params(A=A)
    truth = linalg.solve_discrete_lyapunov(A, SU.T @ SU)
    np.testing.assert_allclose(model.initial().covariance(), truth, 1e-9)


@pytest.mark.parametrize("stable", [0.5, A, np.roll(np.eye(3), 1, 0) / 2])
def test_an_unstable_start_needs_a_scale_but_one_reached_later_gives_no_nan(stable):
    with pytest.raises(ValueError, match="initial_scale"):
        LinearGaussian(3 * stable, 1, 1, 1)
    model = LinearGaussian(stable, 1, 1, 1)
    for factor in (2, 2.02, 30):
        model.set_params(A=factor * stable)
        with tf.GradientTape() as tape:
            density = model.initial().log_prob(tf.ones(model._dims[0]))
        assert np.isfinite(density).all()
        assert np.isfinite(tape.gradient(density, model.A._free)).all()


@pytest.mark.parametrize(
    "arguments", [(A, 1, [1, 1, 1], 1), (A, np.ones((3, 2)), 1, [1, 1]), (np.ones((2, 3)), 1, 1, 1)]
)
def test_shapes_that_disagree_are_listed(arguments):
    with pytest.raises(ValueError, match=r"do not fit together: A is \[2, "):
        LinearGaussian(*arguments)


def model_with(**methods):
    class Mine(ovsmc.StateSpaceModel):
        def __init__(self):  # It forgets super().__init__(), which is harmless.
            self.a = ovsmc.Parameter(0.5)

        def initial(self):
            return tfd.Normal([0.0, 0.0], 1.0)

        def transition(self, x):
            return tfd.Normal(self.a * x, 1.0)

        def emission(self, x):
            return tfd.Normal(x[:, :1], 1.0)

    return type("Mine", (Mine,), methods)()


@pytest.mark.parametrize(
    ("methods", "advice"),
    [
        (
            {"emission": lambda s, x: tfd.Normal(x[:, 0], 1.0)},
            r"emission.*\[particles\].*x\[:, :1\]",
        ),
        ({"transition": lambda s, x: tfd.Normal(x[:, :1], 1.0)}, r"must be \[particles, 2\]"),
        ({"transition": lambda s, x: tfd.Normal(tf.transpose(x), 1.0)}, r"\[2, particles\]"),
        ({"initial": lambda s: tfd.Normal(tf.zeros([5, 2]), 1.0)}, r"initial.*scalar or \[2\]"),
        ({"transition": lambda s, x: x}, "must return a TFP distribution"),
        ({"emission": ovsmc.StateSpaceModel.emission}, "Mine.emission is not defined"),
        ({"transition": lambda s, x: tfd.Normal(np.sin(x), 1.0)}, "TensorFlow operations"),
        ({"transition": lambda s, x: tfd.Normal(x, np.exp(s.a))}, "TensorFlow operations"),
        ({"transition": lambda s, x: tfd.Normal(x, math.exp(s.a))}, "TensorFlow operations"),
        ({"transition": lambda s, x: tfd.Normal(math.sin(x), 1.0)}, "TensorFlow operations"),
        ({"transition": lambda s, x: tfd.Normal(x.T, 1.0)}, "tf.transpose"),
        ({"transition": lambda s, x: tfd.Normal(tf.eye(2) @ x, 1.0)}, r"(?s)x @ tf.*97 particles"),
        ({"transition": lambda s, x: tfd.Normal(x, np.sqrt(2.0))}, r"float\(value\)"),
        ({"transition": lambda s, x: tfd.Normal(keras.layers.Dense(2)(x), 1.0)}, "in __init__"),
        ({"transition": lambda s, x: tfd.Normal(x, ovsmc.Parameter(1.0))}, "in __init__"),
        ({"transition": lambda s, x: tfd.Normal(x if x[0, 0] > 0 else -x, 1.0)}, "tf.where"),
        ({"transition": lambda s, x: tfd.Normal(x * tf.constant(np.ones(2)), 1.0)}, "Dtypes"),
        ({"transition": lambda s, x, inputs: tfd.Normal(x, 1.0)}, "needs inputs"),
        ({"transition": lambda s, x: tfd.Normal(x, [s.a, s.a])}, "tf.stack"),
        ({"transition": lambda s, x: tfd.Normal(tf.cast(x, tf.float64), s.a)}, "Dtypes"),
        ({"emission": lambda s, x: tfd.Categorical(x)}, r"logits\[:, None, :\]"),
    ],
)
def test_a_mistake_in_a_model_says_what_to_change(methods, advice):
    with pytest.raises(ovsmc.OvsmcError, match=advice):
        ovsmc.particle_filter(model_with(**methods), [1.0, 2.0])


@pytest.mark.parametrize("state_dim", [1, 2])
def test_the_pair_that_simulate_returns_is_recognized(state_dim):
    with pytest.raises(ovsmc.DataError, match="returns a pair"):
        ovsmc.particle_filter(model_with(), (np.zeros((9, state_dim)), np.zeros((9, 1))))


def test_inputs_reach_the_row_that_they_belong_to():
    model = model_with(emission=lambda s, x, inputs: tfd.Normal(0 * x + inputs, 1e-6))
    inputs = np.arange(10_000).reshape(-1, 2) / 1000
    np.testing.assert_allclose(model.simulate(5000, inputs=inputs, seed=0)[1], inputs, atol=1e-4)
    with pytest.raises(ovsmc.DataError, match="no method of Mine has an argument `inputs`"):
        model_with().simulate(3, inputs=[1, 2, 3])


@pytest.mark.slow
def test_what_xla_cannot_compile_runs_as_a_graph_with_a_warning():
    def transition(self, x):
        return tfd.Normal(tf.ensure_shape(tf.numpy_function(np.sin, [x], x.dtype), x.shape), 1.0)

    y = [0.3, 1.0, -0.5]
    with pytest.warns(UserWarning, match="XLA cannot compile"):
        slow = ovsmc.particle_filter(model_with(transition=transition), y, seed=0)
    model = model_with(transition=lambda s, x: tfd.Normal(tf.sin(x), 1.0))
    np.testing.assert_allclose(slow.mean, ovsmc.particle_filter(model, y, seed=0).mean, atol=1e-2)
