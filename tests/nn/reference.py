"""The layers as plain loops, for NumPy or, to get gradients, jax.numpy."""

import numpy as np


def lstm(p, inputs, xp=np):
    def sigmoid(z):
        return 1 / (1 + xp.exp(-z))

    hidden = cell = xp.zeros((len(inputs), len(p["recurrent"])))
    for t in range(inputs.shape[1]):
        i, f, g, o = xp.split(
            inputs[:, t] @ p["kernel"] + hidden @ p["recurrent"] + p["bias"], 4, -1
        )
        cell = sigmoid(f) * cell + sigmoid(i) * xp.tanh(g)
        hidden = sigmoid(o) * xp.tanh(cell)
    return hidden


def pooled_conv(p, inputs, pool):
    size = len(p["kernel"])
    convolved = [
        np.maximum(sum(inputs[:, at + k] @ p["kernel"][k] for k in range(size)) + p["bias"], 0)
        for at in range(inputs.shape[1] - size + 1)
    ]
    starts = range(0, len(convolved) - pool + 1, pool)
    return np.stack([np.max(convolved[at : at + pool], axis=0) for at in starts], 1)


def randomised(module, *inputs):
    """Parameters of the module's shapes with no zeros, so that every one of them matters."""
    import jax

    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(module.init, jax.random.key(0), *inputs)["params"]
    return jax.tree.map(lambda leaf: rng.normal(0, 0.2, leaf.shape).astype(np.float32), shapes)
