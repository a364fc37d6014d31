"""Puts an archive of forecasts on the stations, issue times and leads of its observations."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from wx_jax import durations
from wx_jax.data import forecasts as labelling
from wx_jax.data.base import steps
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import Rule
from wx_jax.data.capacity import plant_targets
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import DecisionPlan, Event
from wx_jax.distributions.distribution import DEFAULT_LEVELS
from wx_jax.durations import DAY
from wx_jax.errors import InputError, counted, listing, warn
from wx_jax.io import forecast_files
from wx_jax.meteo.variables import DIRECTION, SPEED, U
from wx_jax.task import Task
from wx_jax.workflows import decisions

_FEWEST_ISSUES = 3
_PROBABILITY = re.compile(r"p_(.+)_above_(.+)")
_RUNWAY = re.compile(r"(?:headwind|crosswind(?P<gust>_gust)?)_(?P<heading>\d+(?:\.\d+)?)")


class Archive(NamedTuple):
    """The `values` are by variable: the mean, and then each level, on the last axis."""

    issues: Int[np.ndarray, " issue"]
    periods: Int[np.ndarray, " issue"]  # How many steps each of its forecasts stands for.
    levels: tuple[float, ...]
    values: dict[str, Float[np.ndarray, "issue lead station mean_and_level"]]

    def at_stations(self, chosen: Bool[np.ndarray, " station"]) -> "Archive":
        return self._replace(values={name: one[:, :, chosen] for name, one in self.values.items()})

    def horizons(self, name: str) -> Int[np.ndarray, " issue"]:
        """Returns the last lead at which each issue has a variable, or 0."""
        has_lead = ~np.isnan(self.values[name][..., 0]).all(2)
        return (has_lead * np.arange(1, has_lead.shape[1] + 1)).max(1)

    def has_spread(self, name: str) -> Bool[np.ndarray, " forecast"]:
        """Marks the forecasts of a variable that have two quantiles or more."""
        is_given = ~np.isnan(self.values[name])
        return is_given[is_given[..., 0], 1:].sum(-1) > 1


def in_common(table: pd.DataFrame, obs: xr.Dataset, task: Task) -> tuple[pd.DataFrame, xr.Dataset]:
    """Returns both at the stations that both have, less the forecasts far from any observation."""
    first, last = steps.epoch_seconds(obs["time"])[[0, -1]]
    is_near = (table["time"] > first - DAY) & (table["issue_time"] < last)
    if not is_near.any():
        raise _unobserved(table)
    table = table[is_near]
    if task.clusters:
        return table, obs
    given = pd.Index(table["station"].unique())
    observed = obs.indexes["station"]
    check_stations(given, observed)
    return table[table["station"].isin(observed)], obs.isel(station=observed.isin(given))


def check_stations(given: pd.Index, observed: pd.Index) -> None:
    """Warns of the forecasts' stations that are not observed, or raises InputError if none is."""
    if not given.isin(observed).any():
        raise InputError(
            f"The forecasts are of {listing(given)}, and the observations of {listing(observed)}. "
            "Use the same ids in both."
        )
    absent = given.difference([*observed, labelling.TOTAL])
    if len(absent):
        warn(f"{listing(absent)} has forecasts but no observations, and is not scored.")


def task_of(table: pd.DataFrame, obs: xr.Dataset, task: Task) -> Task:
    """Returns `task` with the targets, the step and the horizon that the archive has."""
    targets = [name for name in table["variable"].unique() if name in obs and obs[name].count()]
    targets = [name for name in targets if name != DIRECTION or U in obs]
    if not targets:
        raise InputError(
            f"The forecasts are of {listing(table['variable'].unique())}, and the observations "
            f"have {listing(obs)}. Give the same --columns as in training."
        )
    obs_step = steps.infer_step(obs)
    leads = table["time"] - table["issue_time"]
    spacings = np.diff(np.unique(table["time"]))
    # Where all forecasts have the same lead, the step must divide that too.
    multiples = [*spacings, *leads[:1]] if leads.nunique() == 1 else spacings
    archive_step = int(np.gcd.reduce(multiples))
    step = durations.seconds(task.step, "step") if task.step else max(archive_step, obs_step)
    if obs_step <= archive_step < step and step in _spacings(table).values:
        step = archive_step  # The task is that of the coarser of several versions.
    capacity = task.capacity if plant_targets(map(Rule.suggested, targets)) else None
    if isinstance(capacity, Mapping):
        capacity = {
            station: size for station, size in capacity.items() if station in obs.indexes["station"]
        }
    return dataclasses.replace(
        task,
        capacity=capacity,
        targets=targets,
        history=1,
        horizon=int(np.ceil(leads.max() / step)),
        issue_hours=(),
        step=durations.format_duration(step) if task.step or step != obs_step else None,
    )


def warn_of_the_step(given: Task, found: Task, report_step: int) -> None:
    """Warns if `task_of` chose a longer step than that of the reports, which is in seconds."""
    if found.step and not given.step and durations.seconds(found.step, "step") > report_step:
        longer, shorter = found.step, durations.format_duration(report_step)
        warn(
            f"The forecasts are {longer} apart, so each is scored against the {longer} before its "
            f"time. --step={longer} confirms this, and --step={shorter} scores them against "
            "single reports."
        )


def _spacings(table: pd.DataFrame) -> pd.Series:
    """The step of each issue time's forecasts in seconds, or 0 if they are for one time."""
    by_issue = table.groupby("issue_time")["time"]
    return by_issue.agg(lambda times: np.gcd.reduce(np.diff(np.unique(times))))


def _unobserved(table: pd.DataFrame) -> InputError:
    first, last = (durations.format_time(time) for time in table["time"].agg(["min", "max"]))
    return InputError(
        f"No forecast has an observation yet. Give observations from after {first}, up to {last}."
    )


