"""A window as a bounded number of means: single steps close by, and longer spans further off."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def spans(length: int, count: int) -> list[tuple[int, int]]:
    """At most `count` spans that tile `range(length)`, growing geometrically where they must."""
    edges = [0]
    for left in range(min(count, length), 0, -1):
        grown = (edges[-1] + 1) * ((length + 1) / (edges[-1] + 1)) ** (1 / left) - 1
        edges.append(max(round(grown), edges[-1] + 1))
    return list(itertools.pairwise(edges))


def means(window: Float[Array, "sample step series"], count: int) -> Float[Array, "sample feature"]:
    """The mean over each span of a window whose nearest step comes first, series by series."""
    if count < window.shape[1]:
        steps = np.arange(window.shape[1])
        shares = [((a <= steps) & (steps < b)) / (b - a) for a, b in spans(len(steps), count)]
        window = jnp.matmul(window.mT, np.array(shares, np.float32).T, precision="highest")
        return window.reshape(len(window), -1)
    return window.mT.reshape(len(window), -1)


def ages(length: int, count: int) -> Float[np.ndarray, " span"]:
    """How far each span begins from the nearest step."""
    return np.array([start for start, _ in spans(length, count)], np.float32)
