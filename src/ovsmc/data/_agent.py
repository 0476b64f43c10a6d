"""The moving-agent video of the paper's last experiment (appendix, "Data generation").

The agent is a Gaussian random walk with a vertical drift that bounces inside [0, 1] × [0, 5].
Folding a free walk into that rectangle has the same law as reflecting it step by step and turning
the drift at each bounce, so the whole path is one cumulative sum.
"""

from numbers import Integral

import numpy as np

SIZE = 32
OCCLUDER = np.s_[..., 8:24, 1:31]

# Coordinates are (down from the top edge, right from the left edge), as in an image.
_SIDES = np.array([5.0, 1.0])
_DRIFT = np.array([0.15, 0.0])
_STEP_STD = 0.004**0.5
_RADIUS = 2
_BLOCK = 4096


def moving_agent(frames: int, seed: int | None = None, *, start: int = 0) -> np.ndarray:
    """Return a float32 video `[frames, 32, 32]` of an agent that bounces behind an occluder.

    The background is 0, the agent 1 and the 16 × 30 occluder 0.5. A seed names one endless video,
    and `start` is the first frame to take from it, so a long one can be made in chunks.
    """
    centres = agent_centres(frames, seed, start=start)
    # A 3 × 5 rectangle across a 5 × 3 one is a 5 × 5 square without its corners.
    offsets = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
    down, right = offsets[:, np.abs(offsets).min(axis=0) < _RADIUS]
    video = np.zeros((frames, SIZE, SIZE), np.float32)
    video[np.arange(frames)[:, None], centres[:, :1] + down, centres[:, 1:] + right] = 1.0
    video[OCCLUDER] = 0.5
    return video


def agent_centres(frames: int, seed: int | None = None, *, start: int = 0) -> np.ndarray:
    """Return the pixel (row, column) at the agent's centre in each frame, hidden or not."""
    for name, value in (("frames", frames), ("start", start)):
        if not isinstance(value, Integral) or value < 0:
            raise ValueError(f"{name} must be a whole number, zero or more; got {value!r}.")
    if start and seed is None:
        raise ValueError("start needs a seed: without one, each call makes another video.")
    walk = _free_walk(np.random.default_rng(seed), start, start + frames)
    folded = 1 - np.abs(walk / _SIDES % 2 - 1)
    # The margin keeps the whole agent inside the frame.
    return _RADIUS + np.rint(folded * (SIZE - 1 - 2 * _RADIUS)).astype(np.int64)


def _free_walk(rng: np.random.Generator, start: int, stop: int) -> np.ndarray:
    position = np.array([0.0, rng.uniform()])
    kept = [np.empty((0, 2))]
    # Fixed blocks bound the memory, and round alike however the video is cut.
    for first in range(0, stop, _BLOCK):
        steps = _DRIFT + _STEP_STD * rng.standard_normal((_BLOCK, 2))
        path = np.cumsum(np.vstack([position, steps]), axis=0)
        position = path[-1]
        if first + _BLOCK > start:
            kept.append(path[:-1][max(start - first, 0) : stop - first])
    return np.concatenate(kept)
