"""How a checkpointer or a profiler follows a fit, without any model knowing of it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

from wx_jax.training.trainees import Tree


class Callback:
    """The hooks of a fit. This base class does nothing.

    A group is the trainees that train at the same time. Its name is the same in every run.
    """

    max_epochs: int | None = None  # Cuts every training short, with no new program.

    def run(self, program: Any, stack: Tree, shared: Tree) -> Tree:
        """Returns `program(stack, shared)`. Each `Placement.program` is called through this."""
        return program(stack, shared)

    def restore(self, group: str, like: Tree) -> Tree | None:
        """Called once as each group begins.

        Args:
            group: The group's name.
            like: Its untrained state, whose structure the result must have.

        Returns:
            The state that an interrupted run left, or None to start afresh.
        """
        return None

    def on_progress(self, group: str, state: Callable[[], Tree]) -> None:
        """Called every few seconds with the group's name, and a function that fetches its state."""

    def on_stage_end(self, stage: Any) -> None:
        """Called with an `engine.FinishedStage` when its last trainee has stopped."""


_current = contextvars.ContextVar("callback", default=Callback())  # noqa: B039  It has no state.


def current() -> Callback:
    """Returns the innermost installed callback."""
    return _current.get()


def installed(callback: Callback) -> contextlib.AbstractContextManager[None]:
    """Makes `callback` follow every fit and forecast within the block."""
    return holding(_current, callback)


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    """Sets a context variable for the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
