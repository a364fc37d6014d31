"""Stage 3, put on the step: from datasets on their own times to arrays on the task's."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax import durations
from wx_jax.data.base import resolution, steps
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource, Rule
from wx_jax.data.base.runs import SourceRuns
from wx_jax.data.nwp import nwp_sources, publication, totals
from wx_jax.data.stages.feeds import Feeds
from wx_jax.data.stages.planning import Axes
from wx_jax.meteo.kinds import GUST, IRRADIANCE, KINDS
from wx_jax.meteo.variables import SPEED, U, V
from wx_jax.task import Task


class OnStep(NamedTuple):
    """The fields of `Aligned` that hold the feeds' values."""

    obs: Float[np.ndarray, "time station variable"]
    site_wind: Callable[[], np.ndarray]
    sources: tuple[SourceRuns, ...]


def put_on_step(feeds: Feeds, task: Task, axes: Axes) -> OnStep:
    """Puts the feeds on the axes. A station, variable or source that they lack is all gaps.

    Args:
        feeds: In standard units.
        task: Has the NWP's delay, and its longest gap.
        axes: The stations, variables and times.
    """
    layout, times, _ = axes
    obs = completed(feeds.obs, layout.rules)
    sources = []
    if feeds.sources:
        for source in layout.nwp_sources:
            nwp = feeds.sources.get(source.name)
            if nwp is None:
                sources.append(publication.absent(source, layout, len(times)))
                continue
            sources.append(runs_of(nwp, source, task, axes, publication.summary(source, nwp)))
    site_wind = functools.partial(_site_wind, obs, layout, times)
    return OnStep(_resampled(obs, layout, times), site_wind, tuple(sources))


def observations(obs: xr.Dataset, axes: Axes) -> Float[np.ndarray, "time station variable"]:
    """Returns standardised `obs` alone on `axes`, as `put_on_step` does."""
    return _resampled(completed(obs, axes.layout.rules), axes.layout, axes.times)


def completed(obs: xr.Dataset, rules: Iterable[Rule]) -> xr.Dataset:
    """Makes each report's values ones that can be aggregated.

    A period's energy becomes its irradiance. Where there was no gust to report, it is the speed.

    Args:
        obs: Observations in standard units.
        rules: Those of their variables.
    """
    obs = obs.copy()
    for rule in rules:
        if rule.name in obs and rule.is_energy_in(obs[rule.name].attrs.get("units", "")):
            energy = obs[rule.name]
            seconds = steps.report_intervals(energy.values, steps.epoch_seconds(obs["time"]))
            irradiance = energy / seconds.astype(np.float32)
            obs[rule.name] = irradiance.assign_attrs(units=KINDS[IRRADIANCE].unit)
        if rule.gusts_only and SPEED in obs:
            speed = obs[SPEED].where(obs["station"].isin(rule.gusts_only)).drop_attrs()
            gust = obs[rule.name].fillna(speed) if rule.name in obs else speed
            obs[rule.name] = gust.assign_attrs(units=KINDS[GUST].unit)
    return obs


def runs_of(
    nwp: xr.Dataset, source: NwpSource, task: Task, axes: Axes, summarize: publication.Summary
) -> SourceRuns:
    """Puts one source's runs on the step.

    Args:
        nwp: The source, in standard units and at the layout's sites.
        source: How it is read.
        task: Has its delay, and its longest gap.
        axes: The stations and times.
        summarize: What is stored of each run's members and variables.
    """
    layout = axes.layout
    nwp = totals.per_period(nwp, source.rules)
    timing = publication.Timing(
        grid=axes.times,
        issued=axes.timetable.issued,
        delay=nwp_sources.delay(task, source.name, nwp),
        gap=durations.seconds(task.nwp_gap, "nwp_gap"),
    )
    stored = publication.build(nwp, source.rules, layout, timing, summarize)
    stored = stored._replace(last_lead=nwp_sources.last_lead(source, nwp, layout))
    if "station" not in nwp.dims:
        return stored
    run_count, step_count, site_count, column_count = stored.values.shape
    by_station = resolution.averaged(layout, stored.values.reshape(-1, site_count, column_count))
    return stored._replace(values=by_station.reshape(run_count, step_count, -1, column_count))


def _resampled(
    obs: xr.Dataset, layout: Layout, times: Int[np.ndarray, " time"]
) -> Float[np.ndarray, "time station variable"]:
    sites = list(layout.sites.ids)
    values = np.full((len(times), len(sites), len(layout.variables)), np.nan, np.float32)
    for column, name in enumerate(layout.variables):
        if name in obs:
            array = obs[name].reindex(station=sites)
            aggregate = layout.rule(name).aggregate
            values[..., column] = steps.resample_variable(array, times, layout.step, aggregate)
    return resolution.averaged(layout, values)


def _site_wind(
    obs: xr.Dataset, layout: Layout, times: Int[np.ndarray, " time"]
) -> Float[np.ndarray, "time_and_part site 3"]:
    parts = layout.sites.parts
    step = layout.step // parts
    finer = dataclasses.replace(resolution.of_sites(layout), step=step, variables=(SPEED, U, V))
    finer_times = times[:, None] + step * np.arange(1 - parts, 1)
    return _resampled(obs, finer, finer_times.ravel())
