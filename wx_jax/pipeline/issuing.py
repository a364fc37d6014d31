"""Live forecasts: their inputs, the checks of those, and the distribution that follows."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Int

from wx_jax.data import canonical, forecasts
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.live import forecast_data, issue_times
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import calibration, knots
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.distributions.distribution import Distribution
from wx_jax.errors import InputError, listing, warn
from wx_jax.models import registry
from wx_jax.monitoring import checks, reach
from wx_jax.monitoring.summary import InputSummary
from wx_jax.pipeline import new_stations, predicting
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task


class LiveInputs(NamedTuple):
    """The arguments of `Forecaster.forecast` that say what is forecast from."""

    obs: TableOrDataset | None
    nwp: NwpData | None
    issue_times: Sequence[int]  # With none, the newest that the data allows.
    skip_unknown_stations: bool
    new_stations: bool


class StationGroup(NamedTuple):
    """The forecast of the stations that training saw, or of those that it did not."""

    data: Aligned  # As it was known at the last issue time.
    rows: Int[np.ndarray, " issue"]
    distribution: Distribution

    @property
    def issued(self) -> Int[np.ndarray, " issue"]:
        return self.data.timetable.issued[self.rows]

    def labelled(self, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        return forecasts.labelled(self.data.layout, self.issued, arrays)


def issue(task: Task, fitted: Fitted, request: LiveInputs) -> list[list[StationGroup]]:
    """Returns the parts of each pass. Issue times that lie alike within their steps share one."""
    passes = issue_times.in_passes(task, fitted.layout, request.issue_times) or [()]
    return [_parts(task, fitted, request._replace(issue_times=times)) for times in passes]


def finished(
    passes: list[list[StationGroup]], datasets: list[xr.Dataset], asked: Sequence[int]
) -> xr.Dataset:
    """Joins a dataset of each pass, within the task's window and in the order that was `asked`."""
    kept = np.concatenate([parts[0].data.kept(parts[0].rows) for parts in passes])
    whole = forecasts.within(joined(datasets, "issue_time"), kept)
    return whole.sel(issue_time=np.array(asked, "M8[s]")) if len(asked) > 1 else whole


def _parts(task: Task, fitted: Fitted, request: LiveInputs) -> list[StationGroup]:
    """The known stations' forecast, then the new stations', where there are any of each."""
    obs, nwp, asked, skip_unknown, _ = request
    if obs is None and not fitted.layout.nwp_variables:
        raise InputError(f"This {fitted.name} reads no NWP, so it needs observations. Give --obs.")
    if obs is None and not fitted.without_obs:
        raise _too_old("without observations")
    if not request.new_stations:
        return [_part(task, fitted, request)]
    new_stations.check(fitted.name, fitted.layout)
    if not fitted.at_new_stations:
        raise _too_old("at new stations")
    obs = None if obs is None else canonical.observations(obs)
    sources = {} if nwp is None else canonical.nwp_sources(nwp)
    feeds = [*([] if obs is None else [obs]), *sources.values()]
    layout = new_stations.layout_of(fitted.layout, feeds)

    def has_any(feed: xr.Dataset, stations: Sequence[str]) -> bool:
        return "station" not in feed.dims or feed.indexes["station"].isin(stations).any()

    if layout and not any(has_any(source, layout.stations) for source in sources.values()):
        warn(f"The NWP lacks the new station {listing(layout.stations)}. It is left out.")
        layout = None
    known, parts = fitted.layout.stations, []
    own_obs = obs if obs is not None and has_any(obs, known) else None
    if not layout or any(has_any(source, known) for source in sources.values()):
        parts.append(_part(task, fitted, LiveInputs(own_obs, nwp, asked, True, False)))
        asked = parts[0].issued.tolist()
    elif own_obs is not None:
        warn(f"The NWP has none of {listing(known)}, so only the new stations are forecast.")
    if layout:
        whole = dataclasses.replace(fitted.at_new_stations, inputs=fitted.inputs)
        model = new_stations.moved(whole, layout)
        parts.append(_part(task, model, LiveInputs(None, nwp, asked, skip_unknown, False)))
    return parts


def with_decisions(
    parts: list[StationGroup], plan: DecisionPlan, levels: Sequence[float], calibrated: bool
) -> xr.Dataset:
    """Returns the parts as one forecast. `plan` is for all of their stations in turn."""
    datasets, totals, first = [], [], 0
    for part in parts:
        distribution = part.distribution if calibrated else part.distribution.uncalibrated()
        count = len(part.data.layout.stations)
        own, first = plan.at_stations(first + np.arange(count)), first + count
        means, quantiles = own.forecast(distribution, levels)
        mean = forecasts.with_derived(part.labelled(distribution.mean()), means)
        quantiles = distribution.quantiles(levels) | quantiles
        datasets.append(forecasts.with_quantiles(mean, tuple(levels), quantiles))
        totals.append(own.total_quantiles(distribution, levels))
    # How new stations err beside the known ones is not known, so they are taken to err together.
    summed = {name: np.sum([own[name] for own in totals], 0) for name in plan.totals}
    return forecasts.with_totals(joined(datasets), summed)


def joined(datasets: list[xr.Dataset], axis: str = "station") -> xr.Dataset:
    """Returns the datasets of some parts, or along `issue_time` of some passes, as one."""
    if len(datasets) == 1:
        return datasets[0]
    return xr.concat(datasets, axis, data_vars="all", coords="minimal", compat="override")


def _too_old(case: str) -> InputError:
    return InputError(
        f"This model is from an earlier wx_jax, and has no calibration for forecasts {case}. "
        "Train it again."
    )


def _part(task: Task, fitted: Fitted, request: LiveInputs) -> StationGroup:
    data, rows = forecast_data.for_forecast(task, fitted.layout, *request[:4])
    for row in rows.tolist():
        _check_reach(fitted, data, row)
    if not fitted.inputs:
        return StationGroup(data, rows, predicting.predict(fitted, data, rows).distribution)
    for row in rows.tolist():
        data = checks.screen(fitted.inputs, data, row)
    distribution, _ = predicting.predict(fitted, data, rows, live_obs=request.obs is not None)
    _usual_where_nwp_is_missing(distribution, fitted.inputs, data, rows)
    if fitted.limit_basis:
        checks.warn_of_changed_limits(
            distribution.calibration.limits, fitted.limit_basis, data, rows
        )
    return StationGroup(data, rows, distribution)


def _check_reach(fitted: Fitted, data: Aligned, row: int) -> None:
    reads_history = fitted.model_id.model().reads_past_nwp
    if registry.model(fitted.name).reads_past_nwp:
        reach.warn_if_short(fitted.inputs and fitted.inputs.nwp_reach, data, row, reads_history)


def _usual_where_nwp_is_missing(
    distribution: Distribution,
    trained: InputSummary,
    data: Aligned,
    rows: Int[np.ndarray, " issue"],
) -> None:
    """Puts a station's climate in place of its forecast, which no calibration covers there."""
    layout, forecast, own = data.layout, distribution.location_scale, distribution.calibration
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
    low, high = own.quantiles[np.searchsorted(calibration.LEVELS, [0.05, 0.95])]
    width = np.maximum((high - low)[:, None] * own.station_factor, 1e-9)
    np.maximum(
        forecast.spread, (climate[-2] - climate[1]) / width, out=forecast.spread, where=cells
    )
