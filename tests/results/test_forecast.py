import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from tensorflow_probability import distributions as tfd

import ovsmc

DAYS = pd.date_range("2024-01-01", periods=30)
PRICE = pd.Series(np.arange(30.0), DAYS)


class Root(ovsmc.StateSpaceModel):
    """The observation is the square root of the input, with a little noise inside."""

    def initial(self):
        return tfd.Normal(0.0, 0.001)

    def transition(self, x):
        return tfd.Normal(0 * x, 0.001)

    def emission(self, x, inputs):
        return tfd.Normal(tf.sqrt(x + inputs[0]), 0.001)


@pytest.fixture(scope="module")
def forecast():
    running = ovsmc.ParticleFilter(Root(), num_particles=20, seed=0)
    running.run(np.sqrt(PRICE[1:20]), inputs=PRICE)
    return lambda inputs, **more: running.forecast(
        3, num_samples=400, inputs=inputs, seed=0, **more
    )


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_an_index_labels_the_rows_and_picks_the_inputs(forecast):
    for inputs in (PRICE, PRICE.iloc[[20, 23, 24]], [20.0, 23.0, 24.0]):
        table = forecast(inputs, index=DAYS[[20, 23, 24]]).to_frame()
        assert table.index.equals(DAYS[[20, 23, 24]])
        np.testing.assert_allclose(table["mean"] ** 2, [20, 23, 24], atol=0.01)


@pytest.mark.parametrize(
    "labels", [list("abc"), [1, 2, 3], DAYS[:3], DAYS[20:23].to_period(), DAYS[20:23].date]
)
def test_any_labels_are_kept_and_can_be_drawn(forecast, labels):
    result = forecast(PRICE[20:23].to_numpy(), index=labels)
    assert list(result.to_frame().index) == list(labels)
    result.plot().canvas.draw()


@pytest.mark.parametrize("labels", [DAYS[:2], "2024-01-21"])
def test_an_index_needs_a_label_for_each_step(forecast, labels):
    with pytest.raises(ovsmc.OvsmcError, match="index"):
        forecast(PRICE, index=labels)


def test_futures_that_are_nan_are_counted(forecast):
    with pytest.warns(RuntimeWarning, match="of 400 futures become NaN.*step 2") as caught:
        result = forecast([1.0, 0.0, 1.0])
    lost = np.isnan(result.observations).any(axis=(1, 2)).sum()
    assert 150 < lost < 250
    assert str(caught[0].message).startswith(f"{lost} of")
