"""OVSMC as a plain JAX scan."""

import jax
import jax.numpy as jnp
from _peer import ALPHA, BETA, FEW, SIGMA, serve, start_weights
from jax.example_libraries.optimizers import adam
from jax.scipy.stats import norm

begin, descend, read = adam(1e-3)


def loss(theta, lam, particles, weights, y, count, key):
    select, move = jax.random.split(key)
    parents = jax.random.choice(select, particles, (count,), p=weights)
    mean, spread = jax.nn.sigmoid(theta[0]) * parents, jnp.exp(theta[1])
    units = jax.nn.relu(parents[:, None, None] * lam[0][:, 0] + y * lam[0][:, 1] + lam[0][:, 2])
    a, b = ((units * lam[1][:, 1:]).sum(axis=-1) + lam[1][:, 0]).T
    loc, scale = jax.lax.stop_gradient((mean, spread))
    loc, scale = loc + scale * a, scale * jnp.exp(b)
    x = loc + scale * jax.random.normal(move, (count,))
    log_weights = norm.logpdf(x, mean, spread) - norm.logpdf(x, loc, scale)
    log_weights += norm.logpdf(y, 0, jnp.exp(theta[2] + x / 2))
    return jnp.log(count) - jax.nn.logsumexp(log_weights), (x, jax.nn.softmax(log_weights))


def prepare(size, y):
    def step(carry, row):
        (theta, lam, cloud), (t, y, keys) = carry, row
        gradient, _ = jax.grad(loss, 1, has_aux=True)(
            read(theta), read(lam), *cloud, y, FEW, keys[0]
        )
        lam = descend(t, gradient, lam)
        (value, cloud), gradient = jax.value_and_grad(loss, has_aux=True)(
            read(theta), read(lam), *cloud, y, size, keys[1]
        )
        return (descend(t, gradient, theta), lam, cloud), -value

    @jax.jit
    def run(y, key):
        theta = jnp.log(jnp.array([ALPHA / (1 - ALPHA), SIGMA, BETA]))
        cloud = jnp.zeros(size), jnp.ones(size) / size
        start = begin(theta), begin([jnp.array(w) for w in start_weights()]), cloud
        rows = jnp.arange(len(y)), y, jax.random.split(key, (len(y), 2))
        return jax.lax.scan(step, start, rows)[1].sum()

    return lambda: run(y, jax.random.key(0))


serve(prepare)
