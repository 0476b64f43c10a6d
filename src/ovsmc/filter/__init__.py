"""The particle step, and the filters and the smoother built on it."""
