import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.networks.layers import reference
from wx_jax.networks.layers import graph, temporal
from wx_jax.networks.layers.dropout import dropout


@pytest.mark.parametrize(("nodes", "tied"), [(3, True), (3, False), (10, True), (10, False)])
def test_graph_convolution_equals_the_papers_recursion(nodes, tied):
    inputs = jax.random.normal(jax.random.key(0), (4, 2, nodes, 5))
    edges = jax.random.uniform(jax.random.key(1), (nodes, nodes))
    module = graph.GraphConv(2, 0.05, tied)
    p = reference.randomised(module, inputs, edges)
    kernels, x, expected = p["kernel"].reshape(-1, 5, 5), np.asarray(inputs), p["bias"]
    for one, first in ((np.asarray(edges), 1), (np.asarray(edges).T, 1 if tied else 3)):
        one = one + np.eye(nodes)
        hidden, expected = x, expected + x @ kernels[0]
        for kernel in kernels[first : first + 2]:
            hidden = 0.05 * x + 0.95 * (one / one.sum(1, keepdims=True)) @ hidden
            expected = expected + hidden @ kernel
    found = jax.jit(module.apply)({"params": p}, inputs, edges)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_gated_inception_equals_plain_sums():
    inputs = jax.random.normal(jax.random.key(0), (9, 2, 3, 5))
    module = temporal.GatedInception(4, (2, 3), dilation=2, time_major=True)
    p, x = reference.randomised(module, inputs), np.asarray(inputs)
    expected = []
    for size, bias in zip((2, 3), p["bias"].reshape(2, 2, 2).swapaxes(0, 1), strict=True):
        taps = (
            x[4 - 2 * back : 9 - 2 * back] @ p[f"size{size}"][-1 - back] for back in range(size)
        )
        signal, gate = np.split(sum(taps) + bias.ravel(), 2, -1)
        expected.append(np.tanh(signal) * reference.sigmoid(gate))
    found = jax.jit(module.apply)({"params": p}, inputs)
    np.testing.assert_allclose(found, np.concatenate(expected, -1), atol=1e-5)
    batch_first = module.clone(time_major=False).apply({"params": p}, inputs.swapaxes(0, 1))
    np.testing.assert_allclose(batch_first.swapaxes(0, 1), found, atol=1e-5)


def test_each_node_keeps_its_strongest_edges():
    edges = jnp.array([[0, 0.2, 0.7], [0.5, 0, 0.1], [0, 0, 0]])
    np.testing.assert_allclose(graph.strongest(edges, 1), [[0, 0, 0.7], [0.5, 0, 0], [0, 0, 0]])


def test_dropout_keeps_the_mean_and_its_cells_are_independent():
    kept = np.asarray(
        dropout(jnp.ones((100, 50, 32)), 0.3, jax.random.split(jax.random.key(0), 50))
    )
    assert ((kept == 0).mean(), kept.mean()) == pytest.approx((0.3, 1), abs=0.01)
    for axis in range(3):
        assert abs(np.corrcoef(kept.ravel(), np.roll(kept, 1, axis).ravel())[0, 1]) < 0.01
