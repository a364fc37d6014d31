"""The groups of stations that a learned graph ties together."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy import sparse

from wx_jax.errors import InputError, missing_extra

try:
    from sknetwork import clustering
except ImportError:
    raise missing_extra("Finding communities", "communities") from None


def leiden(learned: xr.Dataset) -> xr.DataArray:
    """Returns each station's community in each seed's `station_graph`, with 0 the largest.

    The edges are taken both ways.
    """
    if "station_graph" not in learned:
        raise InputError("This model has learned no graph of the stations, so no communities.")
    graphs = learned["station_graph"]
    return graphs.isel(from_station=0, drop=True).copy(data=[*map(_labels, graphs.values)])


def _labels(graph: Float[np.ndarray, "station station"]) -> Int[np.ndarray, " station"]:
    both = (graph + graph.T) * (1 - np.eye(len(graph)))
    if not both.any():
        return np.arange(len(graph))
    return clustering.Leiden(random_state=0).fit_predict(sparse.csr_matrix(both))
