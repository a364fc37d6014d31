"""Makes the archive of the current format's models in every situation that they forecast in.

python -m tests.released.situations

Each model is tiny, but is trained far enough that every input moves its forecast. An archive that
is committed is never made again.
"""

import json

import numpy as np
import xarray as xr

import wx_jax as wx
from tests.cases import SMALL
from tests.released import stored

LEVELS = (0.05, 0.5, 0.9)
HOUR = np.timedelta64(1, "h")
_ISSUE = np.datetime64("2020-02-25T12:00")
_WIND = ["wind_speed", "wind_direction"]
_SETTINGS = SMALL | {
    "blend": {
        "context_size": 12,
        "hidden": [16, 8],
        "region_size": 3,
        "neighbours": 3,
        "learning_rate": 0.01,
        "weight_decay": 0.02,
        "hiding": 0.2,
        "max_epochs": 8,
    }
}


def _task(*targets, **fields):
    return wx.Task(targets, **{"history": 6, "horizon": 3, "issue_hours": (0, 6, 12, 18)} | fields)


def _weather(stations=3, span="60d", step="1h", **options):
    """Without units, which what is computed from it would inherit."""
    simulated = wx.simulate(stations, span, step, **{"seed": 2, "nwp_reach": "30h"} | options)
    return [data.drop_attrs() for data in simulated]


def _noise(like, size):
    return like.copy(data=np.random.default_rng(0).normal(0, size, like.shape))


def _sun(times):
    return np.sin(2 * np.pi * (times.dt.hour - 6) / 24).clip(0)


def no_nwp():
    return _task(), _weather()[0][[*_WIND, "temperature"]], None


def runs():
    obs, nwp = (data[[*_WIND, "temperature"]] for data in _weather())
    return _task(), obs.assign_coords(elevation=("station", [10.0, 300, 120])), nwp


def no_run_times():
    obs, nwp = (data[["wind_speed", "temperature"]] for data in _weather(nwp_every="24h"))
    series = nwp.isel(lead=slice(24)).stack(row=["run_time", "lead"])
    times = (series["run_time"] + series["lead"]).values
    series = series.drop_vars(["row", "run_time", "lead"]).rename(row="time")
    return _task("wind_speed"), obs, series.assign_coords(time=times)


def wind_power():
    """The first farm is often at its rated power, and the others never are."""
    obs, nwp = _weather()
    power = (100 * (obs["wind_speed"] / 6) ** 2).clip(max=[90, 1e4, 1e4])
    hub = {f"{part}100": 1.3 * nwp[f"wind_{part}"] + _noise(nwp["wind_u"], 0.5) for part in "uv"}
    return _task("power"), power.to_dataset(name="power"), nwp[["wind_u", "wind_v"]].assign(hub)


def solar_power():
    obs, nwp = _weather()
    power = _sun(obs["time"]) * (110 - obs["humidity"])
    sunlight = 3600 * 15 * _sun(nwp["run_time"] + nwp["lead"]) * (110 - nwp["humidity"])
    nwp = nwp[["temperature"]].assign(ssrd=sunlight.cumsum("lead").assign_attrs(units="J m-2"))
    return _task("power", horizon=12), power.to_dataset(name="power"), nwp


def rain():
    obs, nwp = _weather()
    fallen = (obs["humidity"] - 78).clip(0) / 5
    total = ((nwp["humidity"] - 80).clip(0) / 5).cumsum("lead")
    nwp = nwp[["pressure"]].assign(tp=(total / 1000).assign_attrs(units="m"))
    return _task("rain"), fallen.to_dataset(name="rain"), nwp


def two_sources():
    obs, nwp = (data[["temperature", "wind_speed"]] for data in _weather())
    members = nwp[["temperature"]].isel(run_time=slice(None, None, 2)).expand_dims(member=range(4))
    members += _noise(members["temperature"], 1.5)
    return _task("temperature"), obs, {"single": nwp, "ensemble": members}


def long_history():
    """It spans a year, and its load follows the week."""
    obs, nwp = (data[["temperature"]] for data in _weather(2, "360d", "6h", nwp_reach="72h"))
    load = 50 - obs["temperature"] + 10 * (obs["time"].dt.dayofweek < 5)
    return _task("temperature", "load", history="72h"), obs.assign(load=load), nwp


def dew_point():
    obs, nwp = _weather()
    dew = obs["temperature"] - (85 - obs["humidity"]).clip(0) / 10
    obs = obs[["temperature"]].assign(dew_point=dew)
    return _task("temperature", "dew_point"), obs, nwp[["temperature", "humidity"]]


def daily():
    """The run of each day comes out six hours after its step."""
    obs, nwp = (data[["temperature"]] for data in _weather(2, "200d", "1d", nwp_reach="96h"))
    obs = obs.assign_coords(time=obs["time"] + 12 * HOUR)
    nwp = nwp.assign_coords(run_time=nwp["run_time"] + 12 * HOUR)
    return _task("temperature", horizon=2, issue_hours=()), obs, nwp


