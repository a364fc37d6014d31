import numpy as np
import pytest
import scores as peer
import xarray as xr
from scipy import stats

from wx_jax.verify import metrics


def scored(variable, forecast, truth, nwp, axis=None):
    terms = metrics.terms(variable, *(np.array(x, float) for x in (forecast, truth, nwp)))
    sums = {name: np.atleast_1d(part.sum(axis)) for name, part in terms.items()}
    return {name: float(value) for name, value in metrics.scores(variable, sums, (0,)).items()}


def test_by_hand():
    found = scored("wind_speed", [1, 5, 1, 9], [2, 4, 0, np.nan], [4, 6, 2, 0])
    expected = {
        "rmse": 1,
        "mae": 1,
        "bias": 1 / 3,
        "rrse": (3 / 8) ** 0.5,
        "nrmse": np.nan,  # No range was given.
        "mape": 37.5,
        "skill": 0.5,
    }
    assert found == pytest.approx(expected, nan_ok=True)


def test_direction_by_hand():
    # A calm forecast costs 90°, and a calm truth is not scored.
    found = scored("wind_direction", [350, 40, np.nan, 5], [10, 10, 10, np.nan], [190, 10, 110, 5])
    assert found == pytest.approx({"amae": 140 / 3, "namae": 140 / 540, "skill": 0.5})


def test_against_the_scores_package():
    forecast, truth = (xr.DataArray(x) for x in np.random.default_rng(0).uniform(0, 360, (2, 200)))
    truth[::7] = np.nan
    found = scored("power", forecast, truth, forecast)
    for name, theirs in {
        "rmse": peer.continuous.rmse,
        "mae": peer.continuous.mae,
        "bias": peer.continuous.additive_bias,
    }.items():
        assert found[name] == pytest.approx(float(theirs(forecast, truth)))
    angular = float(peer.continuous.mae(forecast, truth, is_angular=True))
    assert scored("wind_direction", forecast, truth, forecast)["amae"] == pytest.approx(angular)


def test_averaging_is_not_pooling_and_skips_empty_groups():
    truth = [[0, 0], [0, 0], [np.nan, np.nan]]
    found = scored("power", [[1, 1], [7, 7], [5, 5]], truth, np.full((3, 2), np.nan), axis=1)
    assert found["rmse"] == 4
    assert np.isnan([found["skill"], found["mape"], found["rrse"]]).all()


def test_distribution_scores_against_the_scores_package():
    rng = np.random.default_rng(0)
    center, truth = (xr.DataArray(x, dims="case") for x in rng.normal(size=(2, 300)))
    truth[::7] = np.nan

    def quantile(level):
        return center + stats.norm.ppf(level)

    terms = metrics.quantile_terms(lambda level: quantile(level).values, truth.values, [0.1, 0.7])
    found = metrics.scores(
        "power",
        {t: v.sum(keepdims=True) for t, v in terms.items()} | {"count": truth.count().values[None]},
    )
    found = {name: value.item() for name, value in found.items()}
    ensemble = xr.concat(map(quantile, metrics.CRPS_LEVELS), "member")
    assert found["crps"] == pytest.approx(
        float(peer.probability.crps_for_ensemble(ensemble, truth, "member"))
    )
    z = (truth - center).dropna("case")
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert found["crps"] == pytest.approx(float(exact.mean()), rel=2e-3)
    pinball = [
        peer.continuous.quantile_score(quantile(level), truth, level) for level in (0.1, 0.7)
    ]
    assert found["pinball"] == pytest.approx(np.mean(pinball))
    assert found["mae_median"] == pytest.approx(float(peer.continuous.mae(center, truth)))
    interval = peer.continuous.interval_score(quantile(0.05), quantile(0.95), truth, 0.9)
    assert found["width90"] == pytest.approx(float(interval["interval_width_penalty"]))
    assert found["coverage90"] == pytest.approx(float((abs(z) <= stats.norm.ppf(0.95)).mean()))


def test_an_arc_covers_across_north():
    def arc(levels):
        return np.tile([-20.0 if level < 0.5 else 20.0 for level in levels], (3, 1))

    terms = metrics.arc_terms(np.full(3, 350.0), arc, np.array([5, 15, np.nan]))
    assert (terms["coverage90"].tolist(), terms["width90"].tolist()) == ([1, 0, 0], [40, 40, 0])


def test_the_brier_skill_is_against_the_base_rate():
    terms = metrics.event_terms(np.array([0.5, 0, 0, 0.5]), np.array([1.0, 0, 0, 0]))
    found = metrics.scores("p", {name: part.sum(keepdims=True) for name, part in terms.items()})
    assert found["brier_skill"] == pytest.approx(1 - 0.125 / (0.25 * 0.75))


def test_a_calm_forecast_s_arc_is_the_whole_circle():
    calm = np.array([np.nan])
    terms = metrics.arc_terms(calm, lambda at: np.full((1, len(at)), np.nan), np.array([90.0]))
    assert (terms["coverage90"], terms["width90"]) == (1, 360)
