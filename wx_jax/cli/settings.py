"""The text of --set and --vary, as values."""

import json
import re
from collections.abc import Sequence
from typing import Any

from wx_jax.errors import InputError
from wx_jax.models import registry
from wx_jax.workflows import search_space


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
    plain = written.lower() if written in ("True", "False") else written
    try:
        return json.loads(re.sub(r"(?<![\w.])\.(?=\d)", "0.", plain))
    except ValueError:
        return written


def space(model: str, entries: Sequence[str]) -> search_space.Space:
    """Of --vary. A field that is given twice is a mistake, since its first values would be lost."""
    given = pairs("vary", entries)
    if len(given) < len(entries):
        raise InputError("--vary names a field twice. Give its values together: field=A,B,C.")
    return {key: _choices(model, key, written) for key, written in given.items()}


def _choices(model: str, key: str, written: str) -> list[Any] | str:
    """Values between commas. Brackets around them all are allowed, unless that makes one value."""
    if search_space.is_range(written):
        return written
    found = value(f"[{written}]")
    if isinstance(found, str):
        return [value(word.strip()) for word in written.strip("[]").split(",")]
    if len(found) == 1 and isinstance(found[0], list):
        try:
            registry.typed([model], {key: found[0]})
        except InputError:
            return found[0]
    return found
