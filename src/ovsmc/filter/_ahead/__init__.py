"""Looking ahead: particles that know the whole record (Durbin and Koopman 1997).

A path has the log-density Σ log m(x[t] | x[t-1]) + log g(y[t] | x[t]), with a term for each step.
`terms` gives all of them in one call, with their derivatives, in the `coordinates` that suit the
model. Their second-order expansion is a Gaussian `chain`, and `mode` finds where to expand.
`approximation` measures whether that serves the model. The `twisted` filter moves particles by the
chain, and weights them by what it leaves out. `compiled` does the same for a batch of values.
"""
