"""Online variational filtering (OVF) for the diagonal task.

Campbell, Shi, Rainforth and Doucet, "Online Variational Filtering and Parameter Learning" (2021).

Each observation gets a diagonal Gaussian filter `qₜ(xₜ)` and a linear Gaussian backward kernel
`qₜ(xₜ₋₁ | xₜ)`. Let Vₜ(xₜ) be the evidence lower bound of the whole path given its last state; it
grows by `ρₜ = log [m·g·qₜ₋₁(xₜ₋₁) / (qₜ(xₜ)·qₜ(xₜ₋₁ | xₜ))]` a step. Two regressions summarise the
past: T, the gradient of V in the state, and S, its gradient in the parameters θ = (A, B).
"""

import dataclasses
import hashlib
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import adam, kernel_ridge, ovf_factors
from .diagonal_task import Task
from .kernel_ridge import Regression
from .ovf_factors import Factors, Problem


@dataclasses.dataclass(frozen=True)
class Settings:
    """The defaults are those of OVF's authors for this task."""

    inner_steps: int = 500
    inner_samples: int = 32
    inner_rate: float = 0.01
    inner_decay: float = 0.991
    T_samples: int = 512
    T_ridge: float = 1e-2
    S_samples: int = 1000
    S_ridge: float = 1e-4
    # The bandwidths start wide and are tuned on held-out samples. At the median distance between
    # the filter's samples, each refit of S amplifies the noise of the last, and S diverges.
    bandwidth: float = 2.0
    bandwidth_rate: float = 1e-3
    held_out_samples: int = 100
    model_rate: float = 0.03

    def schedule(self, step: int) -> float:
        """Adam's rate for θ at a step counted from one."""
        return self.model_rate * 10 / (10 + step**0.6)


class State(NamedTuple):
    theta: np.ndarray  # [2, dim]: A, then B.
    moments: tuple[np.ndarray, np.ndarray]
    mean: np.ndarray  # [dim], of the filter.
    scale: np.ndarray
    T: Regression
    S: Regression  # Up to a constant.
    bandwidths: np.ndarray  # For the next T and S.


class Result(NamedTuple):
    """What holds after each observation, and the compute time summed over all resumptions."""

    A: np.ndarray  # [steps, dim]
    B: np.ndarray
    means: np.ndarray  # Of the filter.
    variances: np.ndarray
    gradients: np.ndarray  # [steps, 2, dim]
    wall_seconds: float
    cpu_seconds: float


def start(task: Task, settings: Settings) -> State:
    theta = np.stack([task.start_A, task.start_B])
    dim = theta.shape[1]
    T, S = kernel_ridge.zero(dim, dim), kernel_ridge.zero(dim, 2 * dim)
    bandwidths = np.full(2, settings.bandwidth, float)
    return State(theta, (0 * theta, 0 * theta), np.zeros(dim), np.ones(dim), T, S, bandwidths)


def step(
    state: State, task: Task, t: int, settings: Settings, seed: int
) -> tuple[State, np.ndarray]:
    """Absorb observation t. Return the new state and the gradient that θ followed."""
    # A generator for each step leaves no random state to save.
    rng = np.random.default_rng([seed, t, 1])
    A, B = state.theta
    dim = len(A)
    # The initial law is a transition that ignores a made-up earlier state.
    A, Su = (A, task.Su) if t else (0.0, task.initial_scale)
    columns = np.broadcast_arrays(A, B, Su, task.Sv, task.observations[t], state.mean, state.scale)
    problem = Problem(*np.stack(columns)[..., None])

    noise = _normals(rng, (settings.inner_steps, 2, dim, settings.inner_samples))
    rates = settings.inner_rate * settings.inner_decay ** np.arange(settings.inner_steps)
    factors = ovf_factors.fit(problem, state.T, noise, rates)
    mean, scale = factors.mean[:, 0], factors.scale[:, 0]

    count = settings.T_samples
    noise = _normals(rng, (2, dim, count + settings.held_out_samples))
    x, targets = _sample_T(problem, factors, state.T, noise)
    T, T_slope = kernel_ridge.fit(x, targets, count, state.bandwidths[0], settings.T_ridge)

    count = settings.S_samples
    noise = _normals(rng, (2, dim, count + settings.held_out_samples))
    x, targets = _sample_S(problem, factors, state.S, noise)
    if t == 0:
        targets[:, :dim] = 0  # The initial law does not depend on A.
    # Only increments of S's mean matter. Left in, their sum would grow and be shrunk by the ridge.
    offset = targets.mean(axis=0)
    S, S_slope = kernel_ridge.fit(x, targets - offset, count, state.bandwidths[1], settings.S_ridge)
    increment = offset + S.expectation(mean, scale) - state.S.expectation(state.mean, state.scale)

    gradient = increment.reshape(2, dim)
    rate = settings.schedule(t + 1)
    theta, moments = adam.ascend(state.theta, state.moments, gradient, rate, t + 1)
    # One step of a fresh Adam, which follows only the gradient's sign.
    bandwidths = state.bandwidths * np.exp(-settings.bandwidth_rate * np.sign([T_slope, S_slope]))
    return State(theta, moments, mean, scale, T, S, bandwidths), gradient


