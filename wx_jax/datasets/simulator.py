"""Simulated stations, for tests and scale benchmarks.

The weather is a sum of plane waves that drift east, so a station downwind sees later what one
upwind sees now. The NWP knows the waves with an error that grows with lead, and misses each
station's exposure, most of the daily cycle and the local noise.
"""

import dataclasses

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax import durations
from wx_jax.arithmetic import ceil_div
from wx_jax.data import canonical
from wx_jax.data.base import buffers
from wx_jax.data.base.gaps import last_known
from wx_jax.durations import DAY
from wx_jax.errors import InputError
from wx_jax.meteo.variables import U, V

LABEL = "Simulated by wx_jax. These are not measurements or real forecasts."

_START = 1_577_836_800  # 2020-01-01
_FIELDS = (U, V, "temperature", "humidity", "pressure")
# For each field, in its standard unit: its mean, the size of each kind of variation, and the bias.
_MEAN = np.array([2, 0.5, 11, 70, 1013], np.float32)
_WEATHER = np.array([3.5, 3.5, 3.5, 11, 8], np.float32)
_DAILY = np.array([1.2, -0.6, 4, -12, 0.5], np.float32)
_YEARLY = np.array([0.8, 0, -8, 5, 0], np.float32)
_NOISE = np.array([0.6, 0.6, 0.4, 2.5, 0.2], np.float32)
_NWP_BIAS = np.array([0.7, -0.4, -1.2, 4, 1], np.float32)
_WAVES = 48
_DRIFT = 0.008  # km/s, toward the east.
_SPACING = 40  # km between neighbours, on average.
_LATITUDE = 45  # Of the area's centre.
_KM_PER_DEGREE_NORTH, _KM_PER_DEGREE_EAST = 111.2, 78.6  # At that latitude.
_OUTAGE_STEPS = 12


@dataclasses.dataclass(frozen=True)
class _Weather:
    frequency: Float[np.ndarray, " wave"]
    at_stations: Float[np.ndarray, "cosine_and_sine station"]

    def at(
        self, times: Int[np.ndarray, " time"], amplitudes: Float[np.ndarray, "field wave"]
    ) -> Float[np.ndarray, "time station field"]:
        angle = times[:, None] * self.frequency
        waves = np.concatenate([np.cos(angle), np.sin(angle)], 1).astype(np.float32)
        fields = (waves * np.tile(amplitudes, 2)[:, None]) @ self.at_stations
        return np.moveaxis(fields, 0, -1) * _WEATHER


