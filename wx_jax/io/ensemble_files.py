"""Ensemble members that a file's name tells apart."""

import pathlib
import re

from wx_jax.io.context import ReadContext
from wx_jax.io.parts import FilePart, as_frame

CONTROL = 0  # The member of Open-Meteo's columns that name none.

_IN_PATH = re.compile(r"(?i)(?<![a-z])(?:member|mem|mbr|ens|ge[cp])[_=-]?(\d{1,3})(?!\d)")
_CONTROL_IN_PATH = re.compile(r"(?i)(?<![a-z])(control|ctrl)(?![a-z])")


def from_paths(parts: list[FilePart], context: ReadContext) -> list[FilePart]:
    """Returns the parts with the members of their paths, such as `mem03/run.nc`, if they differ."""
    labels = [None if "member" in part.data else _in_path(part.path) for part in parts]
    if len(set(labels) - {None}) < 2:
        return parts
    context.note("Each file is the member that its name or its folder gives")
    return [
        part if label is None else _labelled(part, label)
        for part, label in zip(parts, labels, strict=True)
    ]


def _in_path(path: str) -> int | None:
    """The member that a file's name gives, or else its folder's name."""
    for name in reversed(pathlib.PurePath(path).parts[-2:]):
        found = _IN_PATH.search(name)
        if found:
            return int(found[1])
        if _CONTROL_IN_PATH.search(name):
            return CONTROL
    return None


def _labelled(part: FilePart, label: int) -> FilePart:
    frame = as_frame(part.data)
    station = _CONTROL_IN_PATH.sub("", _IN_PATH.sub("", part.station)).strip("_-. ")
    return FilePart(frame.assign(member=label), station or part.station, part.path)
