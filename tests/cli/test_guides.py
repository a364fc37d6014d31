"""The commands of the README and the guides, as they are written, on files like users' own."""

import ast
import json
import os
import pathlib
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from docs.reference import generate
from tests.cli import shown
from tests.services import imitation

ROOT = pathlib.Path(__file__).parents[2]
PRINTED = "printed.txt"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run(commands, folder):
    env = (
        os.environ
        | {"no_proxy": "127.0.0.1"}
        | {"PATH": f"{pathlib.Path(sys.executable).parent}:{os.environ['PATH']}"}
    )
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", "".join(commands)],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    with (folder / PRINTED).open("a", encoding="utf-8") as file:
        file.write(done.stdout)
    return done.stdout


def assert_shown(page, folder, chosen=slice(None)):
    """What the page shows as output is what its commands have printed in this folder."""
    printed, outputs = (folder / PRINTED).read_text("utf-8"), blocks(page, "text")[chosen]
    assert outputs
    assert shown.untrue(outputs, printed) == [], printed


def score(folder, variable, metric):
    scores = pd.read_csv(folder / "scores.csv").query("variable == @variable and metric == @metric")
    return scores.set_index("model")


def follow(page, folder, first_block=0, issue_time="2024-05-08T18:00"):
    """Runs a guide and then its crontab, with 40 days of data from the imitated services."""
    with imitation.running() as services:
        own = f"--end=2024-05-11 --open_meteo_url={services.url} --mesonet_url={services.url}"
        commands = "".join(blocks(page, "sh")[first_block:])
        commands, starts = re.subn(r"--start=\S+", f"--start=2024-04-01 {own}", commands)
        assert starts == 1
        run([commands], folder)
        jobs = re.findall(r"&& (.*\n)", blocks(page, "crontab")[0].replace("\\%", "%"))
        run(jobs[:1], folder)
        run(
            [
                jobs[0].replace("--quiet", f"--issue_time={issue_time}", 2).split(";")[1],
                *jobs[1:],
            ],
            folder,
        )


@pytest.mark.slow
def test_the_airport(tmp_path):
    follow("docs/guides/airport.md", tmp_path)
    last = "2024-05-10T18:00:00Z,2024-05-12T00:00:00Z,KJFK,p_crosswind_gust_044_above_20kt"
    assert last in (tmp_path / "tomorrow.csv").read_text()
    assert (tmp_path / "tomorrow.html").exists()
    assert_shown("docs/guides/airport.md", tmp_path)
    assert "issued" in score(tmp_path / "record", "wind_gust", "rmse").index


@pytest.mark.slow
def test_the_wind_farm(tmp_path):
    times, tables = pd.date_range("2024-04-01", "2024-05-11", freq="10min"), []
    for turbine, latitude in (("T1", 51), ("T2", 51.1)):
        wind = imitation.weather(times, latitude)
        speed = wind["sknt"] * imitation.KNOT + np.random.default_rng(0).normal(0, 0.5, len(times))
        columns = {
            "Timestamp": times.tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None),
            "Turbine": turbine,
            "Wind speed (m/s)": speed.clip(0),
            "Wind direction (deg)": wind["drct"],
            "Active power (kW)": (2000 * (speed / 8) ** 3 - 20).clip(-5, 2000),
        }
        tables.append(pd.DataFrame(columns))
    pd.concat(tables).to_excel(tmp_path / "scada.xlsx", index=False)
    (tmp_path / "sites.csv").write_text(
        "station,latitude,longitude,capacity\nT1,51,0.5,2000\nT2,51.1,0.6,1900\n"
    )
    follow("docs/guides/wind_farm.md", tmp_path, 3, "2024-05-08T09:00")
    power = pd.read_csv(tmp_path / "power.csv")
    assert power["station"].value_counts().to_dict() == {"T1": 24, "T2": 24, "total": 24}
    assert -10 <= power["q05"].min() < 2000 < power["q95"].max() <= 3900
    assert score(tmp_path / "backtest", "power", "rmse")["value"].idxmin() == "blend"


