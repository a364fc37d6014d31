import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.nn import reference
from wx_jax.nn.convolution import PooledConv
from wx_jax.nn.recurrent import LSTM


def test_lstm_and_its_backward_pass_equal_the_plain_loop():
    inputs, layer = jax.random.normal(jax.random.key(1), (3, 7, 2)), LSTM(5)
    params = reference.randomised(layer, inputs)
    expected = reference.lstm(params, np.asarray(inputs))
    np.testing.assert_allclose(layer.apply({"params": params}, inputs), expected, atol=1e-6)

    def gradients(forward):
        return jax.jit(jax.grad(lambda p, x: jnp.sin(forward(p, x) * jnp.arange(5)).sum(), (0, 1)))(
            params, inputs
        )

    ours = gradients(lambda p, x: layer.apply({"params": p}, x))
    automatic = gradients(lambda p, x: reference.lstm(p, x, jnp))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), ours, automatic)


@pytest.mark.parametrize(
    ("length", "size", "pool"),
    [(12, 5, 2), (13, 5, 2), (13, 4, 2), (11, 2, 3), (6, 3, 1), (6, 5, 2)],
)
def test_pooled_convolution_equals_the_plain_loop(length, size, pool):
    inputs, layer = jax.random.normal(jax.random.key(1), (2, length, 3)), PooledConv(4, size, pool)
    params = reference.randomised(layer, inputs)
    expected = reference.pooled_conv(params, np.asarray(inputs), pool)
    np.testing.assert_allclose(
        jax.jit(layer.apply)({"params": params}, inputs), expected, atol=1e-5
    )
