import pytest

from wx_jax.data.base.rules import Rule


@pytest.mark.parametrize(
    ("name", "unit", "kind", "aggregate"),
    [
        ("Wind gust", "m s-1", "gust", "max"),
        ("GustSpeed", "", "gust", "max"),
        ("fg10", "m s-1", "gust", "max"),
        ("WS_ms_Max", "m s-1", "gust", "max"),
        ("Gust factor", "", "other", "mean"),
        ("GustDir", "", "angle", "vector"),
        ("Tmax", "degC", "other", "max"),
        ("temperature_2m_min", "degC", "other", "min"),
        ("Wind Speed 10 min", "m s-1", "other", "mean"),
        ("Precipitation", "mm", "precipitation", "sum"),
        ("Rain_mm_Tot", "", "precipitation", "sum"),
        ("tp", "m", "precipitation", "sum"),
        ("rain", "mm/h", "precipitation rate", "mean"),
        ("prate", "kg m**-2 s**-1", "precipitation rate", "mean"),
        ("precipitation_probability", "%", "other", "mean"),
        ("terrain", "", "other", "mean"),
        ("GHI", "W/m²", "irradiance", "mean"),
        ("ssrd", "J m**-2", "irradiance", "mean"),
        ("LV ActivePower", "kW", "power", "mean"),
        ("P_avg", "kW", "power", "mean"),
        ("Net Power", "kW", "power", "mean"),
        ("Net radiation", "W/m2", "other", "mean"),
        ("Power factor", "", "other", "mean"),
        ("dew_point", "degC", "dew point", "mean"),
        ("d2m", "K", "dew point", "mean"),
        ("Nacelle position", "°", "angle", "vector"),
        ("Direction std", "deg", "other", "mean"),
    ],
)
def test_a_name_and_a_unit_give_the_kind(name, unit, kind, aggregate):
    rule = Rule.suggested(name, unit)
    assert (rule.kind, rule.aggregate) == (kind, aggregate)
