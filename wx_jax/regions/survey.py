"""One pass over all stations before any training, which settles what the regions have in common.

A few **witnesses** have, between them, every variable and a target in every hour that any station
has. The variables, their rules and the step are worked out once, from the witnesses and an even
sample of the rest. A region that lacks something takes a witness into its margin. So all regions
have the same inputs and the same issue times.
"""

import dataclasses
import hashlib
import logging
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import aliases, canonical, capacity
from wx_jax.data.base import regions as partition
from wx_jax.data.base import station_tables, steps
from wx_jax.data.base.regions import Region
from wx_jax.data.stages import planning
from wx_jax.data.stages.feeds import Feeds
from wx_jax.data.stages.planning import Axes
from wx_jax.durations import HOUR
from wx_jax.errors import InputError, held_back, listing
from wx_jax.meteo.variables import SPEED
from wx_jax.regions import jobs
from wx_jax.regions.supply import Loaded, Supply
from wx_jax.storage import curve_log
from wx_jax.task import Task

_log = logging.getLogger(__name__)


class Survey(NamedTuple):
    """What the pass found.

    Attributes:
        places: All stations, as `station_tables.of` lists them.
        regions: By their numbers, from 1.
        sample: The stations to settle the axes on. They are about as many as a region has.
        digest: A checksum of all the data.
    """

    places: pd.DataFrame
    regions: dict[int, Region]
    sample: tuple[str, ...]
    digest: str

    def axes(self, task: Task, sample: Loaded) -> Axes:
        """Works out the axes of all stations, from the data of the `sample`."""
        feeds = Feeds.for_training(task, sample.observations, sample.nwp)
        of_sample = task
        if isinstance(task.capacity, Mapping):
            sizes = {name: task.capacity[name] for name in self.sample if name in task.capacity}
            of_sample = dataclasses.replace(task, capacity=sizes)
        axes = self.at_all_stations(planning.axes(of_sample, feeds))
        capacity.check(task.capacity, axes.layout, new_stations=False)
        return axes

    def at_all_stations(self, of_sample: Axes) -> Axes:
        return of_sample._replace(layout=planning.placed(of_sample.layout, self.places))


class _Found(NamedTuple):
    """Of one region's own stations."""

    places: pd.DataFrame
    witnesses: pd.DataFrame  # As `witnesses` gives them.
    digest: bytes


def take(
    task: Task,
    supply: Supply,
    stations_per_region: int,
    scheduler: str | None,
    with_nwp: bool = True,
    among: Collection[str] | None = None,
) -> Survey:
    """Splits the observed stations into regions, and reads each of those once.

    Args:
        task: What to forecast.
        supply: The data.
        stations_per_region: The most stations that a region has of its own.
        scheduler: A Dask scheduler's address, whose workers then do the reading.
        with_nwp: Whether the NWP counts.
        among: The stations that count, if not all do.
    """
    if task.clusters:
        raise InputError("--clusters does not go with --stations_per_region. Leave one out.")
    if supply.observed is None:
        raise InputError("There are no observations. Give --obs.")
    listed = (
        supply.observed if among is None else supply.observed[supply.observed.index.isin(among)]
    )
    if with_nwp:
        _check_served(listed.index, supply)
    regions = dict(enumerate(partition.split(listed, stations_per_region), 1))
    _log.info("Going through %d stations in %d regions", len(listed), len(regions))
    found = dict(sorted(jobs.run(_look, (task, supply, with_nwp), regions, scheduler)))
    places = pd.concat(one.places for one in found.values()).sort_index()
    of_all = witnesses(pd.concat([one.witnesses for one in found.values()], axis=1).notna())
    size = max(len(region.stations) for region in regions.values())
    evenly = places.index[np.linspace(0, len(places) - 1, size).round().astype(int)]
    return Survey(
        places,
        {n: _completed(regions[n], found[n], of_all, places) for n in regions},
        tuple(sorted({*evenly, *of_all.columns[:size]})),
        hashlib.sha256(b"".join(one.digest for one in found.values())).hexdigest(),
    )


def _check_served(ids: pd.Index, supply: Supply) -> None:
    """A region would refuse the same, but perhaps hours later."""
    if supply.served is None or supply.serves_any_station:
        return
    absent = ids.difference(supply.served.index)
    if len(absent):
        raise InputError(
            f"Unknown station {listing(absent)}: the NWP has only {listing(supply.served.index)}. "
            "Use the same ids in both, or give NWP without a station for all stations to share."
        )


def witnesses(has: pd.DataFrame) -> pd.DataFrame:
    """Chooses few stations that have, between them, all that any has. The richest comes first.

    Args:
        has: Whether the station of each column has the thing of each row.

    Returns:
        Those stations' columns, with 1 or NaN, at the rows that any has.
    """
    has = has[has.any(axis=1)]
    left, chosen = has.to_numpy(bool), []
    while len(left):
        chosen.append(left.sum(0).argmax())
        left = left[~left[:, chosen[-1]]]
    marks = has.iloc[:, chosen]
    return marks.astype(np.float32).where(marks)


def _look(
    shared: tuple[Task, Supply, bool], number: int, region: Region, listener: curve_log.Listener
) -> _Found:
    task, supply, with_nwp = shared
    with held_back():  # The region is read again, and warns then.
        loaded = supply.at(region.own, with_nwp)
        obs = aliases.with_variables(canonical.observations(loaded.observations), task.targets)
        sources = {} if loaded.nwp is None else canonical.nwp_sources(loaded.nwp)
    ids, digest = obs.indexes["station"], hashlib.sha256()
    has: dict[object, np.ndarray] = {}
    for source, feed in [(None, obs), *sources.items()]:
        for name, variable in feed.variables.items():
            values = variable.values
            digest.update(f"{source} {name} {values.shape} {variable.attrs.get('units')}".encode())
            digest.update(
                str(list(values)).encode() if values.dtype == object else values.tobytes()
            )
        for name, array in feed.items():
            if "station" in array.dims:
                counts = array.count(set(array.dims) - {"station"}).to_series()
                has[f"{source}: {name}"] = counts.reindex(ids).to_numpy() > 0
    has |= _hours_with_a_target(obs, task)
    table = pd.DataFrame(list(has.values()), pd.Index(list(has), dtype=object), ids, dtype=bool)
    return _Found(station_tables.of(obs), witnesses(table), digest.digest())


def _hours_with_a_target(obs: xr.Dataset, task: Task) -> dict[object, np.ndarray]:
    """For each hour since 1970 that the observations have, marks the stations with a target."""
    targets = [obs[name].notnull().values for name in task.targets or [SPEED] if name in obs]
    if not targets:
        return {}
    hours, firsts = np.unique(steps.epoch_seconds(obs["time"]) // HOUR, return_index=True)
    by_hour = np.logical_or.reduceat(np.any(targets, axis=0), firsts)
    return dict(zip(hours.tolist(), by_hour, strict=True))


def _completed(region: Region, found: _Found, of_all: pd.DataFrame, places: pd.DataFrame) -> Region:
    """The region with the witnesses that it needs, in place of at most half of its margin."""
    has_place = places["latitude"].notna()
    if has_place[found.places.index].all():  # One station without would cost it all coordinates.
        of_all = of_all.loc[:, has_place[of_all.columns]]
    lacking = of_all.drop(found.witnesses.index).notna()
    borrowed = list(witnesses(lacking).columns[: len(region.margin) // 2])
    neighbours = [station for station in region.margin if station not in borrowed]
    margin = (*neighbours[: len(region.margin) - len(borrowed)], *borrowed)
    return Region(tuple(found.places.index), margin)
