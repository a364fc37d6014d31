"""Makes sure that Ctrl-C stops a command."""

import _thread
import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

_SECONDS_TO_LEAVE_A_CALLBACK = 0.05


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Repeats a Ctrl-C that Python has dropped.

    Python drops an exception in a finaliser or in a callback of the garbage collector. JAX has
    such a callback, which runs many times a second in training.
    """
    usual = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(_SECONDS_TO_LEAVE_A_CALLBACK, _thread.interrupt_main).start()
        else:
            usual(dropped)

    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        sys.unraisablehook = usual
