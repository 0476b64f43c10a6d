"""One step of Algorithm 2, against NumPy with the same draws and finite differences."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats

import ovsmc
from ovsmc._core import _random

N, L, RATE, Y = 40, 5, 0.1, 0.7


def network(weights, name, x):
    hidden, output = weights[f"{name}.hidden"], weights[f"{name}.output"]
    units = np.maximum(np.column_stack([x, np.full_like(x, Y)]) @ hidden[:-1] + hidden[-1], 0)
    return (units @ output[:-1] + output[-1])[:, 0]


def move(theta, lam, parents, noise):
    scale = np.logaddexp(0, network(lam, "_scale", parents))
    loc = network(lam, "_mean", parents)
    x = loc + scale * noise
    log_m = stats.norm.logpdf(x, theta["A"] * parents, np.exp(theta["Su"]))
    log_g = stats.norm.logpdf(Y, x, np.exp(theta["Sv"]))
    return x, log_m + log_g - stats.norm.logpdf(x, loc, scale)


def ascend(function, values):
    """One step up the central-difference gradient."""
    stepped = {name: np.array(value) for name, value in values.items()}
    for name, value in values.items():
        for place in np.ndindex(np.shape(value)):
            bump = np.zeros(np.shape(value))
            bump[place] = 1e-6
            up, down = (function(values | {name: value + sign * bump}) for sign in (1, -1))
            stepped[name][place] += RATE * (up - down) / 2e-6
    return stepped


def reference(before, *, stale=False, shared=False):
    theta, lam, particles, weights, key = before

    def draws(branch, size):
        select, mutate = (_random.split(_random.split(key, branch), i) for i in range(2))
        uniforms = _random.integers(select, size, tf.constant(2**30)).numpy() / 2**30
        parents = particles[np.searchsorted(np.cumsum(weights), uniforms)]
        return parents, _random.normal(mutate, [size], tf.float64).numpy()

    few, many = draws(0, L), draws(0 if shared else 1, N)
    new_lam = ascend(lambda v: special.logsumexp(move(theta, v, *few)[1]), lam)
    moving = lam if stale else new_lam
    new_theta = ascend(lambda v: special.logsumexp(move(v, moving, *many)[1]), theta)
    x, log_weights = move(theta, moving, *many)
    return new_theta, new_lam, x, special.softmax(log_weights)


def read(learner):
    theta, lam = (
        {name: v.numpy() for name, v in part._variables(trainable=True).items()}
        for part in (learner.model, learner.proposal)
    )
    cloud = learner._loop.state.cloud
    return theta, lam, cloud.particles.numpy()[:, 0], np.exp(cloud.log_weights.numpy())


@pytest.fixture(scope="module", params=[True, False], ids=["compiled", "eager"])
def step(request):
    learner = ovsmc.OVSMC(
        ovsmc.models.LinearGaussian(0.5, 1, 0.8, 0.6, dtype="float64"),
        ovsmc.proposals.GaussianMLP(),
        num_particles=N,
        model_optimizer=keras.optimizers.SGD(RATE),
        proposal_optimizer=keras.optimizers.SGD(RATE),
        seed=0,
        jit_compile=request.param,
    )
    learner.run([0.2, -0.4])
    before = *read(learner), _random.split(_random.make_key(0), 2)
    learner.update(Y)
    return before, read(learner)


def gap(found, expected):
    pairs = zip(tf.nest.flatten(found), tf.nest.flatten(expected), strict=True)
    return max(np.abs(a - b).max() for a, b in pairs)


def test_a_step_equals_the_plain_calculation(step):
    before, after = step
    assert gap(after, reference(before)) < 1e-7
    assert min(gap(after[i], before[i]) for i in range(2)) > 1e-3


@pytest.mark.parametrize("fault", ["stale", "shared"])
def test_the_comparison_would_catch_the_old_proposal_or_shared_draws(step, fault):
    before, after = step
    assert gap(after, reference(before, **{fault: True})) > 1e-3
