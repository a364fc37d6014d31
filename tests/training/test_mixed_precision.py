import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wx_jax.training.mixed_precision import in_bfloat16

X, Y = np.random.default_rng(0).uniform(0.5, 1, (2, 300)).astype(np.float32)


def rounded(values):
    return values.astype(jnp.bfloat16).astype(float)


def wide(values):
    return jnp.broadcast_to(values.reshape(150, 2, 1, 1), (150, 2, 1, 7))


def in_a_loop(x, y):
    return jax.lax.scan(lambda *_: (jax.jit(jnp.dot)(x, y), None), 0.0, length=2)[0]


@pytest.mark.parametrize(
    "product",
    [
        jnp.dot,
        in_a_loop,
        lambda x, y: jax.lax.cond(x[0] > 0, jnp.dot, lambda x, y: x[0], x, y),
        lambda x, y: jax.lax.conv(x[None, None], y[None, None], (1,), "VALID")[0, 0, 0],
        lambda x, y: jax.grad(lambda w: (x[:, None] @ w * y).sum())(jnp.ones(1))[0],
        lambda x, y: jax.grad(lambda w: (wide(x) @ w * wide(y)).sum())(jnp.ones((7, 7)))[0, 0],
    ],
    ids=["plain", "in a loop", "in a branch", "convolution", "backward pass", "several axes"],
)
def test_a_product_takes_bfloat16_and_sums_in_float32(product):
    found, expected = jax.jit(in_bfloat16(product))(X, Y), rounded(X) @ rounded(Y)
    assert found.dtype == np.float32
    assert found == pytest.approx(expected, rel=2e-6)
    assert expected != pytest.approx(X @ Y, rel=2e-5)


def test_other_arithmetic_and_precise_products_stay_in_float32():
    def work(x, y):
        return x * y, jnp.dot(x, y, precision="highest")

    for mixed, plain in zip(jax.jit(in_bfloat16(work))(X, Y), work(X, Y), strict=True):
        np.testing.assert_allclose(mixed, plain, rtol=1e-6)
