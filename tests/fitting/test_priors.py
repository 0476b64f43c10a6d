"""`fit(priors=)`, on independent normal data, whose posterior's mode is known in closed form."""

import numpy as np
import pytest
import tensorflow_probability as tfp
from helpers.models import model_of
from scipy import stats

import ovsmc

tfd = tfp.distributions
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Y = 2 + stats.zscore(np.random.default_rng(0).normal(size=30))


def means():
    """The variance is one, and only the sum of the two parameters matters."""
    return model_of(
        lambda _: tfd.Normal(0.0, 0.6),
        lambda _, x: tfd.Normal(0 * x, 0.6),
        lambda s, x: tfd.Normal(x + s.a + s.b, 0.8),
        a=0.0,
        b=0.0,
    )


@pytest.mark.parametrize(
    ("method", "slack"),
    [("auto", 0.02), pytest.param("particles", 0.3, marks=pytest.mark.slow)],
)
def test_normal_priors_give_the_conjugate_mode_and_errors(method, slack):
    priors = {"a": tfd.Normal(1.0, 0.2), "b": tfd.Normal(0.0, 0.5)}
    fit = ovsmc.fit(means(), Y, priors=priors, method=method, seed=0)
    covariance = np.linalg.inv(30 + np.diag([25, 4]))
    mode, errors = covariance @ [60 + 25, 60], np.sqrt(np.diag(covariance))
    found = fit.to_frame()
    assert np.abs((found["estimate"] - mode) / errors).max() < slack
    np.testing.assert_allclose(found["std_error"], errors, rtol=slack)
    exact = stats.norm.logpdf(Y, found["estimate"].sum()).sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=4.5 * fit.log_likelihood_error + 1e-4)
    assert "posterior's mode" in fit.summary()


@pytest.mark.slow
def test_a_mode_on_the_edge_of_a_prior_is_found_from_outside_it():
    priors = {"a": tfd.Uniform(0.5, 1.0), "b": tfd.Normal(0.0, 0.2)}
    fit = ovsmc.fit(means(), Y, priors=priors, seed=0)
    assert fit.converged
    assert "a is on or near its boundary" in fit.message
    assert fit.params == pytest.approx({"a": 1, "b": 30 / 55}, abs=0.003)


@pytest.mark.slow
def test_an_edge_between_two_parameters_is_no_bound_of_either():
    def priors(top):
        return lambda a, b: np.where(a + b < top, -(a**2) / 2 - b**2 / 2, -np.inf)

    fit = ovsmc.fit(means(), Y, priors=priors(3), seed=0)
    assert fit.params == pytest.approx({"a": 60 / 61, "b": 60 / 61}, abs=0.015)
    with pytest.raises(ovsmc.OvsmcError, match="involves several parameters"):
        ovsmc.fit(means(), Y, priors=priors(1), seed=0)
