"""A mounted `--out`, and a quota of processor time."""

import errno
import os

import pytest

import wx_jax as wx
from tests.cases import hourly
from wx_jax.io import atomic
from wx_jax.runtime import environment


def train(out, horizon):
    wx.fit(
        "persistence", wx.Task(history=2, horizon=horizon), hourly(wind_speed=range(30)), out=out
    )


def failing(number):
    def exchange(*_):
        raise OSError(number, os.strerror(number))

    return exchange


@pytest.mark.parametrize("looks_mounted", [True, False])
def test_a_mounted_folder_is_filled_in_place(looks_mounted, tmp_path, monkeypatch):
    (out := tmp_path / "out").mkdir()
    monkeypatch.setattr("os.path.ismount", lambda path: looks_mounted and path == out)
    monkeypatch.setattr(atomic, "_exchange", failing(errno.EBUSY))
    inode = out.stat().st_ino
    train(out, 1)
    (out / "notes.txt").write_text("mine")
    train(out, 2)
    assert (wx.load(out).task.horizon, out.stat().st_ino) == (2, inode)
    assert sorted(os.listdir(out)) == [
        ".wx_jax.json",
        "curves.csv",
        "model.json",
        "notes.txt",
        "weights",
    ]
    assert os.listdir(tmp_path) == ["out"]


def test_finished_work_outlasts_a_failure_of_the_last_step(tmp_path, monkeypatch):
    train(tmp_path / "out", 1)
    monkeypatch.setattr(atomic, "_exchange", failing(errno.EPERM))
    with pytest.raises(OSError, match="The result is in") as caught:
        train(tmp_path / "out", 2)
    assert wx.load(str(caught.value).rpartition(" in ")[2][:-1]).task.horizon == 2
    assert wx.load(tmp_path / "out").task.horizon == 1


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "200000 100000"}, 2),
        ({"pod/cpu.max": "250000 100000", "pod/own/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"groups": "0::/pod/own"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(environment, "_GROUPS", tmp_path)
    monkeypatch.setattr(environment, "_OWN_GROUPS", tmp_path / "groups")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert environment.cores() == cores
