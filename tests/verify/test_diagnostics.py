"""The groups in which a backtest's intervals are checked, by hand."""

import numpy as np
import pytest

from wx_jax.data.base.layout import Layout
from wx_jax.verify import diagnostics
from wx_jax.verify.scoring import FoldResult


def table(name, mean, outcome, longitude=0.0):
    """Hourly forecasts of one lead at one station, the first of them for 1 December 00:00."""
    layout = Layout(3600, 0, 1, 1, ("A",), ("x",), ("x",), latitude=(0.0,), longitude=(longitude,))
    times = np.datetime64("2020-11-30T23:00", "s").astype(int) + 3600 * np.arange(len(mean))
    fold = FoldResult({name: mean[:, None, None]}, {}, {}, {}, {}, {name: outcome[:, None, None]})
    found = diagnostics.table({"model": [fold]}, layout, times)
    return found.set_index(["diagnostic", "group"])[["cases", "expected", "observed"]]


@pytest.mark.parametrize(("longitude", "day", "night"), [(0.0, 0, 1), (90.0, 0.5, 0.5)])
def test_intervals_that_miss_from_6_to_18_utc(longitude, day, night):
    hours = np.arange(24.0)
    pit = np.where((hours >= 6) & (hours < 18), 0.99, 0.45)
    found = table("x", hours, np.stack([pit, pit], -1), longitude)
    coverage = found.loc["coverage90"]
    assert coverage["observed"].to_dict() == {
        "lowest third": 6 / 8,
        "middle third": 0,
        "highest third": 6 / 8,
        "DJF": 0.5,
        "day": day,
        "night": night,
    }
    assert coverage["cases"].tolist() == [8, 8, 8, 24, 12, 12]
    assert found.loc["pit", "observed"].tolist() == [0, 0, 0, 0, 0.5, 0, 0, 0, 0, 0.5]


def test_reliability_compares_each_chance_with_how_often_it_came():
    found = table("p", np.array([0.02, 0.08, 0.9, 0.95]), np.array([0, 1, 1, np.nan]))
    np.testing.assert_allclose(found.loc["reliability"], [[2, 0.05, 0.5], [1, 0.9, 1]])
