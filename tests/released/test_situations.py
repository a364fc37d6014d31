"""Stored models give the forecasts that they gave, whatever they were trained on and are given."""

import functools
import json
import pathlib
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr

from tests.released import situations

ARCHIVES = sorted(pathlib.Path(__file__).parent.glob("situations_*.zip"))
ROUNDING = 1e-4  # Of a variable's largest forecast.


def stored_forecasts():
    """`make test` has the oldest archive's blends, which have been through the most migrations."""
    for archive in ARCHIVES:
        for situation, model, given in json.loads(
            zipfile.Path(archive, "forecasts.json").read_text()
        ):
            slow = archive != ARCHIVES[0] or model != "blend"
            name = f"{archive.stem}-{situation}-{model}-{given}"
            yield pytest.param(
                archive, situation, model, given, id=name, marks=[pytest.mark.slow] * slow
            )


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    @functools.cache
    def folder_of(archive):
        shutil.unpack_archive(archive, folder := tmp_path_factory.mktemp("stored"))
        return folder

    return folder_of


@pytest.mark.parametrize(("archive", "situation", "model", "given"), list(stored_forecasts()))
def test_a_stored_model_forecasts_what_it_did(archive, situation, model, given, unpacked):
    folder = unpacked(archive) / situation
    then = xr.load_dataset(folder / f"{model}_{given}.nc")
    now = situations.forecast(folder, model, given)
    assert list(now) == list(then)
    for name in then:
        # One draw of many sets each end of an arc, so rounding can swap it for the next.
        tolerance = 1 if name == "wind_direction_quantiles" else ROUNDING * np.abs(then[name]).max()
        xr.testing.assert_allclose(now[name], then[name], rtol=0, atol=float(tolerance))
