"""Adam (Kingma and Ba, 2015) in plain arithmetic, so that it serves arrays and tensors alike."""

from typing import TypeVar

Array = TypeVar("Array")


def ascend(
    parameters: Array, moments: tuple[Array, Array], gradient: Array, rate: float, count: float
) -> tuple[Array, tuple[Array, Array]]:
    """Take step number `count`, from one, up the gradient. Return the parameters and moments."""
    first = 0.9 * moments[0] + 0.1 * gradient
    second = 0.999 * moments[1] + 0.001 * gradient * gradient
    size = (second / (1 - 0.999**count)) ** 0.5 + 1e-8
    return parameters + rate / (1 - 0.9**count) * first / size, (first, second)
