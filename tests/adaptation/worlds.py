"""Simulated stations whose world may change after training, and how their forecasts are scored."""

import functools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import wx_jax as wx

TRAINED = np.datetime64("2020-02-29T23:00")
CHANGED = np.datetime64("2020-03-10T00:00")
LEVELS = (0.05, 0.5, 0.95)
FIRST = "simulated_1"


def day(number):
    """So many days after the change."""
    return CHANGED + np.timedelta64(number, "D")


@functools.cache
def weather():
    obs, nwp = wx.simulate(3, "130d", seed=0)
    return obs, nwp[["wind_speed", "temperature"]]


def farms(sizes=(100, 100, 100)):
    obs, _ = weather()
    share = ((obs["wind_speed"].drop_attrs() - 2) / 7).clip(0, 1) ** 2
    return (share * xr.DataArray(list(sizes), {"station": obs["station"]})).to_dataset(name="power")


def during(data, first, last=None, station=None):
    """Marks the times from `first` on, at one station or at all."""
    marks = (data["time"] >= first) & (data["time"] < (last or day(999)))
    return marks & (data["station"] == station) if station else marks


def with_news(call, *given, **named):
    """A call's result, and the changes that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*given, **named)
    return result, [str(one.message) for one in caught if "train again" in str(one.message).lower()]


def forecast(model, obs, nwp, first, days=1, **options):
    issues = list(pd.date_range(first, periods=days, freq="D"))
    return model.forecast(obs, nwp, issue_time=issues, quantiles=LEVELS, **options)


def scores(found, obs, name, station=None):
    """The RMSE, the bias as a share of the mean truth, and the share that the 90% interval held."""
    found = found.assign(truth=obs[name].sel(time=found["time"]))
    found = found.sel(station=station) if station else found
    truth, quantiles = found["truth"], found[f"{name}_quantiles"]
    error = found[name] - truth
    inside = (truth >= quantiles.sel(quantile=0.05)) & (truth <= quantiles.sel(quantile=0.95))
    return pd.Series(
        {
            "rmse": np.sqrt((error**2).mean()).item(),
            "bias": (error.mean() / truth.mean()).item(),
            "held": inside.where(truth.notnull()).mean().item(),
        }
    )
