"""Scattered values of a lazy array, read a slab at a time."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from jaxtyping import Int, Shaped

_SLAB_VALUES = 2**22


def gathered(
    part: xr.Variable, dims: tuple[Hashable, ...], cells: Int[np.ndarray, "cell axis"]
) -> Shaped[np.ndarray, "*other cell"]:
    """Loads a field's values at `cells` of the dimensions `dims`, in slabs if it is large."""
    others = [dim for dim in part.dims if dim not in dims]
    long = next((dim for dim in others if part.sizes[dim] > 1), None)
    if part.size <= _SLAB_VALUES or long is None:
        return part.compute().transpose(*others, *dims).values[(..., *cells.T)]
    length = max(part.sizes[long] * _SLAB_VALUES // part.size, 1)
    slabs = (part.isel({long: slice(at, at + length)}) for at in range(0, part.sizes[long], length))
    return np.concatenate([gathered(slab, dims, cells) for slab in slabs], others.index(long))


def taken(field: xr.Variable, dim: Hashable, places: Int[np.ndarray, " place"]) -> xr.Variable:
    """Loads a field at some rising places of one dimension, if it has that.

    NetCDF's own selection would go through the file once for each place.
    """
    if dim not in field.dims:
        return field
    field = field.to_base_variable()
    tiles = places // _read_together(field, dim)
    pieces = []
    for wanted in np.split(places, np.flatnonzero(np.diff(tiles)) + 1):
        part = field.isel({dim: slice(wanted[0], wanted[-1] + 1)})
        pieces.append(gathered(part, (dim,), wanted[:, None] - wanted[0]))
    values = np.moveaxis(np.concatenate(pieces, -1), -1, field.dims.index(dim))
    return xr.Variable(field.dims, np.ascontiguousarray(values), field.attrs)


def _read_together(field: xr.Variable, dim: Hashable) -> int:
    """How many neighbouring places cost no more to read than one."""
    chunk = field.encoding.get("preferred_chunks", {}).get(dim)
    if chunk:
        return int(chunk)
    if field.dims[0] == dim:
        return max(field.sizes[dim] * _SLAB_VALUES // max(field.size, 1), 1)
    return field.sizes[dim]