def _sample_T(
    problem: Problem, factors: Factors, previous: Regression, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw states from the filter, each with an unbiased estimate of the new T there."""
    x, before = factors.draw(noise)
    d_x, _ = ovf_factors.state_gradients(problem, factors.slope, x, before, previous(before.T).T)
    # The last term is the derivative of -log qₜ(x). The backward kernel's is zero at fixed noise.
    return x.T.copy(), (d_x + noise[0] / factors.scale).T


def _sample_S(
    problem: Problem, factors: Factors, previous: Regression, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw states from the filter, each with an unbiased estimate of the new S there."""
    x, before = factors.draw(noise)
    d_A = (x - problem.A * before) * before / problem.Su**2
    d_B = (problem.y - problem.B * x) * x / problem.Sv**2
    return x.T.copy(), previous(before.T) + np.vstack([d_A, d_B]).T


def _normals(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Box and Muller's transform, which vectorises where NumPy's own sampler does not."""
    u, v = rng.random((2, np.prod(shape) // 2), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - u)), np.float32(2 * np.pi) * v
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)]).reshape(shape)


def run(
    task: Task,
    settings: Settings,
    seed: int,
    state_path: str | Path | None = None,
    save_every: int = 250,
) -> Result:
    """Learn A and B from the task's record, continuing from `state_path` if that file exists.

    Raises ValueError if the file belongs to other settings, another seed or another record.
    """
    steps, dim = task.observations.shape
    path = None if state_path is None else Path(state_path)
    history = np.empty((steps, 6, dim))
    state, done, seconds = start(task, settings), 0, np.zeros(2)
    if path is not None and path.exists():
        with np.load(path) as saved:
            done = len(saved["history"])
            if done > steps or saved["fingerprint"] != _fingerprint(task, settings, seed, done):
                raise ValueError(f"{path} holds a different run; remove it or name another file")
            state, seconds, history[:done] = _unflatten(saved), saved["seconds"], saved["history"]

    while done < steps:
        began, stop = _clocks(), min(done + save_every, steps)
        for t in range(done, stop):
            state, gradient = step(state, task, t, settings, seed)
            history[t] = [*state.theta, state.mean, state.scale**2, *gradient]
        done, seconds = stop, seconds + _clocks() - began
        if path is not None:
            fingerprint = _fingerprint(task, settings, seed, done)
            arrays = {"history": history[:done], "seconds": seconds, "fingerprint": fingerprint}
            _save(path, arrays | _flatten(state))
    return Result(*history[:, :4].swapaxes(0, 1), history[:, 4:], *seconds.tolist())


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def _fingerprint(task: Task, settings: Settings, seed: int, done: int) -> str:
    """A digest of all that the first `done` steps depend on."""
    numbers = [seed, *dataclasses.astuple(settings), task.Su, task.Sv, task.initial_scale]
    parts = [numbers, task.start_A, task.start_B, task.observations[:done].ravel()]
    return hashlib.sha256(np.concatenate(parts).tobytes()).hexdigest()


def _flatten(state: State) -> dict[str, np.ndarray]:
    arrays = state._asdict()
    for name in "TS":
        arrays |= {f"{name}_{key}": value for key, value in arrays.pop(name)._asdict().items()}
    return arrays


def _unflatten(saved: np.lib.npyio.NpzFile) -> State:
    T, S = (Regression(*(saved[f"{name}_{key}"] for key in Regression._fields)) for name in "TS")
    moments = tuple(saved["moments"])
    return State(saved["theta"], moments, saved["mean"], saved["scale"], T, S, saved["bandwidths"])


def _save(path: Path, arrays: dict) -> None:
    """Write beside the file and rename, so that an interruption leaves the last one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        np.savez(file, **arrays)
    partial.replace(path)