def bid():
    """From format 4 on."""
    obs, nwp = _weather(nwp_reach="48h")
    power = (obs["wind_speed"] ** 2).clip(max=80).to_dataset(name="power")
    capacity = xr.where(power["time"] < _ISSUE - 48 * HOUR, 80, 50).broadcast_like(power["power"])
    task = wx.Task(["power"], 6, issue_hours=[13], issue_zone="Europe/Berlin", window="next_day")
    return task, power.assign(capacity=capacity), nwp[["wind_speed"]]


def growing_solar_plants():
    """From format 5 on. The NWP is three-hourly, and one of its variables came late."""
    task, power, nwp = solar_power()
    growth = xr.where(power["time"] < _ISSUE - 48 * HOUR, 1, 2).broadcast_like(power["power"])
    late = nwp["temperature"].drop_attrs().where(nwp["run_time"] > _ISSUE - 96 * HOUR)
    nwp = nwp.assign(cloud=late).isel(lead=slice(None, None, 3))
    return task, (power * growth).assign(capacity=100.0 * growth), nwp


def adapting():
    """From format 5 on. It is trained four days before the forecast, and has erred since."""
    _, power, nwp = wind_power()
    obs = power.assign(temperature=_weather()[0]["temperature"])
    obs = obs * xr.where(obs["time"] > _ISSUE - 72 * HOUR, 1.4, 1)
    nwp = nwp.assign(temperature=_weather()[1]["temperature"])
    return _task("power", "temperature", adapt="30d"), obs, nwp


# Each situation's models, and what they are given at forecast time.
_SITUATIONS = {
    no_nwp: (("blend", "mhstn", "dpi"), ("everything", "late_obs")),
    runs: (("blend", "mhstn", "dpi"), ("everything", "late_obs", "no_obs", "new_station")),
    no_run_times: (("blend",), ("everything", "no_obs", "new_station")),
    wind_power: (("blend",), ("everything", "no_obs", "new_station")),
    solar_power: (("blend",), ("everything", "no_obs")),
    rain: (("blend", "emos"), ("everything", "no_obs")),
    two_sources: (("blend", "emos"), ("everything", "no_obs", "one_source")),
    long_history: (("blend",), ("everything", "late_obs")),
    dew_point: (("blend",), ("everything",)),
    daily: (("blend",), ("everything", "no_issue_time")),
    bid: (("blend",), ("everything", "no_obs")),
    growing_solar_plants: (("blend",), ("everything", "no_obs", "new_station")),
    adapting: (("blend", "dpi"), ("everything", "export")),
}


def forecast(folder, model, given):
    """A stored model's forecast and scenarios, from the part of its files that `given` names."""
    obs = xr.load_dataset(folder / "obs.nc")
    nwp = {file.stem[4:]: xr.load_dataset(file) for file in folder.glob("nwp_*.nc")}
    options = {"issue_time": _ISSUE}
    if given == "late_obs":
        obs = obs.where(obs["time"] <= _ISSUE - 2 * HOUR * (obs["station"] == obs["station"][0]))
    elif given == "no_obs":
        obs = None
    elif given == "one_source":
        del nwp["ensemble"]
    elif given == "no_issue_time":
        options = {}
    elif given == "new_station":
        place = {"station": ["new"], "elevation": ("station", [200.0])}
        place |= {name: ("station", [obs[name].mean()]) for name in ("latitude", "longitude")}
        obs, nwp = None, {"": nwp[""].isel(station=[1]).assign_coords(place)}
        options["new_stations"] = True
    elif given == "export":
        obs = obs.sel(time=slice(_ISSUE - 24 * HOUR))
    forecaster = wx.load(folder / model)
    found = forecaster.forecast(obs, nwp or None, quantiles=LEVELS, **options)
    futures = forecaster.scenarios(obs, nwp or None, count=4, **options)
    return found.assign({f"{name}_scenarios": futures[name] for name in futures})


def _recent(data, latest):
    axis = "run_time" if "run_time" in data.dims else "time"
    return data.sel({axis: slice(_ISSUE - 120 * HOUR, latest)})


def make(root):
    made = []
    for situation, (models, givens) in _SITUATIONS.items():
        (folder := root / situation.__name__).mkdir()
        task, obs, nwp = situation()
        _recent(obs, _ISSUE).to_netcdf(folder / "obs.nc")
        for name, source in (nwp if isinstance(nwp, dict) else {"": nwp}).items():
            if source is not None:
                latest = _ISSUE + 24 * HOUR * ("time" in source.dims)
                _recent(source, latest).to_netcdf(folder / f"nwp_{name}.nc")
        trained = obs.sel(time=slice(_ISSUE - 96 * HOUR)) if task.adapt else obs
        for model in models:
            wx.fit(model, task, trained, nwp, settings=_SETTINGS[model], out=folder / model)
            for given in givens:
                if given != "new_station" or model == "blend":
                    forecast(folder, model, given).to_netcdf(folder / f"{model}_{given}.nc")
                    made.append((folder.name, model, given))
    (root / "forecasts.json").write_text(json.dumps(made))


if __name__ == "__main__":
    stored.archive("situations", make)
