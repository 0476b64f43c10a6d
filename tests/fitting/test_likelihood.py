from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
import tensorflow_probability as tfp
from baselines.quadrature import volatility_filter
from helpers.cases import SCALAR, exact_law, linear_case
from helpers.models import model_of
from helpers.references import assert_mean_is, condition

import ovsmc
from ovsmc._core._errors import UsageError
from ovsmc.models import LinearGaussian, StochasticVolatility

tfd = tfp.distributions
RETURNS = ovsmc.data.euro_returns("JPY")[2400:2460].to_numpy()
VALUES = {"alpha": 0.8, "sigma": 0.9}
METHODS = ["auto", pytest.param("particles", marks=pytest.mark.slow)]


@pytest.fixture(scope="module", params=METHODS)
def volatility(request):
    model, size = StochasticVolatility(), 64 if request.param == "auto" else 500
    like = ovsmc.Likelihood(model, RETURNS, num_particles=size, method=request.param)
    assert like.method == request.param.replace("auto", "look-ahead")
    return model, like


@pytest.mark.slow
def test_its_exponential_is_unbiased(volatility):
    values = np.array([volatility[1](**VALUES, seed=seed) for seed in range(100)])
    assert_mean_is(np.exp(values - volatility_filter(RETURNS, **VALUES, beta=1.0)[0]), 1)


def test_a_seed_repeats_a_value_whatever_came_before_and_the_model_stays(volatility):
    model, like = volatility
    before, first = model.params(), like(**VALUES, seed=1)
    assert like(beta=30) != like(beta=30)
    with ThreadPoolExecutor(4) as pool:
        again = list(pool.map(lambda v: like(**v, seed=1), [VALUES, {"beta": 3}] * 4))
    assert again[::2] == [first] * 4
    assert model.params() == before
    model.set_params(**VALUES)
    assert like(seed=1) == pytest.approx(first, abs=1e-3)
    model.set_params(**before)


def test_bad_values_are_refused_by_name(volatility):
    with pytest.raises(UsageError, match="no parameter 'alfa'"):
        volatility[1](alfa=0.5)
    with pytest.raises(UsageError, match="alpha must be strictly between"):
        volatility[1](sigma=0.5, alpha=1.2)


@pytest.mark.slow
def test_it_is_the_kalman_likelihood_even_for_tiny_differences():
    y = ovsmc.data.nile()

    def level(Su, dtype):
        return LinearGaussian(1, 1, Su, 128, initial_scale=2**20, dtype=dtype)

    like = ovsmc.Likelihood(level(100, "float32"), y)
    found = [like(Su=Su) for Su in (10, 10 + 1e-7)]
    exact = [ovsmc.kalman_filter(level(Su, "float64"), y).log_likelihood for Su in (10, 10 + 1e-7)]
    assert found[0] == pytest.approx(exact[0], abs=1e-5)
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=0.01)


@pytest.mark.slow
def test_data_that_no_particle_explains_give_minus_infinity():
    model = model_of(
        lambda _: tfd.Normal(0.0, 1.0),
        lambda _, x: tfd.Normal(0.5 * x, 1.0),
        lambda s, x: tfd.Uniform(0 * x, s.top),
        top=4.0,
    )
    like = ovsmc.Likelihood(model, [1.0, 3.0])
    assert like(seed=0) == pytest.approx(2 * np.log(1 / 4), abs=1e-5)
    assert like(top=2.0, seed=0) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "particles"])
def test_the_manuals_particle_metropolis_sampler_draws_from_the_exact_posterior(method):
    model, y, _ = linear_case(SCALAR, 30)
    like = ovsmc.Likelihood(model, y, num_particles=100, method=method)
    rng, draws = np.random.default_rng(0), []
    A, level = 0.5, like(A=0.5, seed=0)
    for seed in range(1, 1001):  # The prior is uniform from -1 to 1.
        offer = A + 0.4 * rng.normal()
        if abs(offer) < 1 and np.log(rng.random()) < (found := like(A=offer, seed=seed)) - level:
            A, level = offer, found
        draws.append(A)

    grid = np.linspace(-0.995, 0.995, 200)
    weights = np.exp([condition(exact_law(SCALAR | {"A": a}, 30), y)[0] for a in grid])
    weights /= weights.sum()
    batches = np.reshape(draws, (20, -1))
    assert_mean_is(batches.mean(axis=1), mean := weights @ grid)
    assert_mean_is(((batches - mean) ** 2).mean(axis=1), weights @ (grid - mean) ** 2)


@pytest.mark.slow
def test_bootstrap_particles_that_collapse_say_so_once():
    model = LinearGaussian(1, 1, 1, 1, initial_scale=1e6)
    like = ovsmc.Likelihood(model, np.arange(20.0), method="particles")
    with pytest.warns(RuntimeWarning, match="collapsed") as caught:
        like(seed=0), like(seed=1)
    assert len(caught) == 1


def test_one_with_particles_can_be_sent_to_a_worker_before_its_first_call():
    like = ovsmc.Likelihood(StochasticVolatility(), RETURNS, method="particles")
    assert repr(cloudpickle.loads(cloudpickle.dumps(like))) == repr(like)
