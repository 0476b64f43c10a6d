"""Looking ahead: particles that know the whole record (Durbin and Koopman 1997).

The log-density of a path is a sum of terms in (previous state, state). `terms` gives all of them in
one call, with their derivatives, in the `coordinates` that suit the model. Their second-order
expansion is a Gaussian `chain`. `mode` finds where to expand, and `sweep` moves particles by the
chain and weights them by what it leaves out. `guide` measures whether all that serves the model.
"""
