"""One job in two real processes, on loopback."""

import contextlib
import os
import pathlib
import signal
import socket
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE
from tests.processes import Child
from wx_jax.cli.main import main
from wx_jax.runtime import hosts

FIT = "--obs=../obs.nc --history=6 --horizon=4 --issue_hours=11,23 --seeds=3 --set=max_epochs=3"
# The program, with less patience for a silent process.
MAIN = "import sys; from wx_jax.runtime import hosts; from wx_jax.cli.main import program; hosts._SILENT_SECONDS = 8; sys.exit(program())"


@pytest.fixture
def folder(simulated, tmp_path, monkeypatch):
    """Each process works in a folder of its own, which shows who writes."""
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    for name in ("0", "1", "alone"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "alone")
    return tmp_path


@contextlib.contextmanager
def job(folder, line, second=""):
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"]
    # gRPC would send even loopback traffic through a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                Child(
                    "-c",
                    MAIN,
                    *f"{line} {own}".split(),
                    *shared,
                    f"--process_id={number}",
                    cwd=folder / str(number),
                    env=env,
                )
            )
            for number, own in enumerate(("", second))
        ]


def both(folder, line):
    with job(folder, line) as children:
        done = [child.result() for child in children]
    assert [one.returncode for one in done] == [0, 0], done
    assert done[1].stdout == ""
    assert not list((folder / "1").iterdir())
    assert main(line.split()) == 0
    return folder / "0/out", folder / "alone/out"


@pytest.mark.slow
def test_two_processes_train_what_one_does(folder, simulated):
    models = map(wx.load, both(folder, f"train {FIT} --model=mlp --out=out"))
    xr.testing.assert_allclose(
        *(m.forecast(simulated[0], issue_time=ISSUE) for m in models), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("backtest --models=persistence,mhstn,blend --folds=2", "scores.csv"),
        ("sweep --model=mlp --vary=learning_rate=0.001,0.01,0.1", "trials.csv"),
    ],
)
def test_two_processes_score_what_one_does(folder, line, file):
    tables = (pd.read_csv(out / file) for out in both(folder, f"{line} {FIT} --out=out"))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


@pytest.mark.parametrize("lost", [pytest.param(0, marks=pytest.mark.slow), 1])
@pytest.mark.slow
def test_a_lost_process_ends_the_job_with_an_error(folder, lost):
    with job(folder, f"backtest {FIT} --models=mlp --folds=20 --out=out") as children:
        children[lost].wait_for("Fold 1 ")
        children[lost].send(signal.SIGKILL)
        assert children[1 - lost].result().returncode
    assert not (folder / "0/out").exists()


def test_processes_with_other_settings_are_refused(folder):
    with job(folder, f"train {FIT} --model=mlp --out=out", second="--seeds=2") as children:
        done = [child.result() for child in children]
    assert all(one.returncode for one in done)
    assert "differ in their seeds" in "".join(one.stderr for one in done)


def test_the_slurm_script_gives_each_task_its_flags(tmp_path):
    mocks = {
        "scontrol": "printf 'node1\\nnode2\\n'",
        "srun": 'shift; for id in 0 1; do SLURM_PROCID=$id "$@"; done',
        "wx-jax": 'printf "%s|" "$@"; echo',
    }
    for name, body in mocks.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_JOB_NODELIST": "node[1-2]", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
    script = pathlib.Path(__file__).parents[2] / "launch/slurm.sh"
    env = slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(
        [script, "train", "--obs=my files/*"], env=env, capture_output=True, text=True
    )
    assert done.stdout.split("\n")[:2] == [
        f"train|--obs=my files/*|--coordinator=node1:20007|--processes=2|--process_id={n}|"
        for n in (0, 1)
    ]


def test_one_process_needs_none_of_the_insides_of_jax(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.distributed", None)
    assert hosts.count() == 1
    assert hosts.is_primary()
    assert hosts.local_indices(3).tolist() == [0, 1, 2]
