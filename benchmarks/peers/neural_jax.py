"""`OVSMC(NeuralStateSpace(4), ResidualMLP(), lag=16)` as a plain JAX scan.

It has the same networks, standardizing, optimizers and number of lineages. It has no missing
values, no guard on the gradients, and keeps only the log predictive density of each step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from _peer import FEW, LAG, STATE, UNITS, serve
from jax.example_libraries.optimizers import adam
from jax.scipy.stats import norm

HIDDEN = 2 * (STATE + 1)
BOUNDS = np.float32([30] + [4] * (STATE - 1))
begin, descend, read = adam(lambda t: 5e-5 + 2e-3 / (1 + t / 5000), b1=0.99)
begin_proposal, descend_proposal, read_proposal = adam(1e-3)


def start_weights():
    rng = np.random.default_rng(0)

    def drawn(spread, *shape):
        return jnp.array(rng.normal(0, spread / shape[0] ** 0.5, shape), jnp.float32)

    def network(rows):
        zeros = map(jnp.zeros, (HIDDEN, (rows, STATE), STATE))
        return [drawn(0.8, STATE + 1, HIDDEN), *zeros]

    theta = {"first": drawn(0.2, STATE, UNITS), "bias": drawn(0.1 * UNITS**0.5, UNITS)}
    theta |= {"linear": drawn(0.1, STATE, STATE), "last": drawn(0.03, UNITS, 2 * STATE)}
    theta |= {"offset": jnp.full(STATE, -0.2), "noise": jnp.log(jnp.float32(0.3))}
    return theta, [network(HIDDEN + STATE + 1), network(HIDDEN)]


def transition(theta, x):
    units = jnp.tanh(x @ (5 * theta["first"]) + 5 * theta["bias"])
    gains = np.repeat(np.float32([5, 15]) / UNITS, STATE)
    shift, scale = jnp.split(units @ (gains * theta["last"]), 2, axis=1)
    mean = 0.9 * x + x @ (0.5 * theta["linear"]) + shift
    mean *= jax.lax.rsqrt(jnp.sqrt(1 + (mean / BOUNDS) ** 4))
    return mean, 1e-3 + jax.nn.softplus(scale + 5 * theta["offset"])


def log_joint(theta, law, x, y):
    noise = 1e-3 + jnp.exp(theta["noise"])
    return norm.logpdf(x, *law).sum(axis=1) + norm.logpdf(y, x[:, 0], noise)


def standard(statistics, values):
    return jnp.clip((values - statistics[0]) * jnp.exp(-statistics[1]), -6, 6)


def move(theta, lam, statistics, parents, y, key):
    """New states, their log-weights, and what the proposal read."""
    mean, scale = law = transition(theta, parents)
    features = jnp.concatenate([mean, y - mean[:, :1]], axis=1)
    z = standard(statistics, features)
    (a, b, c, d), (e, f, g, h) = lam
    shift = jnp.concatenate([jax.nn.relu(z @ a + b), z], axis=1) @ c + d
    loc, width = mean + scale * shift, scale * jnp.exp((jax.nn.relu(z @ e + f) @ g + h).clip(-8, 8))
    noise = jax.random.normal(key, mean.shape)
    x = loc + width * noise
    log_proposal = (norm.logpdf(jax.lax.stop_gradient(noise)) - jnp.log(width)).sum(axis=1)
    return x, log_joint(theta, law, x, y) - log_proposal, features


def systematic(weights, count, key):
    targets = (jnp.arange(count) + jax.random.uniform(key)) / count
    return jnp.searchsorted(jnp.cumsum(weights), targets).clip(0, len(weights) - 1)


def prepare(size, y):
    rows = LAG + 2

    def step(carry, row):
        (theta, lam, statistics, units, (x, weights), window), (t, y, keys) = carry, row
        error = y - units[0]
        units = units[0] + error / (t + 1), t / (t + 1) * (units[1] + error**2 / (t + 1))
        spread = jnp.sqrt(jnp.where(units[1] > 0, units[1], 1))
        y, now = (y - units[0]) / spread, read(theta)

        def proposal_loss(lam):
            few = jax.random.choice(keys[0], x, (FEW,), p=weights)
            _, log_weights, features = move(now, lam, statistics, few, y, keys[1])
            return -jax.nn.logsumexp(log_weights), features

        gradient, features = jax.grad(proposal_loss, has_aux=True)(read_proposal(lam))
        lam, z = descend_proposal(t, gradient, lam), standard(statistics, features)
        changes = jnp.exp(statistics[1]) * z.mean(0) / 2, 1.25 * jnp.abs(z).mean(0) - 1
        statistics += jnp.maximum(3 / (t + 3), 1e-3) * jnp.stack(changes)

        ancestors = systematic(weights, size, keys[2])
        x, log_weights, _ = move(now, read_proposal(lam), statistics, x[ancestors], y, keys[3])
        weights = jax.nn.softmax(log_weights)
        window = [old.at[t % rows].set(v) for old, v in zip(window, (x, ancestors, y), strict=True)]

        xs, links, ys = window
        index = systematic(weights, max(size // 8, 32), keys[4])
        index = jax.lax.fori_loop(0, LAG, lambda k, index: links[(t - k) % rows, index], index)
        then = (t - LAG) % rows
        parents, states = xs[(then - 1) % rows, links[then, index]], xs[then, index]

        def model_loss(theta):
            terms = log_joint(theta, transition(theta, parents), states, ys[then])
            return -terms.mean() * (t > LAG)

        theta = descend(t, jax.grad(model_loss)(now), theta)
        log_predictive = jax.nn.logsumexp(log_weights) - jnp.log(size * spread)
        return (theta, lam, statistics, units, (x, weights), window), log_predictive

    @jax.jit
    def run(y, key):
        theta, lam = start_weights()
        cloud = jax.random.normal(key, (size, STATE)), jnp.ones(size) / size
        window = [jnp.zeros((rows, size, STATE)), jnp.zeros((rows, size), int), jnp.zeros(rows)]
        statistics, units = jnp.zeros((2, STATE + 1)), (jnp.zeros(()), jnp.zeros(()))
        start = begin(theta), begin_proposal(lam), statistics, units, cloud, window
        steps = jnp.arange(len(y)), y, jax.random.split(key, (len(y), 5))
        return jax.lax.scan(step, start, steps)[1].sum()

    return lambda: run(y, jax.random.key(0))


serve(prepare)
