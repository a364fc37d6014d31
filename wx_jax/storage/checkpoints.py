"""Keeps a long fit's training state, so that it resumes to the same result."""

import collections
import contextlib
import hashlib
import pathlib
import time
from collections.abc import Callable, Iterator

import jax

from wx_jax.io import atomic
from wx_jax.runtime import hosts
from wx_jax.storage import array_store
from wx_jax.storage.resume import PartialRun
from wx_jax.training import callbacks
from wx_jax.training.trainees import Tree

_SECONDS_BETWEEN_SAVES = 60.0


@contextlib.contextmanager
def saving(partial: PartialRun, fit: str) -> Iterator[None]:
    """Keeps checkpoints of the fit within the block in `partial`, under the name `fit`.

    A job of several processes keeps none, as only the first of them may write.
    """
    if partial.folder is None or hosts.count() > 1:
        yield
        return
    with callbacks.installed(_Checkpointer(partial.folder / f"checkpoint-{fit}")):
        yield


def discard(partial: PartialRun, fit: str) -> None:
    """Removes the checkpoints of the fit named `fit` from a partial run."""
    if partial.folder:
        atomic.remove_folder(partial.folder / f"checkpoint-{fit}")


class _Checkpointer(callbacks.Callback):
    """A resumed fit runs from its start again, and each group of trainees picks up its state."""

    def __init__(self, folder: pathlib.Path) -> None:
        self._folder, self._saved_at = folder, time.monotonic()
        self._begun = collections.Counter[str]()  # A model may use a name twice.
        self._unsaved: dict[pathlib.Path, Callable[[], Tree]] = {}

    def restore(self, group: str, like: Tree) -> Tree | None:
        self._begun[group] += 1
        folder = self._place(group) / "state"
        if not folder.exists():
            return None
        saved = array_store.read(folder)
        if saved is None:
            return None
        fresh = _flat(like)
        if any(n not in fresh or old.shape[1:] != fresh[n].shape[1:] for n, old in saved.items()):
            return None  # Another version of the model left it.
        return jax.tree.unflatten(jax.tree.structure(like), (fresh | saved).values())

    def on_progress(self, group: str, state: Callable[[], Tree]) -> None:
        self._unsaved[self._place(group)] = state
        if time.monotonic() - self._saved_at < _SECONDS_BETWEEN_SAVES:
            return
        for place, unsaved in self._unsaved.items():
            with atomic.new_folder(place, "checkpoint") as draft:
                array_store.write(draft / "state", _flat(unsaved()))
        self._unsaved, self._saved_at = {}, time.monotonic()

    def _place(self, group: str) -> pathlib.Path:
        return self._folder / f"{_digest(group)}-{self._begun[group]}"


def _flat(tree: Tree) -> dict[str, Tree]:
    return {_digest(str(path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