def _one_in_each_step(table: pd.DataFrame) -> pd.DataFrame:
    first = table.groupby(["issue", "place", "variable"])["issue_time"].transform("min")
    later = np.unique(table["issue_time"][table["issue_time"] > first])
    if len(later):
        warn(
            f"Issued within the same step as an earlier one: {counted(len(later), 'forecast')}, "
            f"such as that of {durations.format_time(later[0])}. Only the first of each step is "
            "scored. To score the others, verify them apart."
        )
    return table[table["issue_time"] == first]


def _periods(
    table: pd.DataFrame, issues: Int[np.ndarray, " issue"], step: int
) -> Int[np.ndarray, " issue"]:
    """Where an archive has several steps, the longer are multiples of `step`."""
    spacings = _spacings(table.assign(issue_time=table["issue"])).reindex(issues)
    known = spacings[spacings > 0]
    if known.empty or known.min() != step:
        return np.ones(len(issues), int)
    # One forecast with gaps is no other version.
    is_version = known.map(known.value_counts()) >= _FEWEST_ISSUES
    return known[is_version].reindex(issues).ffill().fillna(step).to_numpy(int) // step


def padded(obs: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """Returns `obs` with an empty row on either side of the archive, in step with its reports."""
    first = int(steps.epoch_seconds(obs["time"])[0])
    longest = (table["time"] - table["issue_time"]).max()
    archive_ends = np.array([table["issue_time"].min(), table["issue_time"].max() + longest])
    days = (archive_ends - first) // DAY + [-1, 2]  # Whole days, and at least one to spare.
    empty_times = (first + DAY * days).astype("M8[s]")
    return obs.reindex(time=np.union1d(obs["time"].values, empty_times))


def on_grid(table: pd.DataFrame, data: Aligned, like: Archive | None = None) -> Archive:
    """Returns the forecasts of `table` as arrays, at the issue rows of `data` that have a truth.

    An issue time between steps counts from the step before it.

    Args:
        table: The forecasts.
        data: The truth.
        like: For one region, an archive whose issues, levels and variables all regions have.
    """
    layout = data.layout
    issue = (table["issue_time"] - data.times[0]) // layout.step
    valid, off = divmod(table["time"] - data.times[0], layout.step)
    if off.any():
        raise InputError(
            f"A forecast is for {durations.format_time(table['time'][off > 0].iloc[0])}, and the "
            f"observations' steps end at times such as {durations.format_time(data.times[-1])}. "
            "Give the --step, --day_zone and --stamps of training, or --model_dir."
        )
    table = table.assign(
        issue=issue,
        lead=valid - issue - 1,
        place=pd.Index(layout.stations).get_indexer(table["station"]),
    )
    table = _one_in_each_step(table[(table["place"] >= 0) & (table["lead"] < layout.horizon)])
    like = like or _outline(table, data)
    shape = len(like.issues), layout.horizon, len(layout.stations), 1 + len(like.levels)
    values = {name: np.full(shape, np.nan, np.float32) for name in like.values}
    table = table[table["issue"].isin(like.issues) & table["variable"].isin(list(values))]
    for name, rows in table.groupby("variable"):
        cells = np.searchsorted(like.issues, rows["issue"]), rows["lead"], rows["place"]
        values[name][cells] = rows.reindex(columns=[forecast_files.MEAN, *like.levels])
    return like._replace(values=values)


def _outline(table: pd.DataFrame, data: Aligned) -> Archive:
    """An archive with the issues, the levels and the variables of `table`, at no station."""
    if not data.kept(np.unique(table["issue"])).any():
        raise InputError(
            "No forecast reaches into the next day. Check --issue_zone, or leave --window out."
        )
    issues = np.unique(table["issue"])
    is_observed = ~np.isnan(data.truth(issues)).all((2, 3))
    issues = issues[(is_observed & data.kept(issues)).any(1)]
    if not len(issues):
        raise _unobserved(table)
    given = sorted(name for name in table if isinstance(name, float) and table[name].count())
    levels = tuple(given or DEFAULT_LEVELS)
    nowhere = np.empty((len(issues), data.layout.horizon, 0, 1 + len(levels)), np.float32)
    names = table["variable"][table["issue"].isin(issues)].unique()
    periods = _periods(table, issues, data.layout.step)
    return Archive(issues, periods, levels, dict.fromkeys(names, nowhere))


def is_forecast(archive: Archive, name: str) -> np.ndarray:
    """Marks where the archive forecasts `name`. A calm has no direction, and counts even so."""
    given = ~np.isnan(archive.values[name][..., 0])
    if name == DIRECTION and SPEED in archive.values:
        return given | is_forecast(archive, SPEED)
    return given


def plan_of(archive: Archive, layout: Layout) -> DecisionPlan:
    """The probabilities whose names say enough to tell whether they came true, at all stations."""
    events: dict[str, Event] = {}
    runways = {}
    for name in archive.values:
        probability = _PROBABILITY.fullmatch(name)
        if not probability:
            continue
        variable, threshold = probability.groups()
        runway_wind = _RUNWAY.fullmatch(variable)
        asked = decisions.Decisions(
            exceed={variable: threshold},
            runways=[float(runway_wind["heading"])] if runway_wind else (),
            crosswind_gusts=bool(runway_wind and runway_wind["gust"]),
        )
        try:
            plan = decisions.plan(asked, layout)
        except InputError:
            continue
        events |= plan.events
        for runway in plan.runways:
            stations = ~np.isnan(archive.values[name][..., 0]).all((0, 1))
            runways[runway.heading, runway.gust] = runway._replace(stations=stations)
    return DecisionPlan(events, list(runways.values()))
