"""Tables of coordinates and capacities, indexed by station: from a dataset, and onto one."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data.base import axis_labels
from wx_jax.errors import InputError, listing
from wx_jax.meteo import geography, variables
from wx_jax.meteo.variables import CAPACITY, PLACE


def locate(obs: xr.Dataset, stations: pd.DataFrame) -> xr.Dataset:
    """Returns `obs` with the coordinates in `stations`, a table that is indexed by station."""
    ids = obs.indexes["station"]
    absent = ids.difference(stations.index)
    if len(absent):
        raise InputError(
            f"Unknown station {listing(absent)}: it has observations, but the stations file lists "
            f"only {listing(stations.index)}. Add it there, or give --columns=COLUMN=station."
        )
    rows = stations.loc[ids]
    return obs.assign_coords(
        {
            name: ("station", rows[name].to_numpy(float), variables.attributes(name))
            for name in PLACE
            if name in rows
        }
    )


def of(data: xr.Dataset) -> pd.DataFrame:
    """Returns each station's coordinates or NaN, indexed by its id. It loads no series."""
    if "station" not in data.dims:
        return pd.DataFrame(columns=list(PLACE), dtype=float).rename_axis("station")
    known = {
        name: data[name].values
        for name in PLACE
        if name in data.variables and data[name].dims == ("station",)
    }
    table = pd.DataFrame(known, axis_labels.station_ids(data["station"].values), dtype=float)
    return table.reindex(columns=list(PLACE))


def united(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Returns each station of some tables once, with the first coordinates that it has."""
    return pd.concat(tables).groupby(level=0).first()


def points(table: pd.DataFrame | xr.Dataset) -> geography.Points:
    """Returns the stations on the unit sphere."""
    return geography.on_sphere(np.asarray(table["latitude"]), np.asarray(table["longitude"]))


def with_capacity(data: xr.Dataset, by_station: pd.Series, unit: str) -> xr.Dataset:
    """Returns `data` with its stations' capacities as a coordinate, unless it has such a column.

    Args:
        data: Canonical observations or NWP. Without stations, it is returned as it is.
        by_station: The capacities, indexed by station. A station that it lacks gets NaN.
        unit: Their unit, or an empty string if none is stated.
    """
    if "station" not in data.dims or CAPACITY in data.data_vars:
        return data
    values = by_station.reindex(data.indexes["station"]).to_numpy(float)
    return data.assign_coords({CAPACITY: ("station", values, {"units": unit} if unit else {})})
