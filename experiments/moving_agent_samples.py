"""Videos sampled from a trained VRNN, and a check of their motion that reads only the pixels."""

from itertools import groupby, pairwise

import numpy as np
import tensorflow as tf

from ovsmc.filter import Observation, make_key, make_sampler, split

SIZE, _BAND = 32, slice(8, 24)  # The frames' side, and the occluder's rows.
# The true agent has 21 pixels in a 5 × 5 box. In a frame it moves 0.8 ± 0.3 rows and 0 ± 1.7
# columns, and it is hidden for about 15 frames.
_AREA, _BOX, _STEP, _HIDDEN = (14, 28), 7, (3, 7), (7, 30)


def sample_videos(model, proposal, clips, horizon, size, seed):
    """`[clips, size, steps + horizon, 32, 32]`: decoded frames that follow each clip, then go on.

    While they follow, the states come from the proposal and are never resampled, so the samples
    are independent. After that the model draws its own frames and reads them, as in a forecast. A
    decoded frame holds the probabilities from which that draw is made.
    """
    sampler = make_sampler(model, proposal, num_particles=size, ess_threshold=0)

    @tf.function(autograph=False)
    def follow(cloud, frame, key):
        step = sampler.step(cloud, Observation(frame, frame >= 0, None), key)
        return step.cloud, step.emission.mean()

    @tf.function(autograph=False)
    def go_on(cloud, key):
        cloud, emission = sampler.predict(cloud, None, key)
        return cloud, emission.mean()

    def sample(clip, key):
        cloud = None
        for t in range(len(clip) + horizon):
            if t < len(clip):
                cloud, decoded = follow(cloud, clip[t], split(key, t))
            else:
                cloud, decoded = go_on(cloud, split(key, t))
            yield decoded

    keys = (split(make_key(seed), number) for number in range(len(clips)))
    return np.stack([np.stack(list(sample(*pair)), 1) for pair in zip(clips, keys, strict=True)])


def judge(video):
    """Which of the agent's habits a video shows. It should hold one round trip, or 70 frames."""
    spots = _spots(video)
    visible = [len(spot) > 0 for spot in spots]
    visits = [
        list(times) for seen, times in groupby(range(len(video)), visible.__getitem__) if seen
    ]
    inner = [visit for visit in visits if visit[0] > 0 and visit[-1] < len(video) - 1]
    habits = {
        "one_agent": any(visible) and all(_is_agent(spot) for spot in spots if len(spot)),
        "smooth": all(_is_smooth(spots, visit) for visit in visits),
        "passes_behind": any(_passes(spots, *pair) for pair in pairwise(visits)),
        "bounces": any(_bounces([spots[t] for t in visit]) for visit in inner),
    }
    return habits | {"all": all(habits.values())}


def faulty_share(frames):
    """The share of frames that show something beside the occluder which is not one agent."""
    return np.mean([len(spot) > 0 and not _is_agent(spot) for spot in _spots(frames)])


def _spots(frames):
    """Each frame's lit pixels above and below the occluder, as rows of (row, column)."""
    lit = frames > 0.5
    lit[:, _BAND] = False
    return [np.argwhere(frame) for frame in lit]


def _at_occluder(spot):
    return np.isin(spot[:, 0], [_BAND.start - 1, _BAND.stop]).any()


def _is_agent(spot):
    """One compact patch of about the right area, or a part of one at the occluder."""
    whole = len(spot) >= _AREA[0] or _at_occluder(spot)
    return whole and len(spot) <= _AREA[1] and np.ptp(spot, axis=0).max() < _BOX


def _is_smooth(spots, visit):
    """It never jumps, and it appears and vanishes only at the occluder."""
    steps = np.diff([spots[t].mean(axis=0) for t in visit], axis=0)
    ends = [t for t in (visit[0], visit[-1]) if 0 < t < len(spots) - 1]
    return (np.abs(steps) <= _STEP).all() and all(_at_occluder(spots[t]) for t in ends)


def _passes(spots, before, after):
    """It goes in on one side, and in due time comes out on the other."""
    last, first = spots[before[-1]], spots[after[0]]
    crossed = (last[0, 0] < SIZE / 2) != (first[0, 0] < SIZE / 2)
    timely = _HIDDEN[0] <= after[0] - before[-1] - 1 <= _HIDDEN[1]
    return crossed and timely and _at_occluder(last) and _at_occluder(first)


def _bounces(spots):
    """It goes from the occluder to within a pixel of the frame's edge, and back."""
    rows = np.concatenate(spots)[:, 0]
    reached = rows.min() <= 1 or rows.max() >= SIZE - 2
    return reached and _at_occluder(spots[0]) and _at_occluder(spots[-1])
