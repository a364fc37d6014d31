"""When a solar plant gives nothing, as its own record shows it.

A record of some months must tell the nights of the others, so they are learned as an elevation of
the sun below which nothing came. Without coordinates, every latitude that explains the record
about as well as the best is kept, and it is night only where all agree. Closer to dawn and dusk,
the NWP's irradiance decides.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY, HOUR
from wx_jax.meteo import kinds, sun

_LATITUDES = np.arange(-70.0, 71, 5)
_SOLAR_KINDS = (kinds.POWER, kinds.IRRADIANCE)
_LONGEST_STEP, _FEWEST_DAYS = 6 * HOUR, 5
_MAX_ROWS = 8192
METER_OFFSET = 0.002  # Of the highest output. So little counts as none.
_STRAY_SHARE = 0.002  # Of the lit reports may be faults that lie in the night.
_MIN_NIGHT_SHARE = 0.15  # Of the reports.
_AS_GOOD = 0.03  # A place may explain this share of the reports less than the best does.
_LOWEST_HORIZON, _HIGHEST_HORIZON, _MARGIN, _TWILIGHT = -4, 8, 1, 15  # Degrees.
_DARK = 0.05  # W/m².
_NO_COLUMN = -1


class Nights(NamedTuple):
    """Where the sun stands when each station's target gives nothing. Angles are in degrees.

    Attributes:
        latitude: Of each place that a station may be at.
        longitude: Of all of those.
        horizon: The sun's elevation below which it is night. It is infinite for a place that was
            ruled out, and minus infinity for a target that has no nights.
        nwp_column: The NWP's irradiance that is dark only when the target is, or -1.
    """

    latitude: Float[np.ndarray, "place station target"]
    longitude: Float[np.ndarray, "station target"]
    horizon: Float[np.ndarray, "place station target"]
    nwp_column: Int[np.ndarray, "station target"]

    @property
    def is_solar(self) -> Bool[np.ndarray, "station target"]:
        return np.isfinite(self.horizon).any(0)

    def at(
        self, data: Aligned, issues: Int[np.ndarray, " issue"]
    ) -> Bool[np.ndarray, "issue lead station target"]:
        """Marks the forecasts that are of the night."""
        layout = data.layout
        rows, row_of = np.unique(layout.future(issues), return_inverse=True)
        positions = _during(data.times[rows], layout.step)
        # How far the sun is above the horizon, at the darkest and at the brightest place.
        least, most = np.full((2, len(rows), *self.longitude.shape), np.inf)
        for station, target in np.argwhere(self.is_solar):
            places = np.isfinite(self.horizon[:, station, target]), station, target
            longitude = float(self.longitude[station, target])
            elevation = _elevation(positions, self.latitude[places], longitude)
            above = elevation - self.horizon[places][:, None]
            least[:, station, target], most[:, station, target] = above.min(0), above.max(0)
        is_night = (most < 0)[row_of]
        if data.runs and (self.nwp_column >= 0).any():
            nwp = data.runs.at(issues, np.arange(1, layout.horizon + 1))
            stations = np.arange(len(layout.stations)).clip(max=nwp.shape[2] - 1)
            irradiance = nwp[:, :, stations[:, None], self.nwp_column]
            is_dark = (irradiance < _DARK) & (self.nwp_column >= 0)
            is_night |= is_dark & (least < _TWILIGHT)[row_of]  # A broken field is dark at noon.
        return is_night

    def borrowed(self, nearest: Int[np.ndarray, " new"], trained: Layout, new: Layout) -> "Nights":
        """Returns the nights of new stations: those of their nearest, moved to their places."""
        north = np.array(new.latitude) - np.array(trained.latitude)[nearest]
        east = np.array(new.longitude) - np.array(trained.longitude)[nearest]
        return Nights(
            self.latitude[:, nearest] + north[:, None],
            self.longitude[nearest] + east[:, None],
            self.horizon[:, nearest],
            self.nwp_column[nearest],
        )


class Places(NamedTuple):
    """Where one solar plant may be, as in `Nights`."""

    latitude: Float[np.ndarray, " place"]
    longitude: float
    horizon: Float[np.ndarray, " place"]


def find(data: Aligned, visible: slice) -> Nights | None:
    """Returns the nights that the rows `visible` show, or None if no target has any."""
    layout = data.layout
    shape = len(_LATITUDES), len(layout.stations), len(layout.targets)
    found = Nights(
        latitude=np.zeros(shape),
        longitude=np.zeros(shape[1:]),
        horizon=np.full(shape, -np.inf),
        nwp_column=np.full(shape[1:], _NO_COLUMN),
    )
    visible_rows = np.arange(len(data.times))[visible]
    for target, station in itertools.product(candidates(layout), range(len(layout.stations))):
        values = data.obs[visible, station, layout.target_columns[target]]
        sample, is_lit = lit_rows(values, data.times[visible] // DAY)
        rows = visible_rows[sample]
        places = locate(layout, station, _during(data.times[rows], layout.step), is_lit)
        if places:
            found.latitude[:, station, target] = places.latitude
            found.longitude[station, target] = places.longitude
            found.horizon[:, station, target] = places.horizon
            found.nwp_column[station, target] = _dark_column(data, rows, station, is_lit)
    return found if found.is_solar.any() else None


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
    highest_output = max(np.nanquantile(values[rows], 1 - _STRAY_SHARE), 0)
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
    if not is_lit.any() or is_lit.mean() > 1 - _MIN_NIGHT_SHARE:
        return None
    noon = np.angle(np.exp(1j * positions.hour_angle[:, is_lit]).mean())
    longitude = -float(np.rad2deg(noon))
    horizon, share = _horizons(positions, is_lit, _LATITUDES, longitude)
    if share.max() < _MIN_NIGHT_SHARE:
        return None
    # Stated coordinates must explain the record too. They do not if its times are in a wrong zone.
    if layout.latitude and layout.longitude:
        stated = np.full_like(_LATITUDES, layout.latitude[station]), layout.longitude[station]
        stated_horizon, stated_share = _horizons(positions, is_lit, *stated)
        if stated_share[0] >= share.max() - _AS_GOOD:
            return Places(*stated, stated_horizon)
    explains = share >= share.max() - _AS_GOOD
    # No panel works in the dark. The equator stands for days that keep their length, as a clock's.
    is_plausible = explains & ((horizon >= _LOWEST_HORIZON) | (_LATITUDES == 0))
    is_kept = is_plausible if is_plausible.any() else explains
    return Places(_LATITUDES, longitude, np.where(is_kept, horizon, np.inf))


def _horizons(
    positions: sun.Position,
    is_lit: Bool[np.ndarray, " row"],
    latitude: Float[np.ndarray, " place"],
    longitude: float,
) -> tuple[Float[np.ndarray, " place"], Float[np.ndarray, " place"]]:
    """Each place's horizon, and the share of the reports that it puts into the night."""
    elevation = _elevation(positions, latitude, longitude)
    lowest = np.quantile(elevation[:, is_lit], _STRAY_SHARE, axis=1, method="lower")
    horizon = np.minimum(lowest, _HIGHEST_HORIZON) - _MARGIN
    return horizon, (elevation < horizon[:, None]).mean(1)


