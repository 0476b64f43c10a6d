"""The boarding school's flu: our filter and fit, beside iterated filtering in NumPy."""

import time
from statistics import median

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special

import ovsmc

tfd = tfp.distributions
Y, PARTICLES, PASSES = ovsmc.data.boarding_school().to_numpy(), 2000, 150
NAMES = "beta", "to_bed", "from_bed", "counted"
STARTS = (2, 1, 0.33, 0.9), (5, 0.5, 1, 0.5), (1.5, 2, 0.2, 0.7)
BEST = 2.88, 0.95, 0.49, 0.999


class Flu(ovsmc.StateSpaceModel):
    def __init__(self, values):
        super().__init__()
        for name, value in zip(NAMES, values, strict=True):
            constraint = "unit_interval" if name == "counted" else "positive"
            setattr(self, name, ovsmc.Parameter(value, constraint))

    def initial(self):
        return self.transition([762, 1, 0])

    def transition(self, x):
        def step(x, draw):
            force = self.beta * x[:, 1:2] / 763
            rates = tf.concat([force, self.to_bed + 0 * force, self.from_bed + 0 * force], 1)
            flows = draw(tfd.Binomial(x, probs=-tf.math.expm1(-rates / 12)))
            return x - flows + tf.pad(flows[:, :2], [[0, 0], [1, 0]])

        return ovsmc.Simulated(step, x, steps=12)

    def emission(self, x):
        return tfd.Poisson(self.counted * x[:, 2:] + 1e-6)


def swarm_at(values):
    """Every particle's own parameters, as logs and a logit."""
    return np.repeat([[*np.log(values[:3]), special.logit(values[3])]], PARTICLES, axis=0).T


def numpy_filter(swarm, wander, rng):
    """One pass of IF2 (Ionides and others 2015). With `wander=0` it is a bootstrap filter."""
    boys = np.repeat([[762], [1], [0]], PARTICLES, axis=1)
    for count in Y:
        if wander:
            swarm = rng.normal(swarm, wander)
        rates = np.exp(swarm[:3]) / 12
        chances = -np.expm1(-rates)
        for _ in range(12):
            chances[0] = -np.expm1(-rates[0] * boys[1] / 763)
            moved = rng.binomial(boys, chances)
            boys -= moved
            boys[1:] += moved[:2]
        mean = special.expit(swarm[3]) * boys[2] + 1e-6
        edges = special.softmax(count * np.log(mean) - mean).cumsum()
        kept = np.searchsorted(edges[:-1], (rng.random() + np.arange(PARTICLES)) / PARTICLES)
        boys, swarm = boys[:, kept], swarm[:, kept]
    return swarm


def numpy_search(start, rng):
    swarm = swarm_at(start)
    for wander in np.geomspace(0.1, 0.003, PASSES):
        swarm = numpy_filter(swarm, wander, rng)
    centre = swarm.mean(axis=1)
    return (*np.exp(centre[:3]), special.expit(centre[3]))


def timed(work, *arguments, **options):
    began = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - began, result


def main():
    rng, like = np.random.default_rng(0), ovsmc.Likelihood(Flu(BEST), Y, num_particles=PARTICLES)
    like(seed=0)  # It compiles.
    pairs = [
        (timed(like, seed=seed)[0], timed(numpy_filter, swarm_at(BEST), 0, rng)[0])
        for seed in range(30)
    ]
    ours, theirs = (1e3 * median(times) for times in zip(*pairs, strict=True))
    print(f"a filter: ovsmc {ours:.1f} ms, NumPy {theirs:.1f} ms ({theirs / ours:.1f} times)")

    def height(values):
        runs = [like(seed=seed, **dict(zip(NAMES, values, strict=True))) for seed in range(50)]
        return special.logsumexp(runs) - np.log(len(runs))

    print(f"the first fit, which compiles: {timed(ovsmc.fit, Flu(STARTS[0]), Y, seed=0)[0]:.1f} s")
    total = 0
    for start in STARTS:
        ours, fit = timed(ovsmc.fit, Flu(start), Y, seed=0)
        theirs, found = timed(numpy_search, start, rng)
        total += theirs
        print(
            f"from {start}: fit {ours:.1f} s to {height(fit.params.values()):.2f}, "
            f"IF2 {theirs:.1f} s to {height(found):.2f}"
        )
    print(f"IF2's three searches together: {total:.1f} s")


if __name__ == "__main__":
    main()
