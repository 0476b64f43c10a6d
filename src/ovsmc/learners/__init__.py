"""Learning: the online learners, the batch method, and maximum-likelihood fits."""
