"""NWP values that run on from an earlier time, as totals or as means, and each period's own."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from wx_jax.data.base import steps
from wx_jax.data.base.gaps import fill_forward
from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import periods
from wx_jax.data.nwp.periods import Series, Times
from wx_jax.durations import DAY, HOUR
from wx_jax.errors import InputError, warn
from wx_jax.meteo import kinds, units
from wx_jax.meteo.variables import ACCUMULATED_SINCE, AVERAGED_SINCE, CALLED_ACCUMULATED, PER_PERIOD

# Rounding lets a total dip: by a share of itself, or where it is small, of the largest of all.
_DIP_OF_SERIES, _DIP_OF_FIELD = 0.01, 0.001
_TRACES = {  # In mm and in J/m².
    kinds.PRECIPITATION: (0.05, units.DEPTH),
    kinds.IRRADIANCE: (1e4, units.RADIANT_ENERGY),
}
_UNIT_IS_ASSUMED = "unit_is_assumed"  # An attribute, from `with_unit` until `per_period`.
_MAX_FALLS_PER_RISE = 0.01
_MIN_SERIES = 5  # That rise at several leads, where only the values say that they are totals.
_SAMPLE_RUNS = 200
_CYCLES = (DAY, 12 * HOUR, 6 * HOUR)  # After which a producer's totals may start again.
_MIN_STEPS_PER_CYCLE = 6  # With fewer, a day's sunshine would pass for a total.
_BRIGHTEST = 2000  # W/m². No irradiance is higher.
_FEWEST_JOULES = 1e5  # Per m². A day's total in kJ or Wh is lower.
_MOST_METRES, _USUAL_METRES = 1, 0.02  # Of rain in one run.


class _Changes(NamedTuple):
    """From each value to the next, where that is more than rounding."""

    rises: Bool[np.ndarray, "valid series"]
    falls: Bool[np.ndarray, "valid series"]

    def within(self, cycle: tuple[int, ...], times: Times) -> "_Changes":
        """Returns the changes but for those across the start of a `cycle`."""
        stretch = np.searchsorted(_restarts(cycle, times), times)
        continued = (np.diff(stretch, prepend=-1) == 0)[:, None]
        return _Changes(self.rises & continued, self.falls & continued)

    @property
    def only_rise(self) -> bool:
        return bool(self.falls.sum() <= _MAX_FALLS_PER_RISE * self.rises.sum())


def recognised(array: xr.DataArray, rule: Rule, keep_aggregate: bool) -> Rule:
    """Finds whether an NWP's variable is a running total or mean, and in which unit.

    Args:
        array: The variable, of canonical NWP.
        rule: What its name and its unit say.
        keep_aggregate: Whether the user chose the rule's `aggregate`.

    Returns:
        `rule`, with what the file states or else the values show.
    """
    if PER_PERIOD in array.attrs:
        return rule
    if AVERAGED_SINCE in array.attrs and "lead" in array.dims:
        return dataclasses.replace(rule, running_mean=True)
    if ACCUMULATED_SINCE in array.attrs and "lead" in array.dims:
        method = "sum" if rule.kind == kinds.OTHER and not keep_aggregate else rule.aggregate
        return dataclasses.replace(rule, aggregate=method, accumulated=True, levels_dips=True)
    if rule.aggregate != "sum" and rule.kind != kinds.IRRADIANCE:
        return rule
    if "units" not in array.attrs:
        rule = dataclasses.replace(rule, assumed_unit=_unit_by_values(array, rule))
    if not _is_amount(with_unit(array, rule), rule):
        return rule
    cycle = _cycle_of_totals(array, rule)
    if cycle is None:
        return rule
    return dataclasses.replace(rule, accumulated=True, cycle=cycle, levels_dips=True)


def with_unit(array: xr.DataArray, rule: Rule) -> xr.DataArray:
    """Returns `array` with the unit that its rule assumes, unless it states one."""
    if "units" in array.attrs or not rule.assumed_unit:
        return array
    return array.assign_attrs({"units": rule.assumed_unit, _UNIT_IS_ASSUMED: 1})


def per_period(nwp: xr.Dataset, rules: Sequence[Rule]) -> xr.Dataset:
    """Turns totals and running means into each period's own, and energies into irradiances.

    Args:
        nwp: One source, in standard units.
        rules: How its variables were read in training.
    """
    nwp = nwp.copy()
    for rule in rules:
        array = nwp[rule.name].copy(deep=False)
        unit_is_assumed = bool(array.attrs.pop(_UNIT_IS_ASSUMED, False))
        array = _undone(array, rule, unit_is_assumed)
        if rule.is_energy_in(array.attrs.get("units", "")):
            array = _as_irradiance(array)
        nwp[rule.name] = array
    return nwp


def _as_irradiance(energy: xr.DataArray) -> xr.DataArray:
    axis = steps.time_axis(energy)
    times = _times(energy)
    other_axes = [dim for dim in energy.dims if dim != axis]
    present = energy.notnull().any(other_axes).values
    seconds = np.full(len(times), np.nan, np.float32)
    seconds[present] = periods.lengths(times[present], alone=int(times[-1]))
    described = energy.attrs | {"units": kinds.KINDS[kinds.IRRADIANCE].unit}
    return (energy / xr.Variable(axis, seconds)).assign_attrs(described)


def _undone(array: xr.DataArray, rule: Rule, unit_is_assumed: bool) -> xr.DataArray:
    """Each period's own amount or mean."""
    times = _times(array)
    has_runs = "lead" in array.dims
    if rule.running_mean and has_runs and AVERAGED_SINCE in array.attrs:
        undo, restarts = _means, np.atleast_1d(array.attrs[AVERAGED_SINCE])
    elif not rule.accumulated or PER_PERIOD in array.attrs:
        return array
    elif has_runs and ACCUMULATED_SINCE in array.attrs:
        undo, restarts = _amounts, np.atleast_1d(array.attrs[ACCUMULATED_SINCE])
    elif _are_still_totals(array, rule):
        undo, restarts = _amounts, _restarts(rule.cycle, times)
    else:
        cause = f"The NWP's {rule.name} was a running total in training, and is none now"
        if unit_is_assumed:
            raise InputError(f"{cause}. Give it as in training, or state its unit.")
        warn(f"{cause}. It is taken as each period's own amount.")
        return array
    by_run = array.values if has_runs else array.values[None]
    if rule.levels_dips:
        by_run = _without_dips(by_run, _since(times, restarts.tolist()), _trace(array, rule))
    values = np.stack([undo(run, times, restarts.tolist()) for run in by_run])
    running = (ACCUMULATED_SINCE, AVERAGED_SINCE, CALLED_ACCUMULATED)
    by_period = array.copy(data=values.reshape(array.shape))
    by_period.attrs = {key: value for key, value in array.attrs.items() if key not in running}
    return by_period.assign_attrs({PER_PERIOD: 1})


