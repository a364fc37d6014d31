"""The download against each way in which the service is known to fail."""

import json
import os
import pathlib
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.released import download as released
from tests.services.imitation import STREAM_ERROR, refusal
from tests.services.test_download import download, runs
from wx_jax.cli.main import main

ALL = ["01T00", "01T12", "02T00", "02T12", "03T00", "03T12"]
STALL = 200, f"{STREAM_ERROR}timeoutReached"


def ten_sites():
    rows = (f"site{number},{40 + number},-80" for number in range(10))
    pathlib.Path("sites.csv").write_text("\n".join(["station,latitude,longitude", *rows]))
    return "--stations=sites.csv"


def again(folder="data"):
    return main(["download", f"--out={folder}"])


def files(folder):
    return {file.name: file.read_bytes() for file in pathlib.Path(folder).glob("**/*.csv")}


def test_many_places_get_their_runs_though_one_is_not_out_and_one_never_was(services):
    services.absent = {"2024-04-01T00:00"}
    assert download(services, ten_sites(), "--start=2024-03-31") == 0
    assert runs() == ["31T00", "31T12", *ALL[1:]]
    assert len(services.asked("run")) == 9
    record = json.loads(pathlib.Path("data/download.json").read_text())
    assert record["absent_runs"] == {"ecmwf_ifs": ["2024-04-01T00:00"]}


def test_a_stall_of_two_minutes_is_waited_out(services, clock):
    over = clock.now + 120
    services.spoil = lambda path, *_: STALL if "v1" in path and clock.now < over else None
    assert download(services) == 0
    assert runs() == ALL


def test_runs_that_always_fail_block_no_older_ones_and_are_not_taken_as_absent(services, clock):
    clock.set("2024-04-20")
    services.spoil = lambda _, query, *__: (
        STALL if query.get("run", [""])[0] > "2024-04-02" else None
    )
    assert download(services, "--end=2024-04-04") == again() == 1
    assert runs() == ALL[:2]
    services.spoil = lambda *_: None
    assert again() == 0
    assert runs() == ALL


@pytest.mark.parametrize("form", ["refusal", "nan", "stream"])
def test_a_place_outside_the_model_costs_no_other_and_can_be_dropped(form, services, clock, capsys):
    clock.set("2026-05-04T01:00")
    services.outside_as = form
    assert download(services, "--models=gfs_hrrr", "--start=2026-05-01") == 0
    assert capsys.readouterr().err.count("EHAM lies outside the area of gfs_hrrr") == 1
    assert runs() == ALL
    assert main(["download", "--out=data", "--icao=KJFK"]) == 0
    for data in (wx.read_observations("data/obs"), wx.read_nwp("data/nwp")):
        assert data.indexes["station"].tolist() == ["KJFK"]


@pytest.mark.parametrize("model", ["ifs", "gfs_hrrr"])
def test_a_model_that_is_of_no_use_costs_no_other(model, services, clock, capsys):
    clock.set("2026-05-04T01:00")
    flags = f"--models={model},ecmwf_ifs", "--start=2026-05-01", "--icao=EHAM"
    assert download(services, *flags) == 2
    assert model in capsys.readouterr().err.splitlines()[-1]
    assert runs() == ALL


def test_the_runs_come_while_the_reports_do_not(services, clock):
    download(services)
    clock.set("2024-04-04T09:00")
    services.spoil = lambda path, *_: (503, "busy") if "asos" in path else None
    assert again() == 1
    assert runs() == [*ALL, "04T00"]


@pytest.mark.parametrize("part", [(24, ""), (73, "wind_gusts_10m")])
def test_a_run_that_came_in_part_is_completed(part, services):
    download(services, "--out=whole")
    services.in_part = {"2024-04-03T12:00": part}
    assert download(services) == 0
    assert runs() == ALL
    assert files("data") != files("whole")
    assert b"undefined" not in files("data")["ecmwf_ifs_2024-04.csv"]
    services.in_part = {}
    assert again() == 0
    assert files("data") == files("whole")


@pytest.mark.parametrize(
    ("model", "hours"), [("gfs_global", 7), ("ukmo_seamless", 9), ("gfs_hrrr", 6), ("kma_gdps", 12)]
)
def test_a_delay_is_the_model_s_own_or_cautious(model, hours, services, clock, capsys):
    clock.set("2026-05-03")
    assert download(services, f"--models={model}", "--start=2026-05-01", "--icao=KJFK") == 0
    assert wx.read_nwp("data/nwp")["publication_delay_hours"].max() == hours
    assert ("a cautious 12 hours" in capsys.readouterr().err) == (hours == 12)


def test_runs_that_the_archive_never_had_are_not_asked_for(services, capsys):
    assert download(services, "--start=2024-01-01", "--end=2024-03-15", "--run_hours=0,6") == 0
    assert services.asked("run") + services.asked("start_date") == ["2024-03-14T00:00"]
    said = capsys.readouterr().err
    assert "begins on 2024-03-14" in said
    assert "hindcasts" in said
    assert download(services, "--start=2023-01-01") == 2
    assert "--start=2024-03-14" in capsys.readouterr().err


