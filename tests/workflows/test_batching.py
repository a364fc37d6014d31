"""Real windows for a loop of one's own, and trained models as plain Flax."""

import pathlib
import shutil

import jax
import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests import cases
from tests.cases import ISSUE, TASK, slow_unless, train, trained
from tests.released import stored

NETWORKS = ["mhstn", "histgnn", "dpi", "dlstf"]


@pytest.fixture(scope="module")
def batches(simulated):
    return wx.batches(TASK, *simulated)


@pytest.mark.parametrize("scaling", ["shared", "zscore"])
def test_the_windows_are_the_data_and_the_run_that_was_out(scaling, simulated):
    obs, nwp = simulated
    batches = wx.batches(wx.Task(["humidity", "pressure"], 6, 4), obs, nwp, scaling=scaling)
    assert batches.variables[:2] == batches.nwp_variables[:2] == batches.targets
    batch = jax.jit(lambda batches, rows: batches.at(rows))(batches, batches.rows(ISSUE))
    humidity = obs["humidity"].sel(time="2020-02-25")
    run = nwp["humidity"].sel(run_time="2020-02-25T00:00", lead=slice("12h", "15h"))
    for values, mask, expected in [
        (batch.history, batch.history_mask, humidity[6:12]),
        (batch.truth, batch.truth_mask, humidity[12:16]),
        (batch.nwp, batch.nwp_mask, run),
    ]:
        found = np.where(mask[0, ..., 0], batches.physical(values[..., :2])[0, ..., 0], np.nan)
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(batch.time_of_day[0] * 24, np.arange(6, 12), rtol=1e-5)
    assert batches.times(batches.rows(ISSUE)) == np.datetime64(ISSUE)


def test_gaps_are_filled_and_masked(batches):
    batch = batches.at(batches.train)
    assert 0.9 < batch.history_mask.mean() < 1
    assert 0.9 < batch.truth_mask.mean() < 1
    assert all(np.isfinite(values).all() for values in batch)
    assert 0 <= batch.history.min() < batch.history.max() <= 1


def test_validation_comes_last_and_does_not_set_the_scale(batches, simulated):
    assert batches.train[-1] + TASK.horizon <= batches.validation[0]
    obs, nwp = simulated
    later = obs["time"] > batches.times(batches.validation)[0]
    windier = wx.batches(TASK, obs.where(~later, obs.assign(wind_u=1.5 * obs["wind_u"])), nwp)
    np.testing.assert_array_equal(windier.spread, batches.spread)


def test_a_window_that_reaches_past_either_end_is_masked_there(batches, simulated):
    batch = batches.at([1, simulated[0].sizes["time"] - 2])
    assert batch.history_mask[0].any((1, 2)).tolist() == [False] * 4 + [True] * 2
    assert batch.truth_mask[1].any((1, 2)).tolist() == [True] + [False] * 3


def test_without_an_nwp_its_last_axis_is_empty(simulated):
    batches = wx.batches(TASK, simulated[0])
    assert batches.at(batches.train[:2]).nwp.shape == (2, 4, 3, 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda b: b.at(3), r"axes \[batch\]"),
        (lambda b: b.at([0.5]), "whole numbers"),
        (lambda b: b.physical(np.zeros((2, 4, 3))), r"station=3, target=3\].*name it"),
        (lambda b: b.physical(np.zeros(3), "power"), "Unknown target 'power'"),
        (lambda b: b.rows("2020-01-01T02:00"), "whole history, 2020-01-01T05:00"),
        (lambda b: b.rows("2020-02-25T11:20"), "between two issue rows"),
        (lambda b: wx.batches(TASK, cases.simulated()[0].head(time=12)), "none to train on"),
        (lambda b: wx.batches(TASK, cases.simulated()[0], scaling="unit"), "Unknown scaling"),
        (lambda b: trained("nwp").network(), "These are: .*mhstn"),
        (lambda b: trained("nwp").batches(cases.simulated()[0]), "needs NWP"),
    ],
)
def test_mistakes_are_named(mistake, message, batches):
    with pytest.raises(wx.InputError, match=message):
        mistake(batches)


