import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, said, trained
from wx_jax.data.base.layout import Layout
from wx_jax.distributions import knots
from wx_jax.models.blend import features, lags, network, stack
from wx_jax.models.regression import folds, neighbours, ridge


def layout(stations=1, **fields):
    return Layout(3600, 0, 24, 24, tuple(map(str, range(stations))), ("x",), ("x",), **fields)


def rmse(models, task, obs, nwp=None, **options):
    result = wx.backtest(models, task, obs, nwp, folds=1, settings=SMALL["blend"], **options)
    return result.scores.query("metric == 'rmse'").groupby("model")["value"].mean(), result


@pytest.mark.parametrize("path", [ridge.path, jax.jit(ridge.path)], ids=["numpy", "jax"])
def test_the_ridge_equals_least_squares_on_the_other_folds(path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2500, 4)) * [1, 10, 0.5, 2]
    y, counts = x @ rng.normal(size=(4, 2)) + rng.normal(size=(2500, 2)), rng.random(2500) < 0.9
    fold, prior = np.arange(2500) % 5 - 1, np.array([1, 2, 0.5, 1])
    fold_indices = folds.assign_folds(np.arange(2500), fold, 700)

    moments = ridge.moments(lambda rows: (x[rows], y[rows], counts[rows]), fold_indices)
    weights, losses = path(*moments, prior)
    used = counts & (fold >= 0)
    size = (x[used] ** 2).sum(0)
    penalty, loss = np.diag(np.sqrt(ridge.PENALTIES[3] * (size + 1e-4 * size.max())) / prior), 0
    for left_out in range(5):
        rows, held = used & (fold != left_out), used & (fold == left_out)
        expected = np.linalg.lstsq(
            np.vstack([x[rows], penalty]), np.vstack([y[rows], np.zeros((4, 2))])
        )[0]
        np.testing.assert_allclose(weights[3, left_out], expected, atol=1e-4)
        loss += ((x[held] @ expected - y[held]) ** 2 - y[held] ** 2).sum(0)
    np.testing.assert_allclose(losses[3], loss, rtol=1e-3)


@pytest.mark.parametrize("days", [20, 400])
def test_no_target_lies_in_two_folds(days):
    active = np.ones(24 * days, bool)
    active[100:200] = False
    usable = np.arange(len(active)) < len(active) - 24
    by_issue = folds.of_issues(folds.of_times(active, layout()), usable, layout())
    targets = [set(layout().future(np.flatnonzero(by_issue == fold)).ravel()) for fold in range(4)]
    assert all(targets)
    assert sum(map(len, targets)) == len(set().union(*targets)) > 0.95 * len(active)


@pytest.mark.parametrize(("length", "count"), [(1, 6), (6, 6), (7, 4), (144, 48)])
def test_spans_tile_the_window(length, count):
    spans = lags.spans(length, count)
    assert [step for span in spans for step in range(*span)] == list(range(length))
    assert len(spans) == min(length, count)


@pytest.mark.parametrize("located", [True, False])
def test_candidates_in_a_large_network_are_nearby(located):
    place = np.linspace(0, 1, 200)
    waves = np.random.default_rng(0).normal(size=(2, 128))
    anomaly = (np.stack([np.cos(2 * place), np.sin(2 * place)], 1) @ waves)[..., None]
    where = {"latitude": tuple(place), "longitude": tuple(place)} if located else {}
    found = neighbours.candidates(layout(200, **where), anomaly)
    assert len(set(found[100]) - {100}) == 64
    assert abs(found[100] - 100).max() <= 33


def test_the_stack_weighs_by_precision_and_never_negatively():
    errors = np.random.default_rng(0).normal(size=(40000, 1, 3)) * [1, 2, 1]
    errors[..., 2] += 2 * errors[..., 0]
    for absolute in (False, True):
        found = stack.weights(errors, np.full((1, 3), 1 / 3), 0, absolute, credit=0)
        np.testing.assert_allclose(found, [[0.8, 0.2, 0]], atol=0.02)


@pytest.mark.slow
def test_it_finds_the_station_upstream_and_widens_with_the_weather():
    """B repeats A two hours later. C is noise whose size follows a slow, visible state."""
    rng, count = np.random.default_rng(0), 4000
    upstream, stormy = rng.normal(size=count + 2), np.arange(count) // 50 % 2 == 1
    values = np.stack(
        [upstream[2:], upstream[:-2], rng.normal(size=count) * np.where(stormy, 3, 0.5)], 1
    )
    times = xr.date_range("2020-01-01", periods=count, freq="h")
    obs = xr.Dataset({"x": (("time", "station"), values)}, {"time": times, "station": list("ABC")})
    result = wx.backtest(["blend"], wx.Task(["x"], 12, 2), obs, folds=1)
    assert result.by_station.query("metric == 'rmse' and station == 'B'")["value"].item() < 0.15
    quantiles = result.forecasts["x_quantiles"].sel(model="blend", station="C").isel(lead=0)
    width = (quantiles.sel(quantile=0.95) - quantiles.sel(quantile=0.05)).values
    stormy = stormy[times.get_indexer(quantiles["issue_time"].values)]
    assert width[stormy].mean() > 2 * width[~stormy].mean()


@pytest.mark.slow
def test_with_a_week_of_data_it_does_not_lose_to_the_baselines(simulated):
    errors, _ = rmse(
        ["persistence", "nwp", "blend"], TASK, *simulated, train_span="7d", test_span="20d"
    )
    assert errors.idxmin() == "blend"


