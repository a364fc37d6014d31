"""Paths to the files that they stand for, unpacked and known by their content."""

import bz2
import codecs
import contextlib
import glob
import gzip
import io
import lzma
import os
import pathlib
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from wx_jax.errors import InputError
from wx_jax.io.context import NotDataError, damage_refused

Path = str | os.PathLike[str]
Paths = Path | Iterable[Path]

# An archive may unpack to this many times its size, within these bounds.
MAX_GROWTH = 100
_ALWAYS_ALLOWED, MAX_BYTES = 2**28, 2**32
_DEEPEST = 4  # Archives within archives.
_MAX_FILES = 100_000
_SIGNATURE_BYTES = 512  # The start of a file, which tells its kind.
_PIECE_BYTES = 2**24

_SIGNATURES = {
    "netcdf": rb"CDF[\x01\x02\x05]|\x89HDF",
    "grib": rb"(?s).{0,100}?GRIB...[\x01\x02]",  # A bulletin's heading may come first.
    "parquet": rb"PAR1",
    "xls": rb"\xd0\xcf\x11\xe0",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "tar": rb"(?s).{257}ustar[\x00 ]",
    "json": rb"(\xef\xbb\xbf)?\s*(\{\s*\"|\[\s*[{\[])",
    "kml": rb"(?s)(\xef\xbb\xbf)?\s*<.*<(\w+:)?kml\b",
}
# Formats that are known, and not read.
_OTHERS = {
    "an EnergyPlus weather file (EPW)": rb"(?s).{0,3}LOCATION,.*DESIGN CONDITIONS",
    "BUFR": rb"(?s).{0,100}?BUFR...[\x02-\x04]",
    "SYNOP code": rb"(?s).{0,100}?\bAAXX \d{5}",
    "a TAF, which is a forecast in code": rb"(?s).{0,40}?\bTAF( AMD| COR)? [A-Z]\w{3} \d{6}Z",
    "a Campbell binary table (TOB)": rb'"TOB[123]"',
    "HDF4": rb"\x0e\x03\x13\x01",
    "a MATLAB file": rb"MATLAB \d",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]",
    "an SQLite database": rb"SQLite format 3",
    "Arrow or Feather": rb"ARROW1|FEA1",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05][\x95c(}\]]",
    "an OpenDocument file (.ods)": rb"(?s)PK.{28}mimetypeapplication/vnd.oasis",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*",
    "a Git LFS pointer, and not the file itself": rb"version https://git-lfs",
    "an HTML page, as a failed download can be": rb"(?is).{0,3}\s*<(!doctype html|html|table)",
    "XML other than DWD's MOSMIX": rb"(?s)(\xef\xbb\xbf)?\s*<\?xml(?!.*<(\w+:)?kml\b)",
}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# What lies beside data in folders and archives. DWD's archives have their Metadaten. JSON counts
# as data in a folder that has no other.
_CLUTTER = re.compile(
    r"(?i)(^|/)(\.[^/.]|~\$|__macosx|metadaten_|readme|licen[cs]e)"
    r"|\.(md|pdf|html?|xml|json|idx|png|jpe?g|py|r|ipynb|flags|docx?)$"
)


class InputFile(NamedTuple):
    """One file, on the disk or unpacked."""

    name: str
    kind: str  # text, excel, zarr, a key of `_SIGNATURES`, or what another format is called.
    data: pathlib.Path | bytes
    chosen: bool  # The user named it, and not only the folder or archive that it is in.

    @property
    def stem(self) -> str:
        name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", pathlib.PurePath(self.name).name)
        return re.sub(r"\.[A-Za-z]\w{0,7}$", "", name) or name

    @property
    def size(self) -> int:
        """In bytes."""
        return len(self.data) if isinstance(self.data, bytes) else self.data.stat().st_size

    def opened(self) -> IO[bytes]:
        """Returns a stream of its content."""
        return io.BytesIO(self.data) if isinstance(self.data, bytes) else self.data.open("rb")

    def check_readable(self) -> None:
        """Raises NotDataError if it is of a format that is known and not read."""
        if self.kind in _OTHERS:
            raise NotDataError(
                f"it is {self.kind}, which is not read. Unpack it, or save it as CSV."
            )

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[pathlib.Path]:
        """Yields a path with its content, for the libraries that cannot read from memory."""
        if isinstance(self.data, pathlib.Path):
            yield self.data.resolve()
            return
        with tempfile.TemporaryDirectory() as folder:
            path = pathlib.Path(folder) / "unpacked"
            path.write_bytes(self.data)
            yield path

    def content(self) -> bytes:
        if isinstance(self.data, bytes):
            return self.data
        if self.size > MAX_BYTES:
            raise InputError(
                f"a table may have up to {MAX_BYTES >> 30} GB. Turn it into NetCDF with wx-jax "
                "convert, and give that with --stations_per_region=500."
            )
        return self.data.read_bytes()


