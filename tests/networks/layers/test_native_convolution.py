"""An accelerator's convolutions against the CPU's products, with their gradients."""

import jax
import numpy as np
import pytest

from tests.cases import natively
from wx_jax.networks.layers import convolution, temporal


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (convolution.PooledConv(4, 5, 2), (3, 17, 2)),
        (convolution.PooledConv(4, 2, 3), (3, 12, 2)),
        (temporal.GatedInception(8, (2, 3), dilation=2), (2, 9, 3, 4)),
        (temporal.GatedInception(8, (2, 7), padded=True), (5, 2, 3, 4)),
    ],
)
def test_both_ways_give_the_same(layer, shape, monkeypatch):
    inputs = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    params = jax.tree.map(lambda leaf: leaf + 0.1, jax.jit(layer.init)(jax.random.key(0), inputs))

    def results(native):
        if native:
            monkeypatch.setattr(convolution, "by_platform", natively)
        loss = jax.jit(jax.value_and_grad(lambda *both: (layer.apply(*both) ** 2).sum(), (0, 1)))
        assert ("stablehlo.convolution" in loss.lower(params, inputs).as_text()) == native
        return jax.tree.leaves(loss(params, inputs))

    for products, native in zip(results(False), results(True), strict=True):
        np.testing.assert_allclose(native, products, rtol=1e-4, atol=1e-4)
