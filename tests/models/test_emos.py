import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import wx_jax as wx
from wx_jax.models.comparison import emos

GRID = np.linspace(-12, 12, 240_001)


def integrated(cdf, truth):
    return np.trapezoid((cdf - (truth <= GRID)) ** 2, GRID)


@pytest.mark.parametrize("truth", [-2.0, -0.5, 0.3, 1.0, 2.5])
@pytest.mark.parametrize(("low", "high"), [(-1e3, 1e3), (-0.5, 1.0), (1.0, 1e3)])
def test_the_closed_forms_equal_the_crps_by_its_definition(truth, low, high):
    arrays = jnp.array([truth, low, high])
    censored = np.where(high <= GRID, 1, stats.norm.cdf(GRID) * (low <= GRID))
    assert emos.censored_crps(*arrays) == pytest.approx(integrated(censored, truth), abs=1e-3)
    truncated = stats.truncnorm.cdf(GRID, low, np.inf)
    assert emos.truncated_crps(*arrays[:2]) == pytest.approx(integrated(truncated, truth), abs=1e-3)


def test_it_corrects_an_ensemble_s_bias_and_follows_its_spread():
    rng, days = np.random.default_rng(0), xr.date_range("2015-01-01", periods=1500)
    centre, size = 5 * rng.normal(size=len(days)), rng.choice([0.5, 3], len(days))
    members = centre[:, None] + 2 + size[:, None] * rng.normal(size=(len(days), 20)) / 2
    truth = centre + size * rng.normal(size=len(days))
    obs = xr.Dataset({"x": (("time", "station"), truth[:, None])}, {"time": days, "station": ["A"]})
    runs = {"run_time": days[:-1], "lead": [np.timedelta64(1, "D")], "member": range(1, 21)}
    nwp = xr.Dataset({"x": (tuple(runs), members[1:, None])}, runs)
    result = wx.backtest(["emos"], wx.Task(["x"], 1, 1, nwp_delay="0h"), obs, nwp, folds=1)
    best = size.mean() / np.sqrt(np.pi)
    assert result.scores.query("metric == 'crps'")["value"].item() == pytest.approx(best, rel=0.12)
    low, high = result.forecasts["x_quantiles"].sel(quantile=[0.05, 0.95]).squeeze().values.T
    stormy = size[-len(low) :] > 1
    assert (high - low)[stormy].mean() > 3 * (high - low)[~stormy].mean()


def test_it_beats_the_nwp_at_two_dozen_stations_with_hourly_issues():
    """At such sizes jaxlib 0.10.2 gets sums inside the loop of Adam wrong."""
    rng, shape = np.random.default_rng(0), (458, 24, 23)
    nwp, noise = rng.normal(size=(2, *shape)).astype(np.float32)
    truth, given = 0.7 * nwp + 0.3 * noise, np.stack([np.ones_like(nwp), nwp], -1)
    predictors = emos._Predictors(given, given, np.ones(shape, bool))
    limits = np.float32([[-1e3], [1e3]]).repeat(shape[-1], 1)
    config = emos.Config(steps=60)
    found = emos._fit_target(config, False, predictors, truth, predictors.covered, limits)
    location, _ = emos._location_scale(found, False, predictors, limits[0])
    assert np.std(location - truth) == pytest.approx(0.3, rel=0.02)
