"""VAR, the plain networks, and the models from other libraries."""

import dataclasses

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, hourly


@pytest.mark.parametrize("alone", [False, True])
def test_var_continues_the_process_that_made_the_data(alone):
    rng, series = np.random.default_rng(0), np.zeros((20_000, 2))
    first, second = np.array([[0.5, 0.3], [-0.2, 0.6]]), np.array([[0.2, 0], [0.1, -0.3]])
    first, second = (np.diag(np.diag(one)) if alone else one for one in (first, second))

    def following(older, newer):
        return 1 + first @ newer + second @ older

    for t in range(2, len(series)):
        series[t] = following(*series[t - 2 : t]) + rng.normal(size=2)
    series[:10_000, 1] = np.nan if alone else series[:10_000, 1]
    obs, task = hourly(a=series[:, 0], b=series[:, 1]), wx.Task(["a", "b"], 2, 2)
    forecast = wx.fit("var", task, obs, settings={"alone": alone}).forecast(obs)
    expected = [one := following(*series[-2:]), following(series[-1], one)]
    np.testing.assert_allclose(np.hstack([forecast[name][0] for name in "ab"]), expected, atol=0.08)


@pytest.mark.parametrize(("name", "reads"), [("mlp", "history"), ("lstm", "nwp")])
def test_a_network_reads_what_it_is_told_to(name, reads, simulated):
    (obs, nwp), settings = simulated, SMALL[name] | {"reads": reads}
    model = wx.fit(name, TASK, obs, nwp, settings=settings)
    usual, *changed = (
        model.forecast(*data, issue_time=ISSUE)
        for data in (simulated, (obs * 0.9, nwp), (obs, nwp * 0.9))
    )
    assert [not one.equals(usual) for one in changed] == [reads == "history", reads == "nwp"]
    with pytest.raises(wx.InputError, match="needs --nwp"):
        wx.fit(name, TASK, obs, settings={"reads": "nwp"})


@pytest.mark.parametrize("name", ["gbrt", "svr"])
def test_a_library_regressor_learns_and_is_for_backtests_only(name, simulated):
    with pytest.raises(wx.InputError, match="for backtests only"):
        wx.fit(name, TASK, *simulated)
    obs, task = simulated[0].copy(deep=True), dataclasses.replace(TASK, targets=["temperature"])
    obs["temperature"][:1000, 0] = np.nan
    scores = wx.backtest(["nwp", name], task, obs, simulated[1], folds=1).by_station
    rmse = (
        scores.query("metric == 'rmse' and station != 'simulated_1'")
        .groupby("model")["value"]
        .mean()
    )
    assert rmse[name] < rmse["nwp"]


def test_sarima_equals_the_librarys_own_forecast(simulated):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    obs = simulated[0][["temperature"]].isel(station=[0])
    task = wx.Task(["temperature"], 6, 30, quality_control=False)
    model = wx.fit("sarima", task, obs, settings={"steps": 200})
    scale, (params,) = model._fitted.scaling.obs, model._fitted.weights.common["params"]
    scores = ((obs["temperature"].values - scale.center[0]) / scale.spread[0])[-727:, 0]
    expected = (
        SARIMAX(scores, order=(2, 0, 0), seasonal_order=(1, 0, 1, 24)).filter(params).forecast(30)
    )
    found = model.forecast(obs)["temperature"].values.ravel()
    np.testing.assert_allclose(found, expected * scale.spread[0] + scale.center[0], atol=1e-3)
