import numpy as np
import pandas as pd
import pvlib
import pytest

from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import periods

QUARTERS = pd.date_range("2021-04-01T00:15", periods=192, freq="15min", tz="UTC", unit="s")
PLACE = np.array([[48.0], [11.0]])


def clear_sky():
    zenith = pvlib.solarposition.get_solarposition(QUARTERS - pd.Timedelta("450s"), 48, 11)[
        "zenith"
    ]
    return pvlib.clearsky.haurwitz(zenith)["ghi"].to_numpy(np.float32)


def in_quarters(values, places, name="ghi", is_smoothed=True):
    """From the means over equally long periods that fill the two days."""
    each = len(QUARTERS) // len(values)
    rules = [Rule(name, "irradiance", is_smoothed=is_smoothed)]
    run, ends = np.float32(values)[:, None, None], QUARTERS.asi8[each - 1 :: each]
    return periods.on_step(run, ends, QUARTERS.asi8, 900, rules, 6 * 3600, places)[:, 0, 0]


@pytest.mark.parametrize(
    ("hours", "places", "tolerance"), [(1, PLACE, 1), (3, PLACE, 1), (6, PLACE, 1), (1, None, 10)]
)
def test_a_steady_clear_sky_index_gives_the_sun_s_own_curve(hours, places, tolerance):
    truth = 0.6 * clear_sky()
    found = in_quarters(truth.reshape(-1, 4 * hours).mean(1), places)
    np.testing.assert_allclose(found, truth, atol=tolerance)


@pytest.mark.parametrize("places", [PLACE, None, -PLACE], ids=["known", "unknown", "wrong"])
def test_each_hour_keeps_its_energy_and_its_gaps_and_no_value_is_negative(places):
    hourly = clear_sky().reshape(-1, 4).mean(1) * np.random.default_rng(0).random(48) ** 3
    hourly[10] = np.nan
    found = in_quarters(hourly, places)
    np.testing.assert_allclose(found.reshape(-1, 4).mean(1), hourly, atol=0.01)
    assert np.nanmin(found) >= 0


def test_thermal_radiation_does_not_follow_the_sun():
    np.testing.assert_allclose(in_quarters(np.full(48, 300), PLACE, "strd"), 300, rtol=1e-5)


def test_a_model_of_an_older_format_still_gets_each_hour_s_mean():
    hourly = clear_sky().reshape(-1, 4).mean(1)
    np.testing.assert_array_equal(in_quarters(hourly, PLACE, is_smoothed=False), hourly.repeat(4))
