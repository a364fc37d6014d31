"""A model that was trained by regions: one `Fitted` for each, and what they have in common."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

import xarray as xr

from wx_jax.data import forecasts
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.regions import Region
from wx_jax.models import registry
from wx_jax.storage.fitted import Fitted


@dataclasses.dataclass(frozen=True)
class ByRegion:
    """It stands where a `Fitted` would, and holds no region's weights unless it must.

    Attributes:
        name: The model's name in the registry.
        config: Its config.
        layout: That of all stations.
        seeds: Those that were asked for. Empty for a model without seeds.
        stations_per_region: As it was asked for.
        regions: By their numbers, from 1.
        load: Gives the model of a region's number, which has the margin's stations too.
    """

    name: str
    config: Any
    layout: Layout
    seeds: tuple[int, ...]
    stations_per_region: int
    regions: dict[int, Region]
    load: Callable[[int], Fitted]

    @property
    def gaussian(self) -> bool:
        """Whether the model has intervals of its own, before calibration."""
        return registry.model(self.name).gaussian(self.config)

    def learned(self) -> xr.Dataset:
        """Returns the regions' accounts of their weights as one. See `learned_by_all`."""
        by_region = (
            learned_at(self.load(number).learned(), region.own)
            for number, region in self.regions.items()
        )
        return learned_by_all(list(by_region))


def learned_at(learned: xr.Dataset, own: Collection[str]) -> xr.Dataset:
    """Returns what a region learned, less its margin's stations and any graph between stations."""
    learned = learned.drop_dims("from_station", errors="ignore")
    if "station" not in learned.dims:
        return learned
    return learned.isel(station=learned.indexes["station"].isin(own))


def learned_by_all(by_region: Sequence[xr.Dataset]) -> xr.Dataset:
    """Joins what `learned_at` gave. A table that is not by station is the regions' mean."""
    if len(by_region) == 1:
        return by_region[0]
    # A seed may have diverged in one.
    by_region = xr.align(*by_region, join="outer", exclude=["station"])
    learned = xr.Dataset()
    for name, table in by_region[0].items():
        tables = [one[[name]] for one in by_region]
        if "station" in table.dims:
            learned[name] = forecasts.joined(tables).sortby("station")[name]
        else:
            learned[name] = forecasts.joined(tables, "region")[name].mean("region", keep_attrs=True)
    return learned
