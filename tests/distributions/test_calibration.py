import dataclasses

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import wx_jax as wx
from wx_jax.data.base.layout import Layout
from wx_jax.distributions.calibration import (
    LEVELS,
    LocationScale,
    calibrate,
    toward_normal,
    widened_if_short,
)
from wx_jax.distributions.distribution import Distribution
from wx_jax.meteo import wind

UV = ("wind_u", "wind_v")


def distribution(residuals, targets, center=0.0, spread=1.0, floored=False):
    """Calibrated on `residuals[issue, lead, station, target]`, for one issue at `center`."""
    _, leads, stations, _ = residuals.shape
    layout = Layout(
        3600, 0, 1, leads, tuple("ABC"[:stations]), targets, targets, with_direction=targets == UV
    )
    zeros = np.zeros_like(residuals)
    ones = np.ones(residuals.shape[2:], np.float32)
    calibration = calibrate(
        LocationScale(zeros, zeros, zeros + 1),
        residuals,
        np.stack([ones * (0 if floored else -np.inf), ones * np.inf]),
    )
    return Distribution(
        layout,
        calibration,
        LocationScale(zeros[:1] + center, zeros[:1] + center, zeros[:1] + spread),
    )


def test_quantiles_follow_the_lead_the_station_and_the_spread():
    size = np.array([1, 3])[:, None] * np.array([1, 10])
    residuals = np.random.default_rng(0).normal(size=(20000, 2, 2, 1)) * size[..., None]
    residuals[::3, 0] = np.nan
    found = distribution(residuals, ("x",), center=5.0, spread=2.0).quantile("x", 0.95)
    np.testing.assert_allclose(found[0] - 5, 2 * stats.norm.ppf(0.95) * size, rtol=0.04)


@pytest.mark.parametrize(("issues", "leads"), [(19, 1), (6, 24), (200, 2)])
def test_few_residuals_still_cover(issues, leads):
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        found = distribution(rng.exponential(size=(issues, leads, 1, 1)), ("x",))
        covered.append(
            stats.expon.cdf(found.quantile("x", 0.95)) - stats.expon.cdf(found.quantile("x", 0.05))
        )
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)


@given(st.integers(0, 99), st.integers(1, 40), st.floats(-20, 120))
def test_quantiles_never_cross_or_leave_their_bounds(seed, issues, center):
    rng = np.random.default_rng(seed)
    residuals = 30 * rng.standard_cauchy((issues, 3, 2, 3))
    residuals[rng.random(residuals.shape) < 0.4] = np.nan
    found = distribution(residuals, ("wind_speed", "humidity", "power"), center, floored=True)
    quantiles = found.quantiles([0.001, 0.05, 0.333, 0.5, 0.95, 0.999])
    assert all((np.diff(values) >= 0).all() for values in quantiles.values())
    for values in (quantiles, found.mean(), found.scenarios(9, 0)):
        assert all((array >= 0).all() for array in values.values())
        assert (values["humidity"] <= 100).all()


def test_the_arc_runs_through_north_and_is_wider_in_light_wind():
    residuals = np.random.default_rng(0).normal(size=(400, 1, 1, 2))
    strong, light = (distribution(residuals, UV, np.array([0, -speed])) for speed in (10.0, 0.1))
    low, high = strong.quantiles([0.05, 0.95])["wind_direction"].ravel()
    assert (low, high) == pytest.approx((360 - 9.4, 9.4), abs=1.5)  # atan(1.645 / 10)
    assert np.ptp(light.arc([0.05, 0.95])) > 300
    assert abs(wind.turn(strong.mean()["wind_direction"], np.zeros(1))) < 1e-6


