"""Members and several sources, from the files to a forecast."""

import dataclasses
import os
import pathlib

import numpy as np
import pandas as pd
import pytest
import scores
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, TASK
from wx_jax import extend
from wx_jax.cli.main import main
from wx_jax.data import alignment, canonical
from wx_jax.models import registry
from wx_jax.verify import raw_ensemble

SPEED = dataclasses.replace(TASK, targets=("wind_speed",))


@pytest.fixture(scope="module")
def obs(simulated):
    return simulated[0][["wind_speed"]]


@pytest.fixture(scope="module")
def ensemble(simulated):
    speed = simulated[1]["wind_speed"].expand_dims(member=range(6), axis=2)
    return (speed * np.random.default_rng(0).lognormal(0, 0.2, speed.shape)).to_dataset()


@pytest.fixture(scope="module")
def sources(simulated, ensemble):
    coarse = simulated[1][["wind_speed", "temperature"]].isel(
        run_time=slice(None, None, 2), lead=slice(None, None, 3)
    )
    return {"ens": ensemble, "gfs": coarse + 1}


def rows(member, speeds, column="member"):
    lines = (f"2020-01-01T00:00,{lead},A,{member},{speed}\n" for lead, speed in enumerate(speeds))
    return f"run_time,lead,station,{column},wind_speed\n" + "".join(lines)


@pytest.mark.parametrize("split", ["one table", "tables", "file names", "folders", "netcdf"])
def test_members_are_kept_however_they_are_split_over_files(split, tmp_path):
    speeds = {1: [1, 2], 2: [3, 4], 10: [5, 6]}
    for member, values in speeds.items():
        text = rows(member, values, "realization")
        plain = text.replace(f",A,{member},", ",").replace("station,realization,", "")
        if split == "one table":
            with (tmp_path / "all.csv").open("a") as file:
                file.write(text if member == 1 else text.partition("\n")[2])
        elif split == "tables":
            (tmp_path / f"part{values[0]}.csv").write_text(text)
        elif split == "file names":
            (tmp_path / f"run_mem{member:02}.csv").write_text(plain)
        elif split == "folders":
            (tmp_path / f"mbr{member:03}").mkdir()
            (tmp_path / f"mbr{member:03}/run.csv").write_text(plain)
        else:
            coords = {
                "time": pd.date_range("2020-01-01", periods=2, freq="h"),
                "station": ["A"],
                "number": member,
            }
            data = xr.Dataset(
                {"wind_speed": (("time", "station"), np.array(values, float)[:, None])}, coords
            )
            data.to_netcdf(tmp_path / f"part{values[0]}.nc")
    nwp = wx.read_nwp(f"{tmp_path}/**/*.*")
    assert nwp["member"].values.tolist() == [1, 2, 10]
    assert nwp["wind_speed"].squeeze().T.values.tolist() == list(speeds.values())


