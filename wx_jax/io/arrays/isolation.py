"""A helper process for the C libraries, which can crash or spin on a damaged file."""

import atexit
import contextlib
import os
import pathlib
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

from wx_jax.errors import DataWarning, InputError, warn
from wx_jax.io.context import DamageError

_ROOT = str(pathlib.Path(__file__).parents[3])
_lock = threading.Lock()
_helpers: dict[int, subprocess.Popen[bytes]] = {}  # By the process that owns it, in case of a fork.


def call(seconds: float, function: Callable[..., Any], *arguments: object) -> Any:
    """The function's result, with its warnings and its InputError passed on."""
    with _lock:
        helper = _helper()
        assert helper.stdin and helper.stdout
        watchdog = threading.Timer(seconds, helper.kill)
        watchdog.start()
        result: object = DamageError()
        try:
            pickle.dump((os.getcwd(), function, arguments), helper.stdin, pickle.HIGHEST_PROTOCOL)
            helper.stdin.flush()
            result, messages = pickle.load(helper.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise DamageError(
                "it is damaged, or too large: its library crashed on it, or had not finished "
                f"after {seconds:.0f} s."
            ) from None
        finally:
            watchdog.cancel()
            if isinstance(result, DamageError):  # The library may be in any state now.
                _stop()
    for message in messages:
        warn(str(message))
    if isinstance(result, InputError):
        raise result
    return result


def _helper() -> subprocess.Popen[bytes]:
    if os.getpid() not in _helpers or _helpers[os.getpid()].poll() is not None:
        _stop()
        _helpers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [*sys.path, _ROOT]))},
        )
    return _helpers[os.getpid()]


@atexit.register
def _stop() -> None:
    helper = _helpers.pop(os.getpid(), None)
    if helper:
        with contextlib.suppress(OSError), helper:
            helper.kill()


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not reach the pipe.
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        folder, function, arguments = pickle.load(sys.stdin.buffer)
        os.chdir(folder)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", DataWarning)
            try:
                result = function(*arguments)
            except InputError as error:
                result = error
        pickle.dump((result, [w.message for w in caught]), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
