"""Live forecasts: their inputs, the checks of those, and the distribution that follows."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from wx_jax.adaptation import news
from wx_jax.data import canonical, forecasts
from wx_jax.data.base import station_tables
from wx_jax.data.live import forecast_data, issue_times
from wx_jax.data.live.forecast_data import Request
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import calibration, knots
from wx_jax.distributions.distribution import Distribution
from wx_jax.errors import InputError, listing, warn
from wx_jax.models import registry
from wx_jax.monitoring import checks, reach
from wx_jax.monitoring.summary import InputSummary
from wx_jax.pipeline import adapting, new_stations
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task


class StationGroup(NamedTuple):
    """The forecast of the stations that training saw, or of those that it did not."""

    data: Aligned  # As it was known at the last issue time.
    rows: Int[np.ndarray, " issue"]
    distribution: Distribution
    is_new: bool
    adapted_days: int | None = 0  # Whose errors the last issue learned from, if the model adapts.
    changes: tuple[news.Change, ...] = ()  # That it saw in them.
    margin: tuple[str, ...] = ()  # The stations that another region forecasts.

    @property
    def is_own(self) -> Bool[np.ndarray, " station"]:
        return ~np.isin(self.data.layout.stations, self.margin)

    @property
    def issued(self) -> Int[np.ndarray, " issue"]:
        return self.data.timetable.issued[self.rows]

    def labelled(self, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        return forecasts.labelled(self.data.layout, self.issued, arrays)


def issue(task: Task, fitted: Fitted, request: Request) -> list[list[StationGroup]]:
    """Forecasts from each of the issue times that are asked for.

    Args:
        task: The model's task.
        fitted: The trained model.
        request: The observations, the NWP and the issue times, and what to do with other stations.

    Returns:
        The parts of each pass. A pass has the issue times that lie equally far into their steps,
        and its parts are the known stations and then the new ones.
    """
    passes = issue_times.in_passes(task, fitted.layout, request.issue_times) or [()]
    issued = [_parts(task, fitted, request._replace(issue_times=times)) for times in passes]
    news.tell(max(issued, key=lambda parts: parts[0].issued[-1])[0].changes)
    if fitted.adaptation.seconds:
        return issued
    return [[part._replace(adapted_days=None) for part in parts] for parts in issued]


def _parts(task: Task, fitted: Fitted, request: Request) -> list[StationGroup]:
    """The known stations' forecast, then the new stations', where there are any of each."""
    obs, nwp, asked = request.obs, request.nwp, request.issue_times
    is_alone = not (request.has_obs and request.live_obs)
    if is_alone and not fitted.layout.nwp_variables:
        way_out = "Leave --nolive_obs out." if request.has_obs else "Give --obs."
        raise InputError(f"This {fitted.name} reads no NWP, so it needs observations. {way_out}")
    if is_alone and not fitted.without_obs:
        raise _too_old("without observations")
    if not request.new_stations:
        return [_part(task, fitted, request)]
    new_stations.check(fitted.name, fitted.layout)
    if not fitted.at_new_stations:
        raise _too_old("at new stations")
    obs = None if obs is None else canonical.observations(obs)
    sources = {} if nwp is None else canonical.nwp_sources(nwp)
    feeds = [feed for feed in (obs, *sources.values()) if feed is not None]
    layout = new_stations.layout_of(fitted.layout, list(map(station_tables.of, feeds)))

    def has_any(feed: xr.Dataset, stations: Sequence[str]) -> bool:
        return "station" not in feed.dims or feed.indexes["station"].isin(stations).any()

    if layout and not any(has_any(source, layout.stations) for source in sources.values()):
        warn(f"The NWP lacks the new station {listing(layout.stations)}. It is left out.")
        layout = None
    known = fitted.layout.stations
    parts = []
    known_obs = obs if obs is not None and has_any(obs, known) else None
    if not layout or any(has_any(source, known) for source in sources.values()):
        at_known = request._replace(obs=known_obs, skip_unknown_stations=True)
        parts.append(_part(task, fitted, at_known))
        asked = parts[0].issued.tolist()
    elif known_obs is not None:
        warn(f"The NWP has none of {listing(known)}, so only the new stations are forecast.")
    if layout:
        whole = dataclasses.replace(fitted.at_new_stations, inputs=fitted.inputs)
        model = new_stations.moved(whole, layout)
        at_new = Request(None, nwp, asked, others_have_nwp=request.others_have_nwp)
        parts.append(_part(task, model, at_new))
    return parts


def _too_old(case: str) -> InputError:
    return InputError(
        f"This model is from an earlier wx_jax, and has no calibration for forecasts {case}. "
        "Train it again."
    )


def _part(task: Task, fitted: Fitted, request: Request) -> StationGroup:
    errors_reach = fitted.adaptation.reach(fitted.layout)
    data, rows, delay = forecast_data.for_forecast(task, fitted.layout, request, errors_reach)
    for row in rows.tolist():
        _check_reach(fitted, data, row, has_obs=delay.arrives)
    is_new = fitted.model_id.at_new_stations
    if not fitted.inputs:
        distribution = adapting.predict(fitted, data, rows, delay).distribution
        return StationGroup(data, rows, distribution, is_new)
    for row in rows.tolist():
        data = checks.screen(fitted.inputs, data, row)
    left_alone = adapting.newly_sized(fitted, task, data)
    distribution, _, days, changes = adapting.predict(fitted, data, rows, delay, left_alone)
    _usual_where_nwp_is_missing(distribution, fitted.inputs, data, rows)
    if fitted.limit_basis:
        limits, is_told = distribution.calibration.limits, news.marks(changes, data.layout)
        checks.warn_of_changed_limits(
            limits, fitted.limit_basis, data, rows, fitted.follows_capacity, is_told
        )
    return StationGroup(data, rows, distribution, is_new, int(days[-1]), changes)


def _check_reach(fitted: Fitted, data: Aligned, row: int, has_obs: bool) -> None:
    reads_history = fitted.model_id.model().reads_past_nwp
    if fitted.preparation and not has_obs:  # From format 5 on, that forecast only looks ahead.
        reads_history = False
    if registry.model(fitted.name).reads_past_nwp:
        reach.warn_if_short(fitted.inputs and fitted.inputs.nwp_reach, data, row, reads_history)


def _usual_where_nwp_is_missing(
    distribution: Distribution,
    trained: InputSummary,
    data: Aligned,
    rows: Int[np.ndarray, " issue"],
) -> None:
    """Where the NWP is missing, puts a station's climate in place of its forecast.

    No calibration covers the model's forecast there.
    """
    layout = data.layout
    forecast = distribution.location_scale
    if not data.runs:
        return
    known = ~np.isnan(data.runs.at(rows, np.arange(1, layout.horizon + 1)))
    guided = layout.nwp_columns >= 0
    missing = np.where(guided, ~known[..., layout.nwp_columns], ~known.any(-1, keepdims=True))
    if len(layout.sources) > 1:  # A source may be the only one with a target, and others help.
        missing &= ~known.any(-1, keepdims=True)
    columns: Int[np.ndarray, " target"] = layout.target_columns
    climate, mean = trained.quantiles[..., columns], trained.mean[:, columns]
    cells = missing & ~np.isnan(mean)
    np.copyto(forecast.mean, mean, where=cells)
    np.copyto(forecast.center, climate[knots.MEDIAN], where=cells)
    if forecast.quantiles is not None:
        np.copyto(forecast.quantiles, np.moveaxis(climate, 0, -1), where=cells[..., None])
        return
    # The spread grows until the 90% interval is as wide as the climate's.
    residual_quantiles = distribution.calibration.quantiles
    low, high = residual_quantiles[np.searchsorted(calibration.LEVELS, [0.05, 0.95])]
    width = np.maximum((high - low)[:, None] * distribution.calibration.station_factor, 1e-9)
    climate_width = climate[-2] - climate[1]  # Those knots are at 95% and 5%.
    np.maximum(forecast.spread, climate_width / width, out=forecast.spread, where=cells)
