"""Live forecasts of a model that was trained by regions.

What a forecast needs of its data, it needs of all stations together. So a region whose own feeds
have failed is forecast like any silent station, or any that the NWP lacks, with a warning.
"""

import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from wx_jax.data import canonical
from wx_jax.data.live import forecast_data, issue_times
from wx_jax.data.live.forecast_data import Request
from wx_jax.data.panel.windows import NotCoveredError
from wx_jax.errors import InputError, held_back, listing
from wx_jax.meteo import geography
from wx_jax.pipeline import new_stations
from wx_jax.pipeline.issuing import StationGroup
from wx_jax.regions import jobs
from wx_jax.regions.supply import Supply
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.fitted import Fitted

Passes = list[list[StationGroup]]
Issue = Callable[[Fitted, Request], Passes]


class Forecasting(NamedTuple):
    """One call's forecast, before any of it is made.

    Attributes:
        model: The trained model.
        supply: The data.
        request: What is asked. Its data is not used.
        new: The stations that the model does not know, by the region that is nearest to each.
    """

    model: ByRegion
    supply: Supply
    request: Request
    new: dict[int, tuple[str, ...]]

    @classmethod
    def of(cls, model: ByRegion, supply: Supply, request: Request) -> "Forecasting":
        """Raises InputError if the stations of the data do not suit the model."""
        if supply.observed is not None and not request.new_stations:
            skip_unknown = request.skip_unknown_stations
            forecast_data.known_among(supply.observed.index, model.layout, skip_unknown)
        found = cls(model, supply, request, _new(model, supply) if request.new_stations else {})
        if supply.served is not None and not (found.serves_known or found.new):
            raise InputError(
                f"Unknown station {listing(model.layout.stations)}: the NWP has only "
                f"{listing(supply.served.index)}. Use the same ids in both."
            )
        return found

    @property
    def stations(self) -> tuple[str, ...]:
        """The known stations, and then the new."""
        new = sorted(station for stations in self.new.values() for station in stations)
        return (*self.model.layout.stations, *new)

    @property
    def serves_known(self) -> bool:
        """Whether the NWP has any of the model's stations, as far as it needs an NWP."""
        layout, served = self.model.layout, self.supply.served
        if served is None or not layout.nwp_variables or self.supply.serves_any_station:
            return True
        return bool(served.index.isin(layout.stations).any())

    def by_region(self, issue: Issue) -> Iterator[Passes]:
        """Yields what `issue` gives of each region, with the same issue times in all.

        A region without NWP waits until another has shown that there is any.
        """
        warnings = jobs.Warnings(self.stations)
        request = self.request._replace(reports=self._reports(warnings))
        numbers = list(self.model.regions if self.serves_known else sorted(self.new))
        if not request.issue_times and (request.reports is None or not request.live_obs):
            numbers.sort(key=self._newest_nwp, reverse=True)  # The first sets the issue time.
        waiting = collections.deque(numbers)
        refusals: dict[int, NotCoveredError] = {}
        like: dict[str, xr.Dataset] = {}
        while waiting:
            number = waiting.popleft()
            if number in refusals and not request.others_have_nwp:
                raise refusals[number]
            jobs.forget()
            try:
                with held_back() as messages:
                    passes, like = self._of_region(number, issue, request, like)
            except NotCoveredError as error:
                refusals[number] = error.with_traceback(None)  # Which holds the region's data.
                waiting.append(number)
                continue
            warnings.add(messages)
            asked = request.issue_times or passes[0][0].issued.tolist()
            request = request._replace(issue_times=asked, others_have_nwp=True)
            yield passes
            del passes
        warnings.finish()

    def _of_region(
        self, number: int, issue: Issue, request: Request, like: dict[str, xr.Dataset]
    ) -> tuple[Passes, dict[str, xr.Dataset]]:
        """Its forecast, and its NWP without stations, as a template for a region that has none."""
        region, layout = self.model.regions[number], self.model.layout
        ids = (*region.stations, *self.new.get(number, ()))
        obs, nwp = self.supply.at(ids, with_nwp=bool(layout.nwp_variables))
        sources = like if nwp is None else canonical.nwp_sources(nwp)
        if layout.nwp_variables and self.supply.served is not None and not sources:
            raise NotCoveredError(f"The NWP has none of {listing(ids)}.")
        needed = pd.Index(region.stations if self.serves_known else self.new[number])
        sources = {name: _with_stations(source, needed) for name, source in sources.items()}
        request = request._replace(obs=obs, nwp=sources or None, new_stations=number in self.new)
        passes = issue(self.model.load(number), request)
        return (
            [[part._replace(margin=region.margin) for part in parts] for parts in passes],
            {name: one.isel(station=[], missing_dims="ignore") for name, one in sources.items()},
        )

    def _newest_nwp(self, number: int) -> int:
        ids = (*self.model.regions[number].own, *self.new.get(number, ()))
        with held_back():  # The region is read again, and warns then.
            _, nwp = self.supply.at(ids, with_nwp=bool(self.model.layout.nwp_variables))
            sources = {} if nwp is None else canonical.nwp_sources(nwp)
        return max(map(issue_times.newest_of, sources.values()), default=0)

    def _reports(self, warnings: jobs.Warnings) -> Int[np.ndarray, " report"] | None:
        """The times at which any known station has a target."""
        times, refusals = [], []
        for region in self.model.regions.values():
            with held_back():  # The region is read again, and warns then.
                obs, _ = self.supply.at(region.own, with_nwp=False)
            if obs is None:
                continue
            try:
                with held_back() as messages:
                    request = self.request._replace(obs=obs)
                    times.append(forecast_data.report_times(self.model.layout, request))
            except InputError as error:
                refusals.append(error.with_traceback(None))
            warnings.add(messages)
        if refusals and not times:
            raise refusals[0]
        return np.unique(np.concatenate(times)) if times else None


def _new(model: ByRegion, supply: Supply) -> dict[int, tuple[str, ...]]:
    known = model.layout
    new_stations.check(model.name, known)
    listed = [places for places in (supply.observed, supply.served) if places is not None]
    layout = new_stations.layout_of(known, listed)
    if not layout:
        return {}
    region_of = {name: number for number, region in model.regions.items() for name in region.own}
    nearest = geography.nearest_among(layout.sites.points, known.sites.points, 1)[:, 0]
    found = collections.defaultdict(list)
    for station, neighbour in zip(layout.stations, nearest, strict=True):
        found[region_of[known.stations[neighbour]]].append(station)
    return {number: tuple(stations) for number, stations in found.items()}


def _with_stations(nwp: xr.Dataset, ids: pd.Index) -> xr.Dataset:
    """With gaps at those of `ids` that it lacks."""
    if "station" not in nwp.dims or ids.isin(nwp.indexes["station"]).all():
        return nwp
    return nwp.reindex(station=ids.union(nwp.indexes["station"]).to_numpy(object))
