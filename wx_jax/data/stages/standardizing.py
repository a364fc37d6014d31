"""Stage 1, standardise: the layout's NWP sources and stations, and every variable in its unit."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from wx_jax.data.base import resolution
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import matching, totals
from wx_jax.data.stages.feeds import Feeds
from wx_jax.errors import InputError, warn
from wx_jax.meteo import units
from wx_jax.meteo.kinds import KINDS


def standardize(feeds: Feeds, layout: Layout) -> Feeds:
    """Returns `feeds` in standard units, with each source named and placed as `layout` has it."""
    obs = in_standard_units(feeds.obs, layout.rules)
    if not feeds.sources:
        return feeds._replace(obs=obs)
    matched = matching.matched(feeds.sources, resolution.of_sites(layout))
    sources = {
        source.name: in_standard_units(matched[source.name], source.rules)
        for source in layout.nwp_sources
        if source.name in matched
    }
    return feeds._replace(obs=obs, sources=sources)


def in_standard_units(data: xr.Dataset, rules: Iterable[Rule]) -> xr.Dataset:
    """Converts each variable to its kind's unit, and a sum of sunlight to J/m².

    Args:
        data: Canonical observations, or one source of NWP.
        rules: The rules. A variable without one stays as it is.
    """
    data = data.copy()
    for rule in rules:
        if rule.name not in data:
            continue
        array = totals.with_unit(data[rule.name], rule)
        convert = _in_unit_of_kind if KINDS[rule.kind].unit else _in_trained_unit
        data[rule.name] = convert(array, rule)
    return data


def _in_unit_of_kind(array: xr.DataArray, rule: Rule) -> xr.DataArray:
    kind = KINDS[rule.kind]
    unit = array.attrs.get("units", "")
    known_units, standard = kind.units, kind.unit
    if rule.is_energy_in(unit):
        known_units, standard = units.RADIANT_ENERGY, "J m-2"
    conversion = units.conversion(unit, known_units)
    if unit and not conversion:
        raise InputError(
            f"{rule.name} is in {unit}, which is no unit of {rule.kind}. State its unit with "
            f"--columns='HEADER={rule.name}:UNIT'."
        )
    return _converted(array, conversion or (1, 0), standard)


def _in_trained_unit(array: xr.DataArray, rule: Rule) -> xr.DataArray:
    unit = array.attrs.get("units", "")
    if not unit or not rule.unit:
        return array
    conversion = units.between(unit, rule.unit)
    if conversion == (1, 0):
        return array
    if conversion is None:
        raise InputError(
            f"{rule.name} is in {unit}, and was in {rule.unit} in training. Convert it, or if the "
            f"header is wrong, give --columns='HEADER={rule.name}:{rule.unit}'."
        )
    warn(f"{rule.name} is in {unit}, and is converted to {rule.unit}, as it was in training.")
    return _converted(array, conversion, rule.unit)


def _converted(array: xr.DataArray, conversion: tuple[float, float], unit: str) -> xr.DataArray:
    values = array.values
    if conversion != (1, 0):  # An NWP's values can take gigabytes, so they are copied only then.
        factor, offset = map(np.float32, conversion)
        values = values * factor + offset
    return array.copy(data=values).assign_attrs(units=unit)