def _dark_column(
    data: Aligned, rows: Int[np.ndarray, " row"], station: int, is_lit: Bool[np.ndarray, " row"]
) -> int:
    """The first of the NWP's irradiances that is dark only when the plant gives nothing.

    The direct beam will not do, since it is dark under clouds too.
    """
    if not data.runs:
        return _NO_COLUMN
    layout = data.layout
    before = np.maximum(rows - 1, 0)
    nwp = data.runs.at(before, np.ones(1, int), stations=np.full(len(rows), station))[:, 0]
    rules = (rule for source in layout.sources for rule in source.rules)
    for rule in rules:
        if rule.kind != kinds.IRRADIANCE:
            continue
        column = layout.nwp_variables.index(rule.column)
        is_dark = nwp[:, column] < _DARK
        if is_dark.mean() >= _MIN_NIGHT_SHARE and is_lit[is_dark].mean() <= _STRAY_SHARE:
            return column
    return _NO_COLUMN


def _during(times: Int[np.ndarray, " row"], step: int) -> sun.Position:
    """`[part, row]`: at both ends of the steps up to `times`, and hourly between them."""
    parts = max(step // HOUR, 1)
    return sun.position(times - step * np.linspace(0, 1, parts + 1)[:, None])


def _elevation(
    positions: sun.Position, latitude: Float[np.ndarray, " place"], longitude: float
) -> Float[np.ndarray, "place row"]:
    """The sun's highest elevation during each step."""
    return positions.elevation(latitude[:, None, None], longitude).max(1)