def test_open_meteo_s_columns_are_members(tmp_path):
    (tmp_path / "a.csv").write_text(
        "latitude,longitude,elevation,utc_offset_seconds\n48.1,11.6,520,0\n\n"
        "time,wind_speed_10m (km/h),wind_speed_10m_member01 (km/h),wind_speed_10m_member02 (km/h),"
        "precipitation_member01 (mm),precipitation_member02 (mm)\n2024-01-01T00:00,36,18,9,1,2\n"
    )
    nwp = wx.read_nwp(tmp_path / "a.csv").squeeze()
    np.testing.assert_allclose(
        nwp[["wind_speed", "precipitation"]].to_dataarray(), [[10, 5, 2.5], [np.nan, 1, 2]]
    )


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_convert_and_inspect_show_members_and_sources(suffix, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pathlib.Path("e.csv").write_text(rows(0, [1, 2]) + rows(1, [3, 4]).partition("\n")[2])
    pathlib.Path("g.csv").write_text(rows(0, [5, 6, 7]))
    assert main(["convert", "--nwp=ens=e.csv,gfs=g.csv", f"--out=both.{suffix}"]) == 0
    again = canonical.nwp_sources(wx.read_nwp(f"both.{suffix}"))
    assert again["ens"]["wind_speed"].squeeze().values.tolist() == [[1, 3], [2, 4]]
    assert again["gfs"]["wind_speed"].squeeze().values.tolist() == [5, 6, 7]
    assert main(["inspect", f"--nwp=both.{suffix}"]) == 0
    said = capsys.readouterr().out
    assert all(fact in said for fact in ("NWP source ens", "Members: 2 (0, 1)", "NWP source gfs"))


def test_a_real_ensemble(tmp_path):
    folder = pathlib.Path(os.environ.get("WX_JAX_FORMATS", tmp_path)) / "meps"
    if not folder.is_dir():
        pytest.skip("WX_JAX_FORMATS does not point at the producers' files")
    nwp = wx.read_nwp(folder / "nwp.csv")
    speeds = nwp["wind_speed"].sel(station="1023", run_time="2019-02-17T00:00", lead="6h")
    assert [speeds.size, speeds.min(), speeds.max(), speeds.mean()] == pytest.approx(
        [10, 1.48, 5.53, 2.38], abs=0.005
    )


def test_the_summary_is_that_of_the_members_that_are_there():
    labels, rain = ["1", "2", "3", "control", "hres"], [0, np.nan, 4, 0, 2]
    times = pd.date_range("2020-01-01", periods=9, freq="h")
    nwp = xr.Dataset(
        {"tp": (("time", "member"), np.tile(rain, (9, 1)))}, {"time": times, "member": labels}
    )
    obs = pd.DataFrame({"time": times, "rain": 1.0})
    data = alignment.for_training(wx.Task(["rain"], 2, 2), obs, nwp)
    found = dict(zip(data.layout.nwp_variables, data.nwp()[5, 0], strict=True))
    assert found == pytest.approx(
        {
            "rain": 1.5,
            "rain:spread": np.nanstd(rain, ddof=1),
            "rain:q10": 0,
            "rain:q50": 1,
            "rain:q90": 3.4,
            "rain:zero_share": 0.5,
            "rain:control": 0,
            "rain:high_resolution": 2,
        }
    )


def test_the_number_of_members_may_change(obs, ensemble, tmp_path):
    wx.fit("nwp", SPEED, obs, ensemble, out=tmp_path / "model")
    model, fewer = wx.load(tmp_path / "model"), ensemble.isel(member=[2, 4])
    found = model.forecast(obs, fewer, issue_time=ISSUE)["wind_speed"]
    run = fewer["wind_speed"].sel(run_time="2020-02-25T00").isel(lead=slice(12, 16))
    np.testing.assert_allclose(found[0], run.mean("member"), rtol=1e-6)
    with pytest.warns(wx.DataWarning, match="got a single forecast"):
        model.forecast(obs, ensemble.isel(member=0, drop=True), issue_time=ISSUE)


def test_the_raw_ensemble_s_crps_stands_beside_the_calibrated_one(obs, ensemble):
    result = wx.backtest(["nwp"], SPEED, obs, ensemble, folds=2, test_span="3d")
    issued = result.truth["issue_time"]
    run = (issued - np.timedelta64(6, "h")).dt.floor("12h")
    members = ensemble["wind_speed"].sel(run_time=run, lead=result.truth["time"] - run)
    members = members.reset_coords(drop=True).assign_coords(lead=result.truth["lead"])
    expected = scores.probability.crps_for_ensemble(
        members, result.truth["wind_speed"].reset_coords(drop=True), "member"
    )
    found = result.scores.set_index("metric")["value"]
    assert found["raw_crps"] == pytest.approx(float(expected), rel=1e-5)
    assert found["crps"] < found["raw_crps"]


def test_each_source_has_its_own_delay_and_baseline(obs, sources):
    task = dataclasses.replace(SPEED, nwp_delay={"gfs": "12h"})
    result = wx.backtest(["nwp"], task, obs, sources, folds=1, test_span="3d")
    speed = result.forecasts["wind_speed"]
    assert speed["model"].values.tolist() == ["nwp", "nwp_ens", "nwp_gfs"]
    np.testing.assert_allclose(speed[0], speed[1:].mean("model"), rtol=1e-5)
    alone = wx.backtest(
        ["nwp"],
        dataclasses.replace(SPEED, nwp_delay="12h"),
        obs,
        sources["gfs"],
        folds=1,
        test_span="3d",
    )
    np.testing.assert_allclose(speed[2], alone.forecasts["wind_speed"][0], rtol=1e-5)
    assert result.scores.query("metric == 'raw_crps'")["model"].tolist() == ["nwp_ens"]


def test_a_column_a_dimension_and_a_dict_give_the_same_sources(obs, sources):
    joined = canonical.joined_sources(canonical.nwp_sources(sources))
    tables = [
        alignment.for_training(SPEED, obs, nwp).nwp()
        for nwp in (sources, joined, canonical.to_frame(joined))
    ]
    np.testing.assert_allclose(tables[1:], [tables[0]] * 2)


@pytest.mark.parametrize("name", ["nwp", pytest.param("blend", marks=pytest.mark.slow)])
def test_the_others_carry_on_without_a_late_or_absent_source(name, obs, sources, tmp_path):
    settings = {"max_epochs": 2, "epoch_steps": 30} if name == "blend" else {}
    wx.fit(name, SPEED, obs, sources, settings=settings, out=tmp_path / "model")
    model = wx.load(tmp_path / "model")
    whole = model.forecast(obs, sources, issue_time=ISSUE)["wind_speed"]
    for gfs, message in (
        ({}, "source gfs is absent"),
        ({"gfs": sources["gfs"].sel(run_time=slice("2020-02-24T00"))}, "gfs's NWP run .* is late"),
        (
            {"gfs": sources["gfs"].sel(run_time=slice("2020-02-10"))},
            "gfs has nothing for the horizon",
        ),
    ):
        with pytest.warns(wx.DataWarning, match=message):
            partly = model.forecast(obs, {"ens": sources["ens"]} | gfs, issue_time=ISSUE)[
                "wind_speed"
            ]
        assert abs(partly - whole).mean() < 1


def test_a_source_whose_folder_is_empty_is_absent(obs, sources, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wx.fit("nwp", SPEED, obs, sources, out="model")
    obs.to_netcdf("obs.nc")
    sources["gfs"].to_netcdf("gfs.nc")
    os.mkdir("ens")
    given = ["--obs=obs.nc", "--nwp=ens=ens,gfs=gfs.nc"]
    assert (
        main(["forecast", *given, "--model_dir=model", f"--issue_time={ISSUE}", "--out=f.csv"]) == 0
    )
    assert "source ens is absent" in capsys.readouterr().err
    assert main(["train", *given, "--out=other"]) == 2


def test_models_can_read_a_run_s_age_the_run_before_and_beyond_the_horizon(simulated):
    obs, nwp = simulated
    data = alignment.for_training(TASK, obs, nwp)
    runs = data.panel(data.scaling("none", np.arange(50, 500)), runs=True).runs
    issue = np.flatnonzero(data.times == np.datetime64(ISSUE, "s").astype(int))
    leads = np.arange(1, TASK.horizon + data.layout.lookahead + 1)
    speed = nwp["wind_speed"]
    np.testing.assert_allclose(
        runs.at(issue, leads)[0, ..., 0], speed.sel(run_time="2020-02-25T00")[11 + leads], rtol=1e-5
    )
    np.testing.assert_allclose(
        runs.at(issue, leads, earlier=1)[0, ..., 0],
        speed.sel(run_time="2020-02-24T12")[23 + leads],
        rtol=1e-5,
    )
    np.testing.assert_array_equal(runs.age(issue, leads)[0, :, 0], 11 + leads)


def test_hourly_runs_are_stored_once():
    obs, nwp = wx.simulate(2, "10d", nwp_every="1h")
    stored = alignment.for_training(wx.Task(horizon=36), obs, nwp).runs.sources[0].values
    assert stored.nbytes <= nwp.drop_vars("wind_direction").nbytes


@pytest.mark.parametrize("source", [0, 1])
@pytest.mark.parametrize("column", [0, 1])
def test_the_leak_check_covers_every_source_and_statistic(
    source, column, obs, sources, monkeypatch
):
    @dataclasses.dataclass(frozen=True)
    class Config:
        pass

    def predict(config, weights, inputs, issues):
        stored = inputs.panel.runs.sources[source]
        later = np.minimum(stored.published[issues] + 1, len(stored.values) - 1)
        return extend.Prediction(np.nan_to_num(stored.values[later, :4, :, column, None])[None])

    monkeypatch.setattr(registry, "_added", {})
    model = extend.Model(
        Config,
        lambda *_: extend.Fit(extend.Weights({}, {})),
        predict,
        learns=False,
        reads_runs=True,
    )
    extend.register("mine", model)
    with pytest.raises(wx.InputError, match="reads later data"):
        wx.backtest(["mine"], SPEED, obs, sources, folds=1, test_span="3d")


def test_no_unpublished_member_or_source_reaches_a_forecast(obs, sources):
    task = dataclasses.replace(SPEED, nwp_delay="ens=3h,gfs=12h")
    now, delays = np.datetime64(ISSUE), {"ens": 3, "gfs": 12}
    changed = {
        name: nwp.where(nwp["run_time"] + np.timedelta64(delays[name], "h") <= now, nwp / 2)
        for name, nwp in sources.items()
    }
    usual, other = (alignment.for_training(task, obs, nwp) for nwp in (sources, changed))
    row = np.flatnonzero(usual.times == now.astype("M8[s]").astype(int))
    leads = np.arange(1 - task.history, task.horizon + usual.layout.lookahead + 1)
    np.testing.assert_array_equal(usual.runs.at(row, leads), other.runs.at(row, leads))
    assert not np.allclose(
        usual.runs.at(row + 1, leads), other.runs.at(row + 1, leads), equal_nan=True
    )


def test_mistakes_are_named_before_any_training(obs, sources, ensemble):
    frame = canonical.to_frame(ensemble.isel(run_time=slice(4)))
    frame.loc[frame["member"] == 3, "time"] += pd.Timedelta("30min")
    direction = sources["gfs"][["wind_speed"]].drop_attrs().rename(wind_speed="wind_direction")
    for task, nwp, message in (
        (SPEED, frame, "members of the NWP disagree about their times: 0 and 3"),
        (SPEED, sources | {"gfs": direction}, "no usable variable in the NWP source gfs"),
        (
            dataclasses.replace(SPEED, nwp_delay="ifs=7h"),
            sources,
            "Unknown source in nwp_delay 'ifs'",
        ),
    ):
        with pytest.raises(wx.InputError, match=message):
            wx.fit("blend", task, obs, nwp)


def test_the_crps_of_two_members_by_hand():
    assert raw_ensemble.crps(np.array([[1.0, 3, np.nan]]), np.array([4.0])).tolist() == [1.5]
