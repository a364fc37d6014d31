import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wx_jax as wx
from tests.cases import hourly
from wx_jax.data import alignment
from wx_jax.data.base.gaps import fill_forward
from wx_jax.data.panel import scaling, windows
from wx_jax.meteo import wind

TASK = wx.Task(targets=("power",), history=2, horizon=3)
START, HOUR = pd.Timestamp("2020-01-01"), pd.Timedelta("1h")


def runs(*rows, names=("power",)):
    """NWP from rows of run hour, valid hour and values."""
    frame = pd.DataFrame(rows, columns=["run_time", "time", *names])
    return frame.assign(
        run_time=START + frame["run_time"] * HOUR, time=START + frame["time"] * HOUR
    )


@given(
    st.sets(st.tuples(st.integers(-8, 20), st.integers(0, 12)), min_size=1, max_size=60),
    st.integers(0, 7),
)
def test_each_value_is_from_the_newest_published_run(cells, delay):
    rows = [(run, run + lead, 100.0 * run + lead) for run, lead in cells]
    task = dataclasses.replace(TASK, nwp_delay=f"{delay}h", nwp_gap="0h")
    data = alignment.for_training(task, hourly(power=range(20)), runs(*rows))
    for issue in range(20):
        for offset in range(-1, 4):
            known = [r for r in rows if r[0] + delay <= issue and r[1] == issue + offset]
            expected = max(known)[2] if known else np.nan
            np.testing.assert_equal(data.nwp()[data.nwp_row[issue] + offset, 0, 0], expected)


def test_coarse_nwp_is_interpolated_within_its_run_up_to_the_gap():
    nwp = runs((-6, 0, 0), (-6, 3, 30), (-6, 12, 120), (-5, 14, 7), (-5, 20, 13))
    task = dataclasses.replace(TASK, horizon=15, nwp_delay="0h")
    data = alignment.for_training(task, hourly(power=range(20)), nwp)
    expected = [10, 20, 30, *[np.nan] * 8, 120, np.nan, 7, 8]
    np.testing.assert_allclose(data.nwp_forecast(np.array([0])).ravel(), expected, rtol=1e-6)


def test_nwp_wind_is_interpolated_through_north():
    nwp = runs((-6, 0, 10, 350), (-6, 2, 10, 10), names=("wind_speed", "wind_direction"))
    obs = hourly(wind_speed=[1] * 9, wind_direction=[1] * 9)
    data = alignment.for_training(wx.Task(history=1, horizon=1), obs, nwp)
    np.testing.assert_allclose(
        data.nwp_forecast(np.array([0])).ravel(), [9.848, 0, -9.848], atol=1e-3
    )


def test_fine_nwp_is_averaged_like_the_observations():
    obs = hourly(power=np.arange(49) ** 2)
    task = wx.Task(targets=("power",), history=1, horizon=2, step="1d")
    with pytest.warns(wx.DataWarning, match="known in advance"):
        data = alignment.for_training(task, obs, obs)
    first = np.array([0])
    assert data.truth(first)[0, 0, 0, 0] == pytest.approx(4900 / 24)
    np.testing.assert_allclose(data.nwp_forecast(first), data.truth(first), rtol=1e-6)


def test_resampling_uses_no_later_report_and_averages_wind_as_a_vector():
    obs = hourly(step="30min", wind_speed=[1, 4, 4, 9], wind_direction=[90, 350, 10, 180])
    data = alignment.for_training(wx.Task(step="1h"), obs, None)
    np.testing.assert_allclose(data.obs[:, 0, 0], [1, 4, 9])
    direction = wind.direction(data.obs[:, 0, 1], data.obs[:, 0, 2])
    np.testing.assert_allclose(wind.turn(direction, np.array([90.0, 0, 180])), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("step", "seconds"), [("10min", 600), ("h", 3600), ("3h", 10800), ("D", 86400)]
)
def test_any_step_is_inferred_and_absent_rows_equal_empty_ones(step, seconds):
    obs = hourly("2020-01-01T00:30", step, power=[1, 2, np.nan, 4, 5, 0])
    full, sparse = (alignment.for_training(TASK, o, None) for o in (obs, obs.dropna("time")))
    assert full.layout.step == sparse.layout.step == seconds
    np.testing.assert_array_equal(full.times.astype("datetime64[s]"), obs["time"])
    np.testing.assert_array_equal(sparse.obs.ravel(), [1, 2, np.nan, 4, 5, 0])


def test_a_mistyped_year_is_refused():
    frame = pd.DataFrame(
        {"time": ["2020-01-01T00", "2020-01-01T01", "2020-01-01T02", "2920-01-01T00"], "power": 1}
    )
    with pytest.raises(wx.InputError, match="2920"):
        alignment.for_training(TASK, frame, None)


def test_speeds_that_differ_as_units_do_draw_a_warning():
    with pytest.warns(wx.DataWarning, match="averages 10.0 m/s in the observations and 5.0"):
        alignment.for_training(wx.Task(), hourly(wind_speed=[9, 11]), hourly(wind_speed=[5, 5]))


