import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.networks.layers import reference
from wx_jax.networks.layers import gru
from wx_jax.networks.layers.convolution import PooledConv
from wx_jax.networks.layers.lstm import LSTM


def assert_same_with_gradients(ours, plain, *arguments):
    np.testing.assert_allclose(ours(*arguments), plain(*arguments), atol=1e-5)

    def gradients(forward):
        return jax.jit(jax.grad(lambda given: jnp.sin(forward(*given) * jnp.arange(5)).sum()))(
            arguments
        )

    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), gradients(ours), gradients(plain)
    )


@pytest.mark.parametrize(("channels", "sequence"), [(2, False), (2, True), (20, False), (20, True)])
def test_lstm_and_its_backward_pass_equal_the_plain_loop(channels, sequence):
    inputs, layer = (
        jax.random.normal(jax.random.key(1), (3, 7, channels)),
        LSTM(5, sequence, shortcuts=True),
    )
    assert_same_with_gradients(
        lambda p, x: layer.apply({"params": p}, x),
        lambda p, x: reference.lstm(p, x, jnp, sequence),
        reference.randomised(layer, inputs),
        inputs,
    )


def test_gru_and_its_backward_pass_equal_the_plain_loop():
    rng = np.random.default_rng(0)
    shapes = {"kernel": (2, 15), "recurrent": (5, 15), "bias": (15,), "candidate_bias": (5,)}
    params, inputs, state = jax.tree.map(
        lambda shape: jnp.asarray(rng.normal(0, 0.5, shape)),
        [shapes, (3, 7, 2), (3, 5)],
        is_leaf=lambda x: isinstance(x, tuple),
    )

    def ours(params, inputs, first):
        step = gru.GRU(5, shortcuts=True).apply({"params": params}, 2, len(first))
        _, states = jax.lax.scan(lambda h, x: (step(x, h),) * 2, first.T, inputs.transpose(1, 2, 0))
        return states.transpose(2, 0, 1)

    assert_same_with_gradients(
        ours,
        lambda p, x, first: reference.gru(p, x, first, jnp),
        *(params, inputs, state),
    )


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
