"""Version 0.1.0 wrote these checkpoints after 120 rows, and v1.json after ten more."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import ovsmc
from ovsmc._core import _random
from ovsmc.models import LinearGaussian, LocalLevel

SAVED = Path(__file__).parent / "checkpoints"
RUNS = json.loads((SAVED / "v1.json").read_text())


@pytest.fixture
def released_noise(monkeypatch):
    """Version 0.1.0 took its short random numbers from the top of SplitMix64's."""

    def top(key, shape):
        return tf.cast(_random._shift(_random._bits(key, shape), 32), tf.uint32)

    monkeypatch.setattr(_random, "_short_bits", top)
    monkeypatch.setattr(_random, "_short_normal", _random._short_normal.__wrapped__)


@pytest.mark.slow
@pytest.mark.usefixtures("released_noise")
@pytest.mark.parametrize("name", RUNS)
def test_a_released_checkpoint_goes_on_as_the_release_did(command, name):
    run = RUNS[name]
    shutil.copy(SAVED / f"v1-{name}.ckpt", "state")
    shutil.copy(SAVED / "v1-data.csv", "data.csv")
    Path("out.csv").write_text(run["header"] + "\n")
    line = f"learn data.csv {run['flags']} --checkpoint state --out out.csv"
    result = command(f"{line} --json" + " --plot learn.png" * (name == "local-level")).json
    assert result.keys() >= run["result"].keys()
    assert result["observations"] == 130
    assert result["log_likelihood"] == pytest.approx(run["result"]["log_likelihood"], rel=1e-5)
    assert list(result["params"]) == list(run["result"]["params"])
    for key, value in run["result"]["params"].items():
        np.testing.assert_allclose(result["params"][key], value, rtol=1e-5)
    assert Path("out.csv").read_text().count("\n") == 11

    report = command(line).out  # From the checkpoint that this version wrote.
    assert ("\nA " in report, "\nB " in report) == (name == "ar1", False)


def test_a_released_local_level_opens_in_either_class():
    options = {"initial_scale": 1, "learn": ("Su", "Sv"), "dtype": "float64"}
    for model in (LocalLevel(1, 1, **options), LinearGaussian(1, 1, 1, 1, **options)):
        learner = ovsmc.RML(model, num_particles=8)
        learner.restore(SAVED / "v1-local-level.ckpt")
        assert (learner.steps, model.params()["Su"]) == (120, pytest.approx(0.99891570738))
