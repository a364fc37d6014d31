import json
import logging
import signal

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import NO_RIVALS, RIVALS, SMALL, STORABLE, TASK, train
from tests.processes import Child, python
from wx_jax.datasets.benchmark import span
from wx_jax.models import registry
from wx_jax.pipeline import fitting
from wx_jax.verify import splits


def run(obs, nwp, names=NO_RIVALS, **options):
    settings = {
        f"{name}.{key}": value for name in names for key, value in SMALL.get(name, {}).items()
    }
    usual = {"folds": 2, "test_span": "6d", "seeds": 2, "settings": settings}
    return wx.backtest(names, TASK, obs, nwp, **usual | options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("backtest") / "run"


@pytest.fixture(scope="module")
def result(simulated, folder):
    return run(*simulated, out=folder)


def test_the_folder_holds_the_result(result, folder):
    pd.testing.assert_frame_equal(pd.read_csv(folder / "scores.csv"), result.scores, atol=1e-5)
    forecasts = xr.load_dataset(folder / "forecasts.nc")
    assert forecasts["wind_speed"].dims == ("model", "issue_time", "lead", "station")
    xr.testing.assert_equal(forecasts, result.forecasts)
    assert json.loads((folder / "run.json").read_text())["seeds"] == [0, 1]
    assert [entry.name for entry in folder.parent.iterdir()] == ["run"]


def test_scores_follow_from_the_forecasts_and_the_observations(result, simulated):
    truth = simulated[0]["wind_speed"].sel(time=result.forecasts["time"])
    rmse = np.sqrt(((result.forecasts["wind_speed"] - truth) ** 2).mean(truth.dims)).to_pandas()
    rows = result.scores.query("variable == 'wind_speed' and metric == 'rmse'").set_index("model")
    np.testing.assert_allclose(rows["value"], rmse, rtol=1e-5)
    assert (
        rows.loc["mhstn", "value"]
        < rows.loc["mhstn", "seed_mean"]
        < rows.loc["climatology", "value"]
    )
    assert rows.loc["mhstn", "seed_std"] > rows.loc["nwp", "seed_std"] == 0


@pytest.mark.slow
def test_no_fold_sees_its_future(result, simulated):
    """Through the whole pipeline: alignment, scaling, training and calibration."""
    obs, nwp = simulated
    cut = result.forecasts["issue_time"].values[2]
    spans = {name: span(*text.split("/")) for name, text in result.run["folds"][0].items()}
    changed = run(
        obs.where(obs["time"] <= cut, obs * 0.8),
        nwp.where(nwp["run_time"] + np.timedelta64(6, "h") <= cut, nwp * 0.8),
        folds=splits.Protocol((splits.Fold(**spans),)),
        test_span=None,
    ).forecasts
    xr.testing.assert_equal(changed.head(issue_time=3), result.forecasts.head(issue_time=3))
    assert not changed.head(issue_time=4).equals(result.forecasts.head(issue_time=4))


@pytest.mark.parametrize("name", STORABLE)
def test_a_fold_equals_training_and_forecasting_at_its_start(
    result, simulated, name, usual_capacity
):
    obs, nwp = simulated
    if registry.model(name).nwp == "unused":  # Beside others, it has only the issues with an NWP.
        result = run(obs, None, [name])
    elif name in RIVALS:
        result = run(obs, nwp, [name])
    start = np.datetime64(result.run["folds"][0]["test"].split("/")[0])
    model = train(
        name,
        obs.sel(time=obs["time"] < start) if name == "blend" else obs.where(obs["time"] < start),
        nwp,
    )
    tested = result.forecasts.isel(issue_time=[5])
    live = model.forecast(obs, nwp, issue_time=tested["issue_time"].values[0])
    np.testing.assert_allclose(live["wind_u"], tested["wind_u"].sel(model=name), atol=2e-3)


@pytest.mark.slow
def test_each_stage_compiles_once_for_all_folds(simulated, caplog):
    settings = SMALL["mhstn"] | {"max_epochs": 2, "filters": 3}
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        wx.backtest(["mhstn"], TASK, *simulated, folds=3, test_span="6d", settings=settings)
    compiled = [
        r.getMessage().split()[1] for r in caplog.records if r.getMessage().startswith("Compiling")
    ]
    # Applying: two stages, to freeze their outputs.
    assert [
        compiled.count(f"jit({name})")
        for name in ("loop_start", "loop_advance", "model_stage_outputs")
    ] == [3, 3, 2]


@pytest.mark.slow
def test_a_resume_skips_finished_work_and_refuses_other_settings(
    result, simulated, tmp_path, monkeypatch
):
    names = ["mhstn", "nwp"]  # One with seeds and something learned, and one with neither.
    fits, real, count = [], fitting.fit, len(names)

    def interrupted_once(name, *rest, **options):
        fits.append(name)
        if len(fits) == count + 1:
            raise KeyboardInterrupt
        return real(name, *rest, **options)

    monkeypatch.setattr(fitting, "fit", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run(*simulated, names, out=tmp_path / "run")
    with pytest.raises(wx.InputError, match="other seeds"):
        run(*simulated, names, out=tmp_path / "run", seeds=3)
    with pytest.raises(wx.InputError, match="other data"):
        run(simulated[0] * 0.99, simulated[1], names, out=tmp_path / "run")
    pd.testing.assert_frame_equal(
        run(*simulated, names, out=tmp_path / "run").scores,
        result.scores.query("model in @names").reset_index(drop=True),
    )
    assert len(fits) == 2 * count + 1


@pytest.mark.slow
def test_a_killed_process_resumes(simulated, tmp_path):
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    command = [
        "-m",
        "wx_jax",
        "backtest",
        "--obs=obs.nc",
        "--models=yesterday,climatology",
        "--issue_hours=0,12",
        "--folds=12",
        "--targets=wind_speed",
        "--horizon=4",
    ]
    with Child(*command, "--out=run", cwd=tmp_path) as child:
        child.wait_for("Fold 2 ")
        child.send(signal.SIGKILL)
        assert child.result().returncode == -signal.SIGKILL
    assert python(*command, "--out=run", cwd=tmp_path).stderr.count("finished earlier") >= 2
    python(*command, "--out=whole", cwd=tmp_path)
    assert (tmp_path / "run/scores.csv").read_text() == (tmp_path / "whole/scores.csv").read_text()


def test_holes_in_the_nwp_are_scored_for_no_model(simulated):
    nwp = simulated[1].copy(deep=True)
    for values in nwp.values():
        values[-30:, :, 0] = np.nan
    with pytest.warns(wx.DataWarning, match="holes"):
        result = wx.backtest(
            ["persistence", "nwp"], TASK, simulated[0], nwp, folds=1, test_span="6d"
        )
    assert result.truth["wind_speed"].count(["issue_time", "lead"]).values.astype(
        bool
    ).tolist() == [False, True, True]
    assert (result.scores.query("model == 'nwp' and metric == 'skill'")["value"] == 0).all()


def test_gaps_in_the_observations_are_no_holes_in_the_nwp(simulated, recwarn):
    result = wx.backtest(["nwp"], TASK, *simulated, folds=1)
    assert result.truth["wind_speed"].isnull().any()
    assert not [one for one in recwarn if "holes" in str(one.message)]


def test_the_learners_intervals_cover(result):
    coverage = result.scores.query("metric == 'coverage90'").groupby("model")["value"].mean()
    assert coverage[["blend", "mhstn"]].between(0.83, 0.95).all(), coverage


@pytest.mark.slow
def test_the_baselines_intervals_cover_over_a_long_test():
    obs, nwp = wx.simulate(stations=2, span="1100d")
    scores = wx.backtest(registry.BASELINES, TASK, obs, nwp, folds=1).scores
    for percent in (50, 80, 90):
        coverage = scores.query(f"metric == 'coverage{percent}'")
        np.testing.assert_allclose(coverage["value"], percent / 100, atol=0.05)


def test_scores_by_lead_and_station_follow_from_the_forecasts(result):
    low, high = (
        result.forecasts["wind_u_quantiles"].sel(model="nwp", quantile=q) for q in (0.05, 0.95)
    )
    truth = result.truth["wind_u"]
    inside = ((low <= truth) & (truth <= high)).where(truth.notnull())
    for table, rest in ((result.by_lead, "station"), (result.by_station, "lead")):
        rows = table.query("model == 'nwp' and variable == 'wind_u' and metric == 'coverage90'")
        np.testing.assert_allclose(rows["value"], inside.mean(["issue_time", rest]))


def test_the_comparison_is_with_the_best_baseline(result):
    rmse = result.scores.query("variable == 'wind_u' and metric == 'rmse'").set_index("model")[
        "value"
    ]
    rows = result.comparison.query("variable == 'wind_u' and metric == 'rmse'").set_index("model")
    best = rmse[list(registry.BASELINES)].idxmin()
    assert set(rows["baseline"]) == {best}
    np.testing.assert_allclose(rows["difference"], rmse.drop(best) - rmse[best])
    assert ((rows["low"] < rows["difference"]) & (rows["difference"] < rows["high"])).all()
    assert rows.loc["blend", "high"] < 0 < rows.loc["climatology", "low"]


def test_the_normalised_rmse_is_over_the_range_of_each_station_s_truth(result):
    truth = result.truth["wind_speed"]
    error = result.forecasts["wind_speed"].sel(model="nwp") - truth
    over = ["issue_time", "lead"]
    expected = 100 * np.sqrt((error**2).mean(over)) / (truth.max(over) - truth.min(over))
    found = result.by_station.query(
        "model == 'nwp' and variable == 'wind_speed' and metric == 'nrmse'"
    )
    np.testing.assert_allclose(found["value"], expected, rtol=1e-4)
