"""The sun at each station, and what a solar target gives under a clear sky: its envelope.

The envelope is a sum of what some surfaces would receive, such as a level one, a roof or a tracker.
So it follows from the sun's course, and a record of one season tells the others. Without
coordinates, it is fitted at each latitude that explains the nights, and the best is kept.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from wx_jax.data.base import daylight
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Panel
from wx_jax.durations import DAY, HOUR
from wx_jax.meteo import sun
from wx_jax.models.contract import Inputs
from wx_jax.runtime import threads

FULL_SUN = 1000  # W/m².

_PART_SECONDS, _MAX_PARTS = HOUR // 3, 24  # The sun is averaged over the parts of a step.
_TILT = np.deg2rad(40)
# Each roof's normal, eastward, northward and upward. They face east, west, north and south.
_ROOFS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]) * np.sin(_TILT)
_ROOFS = np.column_stack([_ROOFS, np.full(len(_ROOFS), np.cos(_TILT))])
_SURFACES = len(_ROOFS) + 3
_BEAM_DEPTH = 0.14  # The optical depth of a clear sky for the direct beam, with the sun overhead.
_MAX_ROWS = 2048
_CLOUDY_WEIGHT, _REWEIGHTINGS = 0.03, 5  # A row below the envelope counts this much.
# The sine of the sun's elevation where a plant gives nothing: in the seasons of training, and in
# any season, though the latitude be somewhat off.
_DARK, _DEEP_NIGHT = -0.05, -0.2
# Errors grow with the envelope, and by these shares of the output in full sun: at any time of day,
# and with the clear sky, for hours at which the record has not yet shown what the plant gives.
_FLOOR, _DIFFUSE = 0.02, 0.3


class Sites(NamedTuple):
    """What is learned of the stations."""

    place: Float[np.ndarray, "station 2"]  # The latitude and the longitude, or NaN.
    # What each surface adds to a target's envelope, in the panel's scale. 0 without nights.
    surfaces: Float[np.ndarray, "station target surface"]


class Sky(NamedTuple):
    """Means over each step."""

    # Toward the sun by east, north and up, and the clear sky's irradiance in `FULL_SUN`s.
    sun: Float[np.ndarray, "station time 4"]
    # These have no targets unless one has nights.
    envelope: Float[np.ndarray, "station time _"]  # Above the night's value.
    # It grows with the envelope. It is 0 in deep night, and 1 for a target that is not solar.
    error_size: Float[np.ndarray, "station time _"]
    is_dark: Bool[np.ndarray, "station time _"]


def learn(inputs: Inputs) -> Sites | None:
    """Returns the stations' places and surfaces, or None if nothing tells where they are."""
    layout, panel, scaling = inputs
    place = np.full((len(layout.stations), 2), np.nan)
    if layout.latitude and layout.longitude:
        place[:] = np.transpose([layout.latitude, layout.longitude])
    surfaces = np.zeros((len(place), len(layout.targets), _SURFACES), np.float32)
    positions = _positions(layout, panel)
    days = np.cumsum(np.diff(panel.time_of_day, prepend=0) < 0)

    def learn_station(station: int) -> None:
        for target in daylight.candidates(layout):
            column = layout.target_columns[target]
            center, spread, _ = (figure[station, column] for figure in scaling.obs)
            output = panel.obs[:, station, column] + center / spread
            output = np.where(panel.observed[:, station, column], output, np.nan)
            rows, is_lit = daylight.lit_rows(output, days)
            places = daylight.locate(layout, station, _at(positions, rows), is_lit)
            if not places:
                continue
            rows = rows[~np.isnan(output[rows])][:_MAX_ROWS]
            latitudes = np.unique(places.latitude[np.isfinite(places.horizon)])
            candidates = [(latitude, places.longitude) for latitude in latitudes]
            fits = [
                _fit_envelope(_received(_at(positions, rows), *candidate), output[rows])
                for candidate in candidates
            ]
            best = np.argmin([loss for _, loss in fits])
            place[station], surfaces[station, target] = candidates[best], fits[best][0]

    threads.for_each(learn_station, range(len(place)))
    return None if np.isnan(place).all() else Sites(place, surfaces)


def sky(sites: Sites | None, layout: Layout, panel: Panel) -> Sky:
    """Returns the sky at each of the panel's times. It is dark where the place is unknown."""
    shape = len(layout.stations), len(panel.obs)
    if sites is None:
        nothing = np.zeros((*shape, 0), np.float32)
        return Sky(nothing, nothing, nothing, nothing > 0)
    positions = _positions(layout, panel)
    towards = np.zeros((*shape, 4), np.float32)
    envelope = np.zeros((*shape, len(layout.targets) * sites.surfaces.any()), np.float32)

    def fill(station: int) -> None:
        direction = positions.direction(*sites.place[station])
        clear_sky = sun.clear_sky(direction[2]) / FULL_SUN
        towards[station] = np.stack([*direction, clear_sky], -1).mean(0)
        if sites.surfaces[station].any():
            received = _received(positions, *sites.place[station])
            envelope[station] = received @ sites.surfaces[station].T

    threads.for_each(fill, np.flatnonzero(~np.isnan(sites.place[:, 0])).tolist())
    in_full_sun = sites.surfaces.sum(-1)[:, None, : envelope.shape[-1]]
    size = (envelope + in_full_sun * (_FLOOR + _DIFFUSE * towards[..., 3:])) / 2
    is_solar, upward = in_full_sun > 0, towards[..., 2:3]
    size = np.where(is_solar, size * (upward > _DEEP_NIGHT), 1).astype(np.float32)
    return Sky(towards, envelope, size, is_solar & (upward < _DARK))


def _positions(layout: Layout, panel: Panel) -> sun.Position:
    """`[part, time]`: in the middle of each part of each step."""
    parts = int(np.clip(layout.step // _PART_SECONDS, 1, _MAX_PARTS))
    before_the_end = min(layout.step, DAY) * (np.arange(parts) + 0.5) / parts
    at_the_end = sun.position_in_any_year(panel.time_of_year, panel.time_of_day)
    return at_the_end.earlier(before_the_end[:, None])


def _at(positions: sun.Position, rows: np.ndarray) -> sun.Position:
    return sun.Position(*(angle[:, rows] for angle in positions))


def _received(
    positions: sun.Position, latitude: float, longitude: float
) -> Float[np.ndarray, "time surface"]:
    """In `FULL_SUN`s: the roofs' beam, a tracker's, a level surface's light, and the sky's own."""
    direction = np.stack(positions.direction(latitude, longitude), -1)
    upward = direction[..., 2:].clip(1e-3)
    beam = np.exp(-_BEAM_DEPTH / upward)
    on_roofs = beam * (direction @ _ROOFS.T).clip(0)
    level = sun.clear_sky(direction[..., 2:]) / FULL_SUN
    return np.concatenate([on_roofs, beam, level, np.sqrt(level)], -1).mean(0)


def _fit_envelope(
    received: Float[np.ndarray, "row surface"], output: Float[np.ndarray, " row"]
) -> tuple[Float[np.ndarray, " surface"], float]:
    """The surfaces that give a high expectile of the output, and their loss."""
    weights = np.ones(len(output))
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(weights)
        surfaces, loss = scipy.optimize.nnls(received * root[:, None], output * root)
        weights = np.where(output > received @ surfaces, 1, _CLOUDY_WEIGHT)
    return surfaces, loss
