"""Twelve stations, which make three regions of four. `nwp` needs no compiling."""

import functools
import warnings

import numpy as np

import wx_jax as wx
from tests.cases import TASK

SIZE = 4


@functools.cache
def simulated():
    return wx.simulate(stations=12, span="60d", seed=2)


@functools.cache
def trained(name="nwp", size=SIZE):
    return wx.fit(name, TASK, *simulated(), stations_per_region=size)


def regions_of(model):
    return list(model._fitted.regions.values())


def without(data, stations):
    return data.isel(station=~np.isin(data["station"], stations))


def warnings_of(function, *arguments, **options):
    """The result, and each warning about the data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", wx.DataWarning)
        result = function(*arguments, **options)
    return result, [str(one.message) for one in caught if one.category is wx.DataWarning]
