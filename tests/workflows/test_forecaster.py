import dataclasses
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, hourly
from wx_jax.task import delay_of
from wx_jax.training import engine


@pytest.fixture(scope="module")
def model(simulated):
    return wx.fit("nwp", TASK, *simulated)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, o, n: (t, o.head(time=8), n), "Too little history: one sample needs 6 \\+ 4"),
        (lambda t, o, n: (t, o.head(time=40), n), "Too little history: mhstn has"),
        (
            lambda t, o, n: (dataclasses.replace(t, targets=["wind_sped"]), o, n),
            "did you mean wind_speed",
        ),
        (lambda t, o, n: (t, o, n.tail(station=2)), "Unknown station simulated_1"),
        (lambda t, o, n: (t, o, n.head(lead=9)), "does not cover the horizon"),
        (lambda t, o, n: (t, n, o), "look like NWP"),
    ],
)
def test_mistakes_are_named_before_any_training(simulated, monkeypatch, change, message):
    monkeypatch.delattr(engine, "train")
    with pytest.raises(wx.InputError, match=message):
        wx.fit("mhstn", *change(TASK, *simulated))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda o, n: (o, None, ISSUE), "needs NWP"),
        (lambda o, n: (o, n.drop_vars("pressure"), ISSUE), "lacks pressure"),
        (
            lambda o, n: (o, n.sel(run_time=slice("2020-02-23T12")), ISSUE),
            "2020-02-25T13:00 \\(lead 2 of 4",
        ),
        (lambda o, n: (o, n, "2020-02-25T12:00"), "not an hour that the model was trained for"),
        (lambda o, n: (o, n, "2020-02-25T10:30"), "not an hour that the model was trained for"),
        (lambda o, n: (o, n, "yesterday"), "not a time"),
        (lambda o, n: (o.sel(time=slice("2020-02-25T09", None)), n, ISSUE), "Too little history"),
        (lambda o, n: (o.sel(time=slice("2020-02-20")), n, ISSUE), "too stale"),
        (lambda o, n: (o.head(time=24), n, ISSUE), "too stale"),
        (
            lambda o, n: (o.assign_coords(station=["simulated_1", "X", "Y"]), n, ISSUE),
            "Unknown station X, Y",
        ),
    ],
)
def test_mistakes_at_forecast_time(model, simulated, change, message):
    obs, nwp, issue_time = change(*simulated)
    with pytest.raises(wx.InputError, match=message):
        model.forecast(obs, nwp, issue_time=issue_time)


def test_the_default_issue_time_is_the_newest_trained_hour(model, simulated):
    with pytest.warns(wx.DataWarning, match="lies in the past"):
        forecast = model.forecast(simulated[0].sel(time=slice("2020-02-25T15")), simulated[1])
    assert forecast["issue_time"] == np.datetime64(ISSUE)


def test_stale_observations_draw_a_warning(model, simulated):
    with pytest.warns(wx.DataWarning, match="stale .* by 2h"):
        model.forecast(
            simulated[0].sel(time=slice("2020-02-25T09")), simulated[1], issue_time=ISSUE
        )


def test_an_unknown_station_can_be_skipped(model, simulated):
    obs = simulated[0].assign_coords(station=["simulated_1", "simulated_2", "X"])
    forecast = model.forecast(obs, simulated[1], issue_time=ISSUE, skip_unknown_stations=True)
    assert tuple(forecast["station"].values) == model.stations
    with pytest.raises(wx.InputError, match=r"or pass --new_stations\.$"):
        model.forecast(obs.isel(station=[2]), simulated[1], skip_unknown_stations=True)


@pytest.mark.slow
def test_a_diverged_seed_is_left_out(simulated, monkeypatch):
    def train(seeds):
        return wx.fit(
            "mhstn", TASK, *simulated, seeds=seeds, settings=SMALL["mhstn"] | {"output": "temporal"}
        )

    def first_seed_diverges(*arguments, real=engine.train):
        trained = real(*arguments)
        diverged = trained.diverged.copy()
        diverged[0, 1, 2] = True
        return trained._replace(diverged=diverged)

    expected = train([1]).forecast(*simulated, issue_time=ISSUE)
    monkeypatch.setattr(engine, "train", first_seed_diverges)
    with pytest.warns(wx.DataWarning, match="diverged with seed 0"):
        xr.testing.assert_allclose(
            train(2).forecast(*simulated, issue_time=ISSUE), expected, atol=1e-3
        )
    with pytest.raises(wx.InputError, match="every seed"):
        train(1)


