import numpy as np
import pandas as pd
import pytest
import tensorflow_probability as tfp
from distributed import Client, LocalCluster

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
        return ovsmc.fit_many(Mean, table, num_particles=200, seed=0, **options)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return fit_table(TABLE, tmp_path_factory.mktemp("many") / "log")


def test_each_column_gets_its_own_fit_and_a_bad_one_loses_no_other(local):
    good = local.loc[["a", "b"]]
    # The observations are independent with unit variance, so the estimate is their mean.
    np.testing.assert_allclose(good["mu"], TABLE[["a", "b"]].mean(), atol=0.03)
    np.testing.assert_allclose(good["mu_se"], 0.1, rtol=0.3)
    assert good["error"].isna().all()
    assert local["converged"].tolist() == [True, False, True]
    assert "hold text" in local.loc["bad", "error"]


def test_one_dask_worker_gives_the_same_bits_in_any_order_and_compiles_once(local, tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        remote = fit_table(TABLE.iloc[:, ::-1], tmp_path / "log", executor=client.get_executor())
    pd.testing.assert_frame_equal(remote[::-1], local, check_exact=True)
    # One trace evaluates the transition for the move, and for the two parents of the backward draw.
    assert len((tmp_path / "log").read_text().split()) == 3
