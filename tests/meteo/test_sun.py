import numpy as np
import pandas as pd
import pytest

from wx_jax.meteo import sun


def test_the_sun_stands_where_the_almanac_has_it():
    """NREL's worked example of its Solar Position Algorithm: a zenith of 50.128° unrefracted."""
    time = np.array([pd.Timestamp("2003-10-17T12:30:30-07:00").timestamp()])
    assert sun.position(time).elevation(39.742476, -105.1786) == pytest.approx(39.872, abs=0.02)