def test_a_broken_orbax_is_not_blamed_on_the_folder(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(wx.InputError, match=r"Orbax.*cannot be imported"):
        wx.load(tmp_path / "model")


def test_what_forecasts_with_blend_imports_nothing_that_only_trains_or_plots():
    code = (
        "import sys, wx_jax.cli.commands, wx_jax.models.blend.model; "
        "print({'optax', 'plotly', 'scipy.stats', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def edit(folder, **changes):
    record = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(record | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "no such model folder"),
        (lambda f: (f / "model.json").write_text('{"format'), "damaged"),
        (lambda f: (f / "model.json").write_text("[]"), "damaged"),
        (lambda f: shutil.rmtree(f / "weights"), "damaged"),
        (lambda f: [p.write_bytes(b"x") for p in f.glob("weights/**/d/*")], "damaged"),
        (lambda f: edit(f, model="persistence"), "checksum"),
        (lambda f: edit(f, format_version=99), "format version 99"),
    ],
)
def test_a_damaged_folder_is_refused(model, tmp_path, damage, message):
    model.save(tmp_path / "model")
    damage(tmp_path / "model")
    with pytest.raises(wx.InputError, match=message):
        wx.load(tmp_path / "model")


def test_a_step_that_still_awaits_reports_is_not_the_default_issue_time():
    obs = hourly(step="10min", wind_speed=np.arange(200) % 7)
    model = wx.fit("persistence", wx.Task(history=2, horizon=2, step="1h"), obs)
    for last, issued in (("22:10", "22:00"), ("22:50", "22:00"), ("23:00", "23:00")):
        forecast = model.forecast(obs.sel(time=slice(f"2020-01-01T{last}")))
        assert forecast["issue_time"] == np.datetime64(f"2020-01-01T{issued}")


def test_a_gap_in_one_nwp_variable_draws_a_warning(model, simulated):
    with pytest.warns(wx.DataWarning, match="gaps in the horizon, in pressure"):
        model.forecast(
            simulated[0],
            simulated[1].assign(pressure=lambda n: n["pressure"] * np.nan),
            issue_time=ISSUE,
        )


def test_a_unit_that_was_stated_in_training_and_then_forgotten_draws_a_warning(tmp_path):
    path = tmp_path / "A.csv"
    hourly(Ws=range(9)).to_dataframe().to_csv(path)
    obs = wx.read_observations(path, columns={"Ws": "wind_speed:kt"})
    wx.fit("persistence", wx.Task(history=2, horizon=2), obs).save(tmp_path / "model")
    with pytest.warns(wx.DataWarning, match="Ws of the observations was in kt"):
        wx.load(tmp_path / "model").forecast(
            wx.read_observations(path, columns={"Ws": "wind_speed"})
        )


@pytest.mark.parametrize(
    ("now", "stale"), [("2020-01-08T18:20", False), ("2020-01-09T18:20", True)]
)
def test_a_feed_that_missed_an_issue_hour_draws_a_warning(now, stale, monkeypatch, recwarn):
    obs = hourly(wind_speed=np.arange(7 * 24 + 19) % 7)
    model = wx.fit("persistence", wx.Task(history=2, horizon=30, issue_hours=[18]), obs)
    monkeypatch.setattr("time.time", lambda: int(np.datetime64(now, "s").astype(int)))
    model.forecast(obs)
    assert any("a later issue time has passed" in str(one.message) for one in recwarn) == stale


@pytest.mark.parametrize("given", [None, "6h"])
def test_a_stored_model_knows_whether_its_delay_was_given(given, simulated, tmp_path):
    wx.fit("nwp", wx.Task(history=2, horizon=2, nwp_delay=given), *simulated, out=tmp_path / "m")
    assert delay_of(wx.load(tmp_path / "m").task, "", recorded=3600) == (21600 if given else 3600)
