"""Section II: the wind at several resolutions, and the edges that it can blow along.

All resolutions are parts of one graph, so one compiled program serves them. A node is a cluster
at one resolution. Its series is a moving average, so a frame ends at every step and none
reaches past the issue time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.layout import Sites
from wx_jax.meteo import geography


class Resolution(NamedTuple):
    cluster: Int[np.ndarray, " site"]
    frame: int  # η, in the sites' steps.


class Graph(NamedTuple):
    """The support of the dynamic graph, as each node's list of neighbours, itself included."""

    source: Int[np.ndarray, " edge"]
    target: Int[np.ndarray, " edge"]  # Sorted.
    offset: Float[np.ndarray, "edge 2"]  # East and north from source to target, in km.
    place: Float[np.ndarray, "node 2"]  # The same from the network's centre.
    frame: Int[np.ndarray, " node"]
    resolution: Int[np.ndarray, " node"]
    cluster: Int[np.ndarray, "resolution site"]


def build(sites: Sites, resolutions: Sequence[Resolution], radius: float) -> Graph:
    centres = [geography.centres(sites.points, one.cluster) for one in resolutions]
    sizes, points = [len(one) for one in centres], np.concatenate(centres)
    firsts = np.cumsum([0, *sizes[:-1]])
    pairs = np.concatenate(
        [geography.pairs_within(one, radius) + at for one, at in zip(centres, firsts, strict=True)]
    )
    edges = np.concatenate([pairs, pairs[:, ::-1], np.arange(len(points)).repeat(2).reshape(-1, 2)])
    source, target = edges[np.lexsort(edges.T)].T.astype(np.int32)
    middle = geography.centres(sites.points, np.zeros(len(sites.ids), int))
    return Graph(
        source,
        target,
        geography.offsets(points[source], points[target]).astype(np.float32),
        geography.offsets(middle, points).astype(np.float32),
        np.repeat([one.frame for one in resolutions], sizes).astype(np.int32),
        np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        np.array([one.cluster for one in resolutions], np.int32),
    )


def frames(
    graph: Graph, wind: Float[np.ndarray, "time site 3"]
) -> Float[np.ndarray, "time node 3"]:
    """Speed, u and v of the frame that ends at each step, or NaN. So direction is a vector mean."""
    lengths = graph.frame[np.unique(graph.resolution, return_index=True)[1]].tolist()
    averages = {length: _moving_average(wind, length) for length in set(lengths)}
    by_resolution = zip(lengths, graph.cluster, strict=True)
    return np.concatenate([geography.cluster_means(averages[n], of) for n, of in by_resolution], 1)


def _moving_average(
    values: Float[np.ndarray, "time *series"], length: int
) -> Float[np.ndarray, "time *series"]:
    known = ~np.isnan(values)
    zeroed = np.where(known, values, 0)
    sums, counts = np.zeros_like(values), np.zeros_like(values)
    for back in range(min(length, len(values))):
        sums[back:] += zeroed[: len(values) - back]
        counts[back:] += known[: len(values) - back]
    return sums / np.where(counts > 0, counts, np.nan)
