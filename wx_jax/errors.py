"""How wx_jax tells users that something is wrong with what they gave it."""

import contextlib
import contextvars
import difflib
import warnings
from collections.abc import Iterable, Iterator

_said: contextvars.ContextVar[list[str]] = contextvars.ContextVar("said")
_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


class InputError(ValueError):
    """A mistake in the data or the settings. The message names the cause and the fix.

    Example:
        try:
            wx.read_observations("missing.csv")
        except wx.InputError as error:
            print(error)
    """


class DataWarning(UserWarning):
    """The work goes on, but with an assumption or a loss that the user should know of.

    Example:
        warnings.simplefilter("error", wx.DataWarning)
    """


def warn(message: str) -> None:
    """Shows `message` to the user as a DataWarning."""
    held = _held.get()
    if held is not None:
        held.append(message)
        return
    _said.get([]).append(message)
    warnings.warn(message, DataWarning, stacklevel=2)


@contextlib.contextmanager
def held_back() -> Iterator[list[str]]:
    """Yields a list that gets the block's warnings, which are not shown."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Keeps the warnings of a command or a call for `warned`, with those of one around it."""
    token = _said.set(_said.get([]))
    try:
        yield
    finally:
        _said.reset(token)


def warned() -> list[str]:
    """Returns each different warning since the outermost `remembering` began."""
    return list(dict.fromkeys(_said.get([])))


def listing(names: Iterable[object], most: int = 12) -> str:
    """Returns names joined for a message, cut short after `most` of them."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "none") + rest


def counted(count: int, noun: str) -> str:
    """Returns `1 value` or `2 values`, for a noun whose plural adds an s."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Returns the error for a name that is not known, with the nearest match.

    Args:
        kind: What the name should be, as it reads after "Unknown": `model`, `column in --outages`.
        name: What the user wrote.
        known: The names that would do, in the order in which the message lists them.
    """
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    hint = f" (did you mean {nearest[0]}?)" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}{hint}. Choose from: {listing(choices, 40)}.")


def missing_extra(purpose: str, extra: str) -> InputError:
    """Returns the error that says how to install the `extra` that `purpose` needs."""
    return InputError(
        f"{purpose} needs the {extra} extra. In the wx_jax checkout, run: pip install '.[{extra}]'"
    )


def newer_format(folder: object, version: int, newest_known: int) -> InputError:
    """Returns the error for a folder that a later release of wx_jax wrote.

    Args:
        folder: Its path, for the message.
        version: The format version that the folder records.
        newest_known: The latest version that this release reads, for that kind of folder.
    """
    return InputError(
        f"{folder} has format version {version}, and this wx_jax reads up to {newest_known}. "
        "Upgrade wx_jax."
    )
