import dataclasses
import json
import re
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, STORABLE, TASK
from tests.regions.network import SIZE, regions_of, simulated, trained, warnings_of, without
from wx_jax.pipeline import deploying
from wx_jax.regions import jobs
from wx_jax.runtime import environment
from wx_jax.storage import by_region
from wx_jax.training import placement


def test_one_region_is_a_plain_fit():
    obs, nwp = simulated()
    one, plain = trained(size=12), trained(size=None)
    xr.testing.assert_identical(*(m.forecast(obs, nwp, issue_time=ISSUE) for m in (one, plain)))


def test_a_region_is_forecast_as_by_a_model_of_its_stations_and_margin():
    obs, _ = simulated()
    whole = trained("climatology").forecast(obs, issue_time=ISSUE)
    assert list(whole["station"].values) == list(obs["station"].values)
    for region in regions_of(trained("climatology")):
        its_obs = obs.sel(station=list(region.stations))
        alone = wx.fit("climatology", TASK, its_obs).forecast(its_obs, issue_time=ISSUE)
        own = {"station": list(region.own)}
        xr.testing.assert_identical(whole.sel(own), alone.sel(own))


@pytest.mark.slow
@pytest.mark.parametrize("name", STORABLE)
def test_any_model_is_trained_by_regions_and_they_share_their_programs(name, monkeypatch):
    obs, nwp = simulated()
    programs, fit = [], deploying.fit

    def counting(*arguments):
        fitted = fit(*arguments)
        programs.append(placement._program.cache_info().misses)
        return fitted

    monkeypatch.setattr(deploying, "fit", counting)
    six = {"station": slice(6)}
    task = dataclasses.replace(TASK, targets=("wind_speed",))
    obs, nwp = obs.isel(six), nwp.isel(six)
    model = wx.fit(name, task, obs, nwp, settings=SMALL.get(name), stations_per_region=2)
    assert len(programs) == 3 and len(set(programs)) == 1
    forecast = model.forecast(obs, nwp, issue_time=ISSUE)
    assert forecast.sizes["station"] == 6 and forecast.to_dataarray().notnull().all()
    assert model.explain().sizes.get("station", 6) == 6


def test_the_variables_and_the_step_are_those_of_all_stations():
    """One region reports every three hours, and a single station has a further sensor."""
    obs, nwp = simulated()
    slow = obs["station"].isin(regions_of(trained())[0].own)
    obs = obs.where(~slow | (obs["time"].dt.hour % 3 == 0))
    obs["snow"] = obs["temperature"].where(obs["station"] == "simulated_06")
    model = wx.fit("nwp", TASK, obs, nwp, stations_per_region=SIZE)._fitted
    layouts = [model.load(number).layout for number in model.regions]
    assert {(layout.step, "snow" in layout.variables) for layout in layouts} == {(3600, True)}


def test_a_region_without_a_target_borrows_a_station_that_has_it():
    obs, nwp = simulated()
    region = regions_of(trained())[0]
    obs = obs.where(~obs["station"].isin(region.stations))
    model = wx.fit("nwp", TASK, obs, nwp, stations_per_region=SIZE)
    assert set(regions_of(model)[0].margin) - set(region.margin)
    assert model.forecast(obs, nwp, issue_time=ISSUE)["wind_speed"].notnull().all()


@pytest.mark.slow
def test_a_lazy_dataset_is_never_loaded_whole(tmp_path, monkeypatch):
    for name, data in zip(("obs", "nwp"), simulated(), strict=True):
        data.to_netcdf(
            tmp_path / f"{name}.nc",
            encoding={n: {"chunksizes": (*data[n].shape[:-1], 1)} for n in data},
        )
    backend = xr.backends.netCDF4_.NetCDF4ArrayWrapper
    widths, read = [], backend._getitem

    def counting(self, key):
        values = read(self, key)
        widths.append(values.shape[-1] if np.ndim(values) > 1 else 0)
        return values

    monkeypatch.setattr(backend, "_getitem", counting)
    with xr.open_dataset(tmp_path / "obs.nc") as obs, xr.open_dataset(tmp_path / "nwp.nc") as nwp:
        model = wx.fit("nwp", TASK, obs, nwp, stations_per_region=SIZE)
        forecast = model.forecast(obs, nwp, issue_time=ISSUE)
    assert max(widths) == 1
    xr.testing.assert_identical(forecast, trained().forecast(*simulated(), issue_time=ISSUE))


