"""A window as a bounded number of means: single steps close by, and longer spans further off."""

import itertools

import jax
import numpy as np
from jaxtyping import Float

from wx_jax.data.base.runs import AnyArray


def spans(length: int, count: int) -> list[tuple[int, int]]:
    """At most `count` spans that tile `range(length)`, growing geometrically where they must."""
    edges = [0]
    for left in range(min(count, length), 0, -1):
        nearest_edge = edges[-1] + 1  # A span has one step or more.
        growth = ((length + 1) / nearest_edge) ** (1 / left)
        edges.append(max(round(nearest_edge * growth - 1), nearest_edge))
    return list(itertools.pairwise(edges))


def means(window: AnyArray, count: int) -> AnyArray:
    """Returns the mean over each span of `[sample, step, series]`, whose nearest step comes first.

    The result is `[sample, feature]`, series by series.
    """
    window = window.mT
    if count < window.shape[2]:
        steps = np.arange(window.shape[2])
        shares = [
            ((start <= steps) & (steps < stop)) / (stop - start)
            for start, stop in spans(len(steps), count)
        ]
        with jax.default_matmul_precision("highest"):
            window = window @ np.array(shares, np.float32).T
    return window.reshape(len(window), window.shape[1] * window.shape[2])


def ages(length: int, count: int) -> Float[np.ndarray, " span"]:
    """How far each span begins from the nearest step."""
    return np.array([start for start, _ in spans(length, count)], np.float32)
