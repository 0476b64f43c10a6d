import os
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import tensorflow_probability as tfp
from distributed import Client, LocalCluster
from helpers.models import model_of

import ovsmc

TABLE = pd.DataFrame(np.random.default_rng(0).normal([1, -2], 1.0, (100, 2)), columns=["a", "b"])
TABLE.insert(1, "bad", "text")


def fit_table(table, log, **options):
    # A local class pickles as one from a notebook does: no worker can import it.
    class Mean(ovsmc.StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.mu = ovsmc.Parameter(np.random.default_rng(0).normal())

        def initial(self):
            return tfp.distributions.Normal(0.0, 0.6)

        def transition(self, x):
            if x.shape[0] == 200:  # Python runs only while the step is traced.
                with log.open("a") as file:
                    print(id(self), file=file)
            return self.initial()

        def emission(self, x):
            return tfp.distributions.Normal(self.mu + x, 0.8)

    with pytest.warns(RuntimeWarning, match="No converged fit for bad"):
        return ovsmc.fit_many(Mean, table, num_particles=200, method="particles", seed=0, **options)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return fit_table(TABLE, tmp_path_factory.mktemp("many") / "log")


@pytest.mark.slow
def test_each_column_gets_its_own_fit_and_a_bad_one_loses_no_other(local):
    good = local.loc[["a", "b"]]
    # The observations are independent with unit variance, so the estimate is their mean.
    np.testing.assert_allclose(good["mu"], TABLE[["a", "b"]].mean(), atol=0.03)
    np.testing.assert_allclose(good["mu_se"], 0.1, rtol=0.3)
    assert good["error"].isna().all()
    assert local["converged"].tolist() == [True, False, True]
    assert "hold text" in local.loc["bad", "error"]


@pytest.mark.slow
def test_one_dask_worker_gives_the_same_bits_in_any_order_and_compiles_once(local, tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        remote = fit_table(TABLE.iloc[:, ::-1], tmp_path / "log", executor=client.get_executor())
    pd.testing.assert_frame_equal(remote[::-1], local, check_exact=True)
    # One trace evaluates the transition for the move, and for the two parents of the backward draw.
    assert len((tmp_path / "log").read_text().split()) == 3


def test_inputs_go_by_their_index_and_no_parameter_takes_another_columns_name():
    def make():
        tfd = tfp.distributions
        return model_of(
            lambda _: tfd.Normal(0.0, 1.0),
            lambda _, x: tfd.Normal(0 * x, 1.0),
            lambda s, x, inputs: tfd.Normal(x + s.error * inputs + s.error_se, 1.0),
            error=0.0,
            error_se=0.0,
        )

    rng = np.random.default_rng(0)
    u = pd.Series(rng.normal(size=60), pd.date_range("2020-01-01", periods=60))
    table = pd.DataFrame({"a": 2 * u + rng.normal(size=60)})
    table["b"], table["again"] = -table["a"], table["a"]
    with ThreadPoolExecutor(1) as pool:
        fits = ovsmc.fit_many(make, table, inputs=u[::-1], executor=pool, seed=0)
    assert fits.columns.is_unique
    assert fits["error"].isna().all()
    assert (fits["method"] == "look-ahead").all()
    found = fits[["params.error", "params.error_se"]].to_numpy()
    np.testing.assert_allclose(found, np.polyfit(u, table, 1).T, atol=3e-3)
    np.testing.assert_array_equal(found[0], found[2])


class Broken(ThreadPoolExecutor):
    def submit(self, *_):
        raise BrokenExecutor


@pytest.mark.slow
def test_a_broken_executor_costs_no_column_and_a_dead_worker_one(tmp_path, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    parent, marker = os.getpid(), tmp_path / "died"

    def make():
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return ovsmc.models.LinearGaussian(A=0.5, B=1, Su=0.5, Sv=1, learn=("Sv",))

    table = pd.DataFrame(2 * np.random.default_rng(0).normal(size=(30, 3)), columns=list("abc"))
    with pytest.warns(RuntimeWarning) as caught:
        fits = ovsmc.fit_many(make, table, executor=Broken(), seed=0)
    assert "executor broke down" in str(caught[0].message)
    assert fits["converged"].tolist() == [False, True, True]
    assert "terminated" in fits.loc["a", "error"]
