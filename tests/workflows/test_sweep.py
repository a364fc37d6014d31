import dataclasses
import json
import logging
import pathlib
import signal

import jax
import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.cases import SMALL, TASK
from tests.processes import Child, python
from wx_jax.cli.main import main
from wx_jax.models import registry
from wx_jax.pipeline import fitting

RATES = {"learning_rate": [1e-5, 1e-3, 1e-2, 3e-2]}


def sweep(simulated, model="mlp", **options):
    given = {"vary": RATES, "seeds": 2, "settings": SMALL["mlp"], "validation_span": "10d"}
    return wx.sweep(model, TASK, *simulated, **given | options)


@pytest.fixture(scope="module")
def ranked(simulated):
    return sweep(simulated)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("mlp", "stdr")))
        for name in registry.NAMES
        if registry.model(name).stacked
    ],
)
def test_a_stacked_trial_equals_a_backtest_of_its_settings(name, simulated):
    """The second trial moves every stacked field, and shares its program with the first."""
    usual = registry.settings_of(registry.configs([name], SMALL[name])[name])
    stacked = registry.model(name).stacked
    vary = {field: [0.4 * usual[field]] for field in stacked}
    vary["learning_rate"].insert(0, usual["learning_rate"])
    fixed = {field: value for field, value in SMALL[name].items() if field not in stacked}
    trial = sweep(simulated, name, vary=vary, settings=fixed, seeds=[3]).set_index("trial").loc[1]
    nwp = None if registry.model(name).nwp == "unused" else simulated[1]
    options = {
        "folds": 1,
        "test_span": "10d",
        "seeds": [3],
        "settings": json.loads(trial["settings"]),
    }
    task = dataclasses.replace(TASK, adapt="0")  # As in a sweep.
    result = wx.backtest([name], task, simulated[0], nwp, **options)
    scores = result.scores.set_index(["variable", "metric"])
    assert trial["wind_u_rmse"] == pytest.approx(scores["value"]["wind_u", "rmse"], rel=1e-4)


def test_trials_are_ranked_with_their_spread_over_seeds(ranked, simulated):
    assert ranked["score"].is_monotonic_increasing
    assert ranked["learning_rate"].iloc[-1] == 1e-5
    alone = [
        sweep(simulated, seeds=[seed]).set_index("trial")["score"].sort_index() for seed in (0, 1)
    ]
    together = ranked.set_index("trial").sort_index()
    np.testing.assert_allclose(together["score"], (alone[0] + alone[1]) / 2, rtol=1e-4)
    np.testing.assert_allclose(together["score_std"], abs(alone[0] - alone[1]) / 2, atol=1e-4)


@pytest.mark.slow
def test_there_is_one_program_for_each_shape(simulated, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        table = sweep(simulated, vary=RATES | {"hidden": [3, 5]}, stack=4)
    assert len(table) == 8
    assert caplog.text.count("Compiling jit(loop_advance)") == 2


def test_nothing_from_until_on_is_read(simulated):
    obs, nwp = simulated
    spoilt = obs.where(obs["time"] < np.datetime64("2020-02-20"), obs * 0.5)
    first, second = (sweep((data, nwp), until="2020-02-20") for data in (obs, spoilt))
    pd.testing.assert_frame_equal(first, second)


def test_failed_trials_do_not_stop_the_rest(ranked, simulated, monkeypatch):
    real = fitting.stacked_forecasts

    def faulty(*given):
        if 0.5 in given[-1]["learning_rate"]:
            raise MemoryError
        return real(*given)

    monkeypatch.setattr(fitting, "stacked_forecasts", faulty)
    with pytest.warns(wx.DataWarning, match="Trial 0.*failed"):
        table = sweep(simulated, vary={"learning_rate": [-1, 1e30, 0.5, 1e-2]})
    causes = ("^$", "0 or more", "diverged", "MemoryError")
    assert all(
        pd.Series([failure]).str.contains(cause)[0]
        for failure, cause in zip(table["failure"], causes, strict=True)
    )
    assert table["score"][0] == pytest.approx(ranked.set_index("trial")["score"][2], rel=1e-4)
    with pytest.raises(wx.InputError, match="Every trial failed"):
        sweep(simulated, vary={"learning_rate": [-1]})


def test_a_resume_repeats_no_trial_and_refuses_other_ones(ranked, simulated, tmp_path, monkeypatch):
    stacks, real = [], fitting.stacked_forecasts

    def interrupted_once(*given):
        stacks.append(given[-1]["learning_rate"][::2])
        if len(stacks) == 2:
            raise KeyboardInterrupt
        return real(*given)

    monkeypatch.setattr(fitting, "stacked_forecasts", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sweep(simulated, stack=4, out=tmp_path / "sweep")
    with pytest.raises(wx.InputError, match="other trials"):
        sweep(simulated, vary={"learning_rate": [0.1]}, out=tmp_path / "sweep")
    pd.testing.assert_frame_equal(sweep(simulated, out=tmp_path / "sweep"), ranked, rtol=1e-4)
    assert stacks == [(1e-5, 1e-3), (1e-2, 3e-2), (1e-2, 3e-2)]
    assert [entry.name for entry in tmp_path.iterdir()] == ["sweep"]


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_its_winner_trains(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated[0].to_netcdf("obs.nc")
    pathlib.Path("mine.flags").write_text(
        "--obs=obs.nc\n--model=mlp\n--history=6\n--horizon=4h\n--issue_hours=5,17\n"
        "--noquality_control\n--set=max_epochs=3\n--vary=hidden=[4],[4,4]\n"
        "--vary=activation=tanh\n--vary=learning_rate=log:0.001..0.1\n--trials=5\n--out=sweep\n"
    )
    command = [pathlib.Path(__file__).parents[2] / "launch/sweep.py", "--flagfile=mine.flags"]
    with Child(*command) as child:
        child.wait_for("trials finished")
        child.send(signal.SIGKILL)
        assert child.result().returncode == -signal.SIGKILL
    assert "trials finished earlier" in python(*command).stderr
    assert main(["train", "--flagfile=sweep/best.flags", "--obs=obs.nc", "--out=model"]) == 0
    config = json.loads(pathlib.Path("model/model.json").read_text())["config"]
    assert json.loads(pd.read_csv("sweep/trials.csv")["settings"][0]).items() <= config.items()
    assert wx.load("model").task == wx.Task(
        history="6", horizon="4h", issue_hours=(5, 17), quality_control=False
    )


def test_the_folder_keeps_a_stated_delay_and_the_warnings(simulated, tmp_path):
    """A delay that is left out gives way to the one that `download` recorded."""
    obs = simulated[0].copy(deep=True)
    obs["temperature"][5, 0] = 500
    task = dataclasses.replace(TASK, nwp_delay="6h")
    options = {"seeds": 2, "settings": SMALL["mlp"], "validation_span": "10d"}
    with pytest.warns(wx.DataWarning, match="Masked in the"):
        wx.sweep("mlp", task, obs, simulated[1], vary=RATES, out=tmp_path / "sweep", **options)
    assert "--nwp_delay=6h" in (tmp_path / "sweep/best.flags").read_text()
    assert "Masked in the" in (tmp_path / "sweep/report.html").read_text("utf-8")
