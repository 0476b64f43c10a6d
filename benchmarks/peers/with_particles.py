"""The bootstrap filter of `particles`. It learns nothing."""

import numpy as np
import particles
from _peer import ALPHA, BETA, SIGMA, serve
from particles import state_space_models


def prepare(size, y):
    model = state_space_models.StochVol(mu=2 * np.log(BETA), rho=ALPHA, sigma=SIGMA)
    bootstrap = state_space_models.Bootstrap(ssm=model, data=y.astype(float))

    def run():
        smc = particles.SMC(fk=bootstrap, N=size, resampling="multinomial", ESSrmin=1)
        smc.run()
        return smc.logLt

    return run


serve(prepare)
