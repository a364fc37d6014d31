"""Probabilities, runway winds and power, against distributions whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import wx_jax as wx
from tests.cases import ISSUE, TASK
from tests.distributions.test_calibration import UV, distribution
from wx_jax.cli.main import main
from wx_jax.io import power_curves
from wx_jax.workflows import decisions

NORMAL = np.random.default_rng(0).normal(size=(40_000, 1, 1, 1))
CURVE = [(3, 0), (13, 2000), (25, 2000)]


def derived(given, **asked):
    means, quantiles = decisions.plan(wx.Decisions(**asked), given.layout).forecast(
        given, (0.05, 0.5, 0.95)
    )
    return {n: v.item() for n, v in means.items()}, {n: v.ravel() for n, v in quantiles.items()}


def test_exceedance_is_the_distributions_tail():
    given = distribution(NORMAL, ("wind_speed",), center=2.0, spread=4.0)
    means, _ = derived(given, exceed={"wind_speed": [6, "20 kt", -1]})
    expected = stats.norm(2, 4).sf([6, 10.289, -np.inf])
    assert list(means) == [f"p_wind_speed_above_{label}" for label in ("6", "20kt", "-1")]
    np.testing.assert_allclose(list(means.values()), expected, atol=0.005)


def test_runway_winds_use_the_joint_errors():
    """The wind is from the north-east, and u and v err together: only along that line."""
    given = distribution(np.repeat(NORMAL, 2, -1) * 2, UV, center=-5.0)
    means, quantiles = derived(given, runways=[45, "135", 225], crosswind_limit=9)
    speed = stats.norm(50**0.5, 8**0.5)
    assert means["headwind_045"] == pytest.approx(speed.mean(), abs=0.3) == -means["headwind_225"]
    np.testing.assert_allclose(quantiles["crosswind_045"], 0, atol=1e-3)
    np.testing.assert_allclose(quantiles["crosswind_135"], speed.ppf([0.05, 0.5, 0.95]), atol=0.7)
    assert means["p_crosswind_045_above_9"] == 0
    assert means["p_crosswind_135_above_9"] == pytest.approx(speed.sf(9), abs=0.05)


def test_power_falls_to_zero_past_the_cut_out():
    given = distribution(NORMAL, ("wind_speed",), center=12.0)  # At the hub, 24 ± 2.
    heights = {"hub_height": 160, "measured_height": 10, "shear": 0.25}
    means, quantiles = derived(given, power_curve=CURVE, exceed={"turbine_power": 1000}, **heights)
    running = stats.norm(24, 2).cdf(25)
    assert quantiles["turbine_power"].tolist() == [0, 2000, 2000]
    assert (means["turbine_power"] / 2000, means["p_turbine_power_above_1000"]) == pytest.approx(
        (running, running), abs=0.01
    )


def test_the_brier_score_is_that_of_the_stored_probabilities(simulated):
    asked = wx.Decisions({"wind_speed": 7}, runways=[90], crosswind_limit=3)
    result = wx.backtest(["climatology", "nwp"], TASK, *simulated, folds=2, decisions=asked)
    scores = result.scores.set_index(["model", "variable", "metric"])["value"]
    for name, values, limit in (
        ("p_wind_speed_above_7", result.truth["wind_speed"], 7),
        ("p_crosswind_090_above_3", abs(result.truth["wind_v"]), 3),
    ):
        happened = (values > limit).where(values.notnull())
        expected = ((result.forecasts[name].sel(model="nwp") - happened) ** 2).mean()
        assert scores["nwp", name, "brier"] == pytest.approx(float(expected), rel=1e-5)
        assert scores["nwp", name, "brier_skill"] > max(
            scores["climatology", name, "brier_skill"], 0.3
        )


def test_the_flags_add_rows_to_the_forecast(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wx.fit("persistence", TASK, simulated[0]).save("model")
    simulated[0].to_netcdf("obs.nc")
    (tmp_path / "curve.csv").write_text("wind_speed,power\n3,0\n13,2000\n25,2000\n")
    flags = [
        "forecast",
        "--model_dir=model",
        "--obs=obs.nc",
        f"--issue_time={ISSUE}",
        "--exceed=wind_speed:25km/h",
    ]
    flags += ["--runways=simulated_2:044", "--crosswind_limit=10kt", "--power_curve=curve.csv"]
    assert [main([*flags, f"--out={out}"]) for out in ("f.csv", "f.nc", "curve.csv")] == [0, 0, 2]
    rows = pd.read_csv("f.csv").groupby("variable")
    stations, medians = rows["station"].nunique(), rows["q50"].count()
    assert stations[["turbine_power", "p_wind_speed_above_25kmh", "crosswind_044"]].tolist() == [
        3,
        3,
        1,
    ]
    assert medians[["turbine_power", "p_crosswind_044_above_10kt"]].tolist() == [12, 0]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"runways": ["04"]}, "runway's number"),
        ({"runways": ["22L"]}, "runway's number"),
        ({"runways": [400]}, "0 to 360"),
        ({"runways": {"Z": [40]}}, "Unknown station"),
        ({"crosswind_limit": 5}, "needs runways"),
        ({"exceed": {"wind_direction": 5}}, "Unknown variable"),
        ({"exceed": {"wind_u": "5 furlongs"}}, "cannot be in"),
        ({"power_curve": CURVE}, "needs wind_speed"),
        ({"hub_height": 90}, "need a power_curve"),
        ({"shear": 0.3}, "needs hub_height"),
    ],
)
def test_what_cannot_be_given_is_refused(asked, message):
    with pytest.raises(wx.InputError, match=message):
        derived(distribution(np.zeros((5, 1, 1, 2)), UV), **asked)


@pytest.mark.parametrize(
    "text",
    [
        "wind_speed,power\n3,0\n12.5,1500.5\n",
        "\ufeff# V90\r\nWind [m/s];Ct;Leistung [kW]\r\n3,0;0,8;0\r\n12,5;0,4;1500,5\r\n;;\r\n",
        "3  0\n12.5  1500.5",
        ",wind_speed,power\n0,3,0\n1,12.5,1500.5\n",
        "Model V90\nspeed,power\nkm/h,kW\n10.8,0\n45,1500.5\n",
        "Power (kW)\tWind speed (km/h)\n0\t10.8\n1500.5\t45\n",
    ],
)
def test_power_curves_as_people_write_them(text, tmp_path):
    (path := tmp_path / "curve.csv").write_text(text, encoding="utf-8", newline="")
    np.testing.assert_allclose(power_curves.read(path), [(3, 0), (12.5, 1500.5)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('speed,power\n3,0\n8,850\n12,"1,500"\n', "thousands"),
        ("speed,power\n3,0\n8,1,500\n12,850\n", "thousands"),
        ("speed,power\n3,0\n8,n/a\n12,850\n", "line 3"),
        ("speed,power 1.1,power 1.2\n3,0,0\n8,5,6\n", "one of power"),
        ("", "two rows"),
        ("speed,power\n3,0\n12,850\n#N/A,850\n", "line 4"),
        ("speed,power,ct\n,0,0\n12,850,1\n", "line 2"),
        ("speed (knts),power\n3,0\n12,850\n", "no known unit"),
        ("speed;power\n5;250,5\n12;2.000\n", "thousands"),
        ("wind_speed,Cp\n3,0\n12,0.4\n", "one of power"),
    ],
)
def test_doubtful_power_curves_are_refused(text, message, tmp_path):
    (path := tmp_path / "curve.csv").write_text(text)
    with pytest.raises(wx.InputError, match=message):
        power_curves.read(path)
