"""The files that a command's flags name, read some stations at a time."""

import os
import types
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr
from absl.flags import FlagValues

from wx_jax.cli import inputs
from wx_jax.data.base import station_tables
from wx_jax.data.base.layout import Layout, at_stations
from wx_jax.errors import InputError
from wx_jax.io import contents, input_files, readers
from wx_jax.io.contents import Contents
from wx_jax.io.context import ReadContext, checked_hints
from wx_jax.io.input_files import Paths
from wx_jax.io.tables import station_lists
from wx_jax.meteo import geography
from wx_jax.meteo.variables import PLACE
from wx_jax.regions.supply import Loaded, Supply


class StationFiles(Supply):
    """It knows which stations are in which files. A worker needs them at the same paths."""

    def __init__(
        self, flags: FlagValues, trained: Layout | None = None, outages: str | None = None
    ) -> None:
        """The arguments are those of `inputs.read`."""
        self._flags, self._trained, self._outages = _with_whole_paths(flags), trained, outages
        self._headers: dict[str, None] = {}
        table = inputs.station_table(flags)
        listed = table.reindex(columns=list(PLACE)).astype(float)
        stations = inputs.listed_stations(flags, table, trained)
        self.observed = self.served = None
        self._of_obs = self._observations(stations) if flags.obs else None
        if self._of_obs:
            found = listed if self._of_obs.serves_any_station else self._of_obs.places
            self.observed = station_tables.united([listed, found]).loc[found.index].sort_index()
        self._places = station_tables.united([listed, *_known(trained), *_present(self.observed)])
        self._of_nwp = self._sources() if flags.nwp else []
        self.serves_any_station = any(
            one.serves_any_station or self._goes_by_place(one) for one in self._of_nwp
        )
        if flags.nwp:
            by_id = [one.places for one in self._of_nwp if not self._goes_by_place(one)]
            served = station_tables.united(
                [listed if self.serves_any_station else listed[:0], *by_id]
            )
            self.served = station_tables.united([listed, served]).loc[served.index]
        if not flags.nwp or len(self._of_nwp) == len(readers.named_paths(flags.nwp)):
            inputs.check_columns(flags, table, set(self._headers))

    @classmethod
    def for_regions(
        cls, flags: FlagValues, trained: Layout | None = None, outages: str | None = None
    ) -> "StationFiles":
        """As the constructor, but it refuses a text that is too long to read for each region."""
        contents.check_not_too_long(inputs.paths_of(flags))
        return cls(flags, trained, outages)

    def at(self, ids: Collection[str], with_nwp: bool = True) -> Loaded:
        flags, trained = self._flags, self._trained
        if not with_nwp:
            flags = types.SimpleNamespace(**vars(flags) | {"nwp": None})
        labels, files = set(ids), self._of_obs.holding(ids) if self._of_obs else []
        for source in self._of_nwp if with_nwp else ():
            its_labels = self._nearest(source, ids) if self._goes_by_place(source) else ids
            labels.update(its_labels)
            files += source.holding(its_labels)
        selection = readers.Selection(frozenset(ids), frozenset(labels), frozenset(files))
        if not trained:
            return Loaded(*inputs.read(flags, None, self._outages, selection))
        known = at_stations(trained, np.flatnonzero(pd.Index(trained.stations).isin(ids)))
        return Loaded(*inputs.for_forecast(flags, known, self._outages, selection))

    def _observations(self, stations: station_lists.Stations) -> Contents:
        hints = checked_hints(inputs.observation_hints(self._flags, self._outages))
        return contents.of(self._flags.obs, stations, ReadContext(hints, headers=self._headers))

    def _sources(self) -> list[Contents]:
        """With a trained model, a source without files is left out, as long as another has some."""
        flags, found = self._flags, []
        hints = checked_hints(inputs.nwp_hints(flags))
        ids = xr.Dataset(coords={"station": self._places.index.to_numpy(object), "time": []})
        present, _ = readers.with_files(flags.nwp, skip_absent=bool(self._trained))
        for paths in present.values():
            context = ReadContext(hints, is_nwp=True, columns_flag=inputs.nwp_columns_flag(flags))
            try:
                found.append(contents.of(paths, ids, context))
            except InputError as error:
                raise type(error)(context.worded(str(error))) from None
            self._headers |= context.headers
        return found

    def _goes_by_place(self, source: Contents) -> bool:
        """Whether its ids match no station, so that each takes the nearest of its points."""
        points, places = source.places, self._places
        are_placed = points["latitude"].notna().any() and places["latitude"].notna().any()
        return bool(are_placed and not points.index.isin(places.index).any())

    def _nearest(self, source: Contents, ids: Collection[str]) -> Collection[str]:
        points, wanted = (
            table.dropna(subset=["latitude", "longitude"])
            for table in (source.places, self._places[self._places.index.isin(ids)])
        )
        of_stations, of_nwp = station_tables.points(wanted), station_tables.points(points)
        return points.index[geography.nearest_among(of_stations, of_nwp, 1)[:, 0]]


def _with_whole_paths(flags: FlagValues) -> types.SimpleNamespace:
    """The flags' values, with paths that hold in any working folder."""
    values = types.SimpleNamespace(**flags.flag_values_dict())

    def whole(paths: Paths) -> list[str]:
        return [os.path.abspath(pattern) for pattern in input_files.patterns(paths)]

    values.obs = flags.obs and whole(flags.obs)
    values.stations = flags.stations and whole(flags.stations)
    if flags.nwp:
        values.nwp = {name: whole(paths) for name, paths in readers.named_paths(flags.nwp).items()}
    return values


def _known(trained: Layout | None) -> list[pd.DataFrame]:
    if not trained:
        return []
    degrees = {"latitude": trained.latitude or np.nan, "longitude": trained.longitude or np.nan}
    return [pd.DataFrame(degrees, list(trained.stations))]


def _present(places: pd.DataFrame | None) -> list[pd.DataFrame]:
    return [] if places is None else [places]
