"""Where a solar plant may be, from the hours at which its record shows any output."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.durations import HOUR
from wx_jax.meteo import kinds, sun

LATITUDES = np.arange(-70.0, 71, 5)
METER_OFFSET = 0.002  # Of the highest output. So little counts as none.
STRAY_SHARE = 0.002  # Of the lit reports may be faults that lie in the night.
MIN_NIGHT_SHARE = 0.15  # Of the reports.

_SOLAR_KINDS = (kinds.POWER, kinds.IRRADIANCE)
_LONGEST_STEP, _FEWEST_DAYS = 6 * HOUR, 5
_MAX_ROWS = 8192
_AS_GOOD = 0.03  # A place may explain this share of the reports less than the best does.
_LOWEST_HORIZON, _HIGHEST_HORIZON, _MARGIN = -4, 8, 1  # Degrees.


class Places(NamedTuple):
    """In degrees. It is night below the `horizon`, which is infinite for a place ruled out."""

    latitude: Float[np.ndarray, " place"]
    longitude: float
    horizon: Float[np.ndarray, " place"]


def candidates(layout: Layout) -> list[int]:
    """Returns the targets that may have nights, by their kind and the step."""
    kinds_of_targets = (layout.rule(name).kind for name in layout.targets)
    solar = [target for target, kind in enumerate(kinds_of_targets) if kind in _SOLAR_KINDS]
    return solar if layout.step <= _LONGEST_STEP else []


def lit_rows(
    values: Float[np.ndarray, " time"], days: Int[np.ndarray, " time"]
) -> tuple[Int[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """Returns a sample of a record's rows, and marks those that have any output.

    Args:
        values: One station's target, with NaN for gaps. Too short a record gives no rows.
        days: The day of each. Many an inverter sleeps by night, so within a day of reports, a gap
            counts as no output.
    """
    rows = np.random.default_rng(0).permutation(len(values))[:_MAX_ROWS]
    reporting_days = np.unique(days[rows][~np.isnan(values[rows])])
    if len(reporting_days) < _FEWEST_DAYS:
        return rows[:0], np.zeros(0, bool)
    rows = rows[np.isin(days[rows], reporting_days)]
    highest_output = max(np.nanquantile(values[rows], 1 - STRAY_SHARE), 0)
    return rows, values[rows] > METER_OFFSET * highest_output


def locate(
    layout: Layout, station: int, positions: sun.Position, is_lit: Bool[np.ndarray, " row"]
) -> Places | None:
    """Returns the places whose sun explains a station's nights, or None if it has none.

    Args:
        layout: It may have the station's coordinates.
        station: Its place in the layout.
        positions: The sun's, as `[part, row]`, during each row's step.
        is_lit: Marks the rows that have any output.
    """
    if not is_lit.any() or is_lit.mean() > 1 - MIN_NIGHT_SHARE:
        return None
    noon = np.angle(np.exp(1j * positions.hour_angle[:, is_lit]).mean())
    longitude = -float(np.rad2deg(noon))
    horizon, share = _horizons(positions, is_lit, LATITUDES, longitude)
    if share.max() < MIN_NIGHT_SHARE:
        return None
    # Stated coordinates must explain the record too. They do not if its times are in a wrong zone.
    if layout.latitude and layout.longitude:
        stated = np.full_like(LATITUDES, layout.latitude[station]), layout.longitude[station]
        stated_horizon, stated_share = _horizons(positions, is_lit, *stated)
        if stated_share[0] >= share.max() - _AS_GOOD:
            return Places(*stated, stated_horizon)
    explains = share >= share.max() - _AS_GOOD
    # No panel works in the dark. The equator stands for days that keep their length, as a clock's.
    is_plausible = explains & ((horizon >= _LOWEST_HORIZON) | (LATITUDES == 0))
    is_kept = is_plausible if is_plausible.any() else explains
    return Places(LATITUDES, longitude, np.where(is_kept, horizon, np.inf))


def _horizons(
    positions: sun.Position,
    is_lit: Bool[np.ndarray, " row"],
    latitude: Float[np.ndarray, " place"],
    longitude: float,
) -> tuple[Float[np.ndarray, " place"], Float[np.ndarray, " place"]]:
    """Each place's horizon, and the share of the reports that it puts into the night."""
    elevation = highest_elevation(positions, latitude, longitude)
    lowest = np.quantile(elevation[:, is_lit], STRAY_SHARE, axis=1, method="lower")
    horizon = np.minimum(lowest, _HIGHEST_HORIZON) - _MARGIN
    return horizon, (elevation < horizon[:, None]).mean(1)


def during(times: Int[np.ndarray, " row"], step: int) -> sun.Position:
    """`[part, row]`: at both ends of the steps up to `times`, and hourly between them."""
    parts = max(step // HOUR, 1)
    return sun.position(times - step * np.linspace(0, 1, parts + 1)[:, None])


def highest_elevation(
    positions: sun.Position, latitude: Float[np.ndarray, " place"], longitude: float
) -> Float[np.ndarray, "place row"]:
    """The sun's highest elevation during each step."""
    return positions.elevation(latitude[:, None, None], longitude).max(1)
