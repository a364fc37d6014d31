"""Kills, a full disk, rival runs, Ctrl-C and folders from strangers."""

import hashlib
import json
import os
import pathlib
import pickle
import shutil
import signal
import subprocess
import sys

import pytest

import wx_jax as wx
from tests.cases import ISSUE, TASK, slow_unless
from tests.processes import Child, python
from wx_jax.cli.main import main
from wx_jax.pipeline import fitting
from wx_jax.storage import array_store, model_folder

DATA = "--obs=obs.nc --history=6 --horizon=4"
OUTPUTS = [
    (f"train {DATA} --model=yesterday", "model"),
    ("forecast --obs=obs.nc --model_dir=first", "forecast.csv"),
    ("forecast --obs=obs.nc --model_dir=first", "forecast.nc"),
    (f"backtest {DATA} --models=yesterday --folds=1 --test_span=3d", "run"),
]


@pytest.fixture(autouse=True)
def folder(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated[0].to_netcdf("obs.nc")
    wx.fit("persistence", TASK, simulated[0], out="first")


def contents(name):
    path = pathlib.Path(name)
    files = sorted(filter(pathlib.Path.is_file, [path, *path.rglob("*")]))
    return tuple((str(file), hashlib.sha256(file.read_bytes()).hexdigest()) for file in files)


@pytest.fixture(scope="module")
def before_each_file_operation():
    """A list of functions to call. An audit hook cannot be taken away, so it is shared."""
    calls = []

    def hook(event, _):
        if calls and event.startswith(("open", "os.", "shutil.", "ctypes.")):
            call = calls.pop()
            call()
            calls.append(call)

    sys.addaudithook(hook)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize(("line", "out"), OUTPUTS)
def test_a_kill_at_any_point_would_leave_a_whole_output(
    line, out, simulated, before_each_file_operation
):
    """A kill leaves the disk as it is, so the disk is looked at before every operation on it."""
    assert main([*line.split(), f"--out={out}"]) == 0
    old, seen = contents(out), []
    (0.9 * simulated[0]).to_netcdf("obs.nc")
    before_each_file_operation.append(lambda: seen.append(contents(out)))
    try:
        assert main([*line.split(), f"--out={out}"]) == 0
    finally:
        before_each_file_operation.clear()
    assert set(seen) == {old, contents(out)}
    assert old != contents(out)


@pytest.mark.slow
def test_a_process_killed_within_a_save_leaves_the_old_model_and_no_litter():
    old = contents("first")
    kill = "import os, sys; from wx_jax.cli.main import main; sys.addaudithook(lambda event, on: event == 'open' and str(on[0]).endswith('model.json') and os.kill(os.getpid(), 9)); main()"
    line = f"train {DATA} --model=yesterday --out=first".split()
    assert python("-c", kill, *line).returncode == -signal.SIGKILL
    assert contents("first") == old
    assert main(line) == 0
    assert sorted(os.listdir()) == ["first", "obs.nc"]


@pytest.mark.parametrize(("line", "out"), OUTPUTS)
def test_a_full_disk_leaves_the_old_output(line, out):
    """A limit on the size of files fails a write as a full disk does."""
    assert main([*line.split(), f"--out={out}"]) == 0
    old, most = contents(out), 2000 if "forecast" in line else 8000
    limited = f"import resource, sys; sys.dont_write_bytecode = True; from wx_jax.cli.main import main; resource.setrlimit(resource.RLIMIT_FSIZE, ({most}, {most})); sys.exit(main())"
    done = python("-c", limited, *line.split(), f"--out={out}", "--nocompilation_cache")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert done.stderr.splitlines()[-1].startswith("error: ")
    assert "File too large" in done.stderr.splitlines()[-1]
    assert contents(out) == old
    assert not list(pathlib.Path().glob(".draft*"))


@pytest.mark.parametrize(("line", "out"), [OUTPUTS[0], OUTPUTS[-1]])
def test_a_second_run_aimed_at_the_same_folder_is_refused(line, out, monkeypatch):
    rivals, real = [], fitting.fit

    def with_a_rival(*given, **options):
        rivals.append(python("-m", "wx_jax", *line.split(), f"--out={out}"))
        return real(*given, **options)

    monkeypatch.setattr(fitting, "fit", with_a_rival)
    assert main([*line.split(), f"--out={out}"]) == 0
    assert [(r.returncode, "Another run is writing" in r.stderr) for r in rivals] == [(2, True)]
    assert (wx.load if out == "model" else wx.load_backtest)(out)


def test_ctrl_c_stops_a_fit_that_would_never_end_and_leaves_a_run_that_resumes():
    endless = "--set=max_epochs=100000000 --set=patience=100000000"
    line = f"-m wx_jax backtest {DATA} --models=yesterday,mlp --folds=1 {endless} --out=run"
    # Training has begun when the engine first reports progress.
    tell = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); from wx_jax.storage import checkpoints; from wx_jax.cli.main import main; checkpoints._Checkpointer.on_progress = lambda *_: print('training', flush=True); sys.exit(main())"
    with Child("-c", tell, *line.split()[2:]) as child:
        child.wait_for("training")
        child.send(signal.SIGINT)
        done = child.result()
    assert (done.returncode, "Traceback" in done.stderr, "resumes" in done.stderr) == (
        130,
        False,
        True,
    )
    assert pathlib.Path("run.partial/fold1-yesterday.npz").exists()
    assert main(line.replace(endless, "").split()[2:]) == 2  # Other settings.


