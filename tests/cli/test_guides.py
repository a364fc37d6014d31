"""The commands of the README and the guides, as they are written, on files like users' own."""

import os
import pathlib
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.io.arrays.test_grib import message

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "WORKSPACE.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run(commands, folder):
    env = os.environ | {"PATH": f"{pathlib.Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", "".join(commands)],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def score(folder, variable, metric):
    scores = pd.read_csv(folder / "scores.csv").query("variable == @variable and metric == @metric")
    return scores.set_index("model")


@pytest.mark.slow
def test_the_airport(tmp_path):
    obs = wx.simulate(stations=2, span="80d")[0].to_dataframe().reset_index()
    knots = (obs["wind_speed"] / 0.5144).round()
    table = pd.DataFrame(
        {
            "station": obs["station"].map({"simulated_1": "AAA", "simulated_2": "BBB"}),
            "valid": obs["time"] - pd.Timedelta(minutes=7),
            "tmpf": (obs["temperature"] * 1.8 + 32).round(),
            "drct": (obs["wind_direction"].round(-1).replace(0, 360)).where(knots != 0, 0),
            "sknt": knots,
        }
    ).query("valid < '2020-03-19 18:20'")
    style = {"index": False, "na_rep": "M", "date_format": "%Y-%m-%d %H:%M", "float_format": "%.2f"}
    table.to_csv(tmp_path / "asos.csv", **style)
    table.query("valid > '2020-03-17 18:20'").to_csv(tmp_path / "latest.csv", **style)
    said = run(blocks("docs/guides/airport.md", "sh"), tmp_path)
    assert "2020-03-19T18:00:00Z,2020-03-21T00:00:00Z,AAA,p_crosswind_044_above_15kt" in said
    assert (tmp_path / "tomorrow.html").exists()
    cron = blocks("docs/guides/airport.md", "crontab")[0]
    run([cron[cron.index("wx-jax") :]], tmp_path)


@pytest.mark.slow
def test_the_wind_farm(tmp_path):
    """The export passes a clock change."""
    obs, nwp = wx.simulate(stations=2, span="100d", step="10min", nwp_every="24h", nwp_reach="54h")
    rows = obs.sel(time=slice("2020-02-20", None)).to_dataframe().reset_index()
    pd.DataFrame(
        {
            "Timestamp": rows["time"]
            .dt.tz_localize("UTC")
            .dt.tz_convert("Europe/Berlin")
            .dt.tz_localize(None),
            "Turbine": rows["station"].str.replace("simulated_", "T"),
            "Wind speed (m/s)": rows["wind_speed"],
            "Wind direction (deg)": rows["wind_direction"],
            "Active power (kW)": (2000 * (rows["wind_speed"] / 8) ** 3 - 20).clip(-5, 2000),
        }
    ).to_excel(tmp_path / "scada.xlsx", index=False)
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nT1,51,0.5\nT2,51.1,0.6\n")
    (tmp_path / "runs").mkdir()
    for start in nwp.indexes["run_time"][48:]:
        winds = nwp.sel(run_time=start).mean("station")
        keys = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
        fields = (
            message(
                name, winds[variable].sel(lead=np.timedelta64(hours, "h")).item(), hours, **keys
            )
            for hours in range(0, 55, 3)
            for name, variable in (("100u", "wind_u"), ("100v", "wind_v"))
        )
        (tmp_path / f"runs/{start:%Y%m%d}.grib2").write_bytes(b"".join(fields))
    run(blocks("docs/guides/wind_farm.md", "sh"), tmp_path)
    power = pd.read_csv(tmp_path / "power.csv")
    assert len(power) == 2 * 24
    assert -5 <= power["q05"].min() < power["q95"].max() <= 2000
    assert score(tmp_path / "backtest", "power", "rmse")["value"].idxmin() == "blend"


@pytest.mark.slow
def test_the_researcher(tmp_path):
    (tmp_path / "linear.py").write_text(blocks("docs/guides/researcher.md", "python")[0])
    run(blocks("docs/guides/researcher.md", "sh"), tmp_path)
    rmse = score(tmp_path / "run", "wind_speed", "rmse")
    assert rmse["seed_mean"]["linear"] < rmse["value"]["nwp"]
    assert (rmse["seed_std"].drop("nwp") > 0).all()
    with pytest.raises(wx.InputError, match="--plugins"):
        wx.load(tmp_path / "model")


@pytest.mark.slow
def test_the_readme(tmp_path):
    (commands,) = (block for block in blocks("README.md", "sh") if "simulate" in block)
    run([commands.replace("source .venv/bin/activate", "")], tmp_path)
    (tmp_path / "example.py").write_text(blocks("README.md", "python")[0])
    assert "wind_speed_quantiles" in run(["python example.py"], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
