"""blend's whole distribution: mass on a bound, its shape, and what it does when it knows less."""

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.scaling import Scale
from wx_jax.distributions import knots
from wx_jax.models.regression import nwp_terms

HOURS = xr.date_range("2020-01-01", periods=4000, freq="h")
QUICK = {"max_epochs": 5}


def series(**values):
    arrays = {name: (("time", "station"), own[:, None]) for name, own in values.items()}
    return xr.Dataset(arrays, {"time": HOURS, "station": ["A"]})


def red_noise(rng, memory):
    values = rng.normal(size=len(HOURS))
    for step in range(1, len(values)):
        values[step] = memory * values[step - 1] + np.sqrt(1 - memory**2) * values[step]
    return values


@pytest.fixture(scope="module")
def showers():
    """It rains in a sixth of the hours, and the NWP has the moisture behind that."""
    rng = np.random.default_rng(0)
    moisture = red_noise(rng, 0.9)
    rain = np.maximum(moisture + 0.5 * rng.normal(size=len(HOURS)) - 1.1, 0) ** 1.5
    nwp = series(precipitation=np.maximum(moisture - 0.5, 0))
    return wx.backtest(
        ["persistence", "nwp", "emos", "blend"],
        wx.Task(["precipitation"], 4, 2),
        series(precipitation=rain),
        nwp,
        folds=1,
        settings=QUICK,
        decisions=wx.Decisions({"precipitation": 0}),
    )


@pytest.mark.slow
def test_every_model_s_chance_of_rain_is_how_often_it_rains(showers):
    (event,) = set(showers.scores.query("metric == 'brier'")["variable"])
    rains = (showers.truth["precipitation"] > 0).mean().item()
    chance = showers.forecasts[event].mean(["issue_time", "lead", "station"])
    np.testing.assert_allclose(chance, rains, atol=0.06)
    skill = showers.scores.query("metric == 'brier_skill'").set_index("model")["value"]
    assert skill[["emos", "blend"]].min() > 0.35


@pytest.mark.slow
def test_the_randomised_pit_of_rain_is_flat_and_its_chances_reliable(showers):
    own = showers.diagnostics.query("model == 'blend'")
    pit = own.query("diagnostic == 'pit'")["observed"]
    assert pit.sum() == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(pit, 0.1, atol=0.025)
    assert own.query("diagnostic == 'coverage90'")["observed"].between(0.84, 0.96).all()
    bins = own.query("diagnostic == 'reliability'")
    assert np.average(abs(bins["observed"] - bins["expected"]), weights=bins["cases"]) < 0.04


@pytest.mark.slow
def test_dry_hours_get_a_dry_interval_and_quantiles_never_cross(showers):
    quantiles = showers.forecasts["precipitation_quantiles"].sel(model="blend")
    assert (quantiles.diff("quantile") >= 0).all()
    assert (quantiles.sel(quantile=0.95) == 0).mean() > 0.4


def test_scores_and_values_are_inverses():
    quantiles = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, (5, len(knots.SCORES))), 1)
    scores = np.array([-4, -1.2, 0, 0.5, 3.0])
    values = knots.value(quantiles, scores[:, None])[:, 0]
    np.testing.assert_allclose(knots.score(quantiles.T, values), scores, atol=1e-5)


@pytest.mark.slow
def test_intervals_widen_as_the_observations_grow_stale():
    rng = np.random.default_rng(0)
    obs = xr.concat(
        [series(x=red_noise(rng, 0.97)).assign_coords(station=[n]) for n in "AB"], "station"
    )
    model = wx.fit("blend", wx.Task(["x"], 12, 2), obs, settings=QUICK)

    def width(silent_hours):
        silent = (obs["station"] == "A") & (obs["time"] > HOURS[-1 - silent_hours])
        quantiles = model.forecast(obs.where(~silent))["x_quantiles"].sel(station="A")
        return np.ptp(quantiles.isel(lead=0).values)

    with pytest.warns(wx.DataWarning):
        fresh, stale, blind = map(width, (0, 4, 100))
    assert 1.3 * fresh < stale < blind
    assert blind > 2 * fresh


@pytest.mark.parametrize(("weekend", "most"), [(3, 1.15), (0, 1.05)])
@pytest.mark.slow
def test_the_weekly_cycle_is_used_where_there_is_one(weekend, most):
    noise = np.random.default_rng(0).normal(size=len(HOURS))
    obs = series(x=noise + weekend * (HOURS.day_of_week >= 5))
    result = wx.backtest(["blend"], wx.Task(["x"], 2, 24), obs, folds=1, settings={"max_epochs": 1})
    assert result.scores.query("metric == 'rmse'")["value"].item() < most


def test_u_and_v_at_hub_height_give_a_speed_a_direction_and_a_shear():
    names = ("wind_speed", "u100", "v100")
    layout = Layout(3600, 0, 2, 2, ("A",), ("power",), ("power",), nwp_variables=names)
    scale = Scale(np.zeros(3), np.ones(3), np.zeros(3))
    winds = np.array([[1.0, 3, 0], [1, 0, -3], [1, 1, 0]])
    speed = nwp_terms.series(layout, winds, scale)[:, -1]
    assert speed[0] == speed[1] > speed[2]
    east, north, shear = nwp_terms.at_valid_time(layout, winds, scale).T
    assert (np.sign(east).tolist(), np.sign(north).tolist()) == ([1, 0, 1], [0, -1, 0])
    assert shear[0] > shear[2] == 0
