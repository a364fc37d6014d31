"""Keeps a long fit's training state, so that it resumes to the same result."""

import collections
import contextlib
import hashlib
import pathlib
import time
from collections.abc import Callable, Iterator

import jax

from wx_jax import hosts
from wx_jax.io import atomic, weights
from wx_jax.io.unfinished import Unfinished
from wx_jax.training import watching
from wx_jax.training.members import Tree

_SECONDS_BETWEEN_SAVES = 60.0


@contextlib.contextmanager
def kept(unfinished: Unfinished, fit: str) -> Iterator[None]:
    """Around one fit. Several processes keep none, as only the first of them may write."""
    if unfinished.folder is None or hosts.count() > 1:
        yield
        return
    with watching.watched_by(_Keeper(unfinished.folder / f"checkpoint-{fit}")):
        yield


def discard(unfinished: Unfinished, fit: str) -> None:
    if unfinished.folder:
        atomic.remove_folder(unfinished.folder / f"checkpoint-{fit}")


class _Keeper(watching.Watcher):
    """A resumed fit runs from its start again, and each turn of training picks up its state."""

    def __init__(self, folder: pathlib.Path) -> None:
        self._folder, self._saved_at = folder, time.monotonic()
        self._begun = collections.Counter[str]()  # A model may use a name twice.
        self._unsaved: dict[pathlib.Path, Callable[[], Tree]] = {}

    def earlier(self, turn: str, like: Tree) -> Tree | None:
        self._begun[turn] += 1
        folder = self._place(turn) / "state"
        if not folder.exists() or (saved := weights.read(folder)) is None:
            return None
        fresh = _flat(like)
        if any(n not in fresh or old.shape[1:] != fresh[n].shape[1:] for n, old in saved.items()):
            return None  # Another version of the model left it.
        return jax.tree.unflatten(jax.tree.structure(like), (fresh | saved).values())

    def look(self, turn: str, state: Callable[[], Tree]) -> None:
        self._unsaved[self._place(turn)] = state
        if time.monotonic() - self._saved_at < _SECONDS_BETWEEN_SAVES:
            return
        for place, unsaved in self._unsaved.items():
            with atomic.new_folder(place, "checkpoint") as draft:
                weights.write(draft / "state", _flat(unsaved()))
        self._unsaved, self._saved_at = {}, time.monotonic()

    def _place(self, turn: str) -> pathlib.Path:
        return self._folder / f"{_digest(turn)}-{self._begun[turn]}"


def _flat(tree: Tree) -> dict[str, Tree]:
    return {_digest(str(path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
