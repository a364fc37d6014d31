"""Hands each file to the reader of its format."""

import pathlib
from collections.abc import Callable, Mapping
from typing import TypeVar

from wx_jax.errors import InputError, listing
from wx_jax.io import input_files
from wx_jax.io.arrays import cf, grib, isolation
from wx_jax.io.context import NotDataError, ReadContext, damage_refused, located
from wx_jax.io.input_files import InputFile
from wx_jax.io.parts import FilePart, selected
from wx_jax.io.tables import table

_Result = TypeVar("_Result")

ARRAYS = {"netcdf": "NetCDF", "zarr": "Zarr", "grib": "GRIB"}
# The time that a library gets for a file, before it is taken to be stuck.
_SECONDS_PER_FILE, _SLOWEST_BYTES_PER_SECOND = 30, 50_000


def of_file(file: InputFile, context: ReadContext) -> list[FilePart]:
    """Returns a file's series, at the stations that `context` wants."""
    if file.kind not in ARRAYS:
        with damage_refused("a table"):
            return selected(table.read(file, context), context.only)
    data = of_array_file(grib.read if file.kind == "grib" else cf.read, file, context)
    return [] if data is None else [FilePart(data, file.stem, file.name)]


def of_files(
    files: Mapping[pathlib.Path, bool],
    context: ReadContext,
    read: Callable[[InputFile, ReadContext], list[FilePart]] = of_file,
) -> list[tuple[pathlib.Path, FilePart]]:
    """Returns what `read` gives of each file, or of those in an archive, with the file's path.

    One that holds no series is skipped with a warning, unless the user named it.
    """
    parts: list[tuple[pathlib.Path, FilePart]] = []
    skipped: list[NotDataError] = []
    for path, chosen in files.items():
        with located(path):
            inside = input_files.unpacked(path, chosen)
            if not inside:
                raise InputError("the archive has no data file.")
        for file in inside:
            try:
                with located(file.name):
                    parts += [(path, part) for part in read(file, context)]
            except NotDataError as error:
                if file.chosen:
                    raise
                skipped.append(error)
    if not parts:
        raise (
            skipped[0] if skipped else InputError(f"{listing(files, 3)} changed while being read.")
        )
    for cause in skipped:
        context.assume(f"Skipped {cause}")
    return parts


def of_array_file(
    read: Callable[[InputFile, ReadContext], _Result], file: InputFile, context: ReadContext
) -> _Result:
    """Returns `read(file, context)`, from a helper process where a C library could crash."""
    if file.kind == "zarr":
        result, _ = _with_context(read, file, context)
    else:
        seconds = _SECONDS_PER_FILE + file.size / _SLOWEST_BYTES_PER_SECOND
        result, after = isolation.call(seconds, _with_context, read, file, context)
        vars(context).update(vars(after))  # The helper process wrote to a copy.
    return result


def _with_context(
    read: Callable[[InputFile, ReadContext], _Result], file: InputFile, context: ReadContext
) -> tuple[_Result, ReadContext]:
    with damage_refused(ARRAYS[file.kind]):
        return read(file, context), context