def _is_amount(array: xr.DataArray, rule: Rule) -> bool:
    return rule.aggregate == "sum" or rule.is_energy_in(array.attrs.get("units", ""))


def _times(array: xr.DataArray) -> Times:
    """The leads, or without runs the valid times, in seconds."""
    return steps.epoch_seconds(array[steps.time_axis(array)])


def _sample(array: xr.DataArray) -> Float[np.ndarray, "valid series"]:
    values = array.values
    if "lead" in array.dims:
        stride = max(len(values) // _SAMPLE_RUNS, 1)
        values = values[::stride].swapaxes(0, 1)
    return values.reshape(len(values), -1)


def _unit_by_values(array: xr.DataArray, rule: Rule) -> str:
    """ECMWF's units, where the values can hardly be in another."""
    values = _sample(array)
    positive = values[values > 0]
    if not len(positive):
        return ""
    usual = np.median(positive)
    unit = ""
    if rule.kind == kinds.IRRADIANCE and usual > _BRIGHTEST:
        if positive.max() < _FEWEST_JOULES:
            warn(
                f"{rule.name} has no unit, and is too high for W/m2. If it is an energy, state the "
                f"unit, as in --nwp_columns='{rule.name}={rule.name}:Wh/m2'."
            )
            return ""
        unit = "J m-2"
    elif rule.kind == kinds.PRECIPITATION and kinds.is_ecmwf_s_rain(rule.name):
        unit = "m" if usual < _USUAL_METRES and positive.max() < _MOST_METRES else ""
    if unit:
        warn(f"{rule.name} has no unit, and by its values is taken as {unit}, as ECMWF gives it.")
    return unit


def _trace(array: xr.DataArray, rule: Rule) -> float:
    """The amount that is next to nothing, in the array's unit, or 0 if that is unknown."""
    unit = array.attrs.get("units", rule.assumed_unit)
    trace, known_units = _TRACES.get(rule.kind, (0, {}))
    conversion = units.conversion(unit, known_units)
    return trace / conversion[0] if conversion else 0


def _changes(array: xr.DataArray, rule: Rule) -> _Changes:
    values = _sample(array)
    filled = fill_forward(values, limit=len(values))
    change = np.diff(filled, axis=0, prepend=filled[:1])
    highest = np.fmax.reduce(np.abs(values))
    rounding = np.fmax(_DIP_OF_FIELD * np.fmax.reduce(highest), _trace(array, rule))
    # Without runs, a series holds many totals, so its highest says nothing of one total's dips.
    dip_share = _DIP_OF_SERIES if "lead" in array.dims else 0.0
    dip = np.fmax(dip_share * highest, rounding)
    return _Changes(change > rounding, change < -dip)


def _cycle_of_totals(array: xr.DataArray, rule: Rule) -> tuple[int, ...] | None:
    """The `Rule.cycle` under which the values are totals, or None if they are none."""
    changes = _changes(array, rule)
    times = _times(array)
    is_called_so = kinds.says_accumulated(rule.name) or CALLED_ACCUMULATED in array.attrs
    if "lead" in array.dims and changes.only_rise:
        rising = np.count_nonzero(changes.rises.sum(0) > 1)
        if rising >= _MIN_SERIES or (is_called_so and changes.rises.any()):
            return ()  # Totals that never start again.
        return None
    falls = changes.falls.sum(1)
    interval = steps.commonest_interval(times)
    if falls.sum() < _MIN_SERIES:
        return None
    for length in _CYCLES:
        phase = 0
        if "lead" not in array.dims:
            phases, phase_of = np.unique((times - interval) % length, return_inverse=True)
            falls_by_phase = np.bincount(phase_of, falls)
            phase = int(phases[falls_by_phase.argmax()])
        cycle = length, phase
        inside = changes.within(cycle, times)
        keeps_rising = inside.only_rise and inside.rises.sum() > falls.sum()
        if keeps_rising and length >= _MIN_STEPS_PER_CYCLE * interval:
            return cycle
    return None


def _are_still_totals(array: xr.DataArray, rule: Rule) -> bool:
    """Whether what was a total in training can be one now. It need not rise: a run may be dry."""
    if not _is_amount(array, rule) or not (rule.cycle or "lead" in array.dims):
        return False
    return _changes(array, rule).within(rule.cycle, _times(array)).only_rise


def _restarts(cycle: tuple[int, ...], times: Times) -> Int[np.ndarray, " restart"]:
    if not cycle:
        return np.zeros(1, int)
    length, phase = cycle
    return np.arange(steps.round_up(int(times[0]) - length, length, phase), times[-1], length)


def _since(leads: Times, restarts: Sequence[int]) -> Times:
    """The last restart before each lead."""
    starts = np.array([min([0, *restarts]), *sorted(restarts)])
    return starts[np.maximum(np.searchsorted(starts, leads) - 1, 0)]


def _without_dips(
    totals: Float[np.ndarray, "run valid *series"], since: Times, trace: float
) -> Float[np.ndarray, "run valid *series"]:
    stretches = np.split(totals, np.flatnonzero(np.diff(since)) + 1, axis=1)
    highest = np.concatenate([np.fmax.accumulate(stretch, axis=1) for stretch in stretches], 1)
    is_rounding = highest - totals <= np.maximum(_DIP_OF_SERIES * highest, trace)
    return np.where(is_rounding, highest, totals)


def _differences(totals: Series, leads: Times, restarts: Sequence[int]) -> tuple[Series, Times]:
    """One run's totals less those of the lead before, and the seconds between the two.

    It is NaN where the lead before is missing, so that none is taken for that of a shorter period.
    """
    result = np.full_like(totals, np.nan)
    seconds = np.zeros_like(leads)
    present = np.flatnonzero(periods.has_values(totals))
    if not len(present):
        return result, seconds
    ends = leads[present]
    since = _since(ends, restarts)
    seconds[present] = periods.lengths(ends, alone=int(ends[0] - since[0]))
    begins = ends - seconds[present]
    before = np.searchsorted(ends, begins)
    fresh = begins == since
    continued = (begins > since) & (ends[before] == begins)
    result[present[fresh]] = totals[present[fresh]]
    result[present[continued]] = totals[present[continued]] - totals[present[before[continued]]]
    result[leads == 0] = np.nan
    return result, seconds


def _amounts(values: Series, leads: Times, restarts: Sequence[int]) -> Series:
    return np.maximum(_differences(values, leads, restarts)[0], 0)


def _means(values: Series, leads: Times, restarts: Sequence[int]) -> Series:
    """Each period's own mean, from one run's means since their restarts.

    Where the lead before is missing, the mean since the restart is the best there is.
    """
    elapsed = leads - _since(leads, restarts)
    totals = (values.T * elapsed).T
    sums, seconds = _differences(totals, leads, restarts)
    means = (sums.T / np.maximum(seconds, 1)).T
    if not (values < 0).any():  # Then rounding must not take a mean below zero.
        means = np.maximum(means, 0)
    return np.where(np.isnan(means), values, means).astype(values.dtype)
