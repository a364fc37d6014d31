import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wx_jax as wx
from wx_jax.data.base import regions


def scattered(count, seed=0, east=(0, 14)):
    rng = np.random.default_rng(seed)
    degrees = {"latitude": rng.uniform(40, 50, count), "longitude": rng.uniform(*east, count)}
    return pd.DataFrame(degrees, [f"s{number:04}" for number in range(count)])


@given(st.integers(1, 200), st.integers(1, 60))
def test_each_station_is_in_one_region_and_all_regions_are_equally_large(count, size):
    places = scattered(count)
    found = regions.split(places, size)
    assert sorted(station for region in found for station in region.own) == list(places.index)
    assert len(found) == -(-count // size)
    assert max(len(region.own) for region in found) <= size
    assert len({len(set(region.stations)) for region in found}) == 1
    assert not any(set(region.own) & set(region.margin) for region in found)


def test_the_order_of_the_stations_does_not_matter():
    places = scattered(100)
    assert regions.split(places, 20) == regions.split(places.sample(frac=1, random_state=0), 20)


def test_two_islands_are_two_regions_across_the_date_line():
    fiji = scattered(10, east=(178, 182))
    fiji["longitude"] = (fiji["longitude"] + 180) % 360 - 180
    far = scattered(10, east=(120, 124)).rename(lambda name: f"{name}x")
    found = regions.split(pd.concat([fiji, far]), 10)
    assert {region.own for region in found} == {tuple(fiji.index), tuple(far.index)}


def test_a_station_on_a_border_has_its_nearest_neighbours_in_the_margin():
    places = scattered(2000)
    flat = np.column_stack([places["latitude"], places["longitude"] * np.cos(np.pi / 4)])
    nearest = np.linalg.norm(flat[:, None] - flat, axis=-1).argsort(1)[:, 1:5]
    for region in regions.split(places, 250):
        needed = places.index[nearest[places.index.isin(region.own)].ravel()]
        assert not needed.isin(region.own).all()
        assert needed.isin(region.stations).all()


def test_stations_without_coordinates_go_by_id_and_the_others_by_place():
    places = scattered(30)
    places.iloc[:6] = np.nan
    with pytest.warns(wx.DataWarning, match="no coordinates for s0000, .* 2 more.* by their ids"):
        found = regions.split(places, 4)
    assert found[:-2] == regions.split(places.iloc[6:], 4)
    assert [region.own for region in found[-2:]] == [
        ("s0000", "s0001", "s0002"),
        ("s0003", "s0004", "s0005"),
    ]


@pytest.mark.parametrize("size", [0, -5])
def test_a_size_below_one_is_refused(size):
    with pytest.raises(wx.InputError, match="stations_per_region"):
        regions.split(scattered(10), size)
