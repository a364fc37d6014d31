"""Which of wx_jax's modules the host spends its time in, from samples of a thread's stack."""

import collections
import contextlib
import sys
import threading
import time
from collections.abc import Collection, Iterator
from types import CodeType, FrameType

_SAMPLE_SECONDS = 0.002
_PACKAGE = "wx_jax."


@contextlib.contextmanager
def sampled(timed_elsewhere: Collection[CodeType]) -> Iterator[dict[str, float]]:
    """Yields the block's seconds by the innermost module of ours, which are whole when it ends.

    Args:
        timed_elsewhere: The functions whose time, and that of all they call, is left out.
    """
    seconds: dict[str, float] = collections.defaultdict(float)
    thread, ended = threading.get_ident(), threading.Event()

    def sample() -> None:
        last = time.perf_counter()
        while not ended.wait(_SAMPLE_SECONDS):
            module = _module(sys._current_frames()[thread], timed_elsewhere)
            now = time.perf_counter()
            if module:
                seconds[module] += now - last
            last = now

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    try:
        yield seconds
    finally:
        ended.set()
        sampler.join()


def _module(frame: FrameType | None, timed_elsewhere: Collection[CodeType]) -> str | None:
    innermost = None
    while frame:
        if frame.f_code in timed_elsewhere:
            return None
        name = frame.f_globals.get("__name__", "")
        if innermost is None and name.startswith(_PACKAGE):
            innermost = name.removeprefix(_PACKAGE)
        frame = frame.f_back
    return innermost
