"""Models that can only be simulated."""

import tensorflow as tf
import tensorflow_probability as tfp
from helpers.models import model_of

import ovsmc
from ovsmc import Simulated

tfd = tfp.distributions


class Flu(ovsmc.StateSpaceModel):
    """Susceptible, infectious and in bed, at the boarding school."""

    def __init__(self, beta=3.0, to_bed=1.04, from_bed=0.48, rho=0.999):
        super().__init__()
        self.beta = ovsmc.Parameter(beta, "positive")
        self.to_bed = ovsmc.Parameter(to_bed, "positive")
        self.from_bed = ovsmc.Parameter(from_bed, "positive")
        self.rho = ovsmc.Parameter(rho, "unit_interval")

    def initial(self):
        return self.transition([762, 1, 0])

    def transition(self, x):
        def step(x, draw):
            force = self.beta * x[:, 1:2] / 763
            rates = tf.concat([force, self.to_bed + 0 * force, self.from_bed + 0 * force], 1)
            flows = draw(tfd.Binomial(x, probs=-tf.math.expm1(-rates / 12)))
            return x - flows + tf.pad(flows[:, :2], [[0, 0], [1, 0]])

        return Simulated(step, x, steps=12)

    def emission(self, x):
        return tfd.Poisson(self.rho * x[:, 2:] + 1e-6)


def river(Su=38.312, Sv=122.883):
    """The Nile's local level, whose year is two steps."""

    def transition(self, x):
        return Simulated(lambda x, draw: x + draw(tfd.Normal(0.0, self.Su / 2**0.5)), x, steps=2)

    return model_of(
        lambda self: Simulated(lambda x, draw: draw(tfd.Normal(x, 1000.0)), 1000),
        transition,
        lambda self, x: tfd.Normal(x, self.Sv),
        Su=(Su, "positive"),
        Sv=(Sv, "positive"),
    )
