import os
import pathlib

import pandas as pd
import pytest

import wx_jax as wx
from tests.cases import ISSUE
from tests.processes import fresh_python, python
from wx_jax.cli import options
from wx_jax.cli.main import main

ROOT = pathlib.Path(__file__).parents[2]
DATA = "--obs=sim/obs.csv --nwp=sim/nwp.csv"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    assert main(["simulate", "--stations=2", "--span=60d", f"--out={folder}/sim"]) == 0
    return folder


@pytest.fixture
def cli(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_train_and_forecast(cli):
    pathlib.Path("small.flags").write_text(
        "--history=6h\n--horizon=3h\n--set=output=temporal\n--set=max_epochs=2\n"
    )
    code, out, err = cli(
        f"train {DATA} --stations=sim/stations.csv --model=mhstn --flagfile=small.flags --out=model"
    )
    assert (code, "importance" in out, "mhstn temporal" in err) == (0, True, True)
    assert cli(f"forecast --model_dir=model {DATA} --issue_time={ISSUE} --out=f.csv")[0] == 0
    table = pd.read_csv("f.csv")
    assert ",".join(table) == "issue_time,time,station,variable,mean,q05,q10,q25,q50,q75,q90,q95"
    assert table.iloc[0, :4].tolist() == [
        "2020-02-25T11:00:00Z",
        "2020-02-25T12:00:00Z",
        "simulated_1",
        "wind_speed",
    ]
    assert len(table.dropna()) == 3 * 2 * 4
    assert (
        cli(
            f"forecast --model_dir=model {DATA} --issue_time={ISSUE} --quantiles=0.975,0.025,0.5 --out=g.csv"
        )[0]
        == 0
    )
    other = pd.read_csv("g.csv")
    assert list(other)[5:] == ["q02.5", "q50", "q97.5"]
    assert other["q50"].equals(table["q50"])


def test_inspect(cli):
    code, out, _ = cli(f"inspect {DATA}")
    assert code == 0
    for fact in (
        "Stations: 2",
        "Step: 1h (inferred), 1440 steps",
        "Runs: 120",
        "Leads: 0h to 2d",
        "degC",
    ):
        assert fact in out


def test_inspect_tells_the_understood_from_the_assumed(cli):
    pathlib.Path("mast.csv").write_text(
        "Datum;Wind;Temp (°F)\n13.01.2020 00:00;4,5;50\n13.01.2020 01:00;400;50\n", "utf-8"
    )
    code, out, err = cli("inspect --obs=mast.csv")
    understood, assumed = out.split("Assumed:")
    assert (code, err.count("warning")) == (0, 2)
    assert all(fact in understood for fact in ("decimal commas", "day first", "temperature in °F"))
    assert all(fact in assumed for fact in ("--timezone", "taken as m/s", "Suspect: 1 wind_speed"))


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_convert(cli, suffix):
    pathlib.Path("gusty.csv").write_text(
        "time,wind_speed\n2020-01-01T00:20,4\n2020-01-01T00:35,60\n2020-01-01T00:50,6\n2020-01-01T01:10,7\n"
    )
    for flags, speeds in (("--noquality_control", [4, 60, 6, 7]), ("--step=1h", [5, 7])):
        code, _, err = cli(f"convert --obs=gusty.csv {flags} --out=c.{suffix}")
        assert (code, "spike" in err) == (0, "step" in flags)
        assert wx.read_observations(f"c.{suffix}")["wind_speed"].values.ravel().tolist() == speeds
    pathlib.Path("run.csv").write_text(
        "run_time,time,power\n2020-01-01,2020-01-01T03:00,3\n2020-01-01,2020-01-01T06:00,9\n"
    )
    assert cli(f"convert --nwp=run.csv --step=1h --out=n.{suffix}")[0] == 0
    assert wx.read_nwp(f"n.{suffix}")["power"].values.ravel().tolist() == [3, 5, 7, 9]


def test_the_observations_zone_is_not_given_to_the_nwp(cli):
    code, out, err = cli(f"inspect {DATA} --timezone=+02:00")
    assert (code, err) == (0, "")  # Both files state their offset.
    pathlib.Path("naive.csv").write_text("time,power\n2020-01-01T12:00,1\n")
    code, out, err = cli("inspect --obs=naive.csv --nwp=naive.csv --timezone=+02:00")
    assert (
        "Span: 2020-01-01T10:00" in out,
        "Span: 2020-01-01T12:00" in out,
        "--nwp_timezone" in err,
    ) == (True,) * 3


def test_what_describes_only_the_observations_is_not_applied_to_the_others(cli):
    pathlib.Path("wide.csv").write_text(
        "time,simulated_1,junk,simulated_2\n2020-01-01T00:00Z,1,2,3\n"
    )
    pathlib.Path("shared.csv").write_text("time,wind_speed,temperature\n2020-01-01T00:00Z,1,2\n")
    code, out, _ = cli(
        "inspect --obs=wide.csv --nwp=shared.csv --stations=sim/stations.csv --columns=*=wind_speed:kt,3=-"
    )
    assert (code, "Stations: 2 with coordinates" in out, "temperature" in out) == (0, True, True)


@pytest.mark.parametrize(
    ("given", "flag"), [("", "--columns"), ("--nwp_columns=Junk=-", "--nwp_columns")]
)
@pytest.mark.parametrize(
    ("header", "remedy"),
    [
        ("time,Wind Speed", "Wind Speed=wind_speed:UNIT"),  # A warning.
        ("time,ws [m/s],wspd [m/s]", "ws [m/s]=wind_speed"),  # An error.
    ],
)
def test_a_remedy_names_the_flag_that_the_nwp_obeys(cli, given, flag, header, remedy):
    values = ",3" * header.count(",")
    pathlib.Path("vague.csv").write_text(f"{header},Junk\n2020-01-01T00:00Z{values},1\n")
    _, _, err = cli(f"inspect --nwp=vague.csv {given}")
    assert f"{flag}='{remedy}'" in err


@pytest.mark.slow
def test_a_rolling_backtest(cli):
    code, out, _ = cli(
        f"backtest {DATA} --models=nwp,yesterday --folds=2 --test_span=5d --train_span=20d --out=run"
    )
    assert (code, "Skill" in out, "Truth masked" in out) == (0, True, True)
    assert list(pd.read_csv("run/scores.csv")) == [
        "model",
        "variable",
        "metric",
        "value",
        "seed_mean",
        "seed_std",
    ]
    assert "sim/obs.csv" in pathlib.Path("run/run.json").read_text()


def test_leaving_out_all_other_columns_is_no_mistake_where_there_are_none(cli):
    pathlib.Path("lone.csv").write_text("when,ws\n2020-01-01T00:00Z,3\n2020-01-01T01:00Z,4\n")
    assert cli("convert --obs=lone.csv --columns=when=time,ws=wind_speed,*=- --out=lone.nc")[0] == 0
    assert cli("inspect --obs=lone.csv --columns=when=time,ws=wind_speed,*=-")[0] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "did you mean train"),
        ("train --obs=sim/obs.csv", "needs --out"),
        ("train --obs=absent.csv --out=m", "absent.csv: no such file"),
        ("train --obs=a.csv b.csv --out=m", "quotes around a glob"),
        (f"train {DATA} --out=sim", "not replaced"),
        (f"train {DATA} --out=m --folds=3", "Unknown flag '--folds'"),
        (f"train {DATA} --out=m --seeds=0", "seeds"),
        (f"train {DATA} --out=m --model=best", "Unknown model"),
        (f"train {DATA} --out=m --set=depth=3", "learning_rate"),
        (f"train {DATA} --out=m --columns=Ws=wind_speed", "Unknown column 'Ws'"),
        (f"train {DATA} --out=m --horizon=90min", "the step is 1h"),
        (f"train {DATA} --out=m --horizon=3d", "does not cover the horizon"),
        (f"train {DATA} --out=m --columns=wind_speed=wind_speed:kt", "--nwp_columns"),
        (f"train {DATA} --out=m --columns=turbine=station", "Unknown column 'turbine'"),
        (f"backtest {DATA} --quantiles=5,95 --out=r", "levels from 0.001 to 0.999"),
        ("train --flagfile=absent.flags", "absent.flags"),
        (f"forecast --model_dir=sim {DATA} --out=f.csv", "no model folder"),
        (f"forecast --model_dir=m {DATA} --out=sim/obs.csv", "one of the inputs"),
        (f"forecast --model_dir=m {DATA} --out=f.xlsx", ".csv or .nc"),
        ("backtest --obs=sim/obs.csv --models=nwp --out=r", "needs NWP"),
        (f"backtest {DATA} --folds=12 --test_span=30d --out=r", "Too little history"),
        (f"convert {DATA} --out=r.csv", "either --obs or --nwp"),
        ("convert --obs=sim --out=sim/obs.csv", "one of the inputs"),
        ("convert --obs=sim/obs.csv --timezone=Paris --out=r.csv", "like Europe/Paris"),
        ("backtest --dataset=moon --out=r", "airport"),
    ],
)
def test_a_mistake_is_one_message_and_exit_code_2(cli, line, message):
    code, out, err = cli(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not any(pathlib.Path(name).exists() for name in ("m", "r", "r.partial"))


@pytest.mark.parametrize("command", options.COMMANDS)
def test_help_shows_a_command_s_own_flags_without_jax(command):
    done = fresh_python("-X", "importtime", "-m", "wx_jax", command, "--help")
    assert done.returncode == 0
    assert ("--model_dir" in done.stdout) == (command in ("forecast", "explain", "verify"))
    assert not any(line.endswith(" jax") for line in done.stderr.splitlines())


@pytest.mark.parametrize("line", ["--help", "train --help", "simulate --span=5d --out=piped"])
def test_a_reader_that_stops_early_is_no_failure(line, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as closed:
        done = fresh_python("-m", "wx_jax", *line.split(), stdout=closed, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_importing_changes_no_jax_setting():
    script = f"import jax; before = dict(jax.config.values); from wx_jax import {', '.join(wx.__all__)}\nassert all(jax.config.values[k] == v for k, v in before.items())"
    done = fresh_python("-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_training_launch_script(folder):
    flags = f"--flagfile={ROOT}/launch/day_ahead.flags {DATA} --model=nwp --out=launched"
    assert python(ROOT / "launch/train.py", *flags.split(), cwd=folder).returncode == 0
    assert wx.load(folder / "launched").task.issue_hours == (23,)


@pytest.mark.slow
def test_the_demo(cli):
    code, out, err = cli("demo --out=demo")
    assert (code, "persistence" in out, "468.7" in err) == (0, True, True)
    assert pathlib.Path("demo/forecast.png").read_bytes().startswith(b"\x89PNG")
    rmse = pd.read_csv("demo/backtest/scores.csv").query(
        "variable == 'wind_speed' and metric == 'rmse'"
    )
    assert rmse["value"].argmin() == len(rmse) - 1
    assert cli("forecast --model_dir=demo/model --obs=demo/obs.csv --out=demo.csv")[0] == 0


@pytest.mark.parametrize(
    ("header", "fault", "suspect"),
    [
        ("rain (mm)", -3, "1 rain value below -0.1 mm, such as -3 at 2021-06-14T02:00"),
        ("gust (kt)", 400, "1 gust value outside 0 to 150 m s-1, such as 205.8 at"),
        ("gust (kt)", 200, None),
    ],
)
def test_inspect_shows_what_training_masks(header, fault, suspect, tmp_path, capsys):
    rows = [f"2021-06-14T0{hour}:00Z,{value}" for hour, value in enumerate([1, 2, fault, 4])]
    (tmp_path / "a.csv").write_text("\n".join([f"time,{header}", *rows]))
    assert main(["inspect", f"--obs={tmp_path}/a.csv"]) == 0
    shown = capsys.readouterr().out
    assert (f"Suspect: {suspect}" if suspect else "Suspect values: none") in shown
    assert "a calm" not in shown
    assert main(["convert", f"--obs={tmp_path}/a.csv", f"--out={tmp_path}/b.csv"]) == 0
    assert (f"Masked in the observations: {suspect}" in capsys.readouterr().err) == bool(suspect)