def test_pressure_levels_begin_with_the_single_runs(services, clock, capsys):
    clock.set("2026-04-04T05:00")
    flags = "--models=gfs_global", "--variables=temperature_2m,temperature_850hPa"
    assert download(services, "--start=2026-04-01", *flags) == 0
    assert "no pressure levels of gfs_global before 2026-04-02" in capsys.readouterr().err
    counts = pd.read_csv("data/nwp/gfs_global_2026-04.csv").groupby("run_time").count()
    assert (counts["temperature_850hPa (°C)"] > 0).tolist() == [False] * 2 + [True] * 4


def test_a_key_of_a_lesser_plan_is_told_which_it_needs(services, monkeypatch, capsys):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "standard")
    services.keys_of_a_lesser_plan = {"standard"}
    assert download(services) == 2
    assert "Professional plan" in capsys.readouterr().err
    assert len(services.asked("run")) == 1


@pytest.mark.parametrize(
    ("start", "said"),
    [(None, "about 5 min"), ("2024-04-01", "about 61 min"), ("2024-04-01 more", "on 3 days")],
)
def test_it_says_how_long_the_free_service_will_take(
    start, said, services, clock, monkeypatch, capsys
):
    readme = pathlib.Path(__file__).parents[2] / "README.md"
    flags = re.search(r"wx-jax download (.*)", readme.read_text())[1].split()
    flags += [f"--start={start[:10]}"] if start else []
    flags += [ten_sites()] if start and "more" in start else []
    clock.set("2026-12-25")
    monkeypatch.setattr("wx_jax.workflows.download._fetch_all", lambda *_: None)
    urls = f"--mesonet_url={services.url}"
    assert main(["download", *flags, urls]) == 0
    assert said in capsys.readouterr().err


def test_a_folder_of_format_1_gets_what_it_lacked(services):
    """It has one run in part, and another wrongly recorded as absent."""
    shutil.unpack_archive(pathlib.Path(__file__).parents[1] / "released/download_1.zip", "data")
    assert runs() == ALL[1:]
    assert download(services) == 0
    assert services.asked("run") == ["2024-04-04T00:00", "2024-04-03T00:00", "2024-04-01T00:00"]
    download(services, "--out=whole")
    assert files("data") == files("whole")


@pytest.mark.parametrize("name", released.FOLDERS)
def test_a_folder_of_format_2_asks_only_for_what_it_lacked(name, services, clock):
    shutil.unpack_archive(pathlib.Path(released.__file__).with_name("download_2.zip"))
    clock.set(released.NOW)
    services.absent = {released.ABSENT}
    assert released.download(services, name) == 0
    assert set(services.asked("run")) == {released.IN_PART, released.FAILED}
    assert released.first_download(services, name, out="whole") == 0
    assert files(name) == files("whole")


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_month_of_daily_jobs_with_failures_ends_as_one_without(
    services, clock, monkeypatch, capsys
):
    rng, replace, writes_left = np.random.default_rng(0), os.replace, [np.inf]
    services.absent = {"2024-04-09T00:00", "2024-04-20T12:00"}
    flags = ten_sites(), "--start=2024-03-20", "--variables=wind_speed_10m,temperature_2m"
    assert download(services, *flags) == 0
    data = ["--obs=data/obs", "--nwp=data/nwp"]
    assert main(["train", *data, "--model=nwp", "--targets=temperature", "--out=model"]) == 0

    def until_killed(*paths):
        """Once it is killed, no clean-up gets to write either."""
        writes_left[0] -= 1
        if writes_left[0] < 0:
            raise Killed
        replace(*paths)

    faults = [
        lambda text: STALL,
        lambda text: (503, "over capacity"),
        lambda text: (200, text[: len(text) // 2], len(text)),
        lambda text: refusal("Minutely API request limit exceeded.", 429),
        lambda text: refusal("Hourly API request limit exceeded.", 429),
    ]
    monkeypatch.setattr("os.replace", until_killed)
    ends = []
    for day in pd.date_range("2024-04-05T08:30", periods=30):
        clock.set(day + pd.Timedelta(hours=int(rng.integers(-3, 4))))
        share, fault = rng.choice([0, 0.3, 0.9, 1]), faults[rng.integers(len(faults))]
        services.spoil = lambda _, __, ___, text, share=share, fault=fault: (
            fault(text) if rng.random() < share else None
        )
        part = [(73, ""), (20, ""), (73, "temperature_2m")][rng.integers(3)]
        services.in_part = {f"{day:%Y-%m-%d}T00:00": part}
        writes_left[0] = rng.integers(8) if rng.random() < 0.25 else np.inf
        capsys.readouterr()
        try:
            ends.append(again())
        except Killed:
            ends.append("killed")
        assert ends[-1] != 1 or "Run the same command again" in capsys.readouterr().err
        writes_left[0] = np.inf
        status = main(["forecast", *data, "--model_dir=model", "--out=today.csv"])
        said = capsys.readouterr().err
        is_current = status == 0 and pd.read_csv("today.csv")["time"].max() > f"{day:%Y-%m-%dT%H}"
        assert is_current or re.search("stale|does not cover", said), said
    assert set(ends) == {0, 1, "killed"}

    services.spoil, services.in_part = lambda *_: None, {}
    clock.sleep(3600)
    now = clock.now
    assert again() == 0
    clock.now = now + 2
    assert download(services, *flags, "--out=whole") == 0
    assert files("data") == files("whole")
