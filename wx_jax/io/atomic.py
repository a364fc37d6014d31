"""Outputs are written under a new name and then switched in, so a failure leaves the old whole."""

import contextlib
import ctypes
import errno
import glob
import json
import os
import pathlib
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator

from wx_jax.errors import InputError

# Says that wx_jax wrote a folder, as what, and which of its entries are ours to replace.
_MARKER = ".wx_jax.json"
_INSIDE = ".wx_jax-"  # Begins the name of a `companion` inside its folder.
_OVERHEAD_BYTES = 2**16
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_file(path: pathlib.Path) -> None:
    """Raises InputError if a file cannot be written at `path`."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give --out the name of a file.")
    _check_parent(path)


def check_folder(folder: pathlib.Path, kind: str) -> None:
    """Raises InputError unless `folder` is free, or holds an earlier output of this `kind`."""
    _check_parent(companion(folder, "{}"))
    entries = (entry.name for entry in folder.iterdir()) if folder.is_dir() else [folder.name]
    free = not folder.exists() or all(_INSIDE in name or name == "lost+found" for name in entries)
    has_lost_its_kind = (folder / _MARKER).is_file() and not _marker(folder)
    if not free and not has_lost_its_kind and _marker(folder).get("kind") != kind:
        raise InputError(
            f"{folder} exists and is no {kind} folder written by wx_jax, so it is not replaced. "
            "Choose another --out."
        )
    if folder.resolve() == pathlib.Path.cwd():
        raise InputError(
            f"{folder} is the current folder, which cannot be replaced. Choose another --out."
        )


def check_room(folder: pathlib.Path, size: int) -> None:
    """Raises the system's OSError if a file of about `size` bytes does not fit into `folder`.

    Libraries that write files themselves report a full disk as something else.
    """
    if not hasattr(os, "posix_fallocate"):
        return
    try:
        with tempfile.TemporaryFile(dir=folder) as room:
            os.posix_fallocate(room.fileno(), 0, size + _OVERHEAD_BYTES)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(error.errno, error.strerror, str(folder)) from None


@contextlib.contextmanager
def new_file(path: pathlib.Path) -> Iterator[pathlib.Path]:
    """Yields a path to write, which replaces `path` if the block succeeds."""
    check_file(path)
    path = path.resolve()
    draft = _draft(path)
    try:
        yield draft
        _flush(draft)
        try:
            draft.replace(path)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            shutil.copyfile(draft, path)  # The file is itself mounted.
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def new_folder(folder: pathlib.Path, kind: str) -> Iterator[pathlib.Path]:
    """Yields a folder to fill, which replaces `folder` if the block succeeds.

    Files that a user added to the old folder are carried over. If it cannot be switched in, the
    new folder is kept, and the OSError says where.
    """
    check_folder(folder, kind)
    folder = folder.resolve()
    draft = _draft(companion(folder, "{}"))
    draft.mkdir()
    try:
        yield draft
        ours = sorted(entry.name for entry in draft.iterdir())
        (draft / _MARKER).write_text(json.dumps({"kind": kind, "entries": ours}), encoding="utf-8")
        for file in filter(pathlib.Path.is_file, draft.rglob("*")):
            _flush(file)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    try:
        _switch_in(draft, folder, {*ours, *_marker(folder).get("entries", ()), _MARKER})
    except OSError as error:
        with contextlib.suppress(OSError):
            draft = draft.rename(draft.with_name(draft.name.replace(".draft", "finished", 1)))
        raise OSError(
            f"{folder} could not be replaced ({error}). The result is in {draft}."
        ) from None
    shutil.rmtree(draft, ignore_errors=True)


def companion(folder: pathlib.Path, name: str) -> pathlib.Path:
    """Returns where something of a folder's goes: beside it, or if it is fixed in place, inside it.

    A folder is fixed if it is a mount point, or if its parent cannot be written. In `name`, `{}`
    stands for the folder's name.
    """
    folder = folder.resolve()
    if _is_fixed(folder):
        return folder / f"{_INSIDE}{name.format('').lstrip('.')}"
    return folder.with_name(name.format(folder.name))


def is_replaceable(folder: pathlib.Path, kind: str) -> bool:
    """Returns whether a new output of this `kind` may take the place of `folder`."""
    try:
        check_folder(folder, kind)
    except (InputError, OSError):
        return False
    return True


def _is_fixed(folder: pathlib.Path) -> bool:
    """Whether it is a mount point, or lies in a folder that cannot be written."""
    return folder.is_dir() and (os.path.ismount(folder) or not os.access(folder.parent, os.W_OK))


def _switch_in(draft: pathlib.Path, folder: pathlib.Path, replaced: set[str]) -> None:
    if not folder.exists():
        draft.rename(folder)
        return
    if draft.parent != folder:
        shutil.copytree(
            folder,
            draft,
            symlinks=True,
            dirs_exist_ok=True,
            ignore=lambda parent, _: replaced if pathlib.Path(parent) == folder else (),
        )
        try:
            _exchange(draft, folder)
            return
        except OSError as error:  # A bind mount need not look like a mount point.
            if error.errno not in (errno.EBUSY, errno.EXDEV):
                raise
    _refill(draft, folder, replaced)


def _refill(draft: pathlib.Path, folder: pathlib.Path, replaced: set[str]) -> None:
    """Replaces a folder's entries one by one, from a copy on its own file system."""
    staged = shutil.copytree(draft, _draft(folder / _INSIDE), symlinks=True)
    for name in sorted(replaced):  # The marker is first, so that a second try may go on.
        if (folder / name).is_dir():
            (folder / name).rename(staged / f".old-{name}")
        if (staged / name).exists():
            (staged / name).replace(folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
    shutil.rmtree(staged, ignore_errors=True)


def remove_folder(folder: pathlib.Path) -> None:
    """Removes a folder. It is renamed first, so that a kill leaves no part of it under its name."""
    if folder.exists():
        shutil.rmtree(folder.rename(_draft(folder)), ignore_errors=True)


def remove_drafts(folder: pathlib.Path) -> None:
    """Removes the drafts of a folder that killed runs left behind.

    Call it only while no other run can write there.
    """
    for output in (companion(folder, "{}"), companion(folder, "{}.partial")):
        for draft in output.parent.glob(f".draft-????????-{glob.escape(output.name)}"):
            shutil.rmtree(draft, ignore_errors=True)


def _check_parent(path: pathlib.Path) -> None:
    parent = next((p for p in path.resolve().parents if p.exists()), path)
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a writable folder.")


def _marker(folder: pathlib.Path) -> dict:
    try:
        return dict(json.loads((folder / _MARKER).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _draft(path: pathlib.Path) -> pathlib.Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".draft-{secrets.token_hex(4)}-{path.name}")


def _flush(file: pathlib.Path) -> None:
    with file.open("rb+") as opened:
        os.fsync(opened.fileno())


def _exchange(new: pathlib.Path, old: pathlib.Path) -> None:
    """Swaps two folders: in one step where the system can, and else with the old one set aside."""
    if sys.platform == "linux":
        rename = getattr(ctypes.CDLL(None), "renameat2", None)
        current_folder, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE.
        if rename and rename(current_folder, bytes(new), current_folder, bytes(old), exchange) == 0:
            return
    aside = old.rename(old.with_name(f"{old.name}.old-{secrets.token_hex(4)}"))
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
    aside.rename(new)
