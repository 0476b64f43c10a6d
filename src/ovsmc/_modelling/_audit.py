"""Find what would make a model learn wrongly in silence, by trying it on its own draws."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core import _random
from ovsmc._core._errors import UsageError
from ovsmc._modelling import _laws
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._component import warn_of_strays
from ovsmc._modelling._probe import Shapes, explained

_SIZE = 16
_ROW = 5  # Neither the first nor the last, which a mistaken index would pick.


def audit(model: StateSpaceModel, shapes: Shapes, inputs: np.ndarray, *, learning: bool) -> None:
    """Check that the transition has a density and, for `learning`, that gradients can be trusted.

    `inputs` is a late row, since the first often stands for no transition (a gap of zero).
    """
    if model._has_memory:
        return
    name, key = type(model).__name__, _random.make_key(0)
    row = tf.constant(inputs) if len(inputs) else None
    free = {k: p._free for k, p in model._parameters().items() if p.trainable and learning}
    x, total, edges = None, [], []
    with tf.GradientTape(persistent=True) as tape:
        for i, method in enumerate(("initial", "transition", "emission")):
            with explained(model, method):
                emits = method == "emission"
                law = model._emission(x, row, None) if emits else model._prior(x, row, None)
                shape = [_SIZE, *(shapes.observation if emits else [shapes.state_dim])]
                x = tf.stop_gradient(_laws.draw(law, shape, model.dtype, _random.split(key, i)))
                total.append(_laws.log_density(law, x))
                edges += _laws.edges(law)
            if not emits and not len(inputs) and np.isfinite(x).all() and _never(total[-1]):
                raise UsageError(
                    f"{name}.{method} has no density at its own draws. Every coordinate of the "
                    "state needs noise: give a small positive scale in place of zero."
                )

    if learning:
        warn_of_strays(model, tape.watched_variables())

    def complain(names: list[str], trouble: str) -> None:
        if names:
            warnings.warn(f"{name}: {', '.join(names)} {trouble}", UserWarning, stacklevel=2)

    found = tape.gradient(total, free) if free else {}
    complain(
        [k for k, gradient in found.items() if gradient is None],
        "has no effect on any density, so it cannot be learned. Compute with parameters inside "
        "the three methods, not in __init__, and with TensorFlow operations.",
    )
    if all(np.isfinite(terms).all() for terms in total):
        complain(
            [k for k, g in found.items() if g is not None and _never(tf.convert_to_tensor(g))],
            "has a gradient that is not finite, so it cannot be learned. One cause is an infinite "
            "bound on a truncated distribution: give a large finite one.",
        )
    moved = tape.gradient(edges, free) if edges and free else {}
    complain(
        [k for k, gradient in moved.items() if gradient is not None],
        "moves the edge of a distribution's support. Gradients do not see that, so the estimate "
        "will be wrong. Fix it with trainable=False, or use a distribution without edges.",
    )


def audit_particles(model: StateSpaceModel, shapes: Shapes, inputs: np.ndarray) -> None:
    """Warn if a particle's law changes from call to call, or with the other particles."""
    if model._has_memory:
        return
    row = tf.constant(inputs) if len(inputs) else None
    with explained(model, "initial"):
        law = model._prior(None, row, None)
        x = _laws.draw(law, [_SIZE, shapes.state_dim], model.dtype, _random.make_key(0))
    methods = [
        ("transition", model._prior, [shapes.state_dim]),
        ("emission", model._emission, shapes.observation),
    ]
    for seed, (method, law_at, shape) in enumerate(methods, 1):
        # A bootstrap filter needs no transition density.
        with explained(model, method), suppress(NotImplementedError):
            law = law_at(x, row, None)
            drawn = _laws.draw(law, [_SIZE, *shape], model.dtype, _random.make_key(seed))
            laws = law, law_at(x, row, None), law_at(tf.gather(x, [_ROW] * _SIZE), row, None)
            first, again, alone = (_laws.log_density(each, drawn)[_ROW] for each in laws)
            x = drawn  # For the emission, which comes next.
            if not np.isclose(first, again, atol=1e-5, equal_nan=True):
                trouble = (
                    "returns another distribution at each call. Draw no random numbers in it: "
                    "the noise belongs in the distribution that it returns."
                )
            elif not np.isclose(first, alone, rtol=1e-3, atol=1e-3, equal_nan=True):
                trouble = (
                    "lets one particle's law depend on the others. x is [particles, state_dim]: "
                    "take a coordinate as x[:, :1], not x[0], and reduce with axis=1."
                )
            else:
                continue
            warnings.warn(f"{type(model).__name__}.{method} {trouble}", UserWarning, stacklevel=2)


def _never(values: Any) -> bool:
    return not np.isfinite(values).any()
