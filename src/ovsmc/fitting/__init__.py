"""All that passes over a finished record again and again.

`scorer` estimates the log-likelihood and its score with particles. `scan` mends the scale of
the starting values, `climb` gets near the maximum, `polish` finds it and its curvature through the
noise, and `verdict` says whether to trust the outcome. Those four are plain NumPy.
"""