@pytest.mark.slow
def test_without_the_earlier_runs_it_warns_and_still_beats_the_nwp(simulated):
    obs, nwp = simulated
    errors = []
    for issue in np.datetime64("2020-02-20T11:00") + np.arange(8) * np.timedelta64(1, "D"):
        ahead = nwp.where(nwp["run_time"] + nwp["lead"] > issue)
        with pytest.warns(wx.DataWarning, match="Give the earlier runs too"):
            blend = trained("blend").forecast(obs, ahead, issue_time=issue)
        raw = trained("nwp").forecast(obs, nwp, issue_time=issue)
        whole = trained("blend").forecast(obs, nwp, issue_time=issue)
        truth = obs["wind_u"].sel(time=blend["time"])
        errors.append(
            [blend["wind_u"] - truth, raw["wind_u"] - truth, blend["wind_u"] - whole["wind_u"]]
        )
    of_blend, of_nwp, from_whole = np.sqrt(np.nanmean(np.square(errors), (0, 2, 3, 4)))
    assert of_blend < 0.9 * of_nwp
    assert from_whole < 0.75  # m/s


def test_without_observations_it_reads_nothing_from_before_the_issue_time(simulated):
    _, nwp = simulated
    issue = np.datetime64(ISSUE)
    newest = nwp.sel(run_time=slice(issue - np.timedelta64(6, "h"))).tail(run_time=1)
    ahead = newest.where(newest["run_time"] + newest["lead"] > issue)
    alone, warnings = said(trained("blend"), None, ahead)
    assert "earlier" not in warnings
    xr.testing.assert_allclose(alone, said(trained("blend"), None, nwp)[0], atol=1e-4)


def test_late_observations_count_less_and_less(simulated):
    obs, nwp = simulated
    obs = obs.assign(
        wind_u=obs["wind_u"] + 2, wind_speed=np.hypot(obs["wind_u"] + 2, obs["wind_v"])
    )
    obs = obs.drop_vars("wind_direction", errors="ignore")
    alone = said(trained("blend"), None, nwp)[0]["wind_u"]
    pulls = []
    for hours in (0, 2, 4):
        known = obs.sel(time=slice(np.datetime64(ISSUE) - np.timedelta64(hours, "h")))
        pulls.append(abs(said(trained("blend"), known, nwp)[0]["wind_u"] - alone).mean().item())
    assert pulls[0] > pulls[1] > pulls[2] > 0


def test_the_network_is_a_plain_flax_module():
    module = network.BlendNetwork(stations=3, horizon=4, targets=2)
    given = jnp.arange(3), jnp.tile(jnp.arange(4), (3, 1)), jnp.ones((3, 4, 5))

    def forecast(key):
        return module.apply(module.init(key, *given), *given)

    mean, quantiles = jax.jit(jax.vmap(forecast))(jax.random.split(jax.random.key(0), 7))
    assert mean.shape == (7, 2, 3, 4)
    np.testing.assert_allclose(quantiles[0, :, 0, 0, 0], knots.SCORES, atol=1e-5)


def test_a_new_input_leaves_a_stored_model_as_it_was(simulated, tmp_path, monkeypatch):
    trained("blend").save(tmp_path / "model")
    then = trained("blend").forecast(*simulated, issue_time=ISSUE)
    first = {"new": features.Feature(lambda samples: samples.nearness**2)}
    monkeypatch.setattr(features, "AHEAD", first | dict(reversed(features.AHEAD.items())))
    assert "new" in features.chosen(trained("blend")._fitted.layout, with_obs=True).ahead
    now = wx.load(tmp_path / "model").forecast(*simulated, issue_time=ISSUE)
    xr.testing.assert_allclose(now, then, atol=1e-3)


def test_a_model_with_an_unknown_input_says_to_upgrade(simulated, monkeypatch):
    model = trained("blend")
    monkeypatch.delitem(features.AHEAD, "age_of_run")
    with pytest.raises(wx.InputError, match=r"reads age_of_run.*Upgrade"):
        model.forecast(*simulated, issue_time=ISSUE)


def test_the_shares_of_the_parts_add_up_to_one():
    np.testing.assert_allclose(trained("blend").explain()["weight"].sum("part"), 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stations", "span", "step", "history", "horizon", "guided"),
    [
        (1, "30d", "10min", "24h", "6h", True),
        (2, "3650d", "1d", 7, 3, False),
        (90, "30d", "1h", 1, 1, False),
        (1, "4d", "1h", 24, 24, True),
    ],
)
def test_one_configuration_suits_any_data(stations, span, step, history, horizon, guided):
    obs, nwp = wx.simulate(stations, span, step)
    task, nwp = wx.Task(["wind_u", "temperature"], history, horizon), nwp if guided else None
    if span == "4d":
        assert (
            wx.fit("blend", task, obs, nwp).forecast(obs, nwp)["wind_u_quantiles"].notnull().all()
        )
        return
    errors, _ = rmse(["persistence", "climatology", "blend"], task, obs, nwp)
    assert errors.idxmin() == "blend"


@pytest.mark.slow
def test_one_station_that_never_varies_is_saved_and_forecast_as_it_is(simulated, tmp_path):
    obs = simulated[0][["temperature"]].head(station=1) * 0 + 7
    task = wx.Task(["temperature"], 2, 2, quality_control=False)
    wx.fit("blend", task, obs, settings=SMALL["blend"], out=tmp_path / "model")
    forecast = wx.load(tmp_path / "model").forecast(obs)
    np.testing.assert_allclose(forecast["temperature_quantiles"], 7, atol=0.01)
