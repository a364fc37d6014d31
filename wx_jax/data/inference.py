"""Works out each variable's `Rule` from the data and the task, and applies it to observations."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float

from wx_jax.data.base import steps
from wx_jax.data.base.rules import Rule
from wx_jax.errors import InputError, unknown, warn
from wx_jax.meteo import column_names, units
from wx_jax.meteo.kinds import GUST, IRRADIANCE, KINDS
from wx_jax.meteo.variables import GUSTS_ONLY, SPEED, STANDARD

# Gusts count as reported only when there is one if they come in this many spells, are absent this
# often, and come with wind that is this many standard deviations stronger.
_MIN_SPELLS = 5
_MIN_ABSENT_SHARE = 0.1
_MIN_SPEED_CONTRAST = 0.5
_MAX_FAULTY_SHARE = 0.05


def infer(data: xr.Dataset, aggregate: Mapping[str, str]) -> dict[str, Rule]:
    """Returns the rule of each variable, with the user's `aggregate` in place of its kind's."""
    found = {}
    for name, array in data.items():
        rule = Rule.suggested(str(name), array.attrs.get("units", ""))
        if _contradicted(array, rule):
            rule = Rule(rule.name)
        method = aggregate.get(rule.name, rule.aggregate)
        if method != "vector" and column_names.is_direction(name):
            raise InputError(
                f"{name} is a direction, so it can only be aggregated as a vector. Leave it out of "
                "--aggregate."
            )
        has_standard_unit = rule.name in STANDARD or KINDS[rule.kind].unit
        unit = "" if has_standard_unit else array.attrs.get("units", "")
        found[rule.name] = dataclasses.replace(rule, aggregate=method, unit=unit)
    return found


def for_observations(obs: xr.Dataset, aggregate: Mapping[str, str]) -> dict[str, Rule]:
    """As `infer`, and finds the stations that report a gust only when there is one."""
    found = infer(obs, aggregate)
    for name, rule in found.items():
        if rule.kind == GUST and SPEED in obs:
            found[name] = dataclasses.replace(rule, gusts_only=_gusts_only(obs[name], obs[SPEED]))
    return found


def check_aggregate(aggregate: Mapping[str, str], datasets: Iterable[xr.Dataset]) -> None:
    """Raises InputError if `aggregate` names a variable that none of the datasets has."""
    known = sorted({str(name) for dataset in datasets for name in dataset})
    for name in aggregate:
        if name not in known:
            raise unknown("variable in --aggregate", name, known)


def applied(obs: xr.Dataset, rules: Iterable[Rule], quality_control: bool) -> xr.Dataset:
    """Applies rules to canonical observations, on their own times.

    Args:
        obs: The observations.
        rules: The rules. A variable without one stays as it is.
        quality_control: Whether impossible values are masked.

    Returns:
        The observations in their kinds' units, with the speed where there was no gust to report.
    """
    obs = obs.copy()
    for rule in rules:
        if rule.name in obs:
            array = in_standard_unit(obs[rule.name], rule, quality_control)
            if is_energy(array, rule):
                periods = steps.report_intervals(array.values, steps.epoch_seconds(obs["time"]))
                array = (array / periods.astype(np.float32)).assign_attrs(
                    units=KINDS[IRRADIANCE].unit
                )
            obs[rule.name] = array
        if rule.gusts_only and SPEED in obs:
            speed = obs[SPEED].where(obs["station"].isin(rule.gusts_only)).drop_attrs()
            gust = obs[rule.name].fillna(speed) if rule.name in obs else speed
            obs[rule.name] = gust.assign_attrs(units=KINDS[GUST].unit)
    return obs


def in_standard_unit(array: xr.DataArray, rule: Rule, quality_control: bool) -> xr.DataArray:
    """Returns a variable in its kind's unit, or a sum of sunlight in J/m²."""
    kind, unit = KINDS[rule.kind], array.attrs.get("units", "")
    if not kind.unit:
        return _in_trained_unit(array, rule)
    values, standard = array.values, kind.unit
    conversion = units.conversion(unit, kind.units)
    if is_energy(array, rule):
        conversion, standard = units.conversion(unit, units.RADIANT_ENERGY), "J m-2"
    elif unit and not conversion:
        raise InputError(
            f"{rule.name} is in {unit}, which is no unit of {rule.kind}. State its unit with "
            f"--columns='HEADER={rule.name}:UNIT'."
        )
    if conversion and conversion != (1, 0):
        values = values * np.float32(conversion[0]) + np.float32(conversion[1])
    if quality_control:
        values = _without_impossible(values, rule)
    return array.copy(data=values).assign_attrs(units=standard)