@pytest.mark.slow
def test_the_bid_of_real_farms(tmp_path, data_dir):
    (tmp_path / "gefcom2012").symlink_to(pathlib.Path(data_dir, "gefcom2012"))
    fetch, commands = "".join(blocks("docs/guides/wind_farm.md", "sh")[:3]).split("\n", 1)
    assert fetch == "wx-jax fetch gefcom2012 --data_dir=."
    run([commands], tmp_path)
    assert_shown("docs/guides/wind_farm.md", tmp_path)
    bid = pd.read_csv(tmp_path / "bid.csv").query("station != 'total'")
    assert (bid["time"].min(), bid["time"].max()) == (
        "2011-03-27T00:00:00Z",
        "2011-03-27T22:00:00Z",
    )
    assert len(bid) == 7 * 23
    assert 0 <= bid["q05"].min() < bid["q95"].max() <= 1
    rmse = score(tmp_path / "backtest", "power", "rmse")["value"]
    assert rmse["blend"] < 0.6 * rmse["climatology"]


@pytest.mark.slow
def test_the_solar_plants(tmp_path, data_dir):
    (tmp_path / "gefcom2014-solar").symlink_to(pathlib.Path(data_dir, "gefcom2014-solar"))
    fetch, commands = "".join(blocks("docs/guides/solar.md", "sh")).split("\n", 1)
    assert fetch == "wx-jax fetch gefcom2014-solar --data_dir=."
    run([commands], tmp_path)
    assert_shown("docs/guides/solar.md", tmp_path)
    assert pd.read_csv(tmp_path / "today.csv").query("station != 'total'")["q95"].max() <= 1


@pytest.mark.slow
def test_the_researcher(tmp_path):
    (tmp_path / "linear.py").write_text(blocks("docs/guides/researcher.md", "python")[0])
    run(blocks("docs/guides/researcher.md", "sh"), tmp_path)
    assert_shown("docs/guides/researcher.md", tmp_path)
    rmse = score(tmp_path / "run", "wind_speed", "rmse")
    assert rmse["seed_mean"]["linear"] < rmse["value"]["nwp"]
    assert (rmse["seed_std"].drop("nwp") > 0).all()
    with pytest.raises(wx.InputError, match="--plugins"):
        wx.load(tmp_path / "model")


@pytest.mark.slow
def test_the_readme(tmp_path):
    (commands,) = (block for block in blocks("README.md", "sh") if "simulate" in block)
    run([commands.replace("source .venv/bin/activate", "")], tmp_path)
    assert_shown("README.md", tmp_path, slice(1))


@pytest.mark.slow
def test_the_readme_s_ten_seeds(tmp_path):
    (tmp_path / "seeds.py").write_text(blocks("README.md", "python")[0])
    run(["python seeds.py"], tmp_path)
    assert_shown("README.md", tmp_path, slice(1, None))


@pytest.mark.slow
def test_the_networks(tmp_path, data_dir):
    (tmp_path / "guide.py").write_text("\n".join(blocks("docs/guides/networks.md", "python")))
    _, errors, slopes, hessian = run(["python guide.py"], tmp_path).splitlines()
    ours, spread, of_nwp = map(float, re.findall(r"\d\.\d+", errors))
    assert 0 < spread < 0.1 * ours < 0.09 * of_nwp
    assert ast.literal_eval(slopes)["wind_speed"] > 0.1
    assert hessian == "(6, 6)"
    assert_shown("docs/guides/networks.md", tmp_path)


