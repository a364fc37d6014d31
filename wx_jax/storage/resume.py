"""The folder `<out>.partial`, which holds a run's finished pieces until the run is complete."""

import contextlib
import json
import pathlib
from collections.abc import Iterator, Mapping
from typing import Any

import filelock

from wx_jax.errors import InputError, listing
from wx_jax.io import atomic
from wx_jax.runtime import hosts

# What a run records of its surroundings. All else must be the same for it to resume.
_CIRCUMSTANCES = ("input_sha256", "versions", "devices")
_RUN = "run.json"
CURVES = "curves.csv"  # It is no piece: nothing is resumed from it.


class PartialRun:
    """With no `folder`, nothing is kept. Of several processes, the first reads for all."""

    def __init__(self, folder: pathlib.Path | None) -> None:
        self.folder = folder

    def read(self, name: str) -> bytes:
        """Empty for a piece that is not finished."""
        content = b""
        if self.folder:
            with contextlib.suppress(OSError):
                content = (self.folder / name).read_bytes()
        return hosts.broadcast(content)

    def write(self, name: str, content: bytes) -> None:
        if self.folder:
            with atomic.new_file(self.folder / name) as draft:
                draft.write_bytes(content)


@contextlib.contextmanager
def opened(out: pathlib.Path | None, kind: str, run: Mapping[str, Any]) -> Iterator[PartialRun]:
    """Locks an output for one run, and opens what an interrupted run left of it.

    The finished pieces and the curves outlast a failure of the block, and go on its success.

    Args:
        out: The folder that the run will write, or None to keep nothing.
        kind: What that is, such as `backtest`.
        run: The run's description. Pieces of a run with another are refused.

    Yields:
        The store of the finished pieces.
    """
    facts = {key: value for key, value in run.items() if key not in _CIRCUMSTANCES}
    hosts.check_agreement(facts | {"devices": len(run["devices"])})
    if out is None or not hosts.is_primary():
        yield PartialRun(None)
        return
    atomic.check_folder(out, kind)
    folder = atomic.companion(out, "{}.partial")
    with _locked(out):
        atomic.check_folder(folder, f"unfinished {kind}")
        if _has_pieces(folder):
            _check_same(folder, kind, facts)
        else:
            atomic.remove_folder(folder)
            with atomic.new_folder(folder, f"unfinished {kind}") as draft:
                write_run(draft, run)
        try:
            yield PartialRun(folder)
        except BaseException:
            if not (_has_pieces(folder) or (folder / CURVES).exists()):
                atomic.remove_folder(folder)
            raise
        atomic.remove_folder(folder)


def write_run(folder: pathlib.Path, run: Mapping[str, Any]) -> None:
    """Writes a run's description to `run.json` in `folder`."""
    (folder / _RUN).write_text(json.dumps(run, indent=1), encoding="utf-8")


@contextlib.contextmanager
def _locked(out: pathlib.Path) -> Iterator[None]:
    """The system frees the lock of a process that was killed."""
    file = atomic.companion(out, ".{}.lock")
    lock = filelock.FileLock(file, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {out}. Wait for it, or choose another --out."
        ) from None
    try:
        atomic.remove_drafts(out)
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows removes it on release.
            file.unlink()
        lock.release()


def _has_pieces(folder: pathlib.Path) -> bool:
    return any(entry.name not in (_RUN, CURVES) for entry in folder.glob("[!.]*"))


def _check_same(folder: pathlib.Path, kind: str, facts: Mapping[str, Any]) -> None:
    try:
        earlier = json.loads((folder / _RUN).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        earlier = {}
    changed = [key for key in facts if earlier.get(key) != facts[key]]
    if changed:
        raise InputError(
            f"{folder} holds an unfinished {kind} with other "
            f"{listing(key.removesuffix('_sha256') for key in changed)}. Resume it with the "
            "original flags and files, choose another --out, or delete that folder."
        )
