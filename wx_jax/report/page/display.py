"""The units and the time zone that a page is shown in. Files stay in standard units and UTC."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.errors import InputError
from wx_jax.meteo import units

# What each standard unit may be shown in. Inches are of rain.
_CHOICES = {
    "mm": units.DEPTH,
    "m s-1": units.SPEED,
    "degC": units.TEMPERATURE,
    "hPa": units.PRESSURE,
}
_LABELS = {"degf": "°F", "f": "°F", "degc": "°C", "c": "°C"}
_UNITLESS = ("rrse", "nrmse", "mape", "skill", "coverage", "own_coverage")
_FIRST_YEAR, _LAST_YEAR = "1970", "2060"


@dataclasses.dataclass(frozen=True)
class Display:
    units: Sequence[str] = ()
    timezone: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.units, str):
            object.__setattr__(self, "units", self.units.split(","))
        self._by_standard_unit()
        if self.timezone:
            durations.standard_offset(self.timezone)

    def converted(self, data: xr.Dataset) -> xr.Dataset:
        """Returns `data` in the units to show."""
        shown = data.copy()
        for name, array in data.items():
            found = self._by_standard_unit().get(array.attrs.get("units", ""))
            if found:
                label, factor, offset = found
                shown[name] = ((array - offset) / factor).assign_attrs(units=label)
        return shown

    def scores(self, table: pd.DataFrame, truth: Mapping[Any, xr.DataArray]) -> pd.DataFrame:
        """Returns a backtest's table with its errors in the units to show."""
        table = table.copy()
        columns = table.columns.intersection(
            ["value", "seed_mean", "seed_std", "difference", "low", "high"]
        )
        for name, array in truth.items():
            found = self._by_standard_unit().get(array.attrs.get("units", ""))
            if found and len(table):
                rows = (table["variable"] == name) & ~table["metric"].str.startswith(_UNITLESS)
                table.loc[rows, columns] /= found[1]
        return table

    def clock(self) -> dict[str, Any]:
        """Returns the zone's name, and each time from which another offset holds, in seconds."""
        if not self.timezone:
            return {"name": "UTC", "offsets": []}
        times = pd.date_range(_FIRST_YEAR, _LAST_YEAR, freq="30min", unit="s")
        local = times.tz_localize("UTC").tz_convert(durations.zone(self.timezone)).tz_localize(None)
        offsets = local.asi8 - times.asi8
        changes = np.flatnonzero(np.diff(offsets, prepend=1))
        pairs = np.stack([times.asi8[changes], offsets[changes]], 1)
        return {"name": f"local ({self.timezone})", "offsets": pairs.tolist()}

    def _by_standard_unit(self) -> dict[str, tuple[str, float, float]]:
        found = {}
        for unit in self.units:
            standard = next((s for s in _CHOICES if units.conversion(unit, _CHOICES[s])), None)
            conversion = units.conversion(unit, _CHOICES[standard]) if standard else None
            if not standard or not conversion:
                raise InputError(
                    f"report_units has {unit!r}. Give units like kt, km/h, mph, degF, in or inHg."
                )
            found[standard] = _LABELS.get(units.spelling(unit), unit), *conversion
        return found