def test_a_ctrl_c_that_lands_in_a_finaliser_still_stops_the_command():
    code = """
import signal, sys, time
from wx_jax.cli import commands, main

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def simulate(_):
    Garbage()
    for _ in range(500):
        time.sleep(0.01)
    return "finished"

signal.signal(signal.SIGINT, signal.default_int_handler)
commands.simulate = simulate
sys.exit(main.main(["simulate", "--out=data"]))
"""
    done = python("-c", code)
    assert (done.returncode, done.stderr) == (130, "error: Interrupted.\n")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "trap"}, "Unknown model"),
        ({"model": "trap:MODEL"}, "Unknown model"),
        ({"config": {"__class__": "trap"}}, "Unknown setting"),
        ({"layout": "__import__('trap')"}, "damaged"),
        ({"task": {"py/object": "trap.Trap"}}, "damaged"),
    ],
)
def test_a_stranger_s_folder_runs_no_code(change, message, monkeypatch):
    """Its checksum is right, as anyone can compute one."""
    folder = pathlib.Path("first")
    (folder / "trap.py").write_text("import os; os.mkdir('sprung')")
    monkeypatch.syspath_prepend(folder.resolve())
    record = json.loads((folder / "model.json").read_text()) | change
    del record["sha256"]
    record["sha256"] = model_folder.checksum(record, array_store.read(folder / "weights"))
    (folder / "model.json").write_text(json.dumps(record))
    with pytest.raises(wx.InputError, match=message):
        wx.load(folder)
    assert not os.path.exists("sprung")


def test_no_file_of_a_model_folder_is_unpickled(simulated):
    files = [file for file in pathlib.Path("first").rglob("*") if file.is_file()]
    refused = 0
    for file in [*files, pathlib.Path("first/weights/checkpoint")]:
        old = file.read_bytes() if file.exists() else b""
        file.write_bytes(pickle.dumps(Trap()))
        try:
            wx.load("first").forecast(simulated[0], issue_time=ISSUE)
        except wx.InputError:
            refused += 1
        file.write_bytes(old)
    assert refused >= 3
    assert not os.path.exists("sprung")


def test_a_netcdf_file_that_cannot_even_begin_names_the_true_cause():
    limited = "import resource, sys; sys.dont_write_bytecode = True; import xarray, pathlib; from wx_jax.io import writers; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 9999))\ntry: writers.write_netcdf(xarray.Dataset({'a': 1}), pathlib.Path('x.nc'))\nexcept OSError as error: resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999)); print(error)"
    assert python("-c", limited).stdout == f"[Errno 27] File too large: '{os.getcwd()}/x.nc'\n"


@pytest.mark.parametrize("moment", ["before the weights", "within the weights"])
def test_a_folder_that_is_replaced_while_it_loads_gives_one_whole_model(
    moment, simulated, monkeypatch, capfd
):
    newer = [wx.fit("yesterday", TASK, simulated[0])]
    owner, name = (array_store, "read") if moment == "before the weights" else (shutil, "copyfile")
    usual = getattr(owner, name)

    def after_replacing(*arguments, **options):
        if newer:
            newer.pop().save("first")
        return usual(*arguments, **options)

    monkeypatch.setattr(owner, name, after_replacing)
    assert "yesterday" in repr(wx.load("first"))
    assert not capfd.readouterr().err


def test_the_advice_on_a_folder_that_is_cut_short_works(capsys):
    for file in pathlib.Path("first").glob("*.json"):
        file.write_bytes(file.read_bytes()[:9])
    with pytest.raises(wx.InputError, match=r"model.json is cut short.*or train again\.$"):
        wx.load("first")
    assert main(f"train {DATA} --model=yesterday --out=first".split()) == 0
    assert "yesterday" in repr(wx.load("first"))
    for file in pathlib.Path("first").glob("*.json"):
        file.unlink()
    with pytest.raises(wx.InputError, match="train again into another folder"):
        wx.load("first")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="It takes Linux's full device.")
@pytest.mark.parametrize(
    "streams", slow_unless([">/dev/full 2>&1"], [">/dev/full 2>&1", ">&- 2>&-", "2>&1 | true"])
)
def test_the_work_is_finished_although_no_message_can_be_written(streams):
    """The data is stale, so a warning is due."""
    line = f"{sys.executable} -m wx_jax forecast --obs=obs.nc --model_dir=first --out=f.csv"
    done = subprocess.run(["bash", "-o", "pipefail", "-c", f"{line} {streams}"], timeout=300)
    assert done.returncode == 0
    assert pathlib.Path("f.csv").read_text().startswith("issue_time,")
