"""How a checkpointer or a profiler sees into a fit, without any model knowing of it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

from wx_jax.training.members import Tree


class Watcher:
    """This one does nothing. A turn is the members that train together, under a lasting name."""

    most_epochs: int | None = None  # Cuts every training short, with no new program.

    def run(self, program: Any, stack: Tree, shared: Tree) -> Tree:
        """Every compiled program is called through this."""
        return program(stack, shared)

    def earlier(self, turn: str, like: Tree) -> Tree | None:
        """The state that an interrupted run left. It is asked once, as each turn begins."""
        return None

    def look(self, turn: str, state: Callable[[], Tree]) -> None:
        """Called whenever the host looks in."""

    def trained(self, stage: Any) -> None:
        """Called with an `engine.Stage` when its last member has stopped."""


_current = contextvars.ContextVar("watcher", default=Watcher())  # noqa: B039  It has no state.


def current() -> Watcher:
    return _current.get()


@contextlib.contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _current.set(watcher)
    try:
        yield
    finally:
        _current.reset(token)