def test_the_arcs_ranks_do_not_depend_on_how_many_stations_are_drawn_at_once(monkeypatch):
    sizes = np.array([1, 2, 4])[:, None]
    truth = np.random.default_rng(0).normal(size=(200, 2, 3, 2)) * sizes
    one = distribution(truth, UV, np.array([0, -3.0]))
    held_out = Distribution(one.layout, one.calibration, one.location_scale.of(np.zeros(200, int)))
    together = held_out.with_fitted_arcs(truth + np.array([2, -3])).arc_ranks
    monkeypatch.setattr("wx_jax.distributions.distribution._ARC_STATIONS", 2)
    in_parts = held_out.with_fitted_arcs(truth + np.array([2, -3])).arc_ranks
    np.testing.assert_array_equal(in_parts, together)
    assert abs(together[len(LEVELS) // 2] - 0.5).min() > 0.1  # The truth lies to one side.


def test_scenarios_keep_variables_leads_and_stations_together():
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(3000, 1, 1, 1)) * [1, -1] + rng.normal(0, 0.2, (3000, 4, 2, 2))
    residuals[rng.random(residuals.shape) < 0.01] = np.nan
    found = distribution(residuals, UV)
    u, v = (found.scenarios(500, 0)[name][:, 0] for name in UV)
    assert len(found.calibration.residuals) == 512
    assert len(np.unique(u[:, 0, 0])) > 490
    assert np.corrcoef(u[:, 0, 0], u[:, 3, 1])[0, 1] > 0.85
    assert np.corrcoef(u[:, 0, 0], v[:, 0, 0])[0, 1] < -0.85


@pytest.mark.parametrize(("horizons", "expected"), [(0, 1.645), (1e9, 2.7)])
def test_a_short_block_leaves_a_gaussian_model_its_own_quantiles(horizons, expected):
    residuals = np.random.default_rng(0).uniform(-3, 3, (20000, 1, 1, 1))
    joined = toward_normal(distribution(residuals, ("x",)).calibration, horizons)
    upper = joined.quantiles[np.argmin(abs(LEVELS - 0.95))] * joined.station_factor
    assert upper.item() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("horizons", [6, 12, 100])
def test_a_short_record_gives_students_prediction_interval_about_the_same_median(horizons):
    bias, errors = 5, stats.norm.ppf((np.arange(400) + 0.5) / 400).reshape(-1, 1, 1, 1)
    fitted = distribution(bias + errors, ("x",))
    calibration = widened_if_short(fitted.calibration, horizons)
    wider = Distribution(fitted.layout, calibration, fitted.location_scale)
    reach = stats.t.ppf(0.95, horizons - 1) * np.sqrt(1 + 1 / horizons)
    quantiles = wider.quantiles([0.05, 0.5, 0.95])["x"].ravel() - bias
    drawn = np.quantile(wider.scenarios(400, 0)["x"], [0.05, 0.5, 0.95]) - bias
    for found in (quantiles, drawn):
        np.testing.assert_allclose(found, [-reach, 0, reach], rtol=0.06, atol=0.01)


@pytest.mark.slow
def test_a_week_of_weather_gives_intervals_that_nearly_hold_afterwards():
    """Each day has an error of its own, shared by all hours and stations. Unwidened, 79% hold."""
    rng, days, covered = np.random.default_rng(0), 7, []
    times = np.arange("2020-01-01", "2020-01-08", np.timedelta64(1, "h"), "M8[ns]")
    coords, task = {"time": times, "station": ["A", "B"]}, wx.Task(("x",), history=1, horizon=24)
    nwp = xr.Dataset({"x": (("time", "station"), np.full((len(times), 2), 50.0))}, coords)
    for _ in range(40):
        weather = np.repeat(rng.normal(size=days), 24)[:, None]
        obs = nwp + 0.9 * weather + np.sqrt(1 - 0.9**2) * rng.normal(size=(len(times), 2))
        forecast = wx.fit("nwp", task, obs, nwp).forecast(obs, nwp, issue_time=times[100])
        ends = forecast["x_quantiles"].sel(quantile=[0.05, 0.95]) - 50
        covered.append(np.diff(stats.norm.cdf(ends), axis=-1).mean())
    assert 0.85 < np.mean(covered) < 0.92


def test_a_station_with_few_errors_takes_the_size_of_all():
    residuals = np.random.default_rng(0).choice([-2.0, 2.0], (1000, 1, 2, 1))
    residuals[:, :, 1] = np.nan
    residuals[0, 0, 1] = 8
    factor = distribution(residuals, ("x",)).calibration.station_factor
    np.testing.assert_allclose(factor.ravel(), [2, (8 + 5 * 2) / 6], atol=0.01)


@pytest.mark.parametrize("errors", [0.0, np.nan])
def test_a_target_without_errors_has_finite_quantiles_and_scenarios(errors):
    found = distribution(np.full((20, 2, 1, 1), errors), ("x",), floored=True)
    assert not found.quantile("x", 0.9).any()
    assert not found.scenarios(3, 0)["x"].any()


def test_the_pit_on_a_limit_is_a_range_and_past_one_a_miss():
    residuals = np.random.default_rng(0).normal(size=(20000, 1, 1, 1)) * 500
    found = distribution(residuals, ("x",), center=500.0)
    limits = np.array([0.0, 1000.0])[:, None, None]
    found = dataclasses.replace(found, calibration=found.calibration._replace(limits=limits))

    def pit(truth):
        return found.pit("x", np.full((1, 1, 1), truth, float)).ravel()

    tail = stats.norm.cdf(-1)
    np.testing.assert_allclose(pit(0), [0, tail], atol=0.01)
    np.testing.assert_allclose(pit(1001), [1 - tail, 1], atol=0.01)  # As a meter may read.
    np.testing.assert_allclose(pit(1010), [1, 1], atol=0.001)