def is_energy(array: xr.DataArray, rule: Rule) -> bool:
    """Returns whether an irradiance is given as the energy of each period."""
    unit = array.attrs.get("units", "")
    return rule.kind == IRRADIANCE and bool(units.conversion(unit, units.RADIANT_ENERGY))


def without_outages(obs: xr.Dataset, column: str | None) -> xr.Dataset:
    """Returns `obs` without the variable `column`, and without the reports where it is not 0."""
    if not column or column not in obs:
        return obs
    return obs.drop_vars(column).where(obs[column].fillna(0) == 0)


def _in_trained_unit(array: xr.DataArray, rule: Rule) -> xr.DataArray:
    unit = array.attrs.get("units", "")
    if not unit or not rule.unit or (conversion := units.between(unit, rule.unit)) == (1, 0):
        return array
    if conversion is None:
        raise InputError(
            f"{rule.name} is in {unit}, and was in {rule.unit} in training. Convert it, or if the "
            f"header is wrong, give --columns='HEADER={rule.name}:{rule.unit}'."
        )
    warn(f"{rule.name} is in {unit}, and is converted to {rule.unit}, as it was in training.")
    factor, offset = map(np.float32, conversion)
    return array.copy(data=array.values * factor + offset).assign_attrs(units=rule.unit)


def _contradicted(array: xr.DataArray, rule: Rule) -> bool:
    """Whether many values are impossible for the kind, as where TP is a temperature."""
    kind = KINDS[rule.kind]
    if not kind.unit or "units" in array.attrs:
        return False
    values = array.values[~np.isnan(array.values)]
    impossible = values[(values < kind.possible[0]) | (values > kind.possible[1])]
    return len(np.unique(impossible)) > 2 and len(impossible) > _MAX_FAULTY_SHARE * len(values)


def _without_impossible(values: Float[np.ndarray, "*any"], rule: Rule) -> Float[np.ndarray, "*any"]:
    low, high = KINDS[rule.kind].possible
    impossible = (values < low) | (values > high)
    if not impossible.any():
        return values
    warn(
        f"Masked {np.count_nonzero(impossible)} values of {rule.name} that no {rule.kind} can "
        f"have, such as {values[impossible][0]:.4g}. --noquality_control keeps such values."
    )
    return np.where(impossible, np.float32(np.nan), values)


def _gusts_only(gust: xr.DataArray, speed: xr.DataArray) -> tuple[str, ...]:
    """A sensor's outage is one long gap in any wind. METAR's gusts are short, windy spells."""
    stations = gust["station"].values
    if gust.attrs.get(GUSTS_ONLY):
        return tuple(stations)
    found = []
    for station, gusts, speeds in zip(stations, gust.values.T, speed.values.T, strict=True):
        valid = ~np.isnan(speeds)
        reported, speeds = ~np.isnan(gusts[valid]), speeds[valid]
        spells = np.count_nonzero(reported[1:] & ~reported[:-1])
        if spells >= _MIN_SPELLS and 1 - reported.mean() >= _MIN_ABSENT_SHARE:
            contrast = speeds[reported].mean() - speeds[~reported].mean()
            found += [station] if contrast > _MIN_SPEED_CONTRAST * speeds.std() else []
    reporting = gust.count("time").values >= _MIN_SPELLS
    if found and 2 * len(found) >= reporting.sum():  # Then a sheltered site simply has few gusts.
        found += list(stations[~reporting])
    return tuple(sorted(found))
