"""The moving-agent experiment: its judge of motion, its references, and a quick run."""

import json
import sys

import moving_agent
import numpy as np
import pandas as pd
import pytest
from moving_agent_samples import faulty_share, judge
from PIL import Image

import ovsmc


def test_the_judge_accepts_true_videos():
    verdicts = [judge(ovsmc.data.moving_agent(90, seed, start=60))["all"] for seed in range(100)]
    assert np.mean(verdicts) >= 0.95


@pytest.mark.parametrize(
    ("spoil", "lost"),
    [
        (lambda v: np.minimum(v, 0.5), "one_agent"),
        (lambda v: np.maximum(v, v[:, ::-1]), "one_agent"),
        (lambda v: np.where(np.arange(90)[:, None, None] % 2, v, np.roll(v, 16, 2)), "smooth"),
        (lambda v: v * (np.arange(90)[:, None, None] % 3 > 0), "smooth"),
        (lambda v: v * (np.arange(32)[:, None] < 24), "passes_behind"),
        (lambda v: v * (np.abs(np.arange(32)[:, None] - 15.5) < 13), "bounces"),
        (lambda v: v[[0] * 90], "bounces"),
    ],
    ids=["no agent", "two agents", "jumps", "blinks", "one side", "turns early", "frozen"],
)
def test_the_judge_names_what_is_wrong(spoil, lost):
    video = ovsmc.data.moving_agent(90, seed=0)
    assert judge(video)["all"]
    verdict = judge(spoil(video))
    assert not verdict[lost] and not verdict["all"]


def test_a_frame_with_a_second_agent_is_faulty_and_one_with_none_is_not():
    video = ovsmc.data.moving_agent(90, seed=0)
    assert faulty_share(video) == 0
    video[:3] = np.maximum(video[:3], video[:3, ::-1])
    assert faulty_share(video) == pytest.approx(3 / 90)


def test_a_quick_run_draws_everything_and_resumes(tmp_path, monkeypatch, capsys):
    learners = []

    def keep(*arguments, make=moving_agent.make_learner, **sizes):
        learners.append(make(*arguments, **sizes))
        return learners[-1]

    monkeypatch.setattr(moving_agent, "make_learner", keep)
    monkeypatch.setattr(sys, "argv", ["moving_agent.py", "--quick", "--out", str(tmp_path)])
    moving_agent.main()

    scores = json.loads((tmp_path / "moving_agent.json").read_text())["log_likelihood_per_frame"]
    assert scores["ceiling"] == pytest.approx(-480 * np.log(2))
    assert max(scores["model"], scores["mean_frame"]) < scores["ceiling"]
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "moving_agent.png",
        "moving_agent_curve.png",
    }
    with Image.open(tmp_path / "moving_agent.gif") as animation:
        assert animation.is_animated

    # As after a crash between the log and the checkpoint: both the learner and the log are ahead.
    (learner,), (folder,) = learners, (tmp_path / "runs").iterdir()
    saved = (folder / "checkpoint.npz").read_bytes()
    first = moving_agent.train(learner, 6, 2, 0, folder)
    (folder / "checkpoint.npz").write_bytes(saved)
    again = moving_agent.train(learner, 6, 2, 0, folder)
    assert "Resuming after 4 frames" in capsys.readouterr().out
    assert again["frames"].tolist() == [2, 4, 6]
    pd.testing.assert_series_equal(again["log_likelihood"], first["log_likelihood"])
