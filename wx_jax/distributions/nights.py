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

from wx_jax.data.base import daylight
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY
from wx_jax.meteo import kinds

_TWILIGHT = 15  # Degrees.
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
        positions = daylight.during(data.times[rows], layout.step)
        # How far the sun is above the horizon, at the darkest and at the brightest place.
        least, most = np.full((2, len(rows), *self.longitude.shape), np.inf)
        for station, target in np.argwhere(self.is_solar):
            places = np.isfinite(self.horizon[:, station, target]), station, target
            longitude = float(self.longitude[station, target])
            elevation = daylight.highest_elevation(positions, self.latitude[places], longitude)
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


def find(data: Aligned, visible: slice) -> Nights | None:
    """Returns the nights that the rows `visible` show, or None if no target has any."""
    layout = data.layout
    shape = len(daylight.LATITUDES), len(layout.stations), len(layout.targets)
    found = Nights(
        latitude=np.zeros(shape),
        longitude=np.zeros(shape[1:]),
        horizon=np.full(shape, -np.inf),
        nwp_column=np.full(shape[1:], _NO_COLUMN),
    )
    visible_rows = np.arange(len(data.times))[visible]
    for target, station in itertools.product(
        daylight.candidates(layout), range(len(layout.stations))
    ):
        values = data.obs[visible, station, layout.target_columns[target]]
        sample, is_lit = daylight.lit_rows(values, data.times[visible] // DAY)
        rows = visible_rows[sample]
        places = daylight.locate(
            layout, station, daylight.during(data.times[rows], layout.step), is_lit
        )
        if places:
            found.latitude[:, station, target] = places.latitude
            found.longitude[station, target] = places.longitude
            found.horizon[:, station, target] = places.horizon
            found.nwp_column[station, target] = _dark_column(data, rows, station, is_lit)
    return found if found.is_solar.any() else None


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
        if (
            is_dark.mean() >= daylight.MIN_NIGHT_SHARE
            and is_lit[is_dark].mean() <= daylight.STRAY_SHARE
        ):
            return column
    return _NO_COLUMN