def test_gaps_are_filled_from_the_past_for_a_limited_time():
    filled = fill_forward(np.array([np.nan, 0, np.nan, np.nan, np.nan, 5]), 2)
    np.testing.assert_array_equal(filled, [np.nan, 0, 0, 0, np.nan, 5])


def test_an_input_that_training_never_saw_stays_hidden():
    data = alignment.for_training(
        TASK, hourly(power=range(9), pressure=[np.nan] * 7 + [1013, 1012]), None
    )
    panel = data.panel(data.scaling("zscore", np.array([1, 2])))
    assert panel.observed.any((0, 1)).tolist() == [False, True]


def test_scaling_reads_only_the_training_windows():
    data = alignment.for_training(TASK, hourly(power=[1, 3, 1, 3, 1, 3, 1000, 1000]), None)
    scale = data.scaling("zscore", np.array([1, 2])).obs
    assert (scale.center.item(), scale.spread.item()) == (2, 1)


@pytest.mark.parametrize(
    ("kind", "center", "spread"),
    [
        ("zscore", [2, 7, 4.5], [1, 1, 1]),
        ("minmax", [1, 7, 4], [2, 2, 2]),
        ("shared", [1] * 3, [6] * 3),
        ("none", [0] * 3, [1] * 3),
    ],
)
def test_scales_of_a_varying_a_constant_and_an_empty_station(kind, center, spread):
    scale = scaling.fit_scale(np.array([[1, 7, np.nan], [3, 7, np.nan]])[..., None], kind)
    np.testing.assert_allclose([scale.center[:, 0], scale.spread[:, 0]], [center, spread])


def test_an_issue_hour_is_its_first_step():
    task = dataclasses.replace(TASK, issue_hours=(0, 23))
    data = alignment.for_training(task, hourly(step="10min", power=range(300)), None)
    np.testing.assert_array_equal(windows.issue_rows(data), [138, 144, 282, 288])


def test_one_stray_report_does_not_move_the_steps_and_many_draw_a_warning():
    obs = hourly("2020-01-01T00:30", power=range(40))
    late = np.timedelta64(1, "s") * (np.arange(40) == 5)
    assert (
        alignment.for_training(TASK, obs.assign_coords(time=obs["time"] + late), None).layout.phase
        == 1800
    )
    obs = hourly(power=range(40))
    late = np.timedelta64(1, "s") * (np.arange(40) % 5 == 1)
    with pytest.warns(wx.DataWarning, match="20% of the report times lie seconds after"):
        alignment.for_training(TASK, obs.assign_coords(time=obs["time"] + late), None)


def test_speeds_that_agree_draw_no_warning(recwarn):
    alignment.for_training(wx.Task(), hourly(wind_speed=[9, 11]), hourly(wind_speed=[7, 7]))
    assert not [one for one in recwarn if "averages" in str(one.message)]


def test_an_issue_needs_the_nwp_at_its_leads_and_at_no_others():
    nwp = hourly(power=np.where(np.isin(np.arange(40), range(10, 30)), np.nan, 1))
    data = alignment.for_training(TASK, hourly(power=range(40)), nwp)
    with pytest.warns(wx.DataWarning, match="does not cover the horizon at 22 of 36 issue times"):
        assert windows.issue_rows(data).tolist() == [*range(1, 7), *range(29, 37)]


def test_the_clocks_run_from_0_to_1():
    data = alignment.for_training(TASK, hourly("2020-01-03T18:00", power=range(9)), None)
    panel = data.panel(data.scaling("none", np.arange(1, 5)))
    found = panel.time_of_day[0], panel.time_of_week[0], panel.time_of_year[0]
    assert found == pytest.approx((0.75, 1.75 / 7, 2.75 / 365), abs=0.003)  # It is a Friday.


def test_a_series_that_only_rounding_moves_is_constant():
    values = np.array([[1e5, 1], [1e5 + 0.01, 3]])[..., None]
    assert scaling.fit_scale(values, "zscore").spread.ravel().tolist() == [1, 1]


def test_an_elevation_that_is_unknown_is_none_and_an_empty_target_is_named(simulated):
    obs = simulated[0].assign_coords(elevation=("station", [5, np.nan, 7]))
    assert alignment.for_training(wx.Task(), obs, None).layout.elevation == (5, None, 7)
    with pytest.raises(wx.InputError, match="The target humidity has no values"):
        alignment.for_training(
            wx.Task(["humidity"]), obs.assign(humidity=np.nan * obs["humidity"]), None
        )


@pytest.mark.parametrize("first", [-5, 0, 700, 1420])
def test_cropped_runs_give_the_same_nwp(first, simulated):
    data = alignment.for_training(wx.Task(history=6, horizon=4), *simulated)
    whole = data.runs
    cropped = whole._replace(sources=tuple(one.cropped(first, 32) for one in whole.sources))
    issues, leads = np.arange(max(first, 0), min(first + 32, len(data.times))), np.arange(-5, 5)
    assert len(cropped.sources[0].values) <= 16
    for earlier in (0, 1):
        np.testing.assert_array_equal(
            cropped.at(issues - first, leads, earlier=earlier),
            whole.at(issues, leads, earlier=earlier),
        )
    np.testing.assert_array_equal(cropped.age(issues - first, leads), whole.age(issues, leads))
