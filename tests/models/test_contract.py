"""What every model in the registry must do."""

import jax
import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, RIVALS, STORABLE, train, trained
from tests.processes import python
from wx_jax.data import canonical
from wx_jax.models import registry


@pytest.fixture(scope="module", params=STORABLE)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    return trained(name)


@pytest.fixture(scope="module")
def forecast(model, simulated):
    return model.forecast(*simulated, issue_time=ISSUE)


def test_the_forecast_is_labelled_finite_and_physical(forecast):
    assert forecast["wind_speed"].sizes == {"issue_time": 1, "lead": 4, "station": 3}
    assert forecast["time"][0, 0] == np.datetime64("2020-02-25T12:00")
    assert all(
        np.isfinite(forecast[n]).all() for n in ("wind_speed", "wind_u", "wind_v", "wind_direction")
    )
    assert (forecast["wind_speed"] >= 0).all()
    angle = np.deg2rad(forecast["wind_direction"])
    np.testing.assert_allclose(
        -np.sin(angle) * np.hypot(forecast["wind_u"], forecast["wind_v"]),
        forecast["wind_u"],
        atol=1e-4,
    )


def test_quantiles_are_in_order_and_agree_with_the_scenarios(model, simulated, forecast):
    quantiles = forecast["wind_speed_quantiles"]
    assert (quantiles.diff("quantile") >= 0).all()
    assert (quantiles >= 0).all()
    arc = forecast["wind_direction_quantiles"]
    assert ((arc >= 0) & (arc < 360)).all()
    assert (((arc - forecast["wind_direction"] + 180) % 360).diff("quantile") >= -1e-3).all()
    drawn = model.scenarios(*simulated, issue_time=ISSUE, count=500)["wind_u"]
    low, high = (forecast["wind_u_quantiles"].sel(quantile=level) for level in (0.25, 0.75))
    assert float(((low < drawn) & (drawn < high)).mean()) == pytest.approx(0.5, abs=0.08)


def test_a_live_forecast_ignores_what_the_files_hold_after_its_issue_time(
    model, simulated, forecast
):
    obs, nwp = simulated
    past = obs["time"] <= np.datetime64(ISSUE)
    published = nwp["run_time"] + np.timedelta64(6, "h") <= np.datetime64(ISSUE)
    changed = obs.where(past, obs * 0.5 + 900), nwp.where(published, nwp * 0.9)
    for data in (changed, (obs.sel(time=past), nwp.sel(run_time=published))):
        xr.testing.assert_identical(model.forecast(*data, issue_time=ISSUE), forecast)


def test_what_was_known_does_matter(name, model, simulated, forecast):
    changed = model.forecast(*(data * 0.9 for data in simulated), issue_time=ISSUE)
    assert changed.equals(forecast) == (name == "climatology")


@pytest.mark.slow
def test_row_and_station_order_do_not_matter(name, simulated, forecast):
    frames = [canonical.to_frame(data).sample(frac=1, random_state=0) for data in simulated]
    xr.testing.assert_identical(train(name, *frames).forecast(*frames, issue_time=ISSUE), forecast)


@pytest.mark.slow
@pytest.mark.parametrize("rivals", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_all_are_the_same_in_a_new_process_on_other_devices(rivals, simulated, tmp_path):
    names = [n for n in registry.NAMES if registry.model(n).storable and (n in RIVALS) == rivals]
    for name in names:
        trained(name).save(tmp_path / name)
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    simulated[1].to_netcdf(tmp_path / "nwp.nc")
    line = f"forecast --obs=obs.nc --nwp=nwp.nc --issue_time={ISSUE} --cpu_devices=3"
    lines = [f"{line} --model_dir={name} --out=by_{name}.nc".split() for name in names]
    code = f"from wx_jax.cli.main import main; raise SystemExit(max(map(main, {lines})))"
    done = python("-c", code, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name in names:
        here = trained(name).forecast(*simulated, issue_time=ISSUE)
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / f"by_{name}.nc"), here, atol=1e-4)


def test_a_silent_station_does_not_spoil_the_others(model, simulated, forecast):
    obs, nwp = simulated
    with pytest.warns(wx.DataWarning, match="Silent station simulated_1"):
        without = model.forecast(obs.drop_sel(station="simulated_1"), nwp, issue_time=ISSUE)
    assert np.isfinite(without["wind_speed"]).all()
    assert abs(without - forecast)["wind_speed"].drop_sel(station="simulated_1").max() < 1