def patterns(paths: Paths) -> list[str]:
    """Returns each path or glob on its own. A text may have several, separated by commas."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths] if os.path.exists(paths) else os.fspath(paths).split(",")
    return list(filter(None, map(os.path.expanduser, paths)))


def expand(paths: Paths) -> dict[pathlib.Path, bool]:
    """Returns the files of paths, folders and globs, each with whether it was named itself."""
    files: dict[pathlib.Path, bool] = {}
    for pattern in patterns(paths):
        matches = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
        found: dict[pathlib.Path, bool] = {}
        for match in map(pathlib.Path, matches):
            if match.is_dir() and not _is_zarr(match):
                inside = [file for file in match.iterdir() if file.is_file() or _is_zarr(file)]
                data = _data_among([file.name for file in inside])
                found |= {match / name: False for name in data}
            else:
                found[match] = True
        if not found:
            cause = "the folder has no data file" if matches else "no such file"
            raise InputError(f"{pattern}: {cause}. Check the path.")
        files |= dict(sorted(found.items()))
    if not files:
        raise InputError("No file was given to read.")
    return files


def _data_among(names: list[str]) -> set[str]:
    """JSON is taken to describe the other files of a folder or an archive, if there are any."""
    data = {name for name in names if not _CLUTTER.search(name)}
    return data or {name for name in names if not _CLUTTER.search(name.removesuffix(".json"))}


def is_text(path: pathlib.Path) -> bool:
    """Returns whether a path is a readable file of no other known kind than text."""
    try:
        if not path.is_file():  # Opening a pipe would wait.
            return False
        with path.open("rb") as file:
            return _kind(file.read(_SIGNATURE_BYTES)) == "text"
    except OSError:
        return False


def unpacked(path: pathlib.Path, chosen: bool) -> list[InputFile]:
    """The file itself or, if it is an archive, what is in it."""
    if path.is_dir():
        return [InputFile(str(path), "zarr", path, chosen)]
    if not path.is_file():
        raise InputError("it is not a regular file. Save it as one first.")
    try:
        with path.open("rb") as file:
            kind = _kind(file.read(_SIGNATURE_BYTES))
    except PermissionError:
        raise InputError("there is no permission to read it.") from None
    allowed = min(max(MAX_GROWTH * path.stat().st_size, _ALWAYS_ALLOWED), MAX_BYTES)
    with damage_refused("an archive"):
        return list(_Unpacker(allowed).files(InputFile(str(path), kind, path, chosen), 0))


class _Unpacker:
    """Unpacks into memory, and stops as soon as the whole passes its allowance."""

    def __init__(self, allowed: int) -> None:
        self._allowed = allowed
        self._bytes = 0
        self._file_count = 0

    def files(self, file: InputFile, depth: int) -> Iterator[InputFile]:
        if file.kind not in (*_STREAMS, "zip", "tar"):
            yield file
            return
        if depth == _DEEPEST:
            raise InputError(f"its archives are nested more than {_DEEPEST} deep. Unpack it first.")
        packed = io.BytesIO(file.content())
        if file.kind == "zip":
            entries = zipfile.ZipFile(packed).infolist()
            if any(entry.filename.startswith("xl/") for entry in entries):
                self._count(sum(entry.file_size for entry in entries))
                yield file._replace(kind="excel")
                return
        data = _data_among(self._names(file.kind, packed))
        packed.seek(0)
        for name, stream in _entries(file.kind, packed):
            if name in data:
                content = self._read(stream)
                inner = file._replace(kind=_kind(content[:_SIGNATURE_BYTES]), data=content)
                if name:
                    inner = inner._replace(name=f"{file.name}/{name}", chosen=False)
                yield from self.files(inner, depth + 1)

    def _names(self, kind: str, packed: IO[bytes]) -> list[str]:
        names = []
        for name, _ in _entries(kind, packed):
            self._file_count += 1
            self._count(0)
            names.append(name)
        return names

    def _read(self, file: IO[bytes]) -> bytes:
        pieces = []
        while piece := file.read(_PIECE_BYTES):
            self._count(len(piece))
            pieces.append(piece)
        return b"".join(pieces)

    def _count(self, size: int) -> None:
        self._bytes += size
        if self._bytes > self._allowed or self._file_count > _MAX_FILES:
            raise InputError(
                f"it unpacks to more than {self._allowed >> 20} MB or {_MAX_FILES:,} files, "
                "the limit for an archive of its size. If that is right, unpack it first."
            )


def _entries(kind: str, packed: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    """Each file's name and content. The one file of a compressed stream has no name."""
    if kind == "zip":
        archive = zipfile.ZipFile(packed)
        yield from ((e.filename, archive.open(e)) for e in archive.infolist() if not e.is_dir())
    elif kind == "tar":
        with tarfile.open(fileobj=packed, mode="r:") as tar:
            for entry in tar:
                file = tar.extractfile(entry) if entry.isfile() else None
                if file:
                    yield entry.name, file
    else:
        yield "", _STREAMS[kind](packed)


def _kind(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # As PowerShell saves text.
        start = start.decode("utf-16", "ignore").encode()
    return next(
        (kind for kind, mark in (_OTHERS | _SIGNATURES).items() if re.match(mark, start)), "text"
    )


def _is_zarr(folder: pathlib.Path) -> bool:
    return any((folder / mark).is_file() for mark in ("zarr.json", ".zgroup"))
