"""A simulated wind farm, and the measures that tests of daily use share."""

import dataclasses
import functools

import numpy as np

import wx_jax as wx
from tests import cases
from tests.cases import ISSUE, SMALL, TASK

NOW = np.datetime64(ISSUE)


FIRST = "simulated_1"


WIND = ["wind_speed", "wind_u", "wind_v"]


def width(forecast, name="wind_u"):
    quantiles = forecast[f"{name}_quantiles"].isel(issue_time=0)
    return quantiles.sel(quantile=0.95) - quantiles.sel(quantile=0.05)


def times(data, factor, names=WIND):
    return data.assign({name: data[name] * factor for name in names})


def score(result, model, metric, variable="wind_u"):
    return result.scores.set_index(["model", "variable", "metric"])["value"][
        model, variable, metric
    ]


POWER = dataclasses.replace(TASK, targets=["power"])


def turbines(rated=2000):
    obs = cases.simulated()[0]
    power = (2000 * (obs["wind_speed"] / 6) ** 2).clip(0, rated).assign_attrs(units="kW")
    return obs.assign(power=power)[["power"]]


@functools.cache
def farm(name="persistence", rated=2000):
    nwp = cases.simulated()[1][WIND]
    return wx.fit(name, POWER, turbines(rated), nwp, settings=SMALL.get(name))
