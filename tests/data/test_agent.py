import tracemalloc

import numpy as np
import pytest

from ovsmc.data import moving_agent
from ovsmc.data._agent import agent_centres


def test_frames_show_a_round_agent_under_a_fixed_occluder():
    video = moving_agent(200, seed=0)
    assert (video.shape, video.dtype) == ((200, 32, 32), np.float32)
    for frame, (row, column) in zip(video, agent_centres(200, seed=0), strict=True):
        expected = np.zeros((32, 32))
        expected[row - 1 : row + 2, column - 2 : column + 3] = 1
        expected[row - 2 : row + 3, column - 1 : column + 2] = 1
        assert expected.sum() == 21
        expected[8:24, 1:31] = 0.5
        np.testing.assert_array_equal(frame, expected)


def test_the_agent_starts_at_the_top_and_crosses_at_the_speed_of_its_drift():
    rows = agent_centres(20_000, seed=1)[:, 0]
    assert (rows[0], rows.min(), rows.max()) == (2, 2, 29)
    at_bottom = rows[(rows < 6) | (rows > 25)] > 25
    assert np.count_nonzero(np.diff(at_bottom)) == pytest.approx(20_000 * 0.15 / 5, rel=0.02)


def test_sideways_steps_have_the_stated_variance():
    columns = agent_centres(20_000, seed=2)[:, 1]
    clear_of_edges = (columns[:-1] > 8) & (columns[:-1] < 23)
    rounding = 2 / 12
    variance = np.diff(columns)[clear_of_edges].var()
    assert variance == pytest.approx(0.004 * 27**2 + rounding, rel=0.05)


@pytest.mark.parametrize(("start", "frames"), [(0, 5), (7, 0), (4090, 20), (4096, 3), (4200, 50)])
def test_a_chunk_equals_that_stretch_of_the_whole_video(start, frames):
    whole = moving_agent(4250, seed=3)
    np.testing.assert_array_equal(moving_agent(frames, 3, start=start), whole[start:][:frames])


def test_a_late_chunk_does_not_hold_the_path_before_it():
    moving_agent(1, seed=0)
    tracemalloc.start()
    moving_agent(10, seed=0, start=500_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_seeds_name_different_videos():
    assert not np.array_equal(moving_agent(50, seed=0), moving_agent(50, seed=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": -1}, "frames must be"),
        ({"frames": 2.5}, "frames must be"),
        ({"frames": 2, "start": 5}, "needs a seed"),
    ],
)
def test_impossible_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        moving_agent(**arguments)
