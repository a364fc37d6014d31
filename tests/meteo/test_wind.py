import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wx_jax.meteo import variables, wind


def test_a_west_wind_blows_east_and_a_north_wind_south():
    u, v = wind.components(np.array([5.0, 2.0]), np.array([270.0, 360.0]))
    np.testing.assert_allclose([u, v], [[5, 0], [0, -2]], atol=1e-12)


@given(st.floats(0.01, 100), st.floats(0, 360))
def test_direction_survives_the_vector(speed, angle):
    back = wind.direction(*wind.components(np.array([speed]), np.array([angle])))
    assert 0 <= back[0] < 360
    assert abs(wind.turn(back, np.array([angle]))[0]) < 1e-6


def test_a_calm_is_a_vector_but_has_no_direction():
    u, v = wind.components(np.array([0.0, 3.0]), np.array([np.nan, np.nan]))
    np.testing.assert_array_equal([u, v], [[0, np.nan], [0, np.nan]])
    assert np.isnan(wind.direction(u, v)).all()


@pytest.mark.parametrize(
    ("name", "unit", "value", "expected"),
    [
        ("wind_speed", "kt", 17, 8.746),
        ("wind_speed", "km/h", 36, 10),
        ("wind_u", "mph", 10, 4.470),
        ("temperature", "degF", 212, 100),
        ("temperature", "K", 273.15, 0),
        ("pressure", "inHg", 29.92, 1013.208),
        ("pressure", "Pa", 101325, 1013.25),
        ("power", "kW", 7, 7),
    ],
)
def test_units(name, unit, value, expected):
    factor, offset = variables.conversion(name, unit)
    assert value * factor + offset == pytest.approx(expected, abs=1e-3)
