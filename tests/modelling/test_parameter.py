import copy

import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import ovsmc
from ovsmc import Parameter
from ovsmc.models import LinearGaussian, StochasticVolatility

tfb, tfd = tfp.bijectors, tfp.distributions
RANGES = [
    ("positive", 0, np.inf),
    ("unit_interval", 0, 1),
    (tfb.Tanh(), -1, 1),
    (tfb.Softplus(), 0, np.inf),
    (tfb.Sigmoid(0.25, 3.0), 0.25, 3),
]


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
@pytest.mark.parametrize(("constraint", "low", "high"), RANGES)
def test_no_step_however_large_reaches_a_bound(constraint, low, high, dtype):
    parameter = Parameter(np.full(6, 0.5), constraint)
    parameter._cast(dtype)
    parameter._free.assign([-1e30, -1000, -40, 40, 1000, 1e30])
    with tf.GradientTape() as tape:
        value = tf.convert_to_tensor(parameter)
    assert np.all((low < value.numpy()) & (value.numpy() < high))
    assert np.isfinite(tape.gradient(value, parameter._free)).all()


@pytest.mark.parametrize(("constraint", "low", "high"), RANGES)
def test_a_value_on_its_bound_is_refused(constraint, low, high):
    for value in (low, high, low - 1, np.nan):
        with pytest.raises(ValueError, match="must be"):
            Parameter(value, constraint)


@pytest.mark.parametrize("constraint", [entry[0] for entry in RANGES])
def test_the_gradient_matches_finite_differences_at_every_read(constraint):
    parameter = Parameter(0.5, constraint)
    tf.convert_to_tensor(parameter)  # A bijector would cache this read.
    with tf.GradientTape() as tape:
        value = parameter**2
    slope, ends = tape.gradient(value, parameter._free), []
    for step in (0.01, -0.02):
        parameter._free.assign_add(step)
        ends.append(parameter.numpy() ** 2)
    assert float(slope) == pytest.approx((ends[0] - ends[1]) / 0.02, rel=1e-3)


def test_it_acts_as_a_tensor():
    p = Parameter([1.0, 2.0], "positive")
    results = [2 * p, p + p, np.float64(4) / p, np.ones(2) - p, -p, tf.exp(p), tf.ones(2) * p, p[1]]
    expected = [[2, 4], [2, 4], [4, 2], [0, -1], [-1, -2], np.exp([1, 2]), [1, 2], 2]
    for result, truth in zip(results, expected, strict=True):
        assert isinstance(result, tf.Tensor)
        np.testing.assert_allclose(result, truth, atol=1e-5)


def test_a_distribution_made_once_follows_its_parameter():
    model = StochasticVolatility()
    law = tfd.Normal(0.0, model.beta)
    model.set_params(beta=3)
    assert float(law.stddev()) == pytest.approx(3)


def test_params_keep_their_shapes_and_survive_a_round_trip():
    model = LinearGaussian([0.3, 0.4], np.ones((3, 2)), [[1, 0.2], [0.5, 2]], 0.7)
    before = copy.deepcopy(model.params())
    assert [np.shape(v) for v in before.values()] == [(2,), (3, 2), (2, 2), ()]
    np.testing.assert_allclose(before["Su"].T @ before["Su"], [[1.25, 1.2], [1.2, 4.04]], 1e-6)
    model.set_params(**before)
    np.testing.assert_equal(model.params(), before)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"alhpa": 0.5}, "no parameter 'alhpa'.*alpha, sigma, beta"),
        ({"alpha": 1.0}, "alpha must be strictly between 0 and 1"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"sigma": "big"}, "sigma must be a number"),
    ],
)
def test_set_params_refuses_and_changes_nothing(values, cause):
    model = StochasticVolatility()
    before = model.params()
    with pytest.raises(ValueError, match=cause):
        model.set_params(beta=5, **values)
    assert model.params() == before


