"""A forecast as a picture."""

import pathlib
from typing import Any

import xarray as xr

from wx_jax.errors import missing_extra
from wx_jax.io import atomic
from wx_jax.meteo.variables import DIRECTION, SPEED

try:
    from matplotlib import dates, figure
except ImportError:
    raise missing_extra("Plotting", "plots") from None

_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.2}


def wind_forecast(forecast: xr.Dataset, obs: xr.Dataset, title: str, path: pathlib.Path) -> None:
    """Draws each station's forecast wind, and the observations around it.

    Args:
        forecast: Speed and direction, with quantiles at 0.05 and 0.95. Its first issue is drawn.
        obs: The observed speed and direction at the same stations.
        title: The figure's title.
        path: The image file to write.
    """
    forecast = forecast.isel(issue_time=0)
    issued, times = forecast["issue_time"].values, forecast["time"].values
    obs = obs.sel(time=slice(issued - 2 * (times[-1] - issued), times[-1]))
    stations = forecast.indexes["station"]
    page = figure.Figure(figsize=(11, 1 + 2.1 * len(stations)), layout="constrained")
    grid = page.subplots(len(stations), 2, sharex=True, sharey="col", squeeze=False)
    for station, (speed, direction) in zip(stations, grid, strict=True):
        for axes, name, style in ((speed, SPEED, "-"), (direction, DIRECTION, "o")):
            seen = obs[name].sel(station=station)
            axes.plot(seen["time"], seen, ".", color="0.2", markersize=5, label="observed")
            ahead = forecast[name].sel(station=station)
            axes.plot(times, ahead, style, color="C0", linewidth=2, markersize=4, label="forecast")
            low, high = (
                forecast[f"{name}_quantiles"].sel(station=station, quantile=[0.05, 0.95]).values.T
            )
            if name == DIRECTION:
                # An arc through north is drawn twice, a turn apart, and the axes cut off the rest.
                for start in (low, low - 360):
                    axes.vlines(times, start, start + (high - low) % 360, **_BAND, linewidth=4)
            else:
                axes.fill_between(times, low, high, **_BAND, linewidth=0, label="90% interval")
            axes.axvline(issued, color="0.5", linestyle=":", label="issue time")
            axes.grid(alpha=0.25)
        speed.set_ylabel(f"{station}\nspeed (m/s)", parse_math=False)
        direction.set(ylabel="wind from", ylim=(-6, 366))
        direction.set_yticks(range(0, 361, 90), list("NESWN"))
    speed.set_ylim(bottom=0)
    speed.xaxis.set_major_formatter(dates.ConciseDateFormatter(speed.xaxis.get_major_locator()))
    for axes in grid[-1]:
        axes.set_xlabel("time (UTC)")
    page.legend(
        *speed.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    page.suptitle(title)
    with atomic.new_file(path) as draft:
        page.savefig(draft, dpi=110)
