import sys

import pytest

import wx_jax as wx
from wx_jax.io import atomic


def write(folder, files, kind="model", fail=False):
    with atomic.new_folder(folder, kind) as draft:
        for name, text in files.items():
            (draft / name).write_text(text)
        if fail:
            raise OSError("disk full")


def contents(folder):
    return {file.name: file.read_text() for file in folder.glob("[!.]*")}


@pytest.mark.parametrize("platform", ["linux", "other"])
def test_a_folder_is_replaced_and_the_user_s_files_stay(tmp_path, monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    write(tmp_path / "out", {"a": "old", "b": "old"})
    (tmp_path / "out" / "notes").write_text("mine")
    write(tmp_path / "out", {"a": "new"})
    assert contents(tmp_path / "out") == {"a": "new", "notes": "mine"}
    assert [entry.name for entry in tmp_path.iterdir()] == ["out"]


def test_a_failure_leaves_the_old_output_whole(tmp_path):
    write(tmp_path / "out", {"a": "old"})
    with pytest.raises(OSError, match="disk full"):
        write(tmp_path / "out", {"a": "new"}, fail=True)
    with pytest.raises(ZeroDivisionError), atomic.new_file(tmp_path / "out" / "a") as draft:
        draft.write_text("new")
        raise ZeroDivisionError
    assert contents(tmp_path / "out") == {"a": "old"}
    assert not list(tmp_path.rglob(".draft*"))


def test_other_folders_are_never_replaced(tmp_path):
    write(tmp_path / "run", {"a": "old"}, kind="backtest")
    for folder in (tmp_path / "run", tmp_path, tmp_path / "run" / "a"):
        with pytest.raises(wx.InputError, match="not replaced"):
            write(folder, {"a": "new"})
    assert contents(tmp_path / "run") == {"a": "old"}
