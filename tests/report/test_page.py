"""The HTML report, in a real browser."""

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from tests.regions import network
from tests.report.pages import drawn, opened
from wx_jax.cli.main import main
from wx_jax.report.page import backtest as backtest_page
from wx_jax.report.page import document

ODD = ["</script><img src=x onerror=alert(1)>", "=1+1 & <b>co</b>", "007"]


@pytest.fixture(scope="module")
def odd_network(simulated):
    return tuple(data.assign_coords(station=ODD) for data in simulated)


def test_the_forecast_page_shows_the_chosen_station(browser, odd_network, tmp_path):
    decisions = wx.Decisions(runways={"007": [44]}, crosswind_limit=5)
    model, path = wx.fit("nwp", TASK, *odd_network), tmp_path / "page.html"
    forecast = model.forecast(*odd_network, issue_time=ISSUE, decisions=decisions, report=path)
    with opened(browser, path) as page:
        assert page.locator("#forecast-station option").all_inner_texts() == sorted(ODD)
        for station in ODD:
            page.select_option("#forecast-station", station)
            expected = forecast["wind_speed"].sel(station=station)[0]
            for trace in ("forecast", "NWP"):
                np.testing.assert_allclose(drawn(page, ".meteogram", trace), expected, atol=1e-3)
            assert page.get_by_role("heading", name="Headwind on heading 044°").is_visible() == (
                station == "007"
            )
        assert page.locator(".map .textpoint").all_text_contents() == sorted(ODD)
        assert not page.locator("img").count()


def test_the_backtest_page_shows_the_verdict_the_scores_and_the_past(
    browser, odd_network, tmp_path
):
    result = wx.backtest(
        ["persistence", "nwp", "stdr"], TASK, *odd_network, folds=2, seeds=2, settings=SMALL["stdr"],
        decisions=wx.Decisions({"wind_speed": 7}), out=tmp_path / "run",
    )  # fmt: skip
    rmse = result.scores.query("variable == 'wind_speed' and metric == 'rmse'").sort_values("value")
    with opened(browser, tmp_path / "run" / "report.html") as page:
        assert page.locator("h2").first.inner_text() == "Verdict of the backtest"
        rows = [
            row.split("\t")[:2] for row in page.locator(".leaderboard tr").all_inner_texts()[1:]
        ]
        assert rows == [[model, f"{value:.3f}"] for model, value in rmse[["model", "value"]].values]
        assert "±" in page.locator("main").inner_text()
        assert page.locator(".learned .textpoint").all_text_contents() == sorted(ODD)

        shown = result.diagnostics.query("model == 'nwp'").groupby(["variable", "diagnostic"])[
            "observed"
        ]
        np.testing.assert_allclose(
            drawn(page, "#pit", "nwp"), shown.get_group(("wind_speed", "pit")), atol=1e-3
        )
        page.select_option("#past-station", ODD[1])
        page.get_by_role("button", name="Later").click()
        cell = {"station": ODD[1], "issue_time": result.truth["issue_time"][1]}
        np.testing.assert_allclose(
            drawn(page, "#past", "observed"), result.truth["wind_speed"].sel(cell), atol=1e-3
        )
        expected = result.forecasts["wind_speed"].sel(cell).sel(model="stdr")
        np.testing.assert_allclose(drawn(page, "#past", "stdr"), expected, atol=1e-3)
        for at in range(page.locator("#variable option").count()):
            page.select_option("#variable", index=at)
            page.select_option("#metric", index=page.locator("#metric option").count() - 1)
        expected = shown.get_group(("p_wind_speed_above_7", "reliability"))
        np.testing.assert_allclose(drawn(page, "#reliability", "nwp"), expected, atol=1e-3)
    assert "'=1+1" in (tmp_path / "run" / "by_station.csv").read_text()


def test_a_bare_report_flag_writes_beside_the_forecast(simulated, tmp_path):
    wx.fit("persistence", TASK, simulated[0]).save(tmp_path / "model")
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    flags = [
        f"--{flag}={tmp_path / name}"
        for flag, name in (("model_dir", "model"), ("obs", "obs.nc"), ("out", "f.csv"))
    ]
    assert main(["forecast", "--report", *flags]) == 0
    assert main(["forecast", "--report", str(tmp_path / "other.html"), *flags]) == 0
    assert main(["forecast", f"--report={tmp_path / 'obs.nc'}", *flags]) == 2
    assert sorted(path.name for path in tmp_path.glob("*.html")) == ["f.html", "other.html"]


@pytest.mark.slow
def test_500_stations_stay_under_15_megabytes(browser, tmp_path):
    obs, nwp = wx.simulate(500, "30d", nwp_every="24h", nwp_reach="54h")
    task, models = wx.Task(issue_hours=[11, 23]), ["persistence", "yesterday", "climatology", "nwp"]
    wx.backtest(models, task, obs, nwp, folds=1, out=tmp_path)
    wx.fit("nwp", task, obs, nwp).forecast(obs, nwp, report=tmp_path / "forecast.html")
    for name, picker in (("report.html", "#past-station"), ("forecast.html", "#forecast-station")):
        assert (tmp_path / name).stat().st_size < 15e6
        with opened(browser, tmp_path / name) as page:
            page.select_option(picker, "simulated_500")


@pytest.mark.slow
def test_a_sweep_s_page_and_a_backtest_s_draw_the_chosen_curves(browser, simulated, tmp_path):
    mlp = {"seeds": 2, "settings": SMALL["mlp"], "folds": 2}
    vary = {"learning_rate": [0.001, 0.03]}
    wx.sweep("mlp", TASK, *simulated, vary=vary, out=tmp_path / "sweep", **mlp)
    wx.backtest(["mlp"], TASK, *simulated, test_span="5d", out=tmp_path / "run", **mlp)
    for folder, label in (("sweep", "trial 0, fold 2"), ("run", "fold 2")):
        curves = pd.read_csv(tmp_path / folder / "curves.csv")
        expected = curves.query("trial == 0 and fold == 2 and seed == 1")
        with opened(browser, tmp_path / folder / "report.html") as page:
            page.select_option("#curve-fit", label)
            for plot, trace, column in (
                ("#losses", "seed 1", "validation_loss"),
                ("#losses", "seed 1, training", "training_loss"),
                ("#rates", "seed 1", "learning_rate"),
            ):
                np.testing.assert_allclose(drawn(page, plot, trace), expected[column], rtol=1e-4)


@pytest.mark.slow
def test_pages_of_too_many_stations_show_some_and_say_so(browser, tmp_path, monkeypatch):
    obs, nwp = network.simulated()
    monkeypatch.setattr(document, "MAX_VALUES", 300)
    monkeypatch.setattr(backtest_page, "_MAX_PLACES", 5)
    total = wx.Decisions(total="wind_speed")
    network.trained().forecast(obs, nwp, decisions=total, report=tmp_path / "forecast.html")
    with opened(browser, tmp_path / "forecast.html") as page:
        assert "5 of 13 stations are shown" in page.inner_text("main")
        assert page.locator("#forecast-station option").last.inner_text() == "total"
    wx.backtest(["nwp"], TASK, obs, nwp, folds=1, stations_per_region=4, out=tmp_path / "run")
    with opened(browser, tmp_path / "run/report.html") as page:
        page.get_by_text("5 of 12 stations, ranked for nwp").wait_for()
