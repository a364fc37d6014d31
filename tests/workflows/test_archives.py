"""`verify` on archives as they really are: of several versions, and with faults."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import wx_jax as wx

CHANGE = pd.Timestamp("2020-02-10")
ISSUES = pd.date_range("2020-01-11", "2020-03-09")
SEVEN, THREE = (5, 10, 25, 50, 75, 90, 95), (5, 50, 95)


@functools.cache
def observations():
    return wx.simulate(3, "75d", gaps=0)[0][["temperature"]]


def version(issues, horizon=24, step=1, size=1.0, levels=SEVEN, seed=0, obs=None):
    """Honest forecasts, whose errors grow with the lead."""
    obs = observations() if obs is None else obs
    truth = obs["temperature"].rolling(time=step).mean().to_series()
    leads = pd.to_timedelta(np.arange(1, horizon + 1), "h")
    keys = {"issue_time": issues, "lead": leads, "station": obs["station"].values}
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    deviation = size * (0.5 + table["lead"] / pd.Timedelta("12h"))
    error = deviation * np.random.default_rng(seed).normal(size=len(table))
    error = error.groupby([table["issue_time"], table["station"]]).transform(
        lambda errors: errors.rolling(step).mean()
    )
    table["time"] = table["issue_time"] + table.pop("lead")
    mean = (
        truth.reindex(pd.MultiIndex.from_frame(table[["time", "station"]])).fillna(5).values + error
    )
    quantiles = {f"q{n:02}": mean + deviation / step**0.5 * special.ndtri(n / 100) for n in levels}
    table = table.assign(variable="temperature", mean=mean, **quantiles)
    return table[
        (table["time"] - table["issue_time"]) % pd.Timedelta(hours=step) == pd.Timedelta(0)
    ]


def two_versions(old, new):
    before = ISSUES < CHANGE
    tables = version(ISSUES[before], **old), version(ISSUES[~before], seed=1, **new)
    return pd.concat(tables, ignore_index=True)


def verified(archive, obs=None, **options):
    """The archive's scores, its health, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = wx.verify_forecasts(archive, observations() if obs is None else obs, **options)
    scores = result.scores.query("model == 'issued'").set_index("metric")["value"]
    return scores, " ".join(result.run["health"]), " ".join(str(one.message) for one in caught)


def test_a_shorter_horizon_does_not_hide_doubled_errors():
    _, health, warned = verified(two_versions({"horizon": 48}, {"horizon": 12, "size": 2}))
    assert float(health.split(" times")[0].split()[-1]) == pytest.approx(2, rel=0.1)
    assert "The horizon went from 2d to 12h at 2020-02-10" in health
    assert "train again" in warned


@pytest.mark.parametrize(
    ("old", "new"),
    [({"horizon": 12}, {"horizon": 48}), ({}, {"step": 6}), ({"step": 6}, {}), ({}, {})],
)
def test_another_version_that_is_as_good_is_as_expected(old, new):
    scores, health, _ = verified(two_versions(old, new))
    assert "as expected" in health
    assert float(health.split(" times")[0].split()[-1]) == pytest.approx(1, abs=0.15)
    assert scores["coverage90"] == pytest.approx(0.9, abs=0.02)
    assert ("went from" in health) == (old != new)


def test_a_longer_step_does_not_hide_doubled_errors():
    assert "clearly worse" in verified(two_versions({}, {"step": 6, "size": 2}))[1]


def test_a_small_station_that_fails_is_named():
    archive, obs = two_versions({}, {}), observations()
    columns = archive.columns[4:]
    is_small = archive["station"] == "simulated_2"
    archive.loc[is_small, columns] /= 100
    obs = obs.where(obs["station"] != "simulated_2", obs / 100)
    assert "as expected" in verified(archive, obs)[1]
    archive.loc[is_small & (archive["issue_time"] > CHANGE), columns] *= 3
    health = verified(archive, obs)[1]
    assert "times as large at simulated_2." in health
    assert "simulated_1" not in health


def test_a_new_bias_is_named_though_the_rmse_hardly_shows_it():
    archive = two_versions({}, {}).iloc[:, :5]
    archive.loc[archive["issue_time"] > CHANGE, "mean"] += 1
    health = verified(archive)[1]
    assert float(health.split(" times")[0].split()[-1]) < 1.3
    assert "°C too high over all stations" in health


def test_observations_may_end_with_the_last_of_the_shorter_forecasts():
    archive = two_versions({"horizon": 120}, {"horizon": 24})
    _, health, _ = verified(archive, observations().sel(time=slice(archive["time"].max())))
    assert "as expected" in health


@pytest.mark.slow
@pytest.mark.parametrize("column", ["issue_time", "time"])
@pytest.mark.parametrize("years", [-1, 1, -50])
def test_a_row_with_the_wrong_year_is_named(column, years):
    archive = version(ISSUES)
    clean = verified(archive)[0]
    archive.loc[100, column] += pd.DateOffset(years=years)
    scores, _, warned = verified(archive)
    assert scores["rmse"] == pytest.approx(clean["rmse"], rel=1e-3)
    assert "Left out 1 forecast whose issue_time or time must be wrong" in warned
    assert str(2020 + years) in warned


def test_the_interval_that_both_sets_of_quantiles_have_is_scored():
    scores, health, _ = verified(two_versions({}, {"levels": THREE}))
    assert scores[["coverage90", "coverage50"]].tolist() == pytest.approx([0.9, 0.5], abs=0.02)
    assert scores["crps"] == pytest.approx(verified(two_versions({}, {}))[0]["crps"], rel=1e-3)
    assert "90% interval held" in health


def test_forecasts_without_quantiles_leave_the_others_intervals_scored():
    scores, _, warned = verified(two_versions({"levels": ()}, {}))
    assert scores["coverage90"] == pytest.approx(0.9, abs=0.02)
    assert "crps" not in scores
    assert "lack quantiles" in warned


@pytest.mark.slow
def test_two_forecasts_in_one_step_give_one_answer_and_a_warning():
    tables = [version(ISSUES, size=size) for size in (0.5, 2)]
    for table, minutes in zip(tables, (10, 40), strict=True):
        table["issue_time"] += pd.Timedelta(minutes=minutes)
    (one, _, warned), (other, _, _) = verified(tables), verified(tables[::-1])
    assert one["rmse"] == other["rmse"] == verified(tables[0])[0]["rmse"]
    assert "Only the first of each step is scored" in warned


@pytest.mark.parametrize("value", [-9999, 9999, np.inf, 1e20])
def test_a_value_that_is_no_forecast_is_left_out_and_named(value):
    archive = two_versions({}, {"size": 2})
    archive.loc[100, "mean"] = value
    _, health, warned = verified(archive)
    assert "clearly worse" in health
    assert f"such as {value:g} for temperature at simulated_2, issued 2020-01-12" in warned


def test_an_archive_in_kelvin_is_refused():
    archive = version(ISSUES)
    with pytest.raises(wx.InputError, match="standard units"):
        verified(archive.assign(mean=archive["mean"] + 273.15))


def test_hours_without_observations_are_no_change_of_the_horizon():
    obs = observations()
    by_day = obs.where((obs["time"] < CHANGE) | obs["time"].dt.hour.isin(range(6, 18)))
    assert "went from" not in verified(version(ISSUES), by_day)[1]


def test_issue_hours_with_their_own_horizons_are_no_change_either():
    noon = version(ISSUES + pd.Timedelta("12h"), horizon=12)
    assert "went from" not in verified(pd.concat([version(ISSUES), noon]))[1]
