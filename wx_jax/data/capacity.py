"""A plant's capacity, as the task, the observations or the list of stations states it."""

import dataclasses
import re
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax.data.base import resolution, steps
from wx_jax.data.base.gaps import fill_forward
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.obs_delay import ObsDelay
from wx_jax.data.base.rules import Rule
from wx_jax.errors import InputError, listing, unknown, warn
from wx_jax.meteo import kinds, units
from wx_jax.meteo.column_names import capacity_unit, is_capacity
from wx_jax.meteo.variables import CAPACITY, STANDARD

Capacities = Float[np.ndarray, "time station target"]  # Infinite where none is stated.

_EXCEEDED = 1.05  # A meter reads a little over the nameplate.
_HIGH_OUTPUT = 0.99  # The quantile of the output that is compared with the capacity.
_ANOTHER_UNIT = 20  # An output of more than this many times the capacity is in another unit.
_MANY_STEPS = 0.01  # Of those that have both a capacity and an observation.


def plant_targets(targets: Iterable[Rule]) -> list[str]:
    """Returns the targets that a capacity bounds: the powers, or else those that are no weather."""
    rules = [rule for rule in targets if rule.name not in STANDARD and not is_capacity(rule.name)]
    powers = [rule.name for rule in rules if rule.kind == kinds.POWER]
    return powers or [rule.name for rule in rules if rule.kind == kinds.OTHER]


def check(given: float | Mapping[str, float] | None, layout: Layout, new_stations: bool) -> None:
    """Raises InputError if a stated capacity is of no target, or of a station that is unknown."""
    if given is not None and not plant_targets(map(layout.rule, layout.targets)):
        raise InputError(
            f"A capacity bounds a plant's output, and the targets are {listing(layout.targets)}. "
            "Name the output in --targets, or leave --capacity out."
        )
    if not isinstance(given, Mapping) or new_stations:
        return
    for station in given:
        if station not in layout.sites.ids:
            raise unknown("station in --capacity", station, layout.sites.ids)


def with_likely_unit(target: Rule, obs: xr.Dataset) -> Rule:
    """Returns a target's rule, with a unit if it states none and dwarfs a capacity that does."""
    if target.unit:
        return target
    for array in _arrays(obs):
        to_kilowatts = units.conversion(_unit(array), units.POWER)
        output = float(obs[target.name].quantile(_HIGH_OUTPUT))
        most = float(array.max())
        if not to_kilowatts or not output > _ANOTHER_UNIT * most:
            continue
        for unit in ("MW", "kW", "W"):
            output_in_kilowatts = output * units.POWER[unit.lower()][0]
            if output_in_kilowatts <= _ANOTHER_UNIT * most * to_kilowatts[0]:
                warn(
                    f"{target.name} has no unit, and beside a capacity of {most:.4g} "
                    f"{_unit(array)} is taken as {unit}."
                )
                return dataclasses.replace(target, unit=unit)
    return target


def stated(
    given: float | Mapping[str, float] | None,
    feeds: Iterable[xr.Dataset],
    layout: Layout,
    times: Int[np.ndarray, " time"],
) -> Capacities | None:
    """Finds each station's capacity as it was known at each time.

    Args:
        given: The task's, which goes before the others.
        feeds: Canonical datasets. A column of theirs goes before their `capacity` coordinate.
        layout: The stations and the targets.
        times: The steps.

    Returns:
        The capacities in each target's unit, or None if none is stated.
    """
    sites = list(layout.sites.ids)
    plants = plant_targets(map(layout.rule, layout.targets))
    arrays = [array for feed in feeds if "station" in feed.dims for array in _arrays(feed)]
    if not plants or (given is None and not arrays):
        return None
    found = np.full((len(times), len(sites), len(layout.targets)), np.nan, np.float32)
    for name in plants:
        capacity = found[..., layout.targets.index(name)]
        if given is not None:
            by_site = given if isinstance(given, Mapping) else dict.fromkeys(sites, given)
            capacity[:] = [by_site.get(site, np.nan) for site in sites]
        for array in arrays:
            factor = _factor(array, layout.rule(name))
            values = factor * _as_known(array.reindex(station=sites), times)
            np.copyto(capacity, values, where=np.isnan(capacity))
    if layout.stations != layout.sites.ids:  # A cluster has none unless all of its sites have.
        is_partial = resolution.averaged(layout, np.isnan(found).astype(np.float32)) > 0
        found = np.where(is_partial, np.nan, resolution.averaged(layout, found))
    return np.where(np.isnan(found), np.inf, found).astype(np.float32)


