"""Predictors without a hidden state. Each gives the log-density of every row of `y` but the first
few, after training on `y[:split]`."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats


def autoregression(y, split, order=20):
    """Least squares, with a constant normal noise."""
    rows = sliding_window_view(y, order + 1)
    design, target = np.c_[np.ones(len(rows)), rows[:, :-1]], rows[:, -1]
    train = slice(split - order)
    errors = target - design @ np.linalg.lstsq(design[train], target[train])[0]
    return stats.norm.logpdf(errors, scale=errors[train].std())


def gru(y, split, updates, seed, units=32, window=100, batch=32):
    """A recurrent network for the mean and log-scale, trained offline on random windows."""
    import keras

    def loss(target, out):
        error = (target[..., 0] - out[..., 0]) * keras.ops.exp(-out[..., 1])
        return (out[..., 1] + error**2 / 2)[:, window // 10 :]

    keras.utils.set_random_seed(seed)
    layers = [keras.layers.GRU(units, return_sequences=True), keras.layers.Dense(2)]
    network = keras.Sequential([keras.Input([None, 1]), *layers])
    rate = keras.optimizers.schedules.CosineDecay(1e-2, updates, 0.01)
    network.compile(keras.optimizers.Adam(rate, global_clipnorm=1.0), loss, jit_compile=True)
    windows = sliding_window_view(np.float32(y[:split]), window + 1)
    chosen = np.random.default_rng(seed).choice(windows, updates * batch)[..., None]
    network.fit(chosen[:, :-1], chosen[:, 1:], batch, shuffle=False, verbose=0)
    mean, log_scale = network.predict(np.float32(y[None, :-1, None]), verbose=0)[0].T
    return stats.norm.logpdf(y[1:], mean, np.exp(log_scale))