def assert_reproduces(name, model, obs, nwp, issue_time=ISSUE):
    """With the calls that the guide lists."""
    module, variables = model.network()
    batches = model.batches(obs, nwp)
    batch = batches.at(batches.rows(issue_time))
    history, mask = batch.history, batch.history_mask
    call = {
        "mhstn": lambda one: module.apply(one, history, batch.nwp),
        "dpi": lambda one: module.apply(one, history, batch.nwp, history_mask=mask)[0],
        "dlstf": lambda one: module.apply(one, history),
        "histgnn": lambda one: module.apply(
            one, history, history_mask=mask, time_of_day=batch.time_of_day
        ),
    }[name]
    assert isinstance(module, getattr(wx.networks, {"histgnn": "HiSTGNN"}.get(name, name.upper())))
    mean = batches.physical(jax.jit(jax.vmap(call))(variables)).mean(0)
    forecast = model.forecast(obs, nwp, issue_time=issue_time)
    for target, variable in enumerate(batches.targets):
        lowest = 0 if variable == "wind_speed" else None
        np.testing.assert_allclose(mean[..., target].clip(lowest), forecast[variable], atol=1e-4)


def with_a_gap(obs):
    return obs.where(obs["time"] != np.datetime64(ISSUE) - np.timedelta64(2, "h"))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_trained_network_reproduces_the_forecast_from_a_day_of_data(name, simulated):
    obs, nwp = simulated
    assert_reproduces(
        name, trained(name), with_a_gap(obs).sel(time=slice("2020-02-25", ISSUE)), nwp
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "guided"),
    [
        ("mhstn", {"neighbours": 1, "select_nwp": True}, True),
        ("mhstn", {"output": "spatial", "covariates": "none"}, False),
        ("histgnn", {"adjacency": "predefined", "shared_weights": True, "neighbours": 1}, False),
        ("dpi", {"ensemble": [[3, 2]], "feedback": False}, True),
        ("dpi", {"loss": "mae"}, False),
        ("dlstf", {"alone": True}, False),
    ],
)
def test_it_does_so_with_other_settings_and_targets(name, settings, guided, simulated, monkeypatch):
    obs, nwp = simulated[0], simulated[1] if guided else None
    monkeypatch.setattr(cases, "TASK", wx.Task(["temperature", "wind_v"], 6, 4, [11, 23]))
    assert_reproduces(name, train(name, obs, nwp, **settings), with_a_gap(obs), nwp)


@pytest.mark.parametrize("name", slow_unless([], NETWORKS))
@pytest.mark.parametrize("version", [1, 3])
def test_a_model_of_an_earlier_release_does_so_too(name, version, tmp_path):
    shutil.unpack_archive(
        pathlib.Path(stored.__file__).with_name(f"format_{version}.zip"), tmp_path
    )
    obs, nwp = (xr.load_dataset(tmp_path / f"{file}.nc") for file in ("obs", "nwp"))
    assert_reproduces(name, wx.load(tmp_path / "models" / name), obs, nwp, stored.ISSUE)


@pytest.mark.parametrize("name", ["mhstn", "dpi", None])
def test_the_nwp_goes_back_to_its_units(name, simulated):
    batches = trained(name).batches(*simulated) if name else wx.batches(TASK, *simulated)
    nwp = batches.physical_nwp(batches.at(batches.rows(ISSUE)).nwp)
    expected = trained("nwp").forecast(*simulated, issue_time=ISSUE)["wind_u"]
    np.testing.assert_allclose(nwp[..., batches.nwp_variables.index("wind_u")], expected, atol=1e-4)


def test_nothing_is_known_at_a_row_past_the_end(simulated):
    batch = wx.batches(TASK, *simulated).at(np.array([10**5]))
    assert not (batch.history_mask.any() or batch.nwp_mask.any() or batch.truth_mask.any())


def test_data_that_is_shorter_than_the_history_has_no_issue_row(simulated):
    obs, nwp = simulated
    batches = trained("mhstn").batches(obs.sel(time=slice("2020-02-25T09:00", ISSUE)), nwp)
    with pytest.raises(wx.InputError, match="has 3 steps"):
        batches.rows(ISSUE)
