import dataclasses
import json
import logging
import os
import socket

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.services import imitation
from tests.services.imitation import refusal
from wx_jax.cli.main import main
from wx_jax.services.client import Client, Limit


def download(services, *flags):
    urls = [f"--open_meteo_url={services.url}", f"--mesonet_url={services.url}"]
    return main(["download", "--out=data", *urls, "--icao=KJFK,eham", "--start=2024-04-01", *flags])


def runs():
    return wx.read_nwp("data/nwp").indexes["run_time"].strftime("%dT%H").tolist()


def test_from_an_airport_s_code_to_tomorrow_s_forecast(services, clock, capsys):
    clock.set("2024-04-21T05:00")
    assert download(services) == 0
    said = capsys.readouterr()
    assert f"Open-Meteo gets {len(services.asked('run'))} requests" in said.err
    assert "non-commercial" in said.out
    files = ["--obs=data/obs", "--nwp=data/nwp", "--stations=data/stations.csv"]
    targets = "--targets=wind_speed,wind_direction,wind_gust,temperature,humidity,pressure"
    assert main(["backtest", *files, targets, "--models=nwp", "--folds=1", "--out=run"]) == 0
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "warning" in line]
    assert "equals the observations" in warning  # The imitation's NWP is perfect.
    errors = wx.load_backtest("run").scores.query("metric in ('rmse', 'amae')")
    assert len(errors) == 8
    assert errors["value"].max() < 1e-2
    assert main(["train", *files, "--model=nwp", "--out=model"]) == 0
    capsys.readouterr()

    clock.set("2024-04-22T08:10")
    services.requests.clear()
    assert main(["download", "--out=data"]) == 0
    assert services.asked("run") == ["2024-04-22T00:00", "2024-04-21T12:00", "2024-04-21T00:00"]
    assert services.asked("sts") == ["2024-04-20T23:00:00Z"]
    assert main(["forecast", *files[:2], "--model_dir=model", "--out=f.csv"]) == 0
    assert "warning" not in capsys.readouterr().err
    rows = pd.read_csv("f.csv").query("station == 'KJFK' and variable == 'wind_speed'")
    times = pd.date_range("2024-04-22T09", periods=24, freq="h")
    expected = imitation.weather(times, imitation.AIRPORTS["JFK"][0])["sknt"] * imitation.KNOT
    np.testing.assert_allclose(rows["mean"], expected, atol=1e-3)


@pytest.mark.slow
def test_the_recorded_delay_needs_no_flag_and_yields_to_one(services):
    download(services)
    obs, nwp = wx.read_observations("data/obs"), wx.read_nwp("data/nwp")
    nwp["wind_speed"] = nwp["wind_speed"] * 0 + nwp["run_time"].dt.hour

    def run_hour(issued, **options):
        task = dataclasses.replace(wx.Task(**options), targets=["wind_speed"], history=2, horizon=2)
        wx.fit("nwp", task, obs, nwp, out="model")
        model = wx.load("model")
        return model.forecast(obs, nwp, issue_time=f"2024-04-03T{issued}:00")["wind_speed"].max()

    assert (run_hour("18"), run_hour("19"), run_hour("18", nwp_delay=None)) == (0, 12, 0)
    assert (run_hour("18", nwp_delay="6h"), run_hour("18", nwp_delay="360min")) == (12, 12)


def test_a_folder_keeps_its_reach_however_that_is_written(services, clock, capsys):
    clock.set("2024-04-02T05:00")
    assert download(services) == download(services, "--reach=3d") == 0
    assert download(services, "--reach=2d") != 0
    assert "holds runs for another --reach" in capsys.readouterr().err


def test_an_absent_run_is_not_asked_for_again_but_the_newest_is(services, clock, capsys):
    services.absent = {"2024-04-01T00:00"}
    assert download(services) == 0
    assert "lacks 1 of the runs: ecmwf_ifs 2024-04-01T00:00" in capsys.readouterr().err
    services.requests.clear()
    assert main(["download", "--out=data"]) == 0
    assert services.asked("run") == ["2024-04-04T00:00"]


def test_previous_runs_never_give_a_value_that_is_newer_than_its_run(services, tmp_path):
    services.error_per_day = 1
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nfarm,52.5,4.1\n")
    data = wx.download(
        "data",
        stations="sites.csv",
        start="2024-03-12",
        end="2024-03-15",
        models=["ecmwf_ifs", "gfs_global"],
        open_meteo_url=services.url,
    )
    assert data.obs is None
    assert set(services.asked("run")) == {"2024-03-14T00:00", "2024-03-14T12:00"}
    nwp = wx.read_nwp(data.nwp)["temperature"].sel(source="gfs_global", station="farm")
    run = nwp.sel(run_time="2024-03-13T12").dropna("lead")
    truth = imitation.weather(pd.Timestamp("2024-03-13T12") + run.indexes["lead"], 52.5)["tmpf"]
    np.testing.assert_allclose(run - (truth - 32) / 1.8, np.repeat([1, 2, 3], 24), atol=1e-3)