def test_an_interrupted_fit_resumes_from_the_finished_regions(tmp_path, monkeypatch):
    obs, nwp = simulated()
    expected = trained().forecast(obs, nwp, issue_time=ISSUE)
    obs = obs.assign(power=(obs["wind_speed"] ** 3).assign_attrs(units="kW"))
    fits, fit = [], deploying.fit

    def failing_at_the_third(*arguments):
        fits.append(arguments)
        if len(fits) == 3:
            raise KeyboardInterrupt
        return fit(*arguments)

    def train(obs):
        return wx.fit("nwp", TASK, obs, nwp, stations_per_region=SIZE, out=tmp_path / "model")

    monkeypatch.setattr(deploying, "fit", failing_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        train(obs)
    changed = obs.copy(deep=True)
    changed["temperature"][5, -1] += 1
    for other in (changed, obs.assign(power=obs["power"].assign_attrs(units="MW"))):
        with pytest.raises(wx.InputError, match="unfinished model with other data"):
            train(other)
    model = train(obs)
    assert len(fits) == 4
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    xr.testing.assert_identical(model.forecast(obs, nwp, issue_time=ISSUE), expected)


def test_a_folder_is_one_model_and_never_a_mix_of_two(tmp_path):
    obs, nwp = simulated()
    folder = tmp_path / "model"
    trained().save(folder)
    model = wx.load(folder)
    assert "stations: 12; horizon: 4h; regions: 3" in repr(model)
    model.save(folder)
    xr.testing.assert_identical(
        *(one.scenarios(obs, nwp, issue_time=ISSUE) for one in (model, trained()))
    )
    assert wx.load(folder / "regions/2").stations == regions_of(model)[1].stations
    with pytest.raises(wx.InputError, match="Each region of this model has its own network"):
        model.network()

    shutil.rmtree(folder / "regions/2")
    shutil.copytree(folder / "regions/1", folder / "regions/2")
    with pytest.raises(wx.InputError, match="no longer has region 2"):
        model.forecast(obs, nwp, issue_time=ISSUE)
    record = json.loads((folder / "model.json").read_text())
    record["regions"].pop()
    (folder / "model.json").write_text(json.dumps(record))
    with pytest.raises(wx.InputError, match="damaged"):
        wx.load(folder)


@pytest.mark.slow
def test_many_regions_give_a_few_warnings_of_a_kind():
    obs, _ = simulated()
    obs = obs.copy(deep=True)
    for place in range(12):
        obs["humidity"][: 3**place % 50 + place, place] = 500
    _, said = warnings_of(wx.fit, "persistence", TASK, obs, stations_per_region=2)
    assert len(said) == 4
    assert re.match(r'Other stations gave [1-3] more like "', said[-1])


def test_the_warnings_that_are_counted_are_quoted_by_their_words_and_not_their_ids():
    def give():
        warnings = jobs.Warnings(["4XFQ", "Mill"])
        rest = "more: under a week of reports, which is too little"
        warnings.add(f"4XFQ, Mill and {count} {rest}" for count in range(5))
        warnings.finish()

    _, said = warnings_of(give)
    assert said[-1] == 'Other stations gave 2 more like "under a week of reports, which …".'


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scheduler": "tcp://127.0.0.1:1"}, "Give --stations_per_region too"),
        ({"stations_per_region": 4, "task": wx.Task(clusters=2)}, "--clusters does not go with"),
        (
            {"stations_per_region": 4, "task": wx.Task("power", capacity={"nowhere": 1})},
            "station in --capacity 'nowhere'",
        ),
    ],
)
def test_what_does_not_go_with_regions_is_refused(options, cause):
    obs = simulated()[0]
    with pytest.raises(wx.InputError, match=cause):
        wx.fit("persistence", **{"task": TASK} | options, obs=obs.assign(power=obs["wind_speed"]))


def test_an_nwp_that_lacks_a_station_is_refused_before_any_training(monkeypatch):
    obs, nwp = simulated()
    monkeypatch.setattr(deploying, "fit", None)
    last = regions_of(trained())[-1].own[0]
    with pytest.raises(wx.InputError, match=f"Unknown station {last}"):
        wx.fit("nwp", TASK, obs, without(nwp, [last]), stations_per_region=SIZE)


@pytest.mark.slow
def test_a_fit_without_room_is_refused_with_a_size_that_has_room(monkeypatch):
    obs, _ = wx.simulate(stations=60, span="60d", nwp_every="30d")
    monkeypatch.setattr(environment, "memory", lambda: 0.5e9 + 2 * obs.nbytes)
    with pytest.raises(wx.InputError, match=r"A fit of 60 stations needs over") as refusal:
        wx.fit("persistence", TASK, obs)
    size = int(re.search(r"--stations_per_region=(\d+)", str(refusal.value))[1])
    assert len(wx.fit("persistence", TASK, obs, stations_per_region=size).stations) == 60


def test_a_fit_that_may_lack_room_is_warned_of_with_a_size_that_is_not(monkeypatch):
    obs, _ = wx.simulate(stations=60, span="60d", nwp_every="30d")
    monkeypatch.setattr(environment, "memory", lambda: 0.5e9 + 5 * obs.nbytes)
    with pytest.warns(wx.DataWarning, match=r"A fit of 60 stations may need") as caught:
        wx.fit("persistence", TASK, obs)
    size = int(re.search(r"--stations_per_region=(\d+)", str(caught[0].message))[1])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A fit of")
        wx.fit("persistence", TASK, obs, stations_per_region=size)


def test_a_dataset_without_room_is_refused_before_it_is_loaded():
    everywhere = np.broadcast_to(np.float32(5), (8760, 200_000))
    times = np.datetime64("2020-01-01T00") + np.arange(8760).astype("timedelta64[h]")
    obs = xr.Dataset(
        {"wind_speed": (("time", "station"), everywhere)},
        {"time": times, "station": np.arange(200_000)},
    )
    with pytest.raises(wx.InputError, match="--stations_per_region=500"):
        wx.fit("blend", TASK, obs)


def test_a_seed_that_diverged_in_one_region_is_still_explained_by_the_others():
    regions = [xr.Dataset({"weight": ("seed", [seed + 5.0])}, {"seed": [seed]}) for seed in (0, 1)]
    assert by_region.learned_by_all(regions)["weight"].values.tolist() == [5, 6]
