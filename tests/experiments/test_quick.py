import importlib
import json
import os
import subprocess
import sys

import _harness
import pytest
from PIL import Image

TOY = """
import os
from _harness import Experiment, stack

os.sched_getaffinity = lambda _: {0, 1}

def square(value):
    return {"square": value**2, "worker": os.getpid()}

if __name__ == "__main__":
    experiment = Experiment("toy", "", runs=(3, 1))
    runs = experiment.map(square, [{"value": experiment.seed + i} for i in range(experiment.runs)])
    numbers = {key: stack(runs, key) for key in ("square", "worker")}
    experiment.save_numbers(numbers | {"parent": os.getpid(), "never": float("nan")})
"""


@pytest.fixture
def quick(tmp_path, monkeypatch):
    """Run a script in this process, which saves importing TensorFlow and compiling per worker."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)

    def run(name, *parts):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--seed", "1", "--out", str(tmp_path)])
        importlib.import_module(name).main()
        for stem in [f"{name}_{part}" for part in parts] or [name]:
            with Image.open(tmp_path / f"{stem}.png") as figure:
                assert len(figure.getcolors()) > 10
        numbers = json.loads((tmp_path / f"{name}.json").read_text())
        assert (numbers["seed"], numbers["quick"]) == (1, True)
        return numbers

    return run


def test_linear_gaussian(quick):
    numbers = quick("linear_gaussian", "curves", "proposals", "ess")["Sv=0.2"]
    assert numbers["A"]["mean"] == pytest.approx(0.8, abs=0.1)
    assert numbers["Su"]["mean"] == pytest.approx(0.5, abs=0.1)
    assert numbers["ess"]["bootstrap"] < numbers["ess"]["locally optimal"]


def test_one_pass(quick):
    numbers = quick("one_pass")
    short = {row["case"]: row["max"] for row in numbers["table"]}
    assert short.pop("500 missing") < 15  # It is judged on all 600 rows, and has seen 100.
    assert len(short) == 4 and max(short.values()) < 3.5  # The manual's worst run.
    assert numbers["records"] == 2


def test_long_pass(quick):
    run = quick("long_pass")["100"]
    assert run["gap"][-1] < 4.5 * run["error"][-1] < 0.3


def test_batch_elbo(quick):
    numbers = quick("batch_elbo")
    for kind in ("sparse", "dense"):
        online, batch = (
            numbers[f"{method}, {kind}, 0.001"]["nats_below_kalman"]["100"]
            for method in ("OVSMC", "VSMC")
        )
        assert 0 < online < batch


def test_ovf_comparison(quick):
    numbers = quick("ovf_comparison")
    for method in ("OVSMC, GaussianMLP", "OVSMC, ResidualMLP", "OVF", "Kalman RML, OVF's rates"):
        assert 0 < numbers[method]["error_A"]["mean"] < 0.5
        assert numbers[method]["wall_seconds"] > 0


def test_stochastic_volatility(quick):
    numbers = quick("stochastic_volatility", "curves", "times")
    for method in ("OVSMC", "RML"):
        assert numbers[method]["beta"]["rms_error"] < 0.3  # The starts' is 0.54.
        assert numbers["cpu_microseconds_per_step"][method][0] > 0


def test_moving_agent_seeds(quick, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["seeds", "--quick", "--out", str(tmp_path)])
    importlib.import_module("moving_agent_seeds").main()
    numbers = json.loads((tmp_path / "moving_agent_seeds.json").read_text())
    # After two frames, it is still near a coin flip for each of the 1024 pixels.
    assert numbers["model"] == pytest.approx([-1024 * 0.693], rel=0.3)


def test_mean_field(quick):
    average = quick("mean_field")["c=0.06"]["average"]
    assert 0 < average[-1] < average[0] / 2


def test_drift(quick):
    numbers = quick("drift")
    for method in ("OVSMC", "RML"):
        # The smallest steps cannot cover the jump in so short a record.
        assert numbers[f"{method}, jump, 0.0003"]["steps_to_half_the_fall"] is None
        assert 0 < numbers[f"{method}, drift, 0.003"]["rms_error"] < 0.3


def test_workers_share_the_runs_and_finished_ones_are_kept(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)
    environment = os.environ | {"PYTHONPATH": _harness.__file__.removesuffix("_harness.py")}

    def run(*options):
        command = [sys.executable, "toy.py", "--seed", "2", *options]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=120)
        return json.loads((tmp_path / "results" / "toy" / "toy.json").read_text())

    first, second = run(), run("--runs", "4")
    assert first["parent"] not in first["worker"]
    assert second["worker"] == [*first["worker"], second["parent"]]
    assert (second["square"], second["never"]) == ([4, 9, 16, 25], None)


def test_hidden_dynamics(quick):
    scores = {name: value for name, value in quick("hidden_dynamics").items() if ":" in name}
    order = "autoregression", "OVSMC, lag=16", "the true model"
    assert sorted(order, key=lambda method: scores[f"plain: {method}"]) == list(order)
    assert scores["laser: autoregression"][0] == pytest.approx(-0.55, abs=0.02)


def test_real_data(quick):
    short = {row["method"]: row["nats_short"] for row in quick("real_data")["table"]}
    assert short["exact"] == 0
    assert -0.01 < short["fit"] < 0.5
    assert short["OVSMC"] > 0


def test_interval_coverage(quick):
    numbers = quick("interval_coverage")
    assert numbers["records"] == 1
    assert set(numbers["covered"]) == {"A", "Su", "Sv"}
