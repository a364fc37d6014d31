import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.cases import TASK, trained
from wx_jax.cli.main import main
from wx_jax.io import writers


@pytest.fixture(scope="module")
def backtest(simulated):
    asked = wx.Decisions({"wind_speed": 5}, [44], 3)
    return wx.backtest(["nwp"], TASK, *simulated, folds=1, test_span="30d", decisions=asked)


@pytest.fixture(scope="module")
def archive(backtest):
    return writers.forecast_table(backtest.forecasts.isel(model=0, drop=True))


def values(result, model):
    return result.scores.query("model == @model").set_index(["variable", "metric"])["value"]


def test_an_archive_scores_as_its_backtest_did(backtest, archive, simulated, tmp_path, capsys):
    for day, rows in archive.groupby(archive["issue_time"].dt.date):
        writers.write_csv(rows, tmp_path / f"archive/{day}.csv")
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    flags = [f"--forecasts={tmp_path}/archive/*.csv", f"--obs={tmp_path}/obs.nc"]
    shown = ["--report_units=kt", "--report_timezone=Europe/Paris"]
    assert main(["verify", *flags, *shown, f"--out={tmp_path}/run"]) == 0
    assert "That is as expected" in capsys.readouterr().out
    result = wx.load_backtest(tmp_path / "run")
    assert set(result.scores["model"]) == {"issued", "persistence", "yesterday", "climatology"}
    ours, theirs = values(result, "issued"), values(backtest, "nwp")
    for metric in ("rmse", "amae", "coverage90", "pinball", "brier"):
        expected = theirs.xs(metric, level=1).sort_index()
        np.testing.assert_allclose(ours.xs(metric, level=1).sort_index(), expected, rtol=0.01)
    assert ours["wind_u", "crps"] == pytest.approx(theirs["wind_u", "crps"], rel=0.01)
    assert (
        f"RMSE {ours['wind_speed', 'rmse'] * 3600 / 1852:.3g}"
        in (tmp_path / "run/report.html").read_text()
    )


@pytest.mark.parametrize("with_model", [False, True])
def test_it_says_when_it_is_time_to_train_again(with_model, archive, simulated):
    obs, nwp = simulated
    archive = archive.query("variable == 'wind_u'")
    model = trained("nwp") if with_model else None
    well = wx.verify_forecasts(archive, obs, nwp, model=model)
    assert "train again" not in str(well.run["health"])
    assert values(well, "issued")["wind_u", "skill"] == pytest.approx(0, abs=1e-4)
    moved = obs[["wind_u", "wind_v"]] + 5 * (obs["time"] > np.datetime64("2020-02-19"))
    with pytest.warns(wx.DataWarning, match="wind_u: the RMSE .* time to train again"):
        wx.verify_forecasts(archive, moved, model=model)


def test_a_vendor_s_plain_forecasts_are_scored_where_they_exist(simulated):
    obs = simulated[0]
    times = pd.date_range(
        "2020-02-28T12:00", periods=60, freq="h"
    )  # The last are not yet observed.
    truth = obs["wind_speed"].isel(station=0).reindex(time=times).values
    table = pd.DataFrame(
        {
            "issue_time": times.floor("6h") - pd.Timedelta("40min"),
            "time": times,
            "station": "simulated_1",
            "variable": "wind_speed",
            "mean": np.nan_to_num(truth) + 2,
        }
    )
    result = wx.verify_forecasts(table, obs)
    scores = values(result, "issued")["wind_speed"]
    assert scores[["rmse", "bias"]].tolist() == pytest.approx([2, 2])
    assert "coverage90" not in scores
    assert result.truth["wind_speed"].count() == np.isfinite(truth).sum()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="station"), "no column station"),
        (lambda t: t.assign(station="X"), "Use the same ids"),
        (lambda t: t.assign(time="soon"), "time has 'soon'"),
        (lambda t: t.assign(mean="calm"), "no number"),
        (lambda t: t.assign(variable="snow"), "forecasts are of snow"),
        (lambda t: t.assign(time=t["time"] + pd.Timedelta("10min")), "steps end at"),
    ],
)
def test_an_archive_that_does_not_fit_is_refused(change, message, archive, simulated):
    with pytest.raises(wx.InputError, match=message):
        wx.verify_forecasts(change(archive), simulated[0])
