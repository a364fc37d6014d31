"""The edges of a learned graph that are worth showing."""

from typing import NamedTuple

import numpy as np
import xarray as xr

PER_NODE = 3


class Edge(NamedTuple):
    weight: float
    to: int
    of: int


def directed(graph: xr.DataArray) -> bool:
    return "edges" not in graph.attrs


def shown(graph: xr.DataArray) -> xr.DataArray:
    """Without self-edges, averaged over leading axes, and symmetric if direction means nothing."""
    values = graph.values if directed(graph) else graph.values + graph.values.swapaxes(-1, -2)
    others = graph.copy(data=values * (1 - np.eye(graph.shape[-1])))
    return others.mean(graph.dims[:-2], keep_attrs=True)


def strongest(graph: xr.DataArray, most: int) -> list[Edge]:
    """Each node's few strongest, from the strongest of all down."""
    weights = shown(graph).values
    sources = np.argsort(-weights, 1, kind="stable")[:, :PER_NODE].tolist()
    pairs = [(to, of) for to, row in enumerate(sources) for of in row if weights[to, of] > 0]
    kept = {pair if directed(graph) else (max(pair), min(pair)) for pair in pairs}
    return sorted((Edge(float(weights[pair]), *pair) for pair in kept), reverse=True)[:most]
