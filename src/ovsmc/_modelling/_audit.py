"""Find what would make a model learn wrongly in silence, by trying it on its own draws."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import tensorflow as tf

from ovsmc._core._errors import UsageError, warn
from ovsmc._modelling import _density, _laws
from ovsmc._modelling._base import StateSpaceModel
from ovsmc._modelling._component import accepts
from ovsmc._modelling._probe import Shapes, explained

_SIZE = 16
_ROW = 5  # Neither the first nor the last, which a mistaken index would pick.


def audit(
    model: StateSpaceModel,
    shapes: Shapes,
    inputs: np.ndarray,
    *,
    learning: bool,
    noise_free: bool = False,
) -> None:
    """Check that the transition has a density and, for `learning`, that gradients can be trusted.

    `inputs` is a late row, since the first often stands for no transition (a gap of zero). With
    `noise_free`, the method can follow a coordinate that moves without noise.
    """
    if model._has_memory:
        return
    name = type(model).__name__
    row = tf.constant(inputs) if len(inputs) else None
    free = {k: p._free for k, p in model._parameters().items() if p.trainable and learning}
    x, total, edges, pinned, idle = None, [], [], [], False
    with tf.GradientTape(persistent=True) as tape:
        for i, method in enumerate(("initial", "transition", "emission")):
            with explained(model, method):
                emits = method == "emission"
                law = model._emission(x, row, None) if emits else model._state_law(x, row, None)
                shape = [_SIZE, *(shapes.observation if emits else [shapes.state_dim])]
                # TensorFlow logs errors when it records some of TFP's samplers.
                with nullcontext() if noise_free else tape.stop_recording():
                    drawn = _laws.trial_draw(law, shape, model.dtype, i)
                x = tf.stop_gradient(drawn)
                density = _log_density(law, x, f"{name}.{method}")
                edges += [e for e in _density.edges(law) if free and np.isfinite(e).any()]
                broken = not emits and np.isfinite(x).all() and _never(density)
                still = [] if emits else _pinned(law)
            pinned += still
            total.append(drawn if broken and noise_free else density)
            if noise_free or not (broken or (method == "transition" and _stands_still(law))):
                continue
            if method == "initial" and len(inputs):
                continue
            if method == "transition" and not lacks_noise(model, shapes, inputs):
                idle = True  # At this row alone, where some parameters rightly have no effect.
                continue
            raise UsageError(
                f"{name}.{method} has no density, since it moves a coordinate without noise, and "
                "this method needs one. ovsmc.fit and ovsmc.smooth take such a model when they "
                "look ahead, and so does particle_filter."
            )
    if not free:
        return

    def complain(names: list[str], trouble: str) -> None:
        if names:
            warn(f"{name}: {', '.join(names)} {trouble}")

    def moving(targets: list[tf.Tensor]) -> list[str]:
        found = [tape.gradient(target, free) for target in targets]
        return [k for k in free if any(_nonzero(gradients[k]) for gradients in found)]

    found, steering = tape.gradient(total, free), moving(pinned)
    complain(
        [k for k, gradient in found.items() if gradient is None and k not in steering],
        "has no effect on any density, so it cannot be learned. Compute with parameters inside "
        "the three methods, not in __init__, and with TensorFlow operations.",
    )
    complain(
        [] if noise_free else steering,
        "moves a coordinate that has no noise. This method's gradient does not see that, so the "
        "estimate will be wrong. Use ovsmc.fit, or fix it with trainable=False.",
    )
    if all(np.isfinite(terms).all() for terms in total) and not (idle or pinned):
        complain(
            [k for k, g in found.items() if g is not None and _never(tf.convert_to_tensor(g))],
            "has a gradient that is not finite, so it cannot be learned. One cause is an infinite "
            "bound on a truncated distribution: give a large finite one.",
        )
    complain(
        moving(edges),
        "moves the edge of a distribution's support. Gradients do not see that, so the estimate "
        "may be wrong. Fix it with trainable=False, or use a distribution without edges.",
    )


def lacks_noise(model: StateSpaceModel, shapes: Shapes, inputs: np.ndarray) -> bool:
    """Whether the transition has a coordinate without noise, and not just at this row of inputs."""
    if _transition_fault(model, shapes, inputs) != "noise":
        return False
    if not (len(inputs) and accepts(model.transition, "inputs")):
        return True
    try:
        other = inputs + np.arange(1, len(inputs) + 1, dtype=inputs.dtype)
        return _transition_fault(model, shapes, other) == "noise"
    except tf.errors.InvalidArgumentError:  # They index a table, so they are no gaps in time.
        return True


def blame_transition(
    model: StateSpaceModel, shapes: Shapes, inputs: np.ndarray, *, bootstrap: bool
) -> str | None:
    """What is wrong with the transition at a row where every particle was lost, if anything.

    A `bootstrap` filter only draws from it.
    """
    if model._has_memory:
        return None
    try:
        fault = _transition_fault(model, shapes, inputs, exact=False)
    except tf.errors.OpError:  # Eager operations check more than compiled ones.
        return None
    where = f"{type(model).__name__}.transition" + f" at the inputs {inputs}" * bool(len(inputs))
    if fault == "draws":
        return f"{where} gives states that are not finite. Check its location and scale."
    if fault == "noise" and not bootstrap:
        return (
            f"{where} has no density, as when its scale is zero. Give it some noise there, or use "
            "particle_filter without a proposal."
        )
    return None


def _transition_fault(
    model: StateSpaceModel, shapes: Shapes, inputs: np.ndarray, *, exact: bool = True
) -> str | None:
    """Without `exact`, a point mass that the filter can follow is no fault."""
    row, shape = tf.constant(inputs) if len(inputs) else None, [_SIZE, shapes.state_dim]
    x = _laws.trial_draw(model._state_law(None, row, None), shape, model.dtype, 0)
    law = model._state_law(x, row, None)
    x = _laws.trial_draw(law, shape, model.dtype, 1)
    if not np.isfinite(x).all(axis=1).any():
        return "draws"
    if exact and (_stands_still(law) or _fixed_parts(law)):
        return "noise"
    with suppress(NotImplementedError):
        if _never(_laws.log_density(law, x)):
            return "noise"
    return None


def _log_density(law: Any, value: tf.Tensor, name: str) -> tf.Tensor:
    try:
        return _laws.log_density(law, value)
    except NotImplementedError:
        advice = " particle_filter can run it." * (not name.endswith("emission"))
        raise UsageError(
            f"{name} can be drawn from but has no density (log_prob), which this needs.{advice}"
        ) from None


def _stands_still(law: Any) -> bool:
    """Whether some coordinate has a scale of zero for every particle."""
    still = _laws.with_noise(law)[1]
    return still is not None and bool(np.atleast_2d(still).all(axis=0).any())


def _fixed_parts(law: Any) -> list[Any]:
    return (
        [] if _density.is_discrete(law) else list(filter(_density.is_fixed, _density.leaves(law)))
    )


def _pinned(law: Any) -> list[tf.Tensor]:
    """Where the coordinates that have no noise go."""
    points = [tf.convert_to_tensor(part.loc) for part in _fixed_parts(law)]
    if _stands_still(law):
        points.append(tf.where(_laws.with_noise(law)[1], _laws.centre(law), 0))
    return [point for point in points if point.dtype.is_floating]


def _nonzero(gradient: Any) -> bool:
    return gradient is not None and bool(np.nan_to_num(tf.convert_to_tensor(gradient)).any())


def audit_particles(model: StateSpaceModel, shapes: Shapes, inputs: np.ndarray) -> None:
    """Warn if a particle's law changes from call to call, or with the other particles."""
    if model._has_memory:
        return
    row = tf.constant(inputs) if len(inputs) else None
    with explained(model, "initial"):
        law = model._state_law(None, row, None)
        x = _laws.trial_draw(law, [_SIZE, shapes.state_dim], model.dtype, 0)
    methods = [
        ("transition", model._state_law, [shapes.state_dim]),
        ("emission", model._emission, shapes.observation),
    ]
    for seed, (method, law_at, shape) in enumerate(methods, 1):
        # A bootstrap filter needs no transition density.
        with explained(model, method), suppress(NotImplementedError):
            law = law_at(x, row, None)
            drawn = _laws.trial_draw(law, [_SIZE, *shape], model.dtype, seed)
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
            warn(f"{type(model).__name__}.{method} {trouble}")


def _never(values: Any) -> bool:
    return not np.isfinite(values).any()
