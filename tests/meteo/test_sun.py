import numpy as np
import pandas as pd
import pvlib
import pytest

from wx_jax.durations import DAY, YEAR
from wx_jax.meteo import sun


def test_the_sun_stands_where_the_almanac_has_it():
    """NREL's worked example of its Solar Position Algorithm: a zenith of 50.128° unrefracted."""
    time = np.array([pd.Timestamp("2003-10-17T12:30:30-07:00").timestamp()])
    assert sun.position(time).elevation(39.742476, -105.1786) == pytest.approx(39.872, abs=0.02)


@pytest.mark.parametrize("year", [1998, 2024, 2040])
@pytest.mark.parametrize(("latitude", "longitude"), [(55, 10), (-35, 149), (2, -78), (70, -150)])
def test_a_panel_s_sun_and_clear_sky_are_those_of_pvlib(year, latitude, longitude):
    times = pd.date_range(str(year), periods=500, freq="1049min", tz="UTC", unit="s")
    theirs = pvlib.solarposition.get_solarposition(times, latitude, longitude)
    zenith, azimuth = np.deg2rad(theirs[["zenith", "azimuth"]].to_numpy().T)
    expected = np.sin(zenith) * np.sin(azimuth), np.sin(zenith) * np.cos(azimuth), np.cos(zenith)

    shares = (np.float32(times.asi8 % span / span) for span in (YEAR, DAY))
    direction = sun.position_in_any_year(*shares).direction(latitude, longitude)
    np.testing.assert_allclose(direction, expected, atol=np.deg2rad(0.2))
    clear_sky = pvlib.clearsky.haurwitz(theirs["zenith"])["ghi"]
    np.testing.assert_allclose(sun.clear_sky(direction[2]), clear_sky, atol=4)
