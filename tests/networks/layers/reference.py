"""The layers as plain loops, for NumPy or, to get gradients, jax.numpy."""

import numpy as np


def sigmoid(z, xp=np):
    return 1 / (1 + xp.exp(-z))


def lstm(p, inputs, xp=np, sequence=False):
    hidden = cell = xp.zeros((len(inputs), len(p["recurrent"])))
    every = []
    for t in range(inputs.shape[1]):
        i, f, g, o = xp.split(
            inputs[:, t] @ p["kernel"] + hidden @ p["recurrent"] + p["bias"], 4, -1
        )
        cell = sigmoid(f, xp) * cell + sigmoid(i, xp) * xp.tanh(g)
        every.append(hidden := sigmoid(o, xp) * xp.tanh(cell))
    return xp.stack(every, 1) if sequence else hidden


def gru(p, inputs, state, xp=np):
    every = []
    for t in range(inputs.shape[1]):
        xr, xz, xn = xp.split(inputs[:, t] @ p["kernel"] + p["bias"], 3, -1)
        hr, hz, hn = xp.split(state @ p["recurrent"], 3, -1)
        reset, update = sigmoid(xr + hr, xp), sigmoid(xz + hz, xp)
        candidate = xp.tanh(xn + reset * (hn + p["candidate_bias"]))
        every.append(state := (1 - update) * candidate + update * state)
    return xp.stack(every, 1)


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