def as_column(obs: xr.Dataset) -> xr.Dataset:
    """Returns `obs` with its capacity as a column, in the power's unit since CSV keeps none."""
    powers = _powers(obs)
    if not powers or not _arrays(obs):
        return obs
    target = with_likely_unit(powers[0], obs)
    times = steps.epoch_seconds(obs["time"])
    column = np.full((len(times), obs.sizes["station"]), np.nan, np.float32)
    for array in _arrays(obs):
        np.copyto(column, _as_known(array, times) * _factor(array, target), where=np.isnan(column))
    if np.isnan(column).all():
        return obs
    others = obs.drop_vars([array.name for array in _arrays(obs)])
    name = _arrays(obs)[0].name
    if capacity_unit(str(name)):  # Such a name would state the unit before the conversion.
        name = CAPACITY
    attributes = {"units": target.unit} if target.unit else {}
    return others.assign({name: (("time", "station"), column, attributes)})


def is_of_a_plant(data: xr.Dataset) -> bool:
    """Returns whether a dataset holds a power."""
    return bool(_powers(data))


def delayed(capacity: Capacities | None, delay: ObsDelay) -> Capacities | None:
    """Returns what is known of `capacity` if the observations arrive with this `delay`.

    A capacity that changes comes with them.
    """
    if capacity is None:
        return None
    if not delay.arrives:
        is_constant = (capacity == capacity[0]).all(0)
        return np.where(is_constant, capacity, np.float32(np.inf))
    rows = np.maximum(np.arange(len(capacity)) - delay.steps, 0)
    return capacity[rows]


def warn_if_exceeded(
    layout: Layout, obs: Float[np.ndarray, "time station variable"], capacity: Capacities | None
) -> None:
    """Warns of the stations that often give more than their capacity.

    Args:
        layout: Names the stations and the targets.
        obs: The observations of some steps.
        capacity: That of the same steps, or None if none is stated.
    """
    if capacity is None:
        return
    for target, name in enumerate(layout.targets):
        values = obs[..., layout.target_columns[target]]
        most = capacity[..., target]
        is_over = (values > _EXCEEDED * most) & (most > 0)
        steps_compared = (~np.isnan(values) & np.isfinite(most)).sum(0)
        is_often_over = is_over.sum(0) > _MANY_STEPS * steps_compared
        if is_often_over.any():
            first = is_often_over.argmax()
            row = np.where(is_over[:, first], values[:, first], -np.inf).argmax()
            station, *others = np.array(layout.stations)[is_often_over]
            also = f" It passes the capacity at {listing(others, 6)} too." if others else ""
            warn(
                f"{name} reaches {values[row, first]:.4g} at {station}, above the capacity of "
                f"{most[row, first]:.4g}.{also} No forecast exceeds the capacity, so check that it "
                f"is each station's own, in the unit of {name}."
            )


def _powers(data: xr.Dataset) -> list[Rule]:
    stated_units = {
        str(name): data[name].attrs.get("units", "") for name in data if not is_capacity(name)
    }
    rules = (
        dataclasses.replace(Rule.suggested(name, unit), unit=unit)
        for name, unit in stated_units.items()
    )
    return [rule for rule in rules if rule.kind == kinds.POWER]


def _arrays(feed: xr.Dataset) -> list[xr.DataArray]:
    """The capacities that a dataset states: its columns first, and then its coordinate."""
    columns = [
        feed[name] for name in feed if is_capacity(name) and feed[name].dims == ("time", "station")
    ]
    if CAPACITY in feed.coords:
        return [*columns, feed[CAPACITY]]
    return columns


def _as_known(
    array: xr.DataArray, times: Int[np.ndarray, " time"]
) -> Float[np.ndarray, "#time site"]:
    """A value holds until the next one. A later one is not known yet."""
    values = np.where(array.values >= 0, array.values, np.nan)
    if "time" not in array.dims:
        return values[None]
    values = np.concatenate([np.full((1, values.shape[1]), np.nan), values])
    filled = fill_forward(values, limit=len(values))
    return filled[np.searchsorted(steps.epoch_seconds(array["time"]), times, side="right")]


def _unit(array: xr.DataArray) -> str:
    unit = array.attrs.get("units") or capacity_unit(str(array.name))
    return re.sub(r"(?i)(?<=w)p$", "", unit)  # A panel's kWp.


def _factor(array: xr.DataArray, target: Rule) -> float:
    """The factor from a capacity's unit to the target's, or NaN if there is none.

    Where either states no unit, they are taken to have the same.
    """
    if not _unit(array) or not target.unit:
        return 1
    conversion = units.between(_unit(array), target.unit)
    if conversion is None:
        warn(
            f"The capacity is in {_unit(array)} and {target.name} in {target.unit}, so it is not "
            f"used. Give --capacity in {target.unit}, per step of the forecast."
        )
        return np.nan
    return conversion[0]
