import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import wx_jax as wx
from tests.cases import hourly
from wx_jax.data import canonical
from wx_jax.data.quality import suspects

BREEZE = [4.0, 5.5, 5.0, 6.5]


def masked(evidence="hindsight", step="h", **series):
    """The rows of the first variable that are masked."""
    obs = canonical.observations(hourly(step=step, **series))
    name = next(iter(series))
    lost = suspects.screen(obs, evidence)[0][name].isnull() & obs[name].notnull()
    return np.flatnonzero(lost).tolist()


def test_an_impossible_speed_is_masked_with_its_vector_and_a_calm_survives():
    obs = hourly(wind_speed=[468, 0, 12, 3], wind_direction=[90, 0, 90, 999])
    obs = canonical.observations(obs)
    with pytest.warns(wx.DataWarning, match="1 wind_(speed|direction) value outside"):
        clean = suspects.control(obs, "observations", "hindsight").squeeze()
    np.testing.assert_array_equal(clean["wind_speed"], [np.nan, 0, 12, 3])
    np.testing.assert_array_equal(clean["wind_u"], [np.nan, 0, -12, np.nan])
    np.testing.assert_array_equal(clean["wind_direction"], [90, np.nan, 90, np.nan])
    assert obs["wind_speed"][0] == 468


def test_kelvin_taken_for_celsius_is_refused():
    obs = canonical.observations(hourly(temperature=[280, 281]))
    with pytest.raises(wx.InputError, match="temperature:UNIT"):
        suspects.control(obs, "observations", "range")


@pytest.mark.parametrize("evidence", ["past", "hindsight"])
@pytest.mark.parametrize(
    ("series", "rows"),
    [
        ({"wind_speed": [*BREEZE, 45, *BREEZE]}, [4]),
        ({"wind_speed": [*BREEZE, 45, 5, 5.5, 50, 4]}, [4, 7]),
        ({"temperature": [10, 11, np.nan, -25, 12, 11]}, [3]),
        ({"pressure": [1010, 1011, 960, 1011]}, [2]),
    ],
)
def test_a_spike_is_masked(series, rows, evidence):
    assert masked(evidence, **series) == rows


@pytest.mark.parametrize(
    "series",
    [
        {"wind_speed": [*BREEZE, 14, 27, 49, 31, 52, 3, 48, 22, 9]},  # A hurricane, with its eye.
        {"pressure": [1005, 998, 986, 962, 984, 997]},
        {"wind_speed": [*BREEZE, 21, *BREEZE]},  # A squall.
        {"wind_speed": [*BREEZE, *[0] * 72, *BREEZE]},
        {"wind_speed": [*BREEZE, *[0.4] * 72, *BREEZE]},  # A cup anemometer's offset.
        {"power": [900, *[0] * 500, 3000, 0, *[3000] * 100]},
        {"humidity": [80, *[100] * 100]},
    ],
)
def test_real_weather_survives(series):
    assert masked("past", **series) == masked("hindsight", **series) == []


def test_a_sudden_storm_is_in_doubt_only_until_its_second_report():
    storm = [*BREEZE, 33, 35, 31, 8]
    assert (masked("past", wind_speed=storm), masked(wind_speed=storm)) == ([4], [])


def test_a_stuck_sensor_is_masked_whole_in_hindsight_and_once_it_shows_without():
    speeds = [*BREEZE, *[7.3] * 30, *BREEZE]
    assert masked(wind_speed=speeds) == list(range(4, 34))
    assert masked("past", wind_speed=speeds) == list(range(27, 34))
    assert masked(step="10min", wind_speed=speeds) == []
    assert len(masked(wind_direction=[200] * 60, wind_speed=BREEZE * 15)) == 60
    assert len(masked(wind_speed=[0] * 200)) == 200


@pytest.mark.parametrize(("others", "lost"), [(11, 30), (4, 0)])
def test_a_day_of_calm_is_a_dead_sensor_only_in_a_windy_network(others, lost):
    speeds = others + np.random.default_rng(0).random((30, 5))
    speeds[:, 2] = 0
    times = hourly(wind_speed=range(30))["time"]
    obs = xr.Dataset(
        {"wind_speed": (("time", "station"), speeds)}, {"time": times, "station": list("ABCDE")}
    )
    checked, _ = suspects.screen(canonical.observations(obs), "hindsight")
    assert checked["wind_speed"].isnull().sum("time").values.tolist() == [0, 0, lost, 0, 0]


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 3, 9, 40, np.nan]), st.sampled_from([1, 1, 30])),
        min_size=2,
        max_size=9,
    ),
    st.floats(0, 1),
)
def test_the_checks_on_inputs_read_no_later_report(runs, share):
    speeds = [value for value, length in runs for _ in range(length)]
    cut = int(share * (len(speeds) - 1)) + 1
    whole = [row for row in masked("past", wind_speed=speeds) if row < cut]
    assert masked("past", wind_speed=speeds[:cut]) == whole


def test_a_backtest_counts_the_masked_truth_and_does_not_score_it(simulated):
    obs = simulated[0][["wind_speed"]].fillna(3.0).copy(deep=True)
    obs["wind_speed"][-100:-60, 0], obs["wind_speed"][-30, 1] = 6.25, 70
    runs = [
        wx.backtest("persistence", wx.Task(quality_control=on), obs, folds=1, test_span="10d")
        for on in (True, False)
    ]
    assert [run.run["masked_truth"]["wind_speed"]["masked"] for run in runs] == [41, 0]
    assert [float(run.truth["wind_speed"].max()) == 70 for run in runs] == [False, True]
    assert runs[0].forecasts["wind_speed"].max() < 40
