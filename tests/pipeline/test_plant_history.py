import dataclasses
import warnings

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from experiments import rows
from tests.adaptation import worlds
from tests.adaptation.worlds import CHANGED, FIRST, day, during
from wx_jax.data import alignment
from wx_jax.pipeline import plant_history


def aligned(obs):
    return alignment.for_training(wx.Task(["power"]), obs, worlds.weather()[1])


def assert_untouched(data, visible=slice(None)):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert plant_history.as_of_today(data, visible) is data


def resized(growth):
    obs = worlds.farms()
    return obs * xr.where(during(obs, CHANGED, station=FIRST), growth, 1)


@pytest.mark.parametrize("growth", [0.5, 1.5, 2])
def test_earlier_output_is_scaled_to_the_present_size(growth):
    data = aligned(resized(growth))
    with pytest.warns(wx.DataWarning, match=f"{FIRST} to {growth} times its size on about 2020-03"):
        mended = plant_history.as_of_today(data, slice(None))
    early = np.nanmean(mended.obs[:1200], 0) / np.nanmean(data.obs[:1200], 0)
    np.testing.assert_allclose(early[:, 0], [growth, 1, 1], rtol=0.03)


def test_a_change_after_the_training_rows_is_not_seen():
    assert_untouched(aligned(resized(2)), slice(60 * 24))


def test_stated_sizes_are_believed():
    obs = resized(2)
    assert_untouched(aligned(obs.assign(capacity=100.0 + 100 * during(obs, CHANGED, None, FIRST))))


def test_a_stronger_nwp_is_no_smaller_plant():
    nwp = worlds.weather()[1][["wind_speed"]]
    nwp = nwp * xr.where(nwp["run_time"] < CHANGED, 1, 1.3)
    assert_untouched(alignment.for_training(wx.Task(["power"]), worlds.farms(), nwp))


def test_zeros_before_commissioning_are_left_out_and_later_ones_are_kept():
    data = aligned(worlds.farms())
    obs, commissioned = (
        data.obs.copy(),
        np.searchsorted(data.times, day(0).astype("M8[s]").astype(int)),
    )
    obs[:commissioned, 0] = 0
    with pytest.warns(wx.DataWarning, match=f"Not yet commissioned.*{FIRST} until 2020-03-10"):
        mended = plant_history.as_of_today(dataclasses.replace(data, obs=obs), slice(None)).obs
    assert np.isnan(mended[:commissioned, 0]).all()
    np.testing.assert_array_equal(mended[commissioned + 24 :], obs[commissioned + 24 :])


@pytest.mark.parametrize("name", ["gefcom2012", "gefcom2014-solar"])
def test_the_seasons_of_real_plants_are_no_change(name, data_dir):
    plants = rows.load(name, data_dir, "validation")
    assert_untouched(alignment.for_training(plants.task, plants.obs, plants.nwp))
