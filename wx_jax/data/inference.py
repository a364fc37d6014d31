"""Works out each variable's `Rule` from the data and the task."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from wx_jax.data.base.rules import Rule
from wx_jax.errors import InputError, unknown
from wx_jax.meteo import column_names
from wx_jax.meteo.kinds import GUST, KINDS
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


def _contradicted(array: xr.DataArray, rule: Rule) -> bool:
    """Whether many values are impossible for the kind, as where TP is a temperature."""
    kind = KINDS[rule.kind]
    if not kind.unit or "units" in array.attrs:
        return False
    values = array.values[~np.isnan(array.values)]
    low, high = kind.possible
    impossible = values[(values < low) | (values > high)]
    return len(np.unique(impossible)) > 2 and len(impossible) > _MAX_FAULTY_SHARE * len(values)


def _gusts_only(gust: xr.DataArray, speed: xr.DataArray) -> tuple[str, ...]:
    """The stations that report a gust only when there is one.

    A sensor's outage is one long gap in any wind. METAR's gusts are short, windy spells.
    """
    stations = gust["station"].values
    if gust.attrs.get(GUSTS_ONLY):
        return tuple(stations)
    found = []
    for station, gusts, speeds in zip(stations, gust.values.T, speed.values.T, strict=True):
        valid = ~np.isnan(speeds)
        reported = ~np.isnan(gusts[valid])
        speeds = speeds[valid]
        spells = np.count_nonzero(reported[1:] & ~reported[:-1])
        if spells >= _MIN_SPELLS and 1 - reported.mean() >= _MIN_ABSENT_SHARE:
            contrast = speeds[reported].mean() - speeds[~reported].mean()
            if contrast > _MIN_SPEED_CONTRAST * speeds.std():
                found.append(station)
    reporting = gust.count("time").values >= _MIN_SPELLS
    if found and 2 * len(found) >= reporting.sum():  # Then a sheltered site simply has few gusts.
        found += list(stations[~reporting])
    return tuple(sorted(found))