def simulate(
    stations: int = 5,
    span: str = "180d",
    step: str = "1h",
    *,
    seed: int = 0,
    gaps: float = 0.02,
    nwp_every: str = "12h",
    nwp_reach: str = "48h",
) -> tuple[xr.Dataset, xr.Dataset]:
    """Simulates observations and a biased NWP. Every station id begins with `simulated`.

    Example:
        obs, nwp = wx.simulate(stations=9, span="365d")

    Args:
        stations: How many there are. The area grows with them.
        span: How long the observations run, from 2020-01-01.
        step: The time between observations, and between an NWP run's leads.
        seed: The same seed gives the same data.
        gaps: The share of reports lost, singly and in outages.
        nwp_every: The time between NWP runs, rounded up to whole steps.
        nwp_reach: A run's longest lead, rounded up to whole steps.
    """
    tick = durations.seconds(step, "step")
    if stations < 1 or seed < 0 or tick < 1 or not 0 <= gaps < 1:
        raise InputError(
            "simulate needs stations ≥ 1, seed ≥ 0, a step above zero and 0 ≤ gaps < 1."
        )
    every = max(ceil_div(durations.seconds(nwp_every, "nwp_every"), tick), 1)
    reach = ceil_div(durations.seconds(nwp_reach, "nwp_reach"), tick)
    count = durations.steps(span, tick, "span")
    if stations * len(_FIELDS) * count * (1 + reach / every) > buffers.MAX_VALUES:
        raise InputError("That simulation would not fit in memory. Lower --stations or --span.")
    times, leads = tick * np.arange(count), tick * np.arange(reach + 1)

    rng = np.random.default_rng(seed)
    place = rng.uniform(-0.5, 0.5, (stations, 2)) * _SPACING * np.sqrt(stations)
    weather = _waves(rng, place)
    amplitudes = _normal(rng, len(_FIELDS), _WAVES) * np.float32(np.sqrt(2 / _WAVES))
    exposure = np.ones((stations, len(_FIELDS)), np.float32)
    exposure[:, :2] = rng.uniform(0.7, 1.2, (stations, 1))

    observed = (_climate(times, daily_share=1.0) + weather.at(times, amplitudes)) * exposure
    observed += _NOISE * _normal(rng, *observed.shape)
    observed[_lost(rng, count, stations, gaps)] = np.nan
    starts = times[::every]
    runs = np.empty((len(starts), len(leads), stations, len(_FIELDS)), np.float32)
    error_growth = (0.2 + 0.15 * leads / DAY).astype(np.float32)[:, None, None]
    for number, start in enumerate(starts):
        valid_times = start + leads
        error_amplitudes = _normal(rng, *amplitudes.shape) / np.float32(_WAVES**0.5)
        error = weather.at(valid_times, error_amplitudes) * error_growth
        climate = _climate(valid_times, daily_share=0.4)
        runs[number] = climate + weather.at(valid_times, amplitudes) + error + _NWP_BIAS

    digits = len(str(stations))
    ids = {"station": [f"simulated_{i + 1:0{digits}}" for i in range(stations)]}
    stamps = (_START + times).astype("datetime64[s]")
    obs = _dataset(observed, {"time": stamps} | ids).assign_coords(
        latitude=("station", _LATITUDE + place[:, 1] / _KM_PER_DEGREE_NORTH),
        longitude=("station", place[:, 0] / _KM_PER_DEGREE_EAST),
    )
    nwp = _dataset(
        runs, {"run_time": stamps[::every], "lead": leads.astype("timedelta64[s]")} | ids
    )
    return canonical.observations(obs), canonical.nwp(nwp)


def _normal(rng: np.random.Generator, *shape: int) -> Float[np.ndarray, "..."]:
    return rng.standard_normal(shape, np.float32)


def _waves(rng: np.random.Generator, place: Float[np.ndarray, "station 2"]) -> _Weather:
    lengths = np.exp(rng.uniform(np.log(400), np.log(8000), _WAVES))  # km
    heading = rng.uniform(-1, 1, _WAVES)
    wavenumber = 2 * np.pi / lengths * np.array([np.cos(heading), np.sin(heading)])
    phase = (place @ wavenumber + rng.uniform(0, 2 * np.pi, _WAVES)).T
    return _Weather(
        wavenumber[0] * _DRIFT, np.concatenate([np.cos(phase), np.sin(phase)]).astype(np.float32)
    )


def _climate(
    times: Int[np.ndarray, " time"], daily_share: float
) -> Float[np.ndarray, "time 1 field"]:
    days = times[:, None, None] / DAY
    afternoon = np.cos(2 * np.pi * (days - 0.6))  # It peaks at 14:24.
    winter = np.cos(2 * np.pi * (days - 20) / 365.25)  # It peaks on 21 January.
    return (_MEAN + daily_share * _DAILY * afternoon + _YEARLY * winter).astype(np.float32)


def _lost(rng: np.random.Generator, count: int, stations: int, share: float) -> np.ndarray:
    """Which reports are lost. Half of the loss is single reports, and half is outages."""
    rate = 1 - np.sqrt(1 - share)
    onset_rate = 1 - (1 - rate) ** (1 / _OUTAGE_STEPS)
    began = last_known(rng.random((count, stations)) < onset_rate)
    outage = (began >= 0) & (np.arange(count)[:, None] - began < _OUTAGE_STEPS)
    return outage | (rng.random((count, stations)) < rate)


def _dataset(values: Float[np.ndarray, "*labels field"], coords: dict) -> xr.Dataset:
    fields = dict(zip(_FIELDS, np.moveaxis(values, -1, 0), strict=True))
    fields["humidity"] = fields["humidity"].clip(1, 100)
    return xr.Dataset(
        {name: (list(coords), v) for name, v in fields.items()}, coords, {"source": LABEL}
    )
