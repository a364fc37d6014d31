"""blend's scores on one fold each of wind, power and rain, beside those that it is known to reach.

The real folds are validation blocks, so a change that is tuned on these has seen no test row.
Another seed moves a score by up to about 1%. A score that is better by more than the margin fails too:
look for a leak, and then record it here.
"""

import dataclasses

import pytest

import wx_jax as wx
from experiments import rows

MARGIN = 0.03
QUICK = {"max_epochs": 3}


def backtest(task, obs, nwp, folds):
    return wx.backtest(["blend"], task, obs, nwp, folds=folds, settings=QUICK)


def scores(result):
    return result.scores.set_index("metric")["value"][["rmse", "crps"]].to_dict()


def test_wind_at_the_airport(data_dir):
    data = rows.load("airport", data_dir, "validation")
    task = dataclasses.replace(data.task, targets=("wind_speed",), issue_hours=(5, 11, 17, 23))
    result = backtest(task, data.obs.head(station=3), data.nwp, data.protocol.last(1))
    assert scores(result) == pytest.approx({"rmse": 1.031, "crps": 0.548}, rel=MARGIN)


def test_power_at_three_wind_farms(data_dir):
    data = rows.load("gefcom2012", data_dir, "validation")
    result = backtest(data.task, data.obs.head(station=3), data.nwp.head(station=3), data.protocol)
    assert scores(result) == pytest.approx({"rmse": 0.1434, "crps": 0.0732}, rel=MARGIN)


def test_rain_from_an_ensemble(data_dir):
    data = rows.load("frankfurt", data_dir, "validation")
    result = backtest(data.task, data.obs, data.nwp, data.protocol)
    assert scores(result) == pytest.approx({"rmse": 3.368, "crps": 0.987}, rel=MARGIN)


def test_simulated_power_from_nwp_columns_with_other_names():
    obs, nwp = wx.simulate(stations=3, span="120d", seed=1)
    power = 2000 * ((obs["wind_speed"].drop_attrs() - 3) / 9).clip(0, 1) ** 2
    nwp = nwp[["wind_u", "wind_v"]].rename(wind_u="u100", wind_v="v100").drop_attrs()
    result = backtest(wx.Task(["power"], 12, 12), power.to_dataset(name="power"), nwp, folds=1)
    assert scores(result) == pytest.approx({"rmse": 150.8, "crps": 62.8}, rel=MARGIN)
    assert result.forecasts["power_quantiles"].min() == 0
