import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from ovsmc._core import _random


def test_bits_are_the_published_splitmix64_sequence():
    bits = _random.split(tf.constant(1234567, tf.uint64), tf.range(3))
    assert bits.numpy().tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("jit", [False, True])
def test_float32_normals_are_the_exact_quantiles_of_their_bits(jit):
    key = _random.make_key(0)
    drawn = tf.function(lambda k: _random.normal(k, [10**6], tf.float32), jit_compile=jit)(key)
    signed = (_random._bits(key, [10**6]).numpy() >> np.uint64(32)).astype(np.uint32).view(np.int32)
    exact = np.sign(signed + 0.5) * stats.norm.isf(np.abs(signed + 0.5) / 2**32)
    np.testing.assert_allclose(drawn, exact, atol=2e-5)


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
def test_split_keys_give_independent_draws_of_the_right_law(dtype):
    a, b = (_random.split(_random.make_key(1), i) for i in range(2))
    z, u = _random.normal(a, [10**5], dtype).numpy(), _random.uniform(b, [10**5], dtype).numpy()
    assert stats.kstest(z, "norm").pvalue > 1e-4
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    assert max(abs(np.corrcoef(z, other)[0, 1]) for other in (u, np.roll(z, 1))) < 4.5 / 10**2.5
