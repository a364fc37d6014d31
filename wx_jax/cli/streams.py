"""stdout and stderr, which may be closed, on a full disk or a pipe that nobody reads.

A message that cannot be written never stops the work.
"""

import contextlib
import logging
import os
import sys
from typing import TextIO


class LogHandler(logging.Handler):
    """Sends progress to stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(self.format(record))


def replace_closed() -> None:
    """Opens the null device for a closed stream, whose number the next file would get."""
    for number, name in ((1, "stdout"), (2, "stderr")):
        if getattr(sys, name) is None:
            _discard(number)
            setattr(sys, name, os.fdopen(number, "w", closefd=False))


def show(text: str, is_all_there_is: bool = True) -> None:
    """Prints a command's result. It is no failure if the reader stops early, as `head` does.

    Raises:
        OSError: If the text `is_all_there_is` of the result, and cannot be written.
    """
    try:
        _write(sys.stdout, text)
    except OSError as error:
        if is_all_there_is and not isinstance(error, BrokenPipeError):
            raise


def tell(text: str) -> None:
    """Prints a message to stderr, if that can be written."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, text)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        _discard(stream.fileno())  # Python flushes it again as it exits, which would fail too.
        raise


def _discard(number: int) -> None:
    null = os.open(os.devnull, os.O_WRONLY)
    if null != number:
        os.dup2(null, number)
        os.close(null)
