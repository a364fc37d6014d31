"""The text of --set and --vary, as values."""

import json
from collections.abc import Sequence
from typing import Any

from wx_jax import search
from wx_jax.errors import InputError


def pairs(flag: str, entries: Sequence[str] | None) -> dict[str, str]:
    found = {}
    for entry in entries or ():
        key, equals, text = entry.partition("=")
        if not equals:
            raise InputError(f"--{flag} has {entry!r}, but takes entries of the form NAME=VALUE.")
        found[key.strip()] = text.strip()
    return found


def value(written: str) -> Any:
    """Numbers, true, false and lists as in JSON, and anything else as text."""
    try:
        return json.loads(written.lower() if written in ("True", "False") else written)
    except ValueError:
        return written


def choices(written: str) -> list[Any] | str:
    """Values between commas, with or without brackets around them all. A range stays text."""
    if search.is_range(written):
        return written
    found = value(f"[{written}]")
    if isinstance(found, str):
        return [value(word.strip()) for word in written.strip("[]").split(",")]
    return found[0] if len(found) == 1 and isinstance(found[0], list) else found