@pytest.mark.slow
def test_the_variants(tmp_path):
    page = "docs/guides/variants.md"
    (tmp_path / "launch").symlink_to(ROOT / "launch")
    for name, code in zip(["dpi_crps.py", "gru.py"], blocks(page, "python"), strict=True):
        (tmp_path / name).write_text(code)
    said = run(blocks(page, "sh"), tmp_path)
    assert "--set=dpi_crps.learning_rate=0.01" in (tmp_path / "sweep/best.flags").read_text()
    assert len(list(tmp_path.glob("board/dpi_crps/trial*/fold1/seed*/events.*"))) == 8
    assert_shown(page, tmp_path)
    by_seed = pd.read_csv(tmp_path / "run/by_seed.csv").query("metric == 'rmse'")
    assert by_seed["value"].nunique() == 8
    assert by_seed["value"].max() < score(tmp_path / "run", "wind_speed", "rmse")["value"]["nwp"]
    assert "gradient/backward/DPI/network0" in said
    gru = "--plugins=gru.py --obs=sim/obs.csv --model=mhstn_gru --history=6 --horizon=2 --set=max_epochs=1"
    assert "mhstn_gru" in run([f"wx-jax train {gru} --out=gru"], tmp_path)


@pytest.mark.slow
def test_the_ensemble(tmp_path):
    random, days = np.random.default_rng(0), pd.date_range("2022-01-01", periods=500, tz="UTC")
    wetness = random.normal(0, 4, len(days))
    rain = (wetness + random.normal(0, 2, len(days))).clip(0).round(1)
    obs = pd.DataFrame({"time": days, "station": "Mill", "precipitation (mm)": rain})
    obs[:-1].to_csv(tmp_path / "obs.csv", index=False)
    run_of = {"run_time": days - pd.Timedelta("36h"), "time": days, "station": "Mill"}
    members = [
        pd.DataFrame(run_of | {"member": member, "precipitation (mm)": too_wet.clip(0).round(1)})
        for member, too_wet in enumerate(wetness + random.normal(2, 0.5, (10, len(days))), 1)
    ]
    pd.concat(members).to_csv(tmp_path / "ensemble.csv", index=False)
    run(blocks("docs/guides/ensemble.md", "sh"), tmp_path)
    assert_shown("docs/guides/ensemble.md", tmp_path)
    raw = score(tmp_path / "backtest", "precipitation", "raw_crps")["value"]["nwp"]
    crps = score(tmp_path / "backtest", "precipitation", "crps")["value"]
    assert max(crps["blend"], crps["emos"]) < 0.8 * raw
    forecast = pd.read_csv(tmp_path / "tomorrow.csv").set_index("variable")["mean"]
    assert 0 <= forecast["p_precipitation_above_10"] <= forecast["p_precipitation_above_0"] <= 1


@pytest.mark.slow
def test_the_notebook(tmp_path):
    cells = json.loads((ROOT / "docs/guides/first_forecast.ipynb").read_text("utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    report = "print(errors['blend'] < errors['NWP'], len(axes.lines))"
    strict = "import warnings, wx_jax; warnings.simplefilter('error', wx_jax.DataWarning)"
    (tmp_path / "notebook.py").write_text("\n".join([strict, *code, report]))
    printed = run(["MPLBACKEND=agg python notebook.py"], tmp_path)
    assert printed.endswith("True 3\n")
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    stored = ["".join(output["text"]) for output in outputs if "text" in output]
    assert stored
    assert shown.untrue(stored, printed) == []


@pytest.mark.parametrize(
    ("line", "is_true"),
    [
        ("blend 1.05 89.0%", True),
        ("blend 1.2 89.0%", False),
        ("mlp 1.0 89.0%", False),
        ("T23:00 q05 0.0040", True),
        ("T22:00 q05 0.0040", False),
        ("T23:00 q05 0.0060", False),
        ("T23:00 q05 0.0040\nblend 1.0 89.0%", False),
    ],
)
def test_shown_output_may_differ_a_little_in_its_figures_alone(line, is_true):
    printed = "blend   1.013   89.8%\nT23:00 q05 0.0041\n"
    assert (shown.untrue([line], printed) == []) == is_true


def test_the_reference_is_that_of_the_code():
    for name, text in generate.pages().items():
        stored = (generate.FOLDER / name).read_text("utf-8")
        assert stored == text, "Run python -m docs.reference.generate."


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text("utf-8")
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/*/*.md")]
    assert [page for page in pages if f"]({page})" not in index] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
