import pytest

from wx_jax.meteo import column_names, variables
from wx_jax.meteo.column_names import Match


@pytest.mark.parametrize(
    ("header", "kind", "unit", "height"),
    [
        ("WIND SPEED", "wind_speed", "", None),
        ("WindSpeed_Avg", "wind_speed", "", None),
        ("windspeedKmph", "wind_speed", "Kmph", None),
        ("Wind speed 80 m [m s-1]", "wind_speed", "m s-1", 80),
        ("Wind speed (m/s) 10 min mean", "wind_speed", "m/s", None),
        ("Wind Speed (80m)", "wind_speed", "", 80),
        ("WS_ms_Avg", "wind_speed", "ms", None),
        ("wind_speed_kt", "wind_speed", "kt", None),
        ("Wind speed in km/h", "wind_speed", "km/h", None),
        ("Windgeschwindigkeit [m/s]", "wind_speed", "m/s", None),
        ("Wind Direction (°)", "wind_direction", "°", None),
        ("wind_deg", "wind_direction", "", None),
        ("u10", "wind_u", "", 10),
        ("10v", "wind_v", "", 10),
        ("AirTC_Avg", "temperature", "C", None),
        ("Température (°F)", "temperature", "°F", None),
        ("Air temperature (oF)", "temperature", "oF", None),
        ("t2m", "temperature", "", 2),
        ("RH%", "humidity", "%", None),
        ("Relative Humidity (%)", "humidity", "%", None),
        ("BP_mbar", "pressure", "mbar", None),
        ("Sea Level Pressure (inHg)", "pressure", "inHg", None),
    ],
)
def test_the_usual_names(header, kind, unit, height):
    name = column_names.parse(header)
    assert (name.kind, name.unit, name.height, name.fit) == (kind, unit, height, Match.PLAIN)


@pytest.mark.parametrize(
    "header",
    [
        *("Rotor speed", "Gearbox temperature", "Oil pressure", "WindSpeed_Max", "ws_std"),
        *("wind_gust", "WindDirection_SD", "dew_point", "wind_speed_forecast", "Yaw direction"),
        *("wind_speed_qc", "Relative wind direction", "soil_temperature_0cm", "u_850hPa"),
    ],
)
def test_what_only_sounds_like_a_standard_variable(header):
    assert column_names.parse(header).fit == Match.NONE


def test_a_word_is_no_unit():
    assert column_names.parse("Air temperature of mast").unit == ""


@pytest.mark.parametrize(
    ("name", "value", "unit", "expected"),
    [
        ("wind_speed", 10, "Knots", 5.14444),
        ("wind_speed", 36, "km h⁻¹", 10),
        ("wind_speed", 10, "miles per hour", 4.4704),
        ("wind_speed", 52, "0.1 m/s", 5.2),
        ("temperature", 50, "degrees_F", 10),
        ("temperature", 300, "K", 26.85),
        ("temperature", 20, "℃", 20),
        ("pressure", 29.92, "inHg", 1013.21),
        ("pressure", 101325, "Pa", 1013.25),
    ],
)
def test_units(name, value, unit, expected):
    factor, offset = variables.conversion(name, unit)
    assert value * factor + offset == pytest.approx(expected, rel=1e-5)