@pytest.mark.parametrize("path", ["/v1/forecast", "/cgi-bin/request/asos.py"])
@pytest.mark.parametrize(
    "fault",
    [
        lambda text: (503, "ERROR: server over capacity"),
        lambda text: refusal("Minutely API request limit exceeded.", 429),
        lambda text: (200, text[:-9]),
        lambda text: (200, text[: len(text) // 2], len(text)),
        lambda text: (
            200,
            text[: text.rfind("\n", 0, -1) + 1] + "Unexpected error while streaming\n",
        ),
    ],
)
def test_a_fault_is_waited_out_and_never_becomes_data(path, fault, services, capsys):
    faults = [fault] * 99

    def spoil(asked, query, status, text):
        return faults.pop()(text) if asked == path and faults and status == 200 else None

    services.spoil = spoil
    assert download(services, "--quiet") == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "Run the same command again" in message
    assert not os.path.exists("data/nwp")
    faults[:] = [fault] * 2
    assert download(services) == 0
    assert len(runs()) == 6
    assert wx.read_observations("data/obs")["pressure"].count() >= 2 * (3 * 24 + 5)


def test_the_daily_limit_stops_it_and_tomorrow_it_goes_on(services, capsys):
    spent = refusal("Daily API request limit exceeded. Please try again tomorrow.", 429)
    services.spoil = lambda path, query, *_: (
        spent if query.get("run", ["3"])[0] < "2024-04-03" else None
    )
    assert download(services) == 1
    assert "daily limit is reached" in (said := capsys.readouterr().err)
    assert "after 2024-04-05T00:01 UTC" in said
    assert runs() == ["03T00", "03T12"]
    assert services.asked("run").count("2024-04-02T12:00") == 1
    services.spoil = lambda *_: None
    assert main(["download", "--out=data"]) == 0
    assert len(runs()) == 6
    assert services.asked("run").count("2024-04-03T00:00") == 1


def test_requests_keep_within_the_limits(services, clock):
    client, began, times = Client("It", [Limit(20, 86400), Limit(6, 60)], []), clock.now, []
    with pytest.raises(OSError, match="daily limit"):
        for _ in range(9):
            client.get(f"{services.url}/data/ecmwf_ifs/static/meta.json", {}, json.loads, calls=3)
            times.append(clock.now - began)
    assert times == [0, 0, 60, 60, 120, 120]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--icao=KJFK,XXXX", "Unknown airport XXXX"),
        ("--icao=New York", "Write each like KJFK"),
        ("--start=2019-01-01", "before Open-Meteo's archive"),
        ("--start=2030-01-01", "must lie before"),
        ("--models=ifs", "invalid String value ifs"),
        ("--variables=wind", "invalid String value wind"),
        ("--run_hours=25", "--run_hours has '25'"),
        ("--open_meteo_url=http://127.0.0.1/?apikey=1", "no password or query"),
    ],
)
def test_a_mistake_gets_one_message_and_can_be_corrected(flag, message, services, capsys):
    assert download(services, flag, "--quiet") == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said
    corrected = ["--models=ecmwf_ifs", "--variables=wind_speed_10m"]
    assert download(services, *corrected) == 0
    assert download(services, "--icao=KLGA") == download(services, "--models=ifs") == 2
    assert main(["download", "--out=data"]) == 0
    assert wx.read_observations("data/obs").indexes["station"].tolist() == ["EHAM", "KJFK"]


def test_with_no_network_there_is_one_message_and_the_key_is_nowhere(
    services, capsys, caplog, monkeypatch, tmp_path
):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "s3cret")
    caplog.set_level(logging.DEBUG)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        assert download(services, f"--open_meteo_url={url}", "--quiet") == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert "Could not reach Open-Meteo" in said
    services.spoil = lambda path, query, *_: refusal(f"Bad key {query}") if "run" in query else None
    assert download(services) == 2
    services.spoil = lambda *_: None
    assert download(services) == 0
    assert set(services.asked("apikey")) == {"s3cret"}
    assert not any("apikey" in query for query in services.requests if "sts" in query)
    files = [file.read_text() for file in tmp_path.rglob("*") if file.is_file()]
    assert "s3cret" not in "".join([said, *capsys.readouterr(), caplog.text, *files])


def test_an_interrupted_download_and_a_deleted_file_are_made_whole(services, monkeypatch, tmp_path):
    download(services)
    whole = {file: file.read_bytes() for file in tmp_path.glob("data/*/*.csv")}
    for file in whole:
        file.unlink()
    syncs = iter(range(99))

    def killed(_):
        if next(syncs) == 9:
            raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", killed)
    assert download(services) == 130
    assert 0 < len(runs()) < 6
    assert download(services) == 0
    assert {file: file.read_bytes() for file in tmp_path.glob("data/*/*")} == whole


@pytest.mark.skipif(
    not os.environ.get("WX_JAX_LIVE"), reason="WX_JAX_LIVE=1 calls the live services"
)
def test_the_live_services(tmp_path):
    data = wx.download(tmp_path, icao="KJFK", start="2024-06-01", end="2024-06-05")
    obs, nwp = wx.read_observations(data.obs), wx.read_nwp(data.nwp)
    task = wx.Task(["temperature"], 2, 6, step="1h")
    scores = wx.backtest(["nwp"], task, obs, nwp, folds=1).scores
    assert scores.query("metric == 'rmse'")["value"].item() < 4


def test_only_work_that_there_is_is_announced(services, clock, capsys):
    clock.set("2024-04-21T05:00")
    assert download(services, "--icao=KJFK", "--end=2024-04-03") == 0
    assert "Mesonet gets 1 request, or 1 call" in capsys.readouterr().err
    assert main(["download", "--out=data"]) == 0
    assert capsys.readouterr().err == ""
