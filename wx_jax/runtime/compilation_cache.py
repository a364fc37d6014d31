"""Upkeep of JAX's folder of compiled programs.

JAX writes an entry in place and never replaces it, so one that a kill has cut short would be
compiled again by every later run. Its own size limit fails on entries written without one.
"""

import contextlib
import os
import pathlib

MAX_BYTES = 2**30

_ENTRIES = "*-cache"
_LAST_CHECK = ".checked"  # An empty file, whose time is that of the last check.
_FIRST_QUIET_JAX = (0, 10, 2)
_DEFAULT_LOG_LEVEL = "1"  # Importing JAX sets it.


def trim(folder: pathlib.Path, max_bytes: int = MAX_BYTES) -> None:
    """Removes the entries that were used longest ago, until the rest fit in `max_bytes`."""
    entries = _entries(folder)
    last_use = {path: max(status.st_atime, status.st_mtime) for path, status in entries.items()}
    total = 0
    for path in sorted(entries, key=last_use.__getitem__, reverse=True):
        total += entries[path].st_size
        if total > max_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def heal(folder: pathlib.Path) -> None:
    """Removes the entries written since the last call that are not whole."""
    marker = folder / _LAST_CHECK
    with contextlib.suppress(OSError):  # The folder may be absent, or read-only.
        checked = marker.stat().st_mtime_ns if marker.exists() else 0
        marker.touch()
        for path, status in _entries(folder).items():
            if status.st_mtime_ns >= checked and not _is_whole(path):
                path.unlink(missing_ok=True)


def silence_false_alarms() -> None:
    """Keeps XLA's log to fatal errors where loading a program would flood it.

    JAX before 0.10.2 mistakes two of the compiler's tuning flags for features that the CPU lacks.
    It loads the program all the same, with two long errors. A log level that the user chose stays.
    """
    import jax

    if jax.__version_info__ >= _FIRST_QUIET_JAX:
        return
    level = jax.config.values["jax_logging_level"]
    if level == "NOTSET" and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == _DEFAULT_LOG_LEVEL:
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", level)  # This restores Python's loggers alone.


def _entries(folder: pathlib.Path) -> dict[pathlib.Path, os.stat_result]:
    entries = {}
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            entries[path] = path.stat()
    return entries


def _is_whole(path: pathlib.Path) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:  # It is private to JAX, and a run must not fail for want of it.
        return True
    try:
        decompress_executable(path.read_bytes())
    except Exception:  # JAX picks zlib or one of two zstd libraries, each with its own errors.
        return False
    return True
