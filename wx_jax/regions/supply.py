"""Observations and NWP that can be had for some of the stations at a time."""

import abc
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.data.base import axis_labels, station_tables
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.errors import InputError
from wx_jax.io.arrays import slabs


class Loaded(NamedTuple):
    """The data of some stations. Each is None where it has none of them."""

    obs: xr.Dataset | None
    nwp: xr.Dataset | dict[str, xr.Dataset] | None

    @property
    def observations(self) -> xr.Dataset:
        """`obs`, of stations that were listed as observed."""
        if self.obs is None:
            raise InputError("The observations changed while they were being read. Run it again.")
        return self.obs


class Supply(abc.ABC):
    """It goes to each worker of a cluster, which then loads its own regions.

    Attributes:
        observed: The observations' stations as `station_tables.of` lists them, or None without any.
        served: Those that the NWP names, or None without an NWP.
        serves_any_station: Whether the NWP is a grid, or one that all stations share.
    """

    observed: pd.DataFrame | None
    served: pd.DataFrame | None
    serves_any_station: bool

    @abc.abstractmethod
    def at(self, ids: Collection[str], with_nwp: bool = True) -> Loaded:
        """Loads the data of some stations."""


def of(obs: "TableOrDataset | Supply | None", nwp: NwpData | None) -> Supply:
    """Returns the supply of a call's data. The command line gives one in place of `obs`."""
    return obs if isinstance(obs, Supply) else _Datasets(obs, nwp)


class _Datasets(Supply):
    """A dataset that xarray has only opened stays on the disk. A table is held whole."""

    def __init__(self, obs: TableOrDataset | None, nwp: NwpData | None) -> None:
        self._obs: xr.Dataset | None = None
        if obs is not None:
            self._obs = obs if _has_ids(obs) else canonical.observations(obs)
        self._sources: dict[str, xr.Dataset] = {}
        is_named = isinstance(nwp, Mapping) and not isinstance(nwp, xr.Dataset)
        given: Any = nwp if is_named else {"": nwp}
        for name, source in given.items():
            if _has_ids(source):
                self._sources[name] = source
            elif source is not None:
                self._sources |= canonical.nwp_sources({name: source} if is_named else source)
        self.observed = self.served = None
        if self._obs is not None:
            self.observed = station_tables.united([station_tables.of(self._obs)])
        if self._sources:
            self.served = station_tables.united(map(station_tables.of, self._sources.values()))
        self.serves_any_station = not all(map(_has_ids, self._sources.values()))

    def at(self, ids: Collection[str], with_nwp: bool = True) -> Loaded:
        obs = None if self._obs is None else _at(self._obs, ids)
        parts = {name: _at(source, ids) for name, source in self._sources.items() if with_nwp}
        sources = {name: part for name, part in parts.items() if part is not None}
        return Loaded(obs, sources.get("", sources or None))


def _has_ids(data: object) -> TypeGuard[xr.Dataset]:
    return isinstance(data, xr.Dataset) and "station" in data.indexes


def _at(data: xr.Dataset, ids: Collection[str]) -> xr.Dataset | None:
    if not _has_ids(data):
        return data
    wanted = np.flatnonzero(axis_labels.station_ids(data["station"].values).isin(ids))
    if not len(wanted):
        return None
    loaded = {name: slabs.taken(array.variable, "station", wanted) for name, array in data.items()}
    part = data.drop_vars(list(data)).isel(station=wanted).assign(loaded)
    part.encoding = dict(data.encoding)
    return part
