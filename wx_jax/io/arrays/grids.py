"""A lazy grid's values at stations. Only the cells around them are read, a slab at a time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.io.arrays import slabs, stencils, validity
from wx_jax.io.arrays.stencils import Stencil

_TILE = 64  # Cells closer than this, or in one stored chunk, are read together.


def locate(
    source: xr.Dataset, latitude: xr.Variable, longitude: xr.Variable, places: pd.DataFrame
) -> tuple[Stencil, tuple[Hashable, ...]]:
    """The stations' stencil, and the dimensions of its rows and columns."""
    if latitude.dims != longitude.dims:
        stencil = stencils.regular(latitude.values, longitude.values, places)
        return stencil, (*latitude.dims, *longitude.dims)
    if latitude.ndim == 1:
        return stencils.scattered(latitude.values, longitude.values, places), latitude.dims
    first = latitude.dims[0]
    across_first = first in ("x", "rlon", "west_east") or source[first].attrs.get("axis") == "X"
    dims = latitude.dims[::-1] if across_first else latitude.dims
    north, east = (coordinate.transpose(*dims).values for coordinate in (latitude, longitude))
    stencil = stencils.projected(north, east, places)
    x = source[dims[1]].values
    half_turn = np.pi if x[-1] < x[0] else 0.0  # The columns may run against the x axis.
    return stencil._replace(angle=stencil.angle + half_turn), dims


def at_stations(
    field: xr.Variable, stencil: Stencil, dims: tuple[Hashable, ...], circular: bool
) -> xr.Variable:
    """Interpolates a field to the stations. A last dimension `station` replaces the grid's."""
    others = {dim: size for dim, size in field.sizes.items() if dim not in dims}
    canonical.check_size(
        {**others, "corner": stencil.weight.size}, 1, "grid's cells at the stations"
    )
    cells = np.stack([stencil.row.ravel(), stencil.column.ravel()], 1)[:, -len(dims) :]
    chunks = field.encoding.get("preferred_chunks", {})
    tile = np.array([max(chunks.get(dim, 1), _TILE) for dim in dims])
    corners = np.empty((*others.values(), len(cells)), np.float32)
    tiles = np.unique(cells // tile, axis=0, return_inverse=True)[1].ravel()
    for number in range(tiles.max() + 1):
        wanted = cells[tiles == number]
        box = zip(dims, wanted.min(0), wanted.max(0) + 1, strict=True)
        part = field.isel({dim: slice(low, high) for dim, low, high in box})
        corners[..., tiles == number] = slabs.gathered(part, dims, wanted - wanted.min(0))
    corners = validity.masked(corners, field.attrs)
    values = stencil.apply(corners.reshape(*others.values(), -1, 4), circular)
    return xr.Variable((*others, "station"), values.astype(np.float32), field.attrs)
