import numpy as np
import pytest

import wx_jax as wx
from wx_jax.data.base.layout import Layout
from wx_jax.distributions import limits

NOISE = np.random.default_rng(0).normal(size=2000)


@pytest.mark.parametrize(
    ("name", "series", "ends"),
    [
        ("power", (1000 * NOISE + 500).clip(-5, 2000), [-5, 2000]),
        ("rain", NOISE.clip(0), [0, np.inf]),
        ("dew_point", NOISE, [-np.inf, np.inf]),
        ("counter", np.arange(1.0, 2001), [-np.inf, np.inf]),
        ("wind_u", NOISE.clip(-1, 1), [-np.inf, np.inf]),
        ("dead", NOISE * np.nan, [-np.inf, np.inf]),
    ],
)
def test_only_an_end_that_values_crowd_against_is_a_limit(name, series, ends):
    assert (
        limits.find(Layout(3600, 0, 1, 1, ("A",), (name,), (name,)), series[:, None, None])
        .ravel()
        .tolist()
        == ends
    )


def test_each_turbine_s_power_stays_within_its_own_rating(simulated, tmp_path):
    speed = simulated[0]["wind_speed"]
    power = (speed / speed.quantile(0.8, "time").values).clip(max=1) ** 3 * [1000, 2000, 3000]
    obs = power.to_dataset(name="power")
    wx.fit("persistence", wx.Task(["power"], 2, 12), obs).save(tmp_path / "model")
    options = {"quantiles": [0.999], "decisions": wx.Decisions(exceed={"power": 1500})}
    forecast = wx.load(tmp_path / "model").forecast(obs, **options)
    assert forecast["power_quantiles"].max("lead").values.ravel().tolist() == [1000, 2000, 3000]
    assert (forecast["p_power_above_1500"].max("lead") > 0).values.tolist() == [[False, True, True]]