def test_constructors_name_what_is_wrong():
    with pytest.raises(ValueError, match=r"no parameter 'Sw'.*A, B, Su, Sv"):
        LinearGaussian(0.5, 1, 1, 1, learn=["Sw"])
    with pytest.raises(ValueError, match="sigma must be positive"):
        StochasticVolatility(sigma=-1)
    with pytest.raises(ValueError, match="'positive', 'unit_interval'"):
        Parameter(1, "postive")
    with pytest.raises(ValueError, match="set_params"):
        StochasticVolatility().alpha = 0.5


def test_variables_are_found_at_any_depth_and_frozen_ones_are_left_out():
    model = ovsmc.StateSpaceModel(dtype="float64")
    model.parts = {"a": [Parameter(1.0), Parameter(2.0, trainable=False)]}
    model.plain, model.layer = tf.Variable(1.0), keras.layers.BatchNormalization()
    model.layer.build([None, 2])
    assert list(model._variables(trainable=True)) == ["layer.0", "layer.1", "parts.a.0", "plain"]
    assert model.params() == {"parts.a.0": 1, "parts.a.1": 2}


@pytest.mark.parametrize(
    ("value", "bijector"),
    [
        (2.0, tfb.Square()),
        (2.0, tfb.Power(2.0)),
        (-2.0, tfb.Power(3.0)),
        (-2.0, tfb.Reciprocal()),
        (2.0, tfb.AbsoluteValue()),
        (2.0, tfb.Invert(tfb.Square())),
        (-2.0, tfb.Log()),
        (-2.0, tfb.Chain([tfb.Scale(-1.0), tfb.Exp()])),
        (2.0, tfb.Chain([tfb.Reciprocal(), tfb.Softplus()])),
        (0.3, tfb.Softsign()),
        (0.3, tfb.NormalCDF()),
        (0.3, tfb.WeibullCDF(1.0, 2.0)),
        (0.3, tfb.SoftClip(0.0, 1.0)),
        (0.0, tfb.Sigmoid(-1000.0, 3000.0)),
        ([0.5, 2.0], tfb.Sigmoid([0.0, 1.0], [1.0, 3.0])),
        ([0.2, 0.3, 0.5], tfb.IteratedSigmoidCentered()),
        ([-1.0, 0.0, 2.0], tfb.Ascending()),
        ([[2.0, 0.0], [0.5, 1.0]], tfb.FillScaleTriL()),
    ],
)
def test_a_parameter_holds_its_value_under_any_bijector(value, bijector):
    parameter = Parameter(value, bijector)
    assert parameter.dtype == tf.float32
    np.testing.assert_allclose(parameter.numpy(), value, 1e-5, 0 if np.all(value) else 1e-3)


@pytest.mark.parametrize(
    ("value", "bijector"),
    [
        ([[2.0, 0.5], [0.5, 1.0]], tfb.FillScaleTriL()),
        (2.0, tfb.FillScaleTriL()),
        ([0.2, 0.3, 0.1], tfb.IteratedSigmoidCentered()),
        (1.5, tfb.Softsign()),
        (-2.0, tfb.Invert(tfb.Square())),
        (-2.0, tfb.AbsoluteValue()),
        (0.5, tfb.Sigmoid([0.0, 0.0], [1.0, 3.0])),
    ],
)
def test_a_value_that_a_bijector_cannot_give_is_refused(value, bijector):
    with pytest.raises(ValueError, match=type(bijector).__name__.lstrip("_")):
        Parameter(value, bijector)


def test_a_value_past_the_range_of_float32_needs_a_float64_model():
    assert StochasticVolatility(beta=1e25, dtype="float64").params()["beta"] == pytest.approx(1e25)
    with pytest.raises(ValueError, match=r"beta cannot hold 1e\+25: in float32"):
        StochasticVolatility(beta=1e25).simulate(1)
    with pytest.warns(UserWarning, match="beta cannot hold 1e-30"):
        StochasticVolatility().set_params(beta=1e-30)
