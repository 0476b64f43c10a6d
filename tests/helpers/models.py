"""Users' models in a line each, and data for them from NumPy."""

import numpy as np

import ovsmc


def model_of(initial, transition, emission, **parameters):
    """The three functions become methods. A parameter is a value, or a tuple of its arguments."""
    methods = {"initial": initial, "transition": transition, "emission": emission}
    model = type("Written", (ovsmc.StateSpaceModel,), methods)()
    for name, value in parameters.items():
        setattr(model, name, ovsmc.Parameter(*(value if isinstance(value, tuple) else [value])))
    return model


def drawn(move, emit, state, steps):
    """Observations from `move(state, step, rng)` and `emit(state, rng)`."""
    rng, y = np.random.default_rng(0), []
    for step in range(steps):
        state = move(state, step, rng) if step else state
        y.append(emit(state, rng))
    return np.array(y, float)