@pytest.mark.slow
def test_dead_and_constant_stations_give_finite_forecasts(name, simulated, usual_capacity):
    obs = simulated[0].copy(deep=True)
    for values in obs.values():
        values[:, 0], values[:, 1] = np.nan, values[0, 1]
    with pytest.warns(wx.DataWarning, match="Silent station simulated_1, simulated_2"):
        result = train(name, obs, simulated[1]).forecast(obs, simulated[1], issue_time=ISSUE)
    assert np.isfinite(result["wind_speed"]).all()
    assert result["wind_speed"].max() < 30


@pytest.mark.slow
def test_a_seed_does_not_depend_on_those_beside_it(name, model, simulated):
    """Seed 1 is the second of one stack, and the first of the other."""
    ours, theirs = (one._fitted.weights for one in (model, train(name, *simulated, seeds=[1, 2])))
    pairs = list(zip(*(jax.tree.leaves(one.by_seed) for one in (ours, theirs)), strict=True))
    for first_stack, second_stack in pairs:
        np.testing.assert_allclose(first_stack[1], second_stack[0], atol=1e-5)
    assert (
        any((first[0] != second[0]).any() for first, second in pairs) == registry.model(name).learns
    )


@pytest.mark.slow
def test_seeds_trained_together_equal_seeds_trained_alone(name, simulated, forecast):
    alone = [
        train(name, *simulated, seeds=[s]).forecast(*simulated, issue_time=ISSUE) for s in (0, 1)
    ]
    np.testing.assert_allclose(
        (alone[0]["wind_u"] + alone[1]["wind_u"]) / 2, forecast["wind_u"], atol=1e-3
    )
    assert alone[0].equals(alone[1]) != registry.model(name).learns


def without_recent(obs, hours):
    age = np.datetime64(ISSUE) - obs["time"]
    return obs.where((age < np.timedelta64(0, "h")) | (age >= np.timedelta64(hours, "h")))


def test_a_gap_at_the_issue_time_gives_a_finite_forecast_and_a_warning(model, simulated):
    with pytest.warns(wx.DataWarning, match="stale .* by 3h"):
        result = model.forecast(without_recent(simulated[0], 3), simulated[1], issue_time=ISSUE)
    assert np.isfinite(result[["wind_speed_quantiles", "wind_u_quantiles"]].to_dataarray()).all()
    with pytest.raises(wx.InputError, match="too stale"):
        model.forecast(without_recent(simulated[0], 6), simulated[1], issue_time=ISSUE, adapt="0")


def test_a_new_station_is_refused_or_skipped(model, simulated, forecast):
    obs, nwp = (
        xr.concat([d, d.isel(station=[0]).assign_coords(station=["new"])], "station")
        for d in simulated
    )
    with pytest.raises(wx.InputError, match="Unknown station new"):
        model.forecast(obs, nwp, issue_time=ISSUE)
    xr.testing.assert_identical(
        model.forecast(obs, nwp, issue_time=ISSUE, skip_unknown_stations=True), forecast
    )


def test_a_late_nwp_run_gives_way_to_the_one_before_it(name, model, simulated, forecast):
    obs, nwp = simulated
    late, lost = (nwp.sel(run_time=slice(last)) for last in ("2020-02-24T12", "2020-02-22"))
    if registry.model(name).nwp == "unused":
        xr.testing.assert_identical(model.forecast(obs, lost, issue_time=ISSUE), forecast)
        return
    with pytest.warns(wx.DataWarning, match="NWP run .* is late"):
        assert np.isfinite(model.forecast(obs, late, issue_time=ISSUE)["wind_speed"]).all()
    with pytest.raises(wx.InputError, match="does not cover the horizon"):
        model.forecast(obs, lost, issue_time=ISSUE)


@pytest.mark.slow
def test_a_single_station_is_trained_saved_and_forecast(name, simulated, tmp_path):
    obs, nwp = (data.isel(station=[0]) for data in simulated)
    train(name, obs, nwp).save(tmp_path / "model")
    result = wx.load(tmp_path / "model").forecast(obs, nwp, issue_time=ISSUE)
    assert np.isfinite(result["wind_speed_quantiles"]).all()
