"""The pages as people use them: with a finger, in the dark, and on paper."""

import re

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import ISSUE, TASK
from tests.report.pages import drawn, opened
from wx_jax.cli.main import main

PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
CHANCE = "p_crosswind_044_above_5kt"
SECOND = "simulated_2"


@pytest.fixture(scope="module")
def forecast(simulated, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "forecast.html"
    options = {"decisions": wx.Decisions(runways=[44], crosswind_limit="5kt"), "report": path}
    model = wx.fit("nwp", TASK, *simulated)
    found = model.forecast(*simulated, issue_time=ISSUE, report_units=["kt"], **options)
    return path, found.isel(issue_time=0)


@pytest.fixture(scope="module")
def backtest(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page") / "run"
    wx.backtest(["baselines"], TASK, *simulated, folds=1, out=folder)
    return folder / "report.html"


def place(plot, time=None):
    """Where a valid time, or else the middle, lies on the screen."""
    plot.evaluate("(plot) => plot.scrollIntoView({ block: 'center' })")
    box = plot.locator(".nsewdrag").bounding_box()
    first, last = plot.evaluate("(plot) => plot.layout.xaxis.range")
    share = 0.5 if time is None else (time.astype("M8[s]").astype(int) - first) / (last - first)
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def tooltip(plot):
    plot.locator(".hovertext").wait_for()
    return " | ".join(plot.locator(".hovertext .line").all_text_contents())


def test_a_tap_gives_that_hour_s_figures_until_another_station_is_picked(browser, forecast):
    path, found = forecast
    with opened(browser, path, **PHONE) as page:
        for number, name, factor in ((0, "wind_speed", 3600 / 1852), (1, "wind_direction", 1)):
            plot, hour = page.locator(".meteogram").nth(number), found.isel(station=0, lead=1)
            page.touchscreen.tap(*place(plot, hour["time"].values))
            assert str(hour["time"].values)[11:16] in tooltip(plot)
            ends = re.search(r"90% interval: ([\d.]+) to ([\d.]+)", tooltip(plot)).groups()
            expected = factor * hour[f"{name}_quantiles"].sel(quantile=[0.05, 0.95])
            np.testing.assert_allclose(np.array(ends, float), expected, atol=0.06 + number / 2)
        page.select_option("#forecast-station", SECOND)
        assert not page.locator(".hovertext").count()


@pytest.mark.parametrize("picker", ["#variable", "#past-issue", "#past-station"])
def test_no_figure_of_a_past_forecast_outlasts_a_choice(picker, browser, backtest):
    with opened(browser, backtest, **PHONE) as page:
        page.touchscreen.tap(*place(page.locator("#past")))
        assert "nwp: " in tooltip(page.locator("#past"))
        page.select_option(picker, index=1)
        assert not page.locator(".hovertext").count()


def test_the_picker_and_the_plots_agree_on_coming_back(browser, forecast):
    path, found = forecast
    with opened(browser, path) as page:
        page.select_option("#forecast-station", SECOND)
        page.goto("about:blank")
        page.go_back()
        assert page.locator("#forecast-station").input_value() == SECOND
        expected = found["wind_speed"].sel(station=SECOND) * 3600 / 1852
        np.testing.assert_allclose(drawn(page, ".meteogram", "forecast"), expected, atol=1e-2)


def test_a_double_click_goes_back_to_the_chosen_forecast(browser, backtest):
    with opened(browser, backtest) as page:
        page.select_option("#past-issue", index=9)
        plot = page.locator("#past")
        whole, (x, y) = plot.evaluate("(plot) => plot.layout.xaxis.range"), place(plot)
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 200, y, steps=5)
        page.mouse.up()
        page.wait_for_function("(first) => past.layout.xaxis.range[0] > first", arg=whole[0])
        page.wait_for_timeout(400)  # So that the drag is no part of the double click.
        page.mouse.dblclick(x, y, delay=30)
        page.wait_for_function("(ends) => `${past.layout.xaxis.range}` === `${ends}`", arg=whole)


def test_a_swipe_on_a_plot_scrolls_the_page(browser, forecast):
    with opened(browser, forecast[0], **PHONE) as page:
        plot = page.locator(".meteogram").first
        x, y = place(plot)
        state = "(plot) => [scrollY, plot.layout.yaxis.range]"
        top, values = plot.evaluate(state)
        touch = page.context.new_cdp_session(page)
        for step, kind in enumerate(["touchStart", *["touchMove"] * 8, "touchEnd"]):
            points = [{"x": x, "y": y - 10 * step}] * (kind != "touchEnd")
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_function("(top) => scrollY > top + 30", arg=top, timeout=5000)
        assert plot.evaluate(state)[1] == values
        assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_both_of_autumn_s_repeated_hours_have_their_own_figures(browser, simulated, tmp_path):
    later = np.datetime64("2020-10-24T22:00") - np.datetime64(ISSUE)
    obs = simulated[0].assign_coords(time=simulated[0]["time"] + later)
    options = {"report": tmp_path / "page.html", "report_timezone": "Europe/Paris"}
    model = wx.fit("yesterday", wx.Task(["wind_speed"], 24, 6), obs)
    found = model.forecast(obs, issue_time="2020-10-24T22:00", **options)
    with opened(browser, options["report"]) as page:
        plot = page.locator(".meteogram").first
        for lead, stamp in ((1, "02:00 +02:00"), (2, "02:00 +01:00"), (3, "03:00")):
            hour = found.isel(issue_time=0, station=0, lead=lead)
            page.mouse.move(*place(plot, hour["time"].values))
            plot.locator(".hovertext", has_text=stamp).wait_for()
            assert f"{stamp} | forecast: {hour['wind_speed'].item():.1f} m/s" in tooltip(plot)


def test_the_table_has_each_hour_s_chance_value_and_interval(browser, forecast):
    path, found = forecast
    with opened(browser, path) as page:
        page.select_option("#forecast-station", SECOND)
        headers = page.get_by_role("columnheader").all_inner_texts()
        assert headers[1:3] == ["Chance of crosswind on heading 044° above 5 kt", "Wind speed (kt)"]
        assert page.get_by_role("rowheader").count() == found.sizes["lead"]
        chance, speed = page.locator("tbody tr").last.locator("td").all_inner_texts()[:2]
        hour = found.sel(station=SECOND).isel(lead=-1)
        assert float(chance[:-1]) == pytest.approx(100 * hour[CHANCE].item(), abs=0.51)
        expected = [hour["wind_speed"], *hour["wind_speed_quantiles"].sel(quantile=[0.05, 0.95])]
        shown = np.array(re.findall(r"[\d.]+", speed), float)
        np.testing.assert_allclose(shown, np.array(expected) * 3600 / 1852, atol=0.06)
        assert "_" not in "".join(page.get_by_role("heading").all_inner_texts())


def test_a_plot_gives_most_of_its_width_to_the_future_and_marks_the_limit(browser, forecast):
    with opened(browser, forecast[0], **PHONE) as page:
        plot = page.locator(".meteogram").first
        first, last = plot.evaluate("(plot) => plot.layout.xaxis.range")
        assert (last - np.datetime64(ISSUE, "s").astype(int)) / (last - first) > 2 / 3
        assert all(
            re.match(r"\d\d:00", tick) for tick in plot.locator(".xtick").all_text_contents()
        )
        limited = page.locator(".meteogram", has_text="limit 5 kt")
        assert limited.evaluate("(plot) => plot.layout.shapes[1].y0") == pytest.approx(5)


def test_a_stale_forecast_s_page_begins_with_the_warnings(browser, simulated, tmp_path, capsys):
    wx.fit("persistence", TASK, simulated[0]).save(tmp_path / "model")
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    flags = [f"--model_dir={tmp_path}/model", f"--obs={tmp_path}/obs.nc", f"--out={tmp_path}/f.csv"]
    assert main(["forecast", "--report", *flags]) == 0
    told = " ".join(capsys.readouterr().err.split())
    with opened(browser, tmp_path / "f.html", **PHONE) as page:
        shown = page.locator("main > :first-child li").all_inner_texts()
    assert "stale" in shown[0]
    assert told == " ".join(f"warning: {words}" for words in shown)


@pytest.mark.slow
def test_the_demo_s_verdict_is_on_the_first_screen(browser, tmp_path):
    assert main(["demo", f"--out={tmp_path}/demo"]) == 0
    with opened(browser, tmp_path / "demo/report.html", **PHONE) as page:
        assert page.locator(".verdict").bounding_box()["y"] < 300


def test_choices_survive_the_next_one(browser, backtest):
    with opened(browser, backtest) as page:
        page.select_option("#metric", "90% interval held")
        page.select_option("#past-model", "climatology")
        page.locator("#past .traces", has_text="observed").locator(".legendtoggle").click()
        is_hidden = (
            "() => past.data.find(({ name }) => name === 'observed').visible === 'legendonly'"
        )
        page.wait_for_function(is_hidden)
        page.select_option("#variable", index=1)
        assert page.locator("#metric").input_value() == "90% interval held"
        assert page.locator("#past-model").input_value() == "climatology"
        assert page.evaluate(is_hidden)
        by_lead = page.locator(".js-plotly-plot").first
        assert by_lead.evaluate("(plot) => plot.layout.shapes[0].y0") == 0.9


def test_scores_have_units_and_each_baseline_a_style_of_its_own(browser, backtest):
    with opened(browser, backtest) as page:
        by_lead = page.locator(".js-plotly-plot").first
        assert by_lead.locator(".ytitle").text_content() == "RMSE (m/s)"
        assert re.search(r"RMSE [\d.]+ m/s", page.locator(".verdict").inner_text())
        for style in ("color", "dash"):
            assert (
                len(set(by_lead.evaluate(f"(plot) => plot.data.map(({{ line }}) => line.{style})")))
                == 4
            )


def test_the_page_follows_a_dark_theme_but_not_on_paper(browser, forecast):
    def brightness(selector, part):
        colour = page.locator(selector).first.evaluate(f"(one) => getComputedStyle(one).{part}")
        return np.mean(np.array(re.findall(r"\d+", colour)[:3], float))

    with opened(browser, forecast[0], color_scheme="dark") as page:
        assert brightness("body", "backgroundColor") < 50 < 200 < brightness(".xtick text", "fill")
        page.emulate_media(media="print")
        assert brightness(".xtick text", "fill") < 50 < 200 < brightness("body", "backgroundColor")


def test_paper_has_whole_plots_with_the_station_and_the_issue_time(browser, forecast):
    with opened(browser, forecast[0]) as page:
        page.select_option("#forecast-station", SECOND)
        page.emulate_media(media="print")
        # Paper is narrower than the window, and the plots are not drawn again for it.
        layers = page.evaluate(
            """() => {
              document.body.style.width = "600px";
              const layers = document.querySelector(".meteogram").querySelectorAll(".main-svg");
              return [...layers].map((svg) => [svg.getBoundingClientRect(), svg.viewBox.baseVal])
                .map(([{ width, top, height }, box]) => [width, top, width / height - box.width / box.height]);
            }"""
        )
        np.testing.assert_allclose(layers, [[600, layers[0][1], 0]] * len(layers), atol=0.05)
        panel = page.locator(".panel").first
        assert f"{SECOND}, issued {ISSUE.replace('T', ' ')}" in panel.inner_text()
        assert panel.evaluate("(panel) => getComputedStyle(panel).breakInside") == "avoid"
