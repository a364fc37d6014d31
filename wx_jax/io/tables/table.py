"""A file of tables to long frames with canonical names, units and times."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from wx_jax.data import canonical, names, repeats, units
from wx_jax.data.variables import PLACE, STANDARD
from wx_jax.errors import InputError, listing
from wx_jax.io import naming
from wx_jax.io.reading import NotDataError, Reading, located
from wx_jax.io.sources import Source
from wx_jax.io.tables import binary, columns, dates, roles, structure, text, times, values
from wx_jax.io.tables.columns import Variable
from wx_jax.io.tables.sheet import Sheet, refuse

_LIMITS = {"latitude": (-90, 90), "longitude": (-180, 360)}


class Part(NamedTuple):
    """The data of one table or file, and whose it is if it names no station."""

    data: canonical.Data
    station: str


def read(source: Source, reading: Reading) -> list[Part]:
    parts, sheets = [], _sheets(source, reading, "time")
    for sheet in sheets:
        named = len(sheets) > 1 or bool(names.parse(sheet.name).kind)
        with located(f"sheet {sheet.name}") if sheet.name else contextlib.nullcontext():
            frame = _frame(sheet, sheet.name if named else source.stem, reading)
        found = re.search(sheet.dialect.file_station or "$^", source.stem)
        parts.append(Part(frame, found[1] if found else source.stem))
    if len(parts) > 1 and side_by_side([part.data for part in parts]):
        return [part._replace(station=s.name) for part, s in zip(parts, sheets, strict=True)]
    return parts


def side_by_side(frames: list[pd.DataFrame]) -> bool:
    """Whether tables are of different stations: some give the same variable at the same times."""
    for name in {name for frame in frames for name in frame} - {*canonical.KEYS, *PLACE}:
        keys = [f.filter(canonical.KEYS).drop_duplicates() for f in frames if name in f]
        if pd.concat(keys).duplicated().mean() > 0.25:
            return True
    return False


def places(source: Source, reading: Reading) -> pd.DataFrame:
    """A table of stations, with their coordinates."""
    sheet = _sheets(source, reading, "latitude")[0]
    found = columns.keys(sheet, reading, listed=True)
    if not {"station", "latitude", "longitude"} <= found.keys():
        raise InputError(
            "it needs the columns station, latitude and longitude. --columns names them."
        )
    table = pd.DataFrame(
        {"station": values.labels(sheet.cells[found["station"]])}, sheet.cells.index
    )
    for name, place in _coordinates(sheet, found, reading).items():
        refuse(sheet.column(found[name]), np.isinf(place), "degrees, like -3.5 or 3°30'00\"W")
        table[name] = place
    return table.dropna(subset="station").astype({"station": str})


def _sheets(source: Source, reading: Reading, key: str) -> list[Sheet]:
    if source.kind == "excel":
        return binary.workbook(source.content(), reading, key)
    if source.kind == "parquet":
        return [binary.parquet(source.content(), reading)]
    if source.kind == "xls":
        raise InputError("it is an old or encrypted Office file. Save it as .xlsx or CSV.")
    return [text.read(source.content(), reading, key)]


def _frame(sheet: Sheet, stem: str, reading: Reading) -> pd.DataFrame:
    found = columns.keys(sheet, reading)
    clocks = {role: sheet.column(at) for role, at in found.items()}
    written = {"time": times.written(clocks, reading)}
    if "run_time" in found:
        run = clocks["run_time"]
        written["run_time"] = times.Written(dates.stamps(run, reading), run, (str(run.name),))
    elif written["time"] is None:
        written["time"] = times.counted(sheet.cells.index, reading)
    stamped = {key: column for key, column in written.items() if column is not None}
    used = {header for column in stamped.values() for header in column.headers}
    found = {r: at for r, at in found.items() if r not in roles.CLOCK or sheet.headers[at] in used}
    if not (kept := ~_prose(sheet, next(iter(stamped.values())))).all():
        reading.note("Rows of text between or after the data are skipped")
        sheet = sheet._replace(cells=sheet.cells[kept])
        stamped = {key: column.take(kept) for key, column in stamped.items()}
    sheet = columns.spread(sheet, found)
    variables = columns.variables(sheet, found, stem, reading)
    plain = _is_canonical(sheet, found, stamped, variables)
    reading.note(
        f"Layout: {sheet.dialect.name or ('canonical' if plain else 'a table, read by its names')}"
    )
    for role, at in found.items():
        if sheet.headers[at] != role:
            reading.note(f"{sheet.headers[at] or f'Column {at + 1}'} is the {role}")

    frame = _keys(sheet, found, stamped, plain, reading)
    measured = _measured(sheet, variables, plain or bool(sheet.dialect.zone), reading)
    frame = _by_station(frame, measured)
    frame.attrs[repeats.EXPECTED] = bool(sheet.dialect.columns and "station" in found)
    return frame


def _prose(sheet: Sheet, written: times.Written) -> Bool[np.ndarray, " row"]:
    """Marks the rows that have neither a time nor a number: repeated headers, notes, footers."""
    prose = np.isnan(written.stamps.seconds)
    if prose.any():
        rows = sheet.cells[prose].iloc[:1000].astype(str).fillna("").to_numpy()
        empty = [
            list(map(str.strip, row)) == sheet.headers
            or not any(structure.is_value(cell.strip()) for cell in row)
            for row in rows
        ]
        prose[np.flatnonzero(prose)[len(empty) :]] = False
        prose[prose] = empty
    return prose & ~prose.all()


def _is_canonical(
    sheet: Sheet,
    found: dict[str, int],
    stamped: dict[str, times.Written],
    variables: list[Variable],
) -> bool:
    named = [(sheet.headers[at], role) for role, at in found.items()]
    named += [(v.meaning.header, v.meaning.name) for v in variables]
    iso = all(column.stamps.iso and len(column.headers) == 1 for column in stamped.values())
    as_named = all(header.lower() == name.lower() for header, name in named)
    return iso and as_named and "time" in found and not any(v.meaning.station for v in variables)


def _keys(
    sheet: Sheet,
    found: dict[str, int],
    stamped: dict[str, times.Written],
    plain: bool,
    reading: Reading,
) -> pd.DataFrame:
    """Each row's station, times and coordinates."""
    frame = pd.DataFrame(index=sheet.cells.index)
    for role in ("station", "variable"):
        if role in found:
            frame[role] = values.labels(sheet.cells[found[role]])
            refuse(sheet.column(found[role]), frame[role].isna(), f"a {role}'s id")
    about = _about(sheet, frame)
    for key in ("run_time", "time"):
        if key in stamped:
            series = frame.filter(["station", "variable", "run_time"])
            seconds = times.in_utc(stamped[key], sheet.dialect, series, reading, plain)
            if "utc_offset" in about:
                seconds = seconds - about["utc_offset"] * ~stamped[key].stamps.zoned
        elif key == "time" and "lead" in found:
            seconds = seconds + times.leads(sheet.column(found["lead"]))
        elif key == "time":
            raise InputError(
                "it has a run_time, but no valid time. --columns=COLUMN=time names it."
            )
        else:
            continue
        frame[key] = pd.Series(seconds.astype(np.int64).view("M8[s]"), frame.index, copy=False)
    coordinates = _coordinates(sheet, found, reading)
    if unread := [sheet.headers[found[n]] for n, v in coordinates.items() if np.isinf(v).any()]:
        reading.note(f"{listing(unread)}: not degrees, so give coordinates with --stations")
        coordinates = {}
    given = {name: about[name] for name in ("station", *PLACE) if name in about}
    frame = frame.drop(columns="variable", errors="ignore").assign(**given | coordinates)
    return (
        frame
        if {"latitude", "longitude"} <= set(frame)
        else frame.drop(columns=list(PLACE), errors="ignore")
    )


def _about(sheet: Sheet, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """What the rows above the header say of each row."""
    if not sheet.dialect.about:
        return {}
    about, rows = sheet.dialect.about(sheet.title), np.zeros(len(frame), int)
    if "station" in frame and "station" in about and "utc_offset" in about:
        ids = about.drop_duplicates("station").pop("station")
        about, rows = about.loc[ids.index], pd.Index(ids).get_indexer(frame["station"])
        refuse(frame["station"], rows < 0, "one of the locations above")
    return {name: about[name].to_numpy()[rows] for name in about if name not in frame}


def _coordinates(
    sheet: Sheet, found: dict[str, int], reading: Reading
) -> dict[str, Float[np.ndarray, " row"]]:
    """Infinite where a cell is no coordinate."""
    coordinates = {}
    for name, (low, high) in _LIMITS.items():
        if name in found:
            place = naming.without_marks(values.degrees(sheet.cells[found[name]]), ())
            coordinates[name] = np.where((place < low) | (place > high), np.inf, place)
    if "elevation" in found:
        column = sheet.column(found["elevation"])
        unit = names.split_unit(str(column.name))[1] or sheet.units[found["elevation"]]
        if (height := values.numbers(column, "", sheet.decimal, reading)) is not None:
            coordinates["elevation"] = height * (units.conversion(unit, units.LENGTH) or (1, 0))[0]
    return coordinates


def _measured(
    sheet: Sheet, variables: list[Variable], plain: bool, reading: Reading
) -> dict[tuple[str, str], Float[np.ndarray, " row"]]:
    """The values in standard units, by variable and by the station that a column is of, if any."""
    groups: dict[naming.Meaning, dict[str, np.ndarray]] = {}
    texts = []
    for at, meaning, spec in variables:
        column = sheet.column(at)
        if spec.part:
            column = column.astype(str).str.strip().str.extract(spec.part)[0].rename(column.name)
        found = values.numbers(column, meaning.kind, sheet.decimal, reading, spec.codes)
        if found is None and meaning.name in STANDARD and not meaning.station:
            refuse(column, column.notna(), f"a number. --columns='{column.name}=-' leaves it out")
        if found is None:
            texts.append(str(column.name))
        else:
            groups.setdefault(meaning._replace(station=""), {})[meaning.station] = found
    if texts:
        reading.assume(
            f"{listing(texts)}: text, which is not used.", quietly=bool(sheet.dialect.name)
        )
    if not groups:
        raise NotDataError("it has no column of values.")
    naming.describe(list(groups), reading)
    measured: dict[tuple[str, str], np.ndarray] = {}
    for meaning, by_station in groups.items():
        # The stations of one variable bear witness to its unit together.
        stacked = (
            np.stack(list(by_station.values()))
            if len(by_station) > 1
            else next(iter(by_station.values()))[None]
        )
        converted = naming.standard_values(stacked, meaning, reading, plain)
        measured |= {(meaning.name, s): v for s, v in zip(by_station, converted, strict=True)}
    return measured


def _by_station(
    frame: pd.DataFrame, measured: dict[tuple[str, str], Float[np.ndarray, " row"]]
) -> pd.DataFrame:
    """The long table. In a wide one, a column that is of no station is of them all."""
    stations = list(dict.fromkeys(station for _, station in measured if station))
    variables = dict.fromkeys(name for name, _ in measured)
    if not stations:
        added = pd.DataFrame({n: measured[n, ""] for n in variables}, frame.index, copy=False)
        return pd.concat([frame, added], axis=1)
    if "station" in frame:
        raise InputError("it has a station column, so its other columns cannot be stations too.")
    canonical.check_size({"row": len(frame), "station": len(stations)}, len(variables), "table")
    absent = np.full(len(frame), np.nan)
    long = {key: np.tile(frame[key], len(stations)) for key in frame.filter(canonical.KEYS)}
    long["station"] = pd.Categorical.from_codes(
        np.arange(len(stations)).repeat(len(frame)), stations
    )
    for name in variables:
        shared = measured.get((name, ""), absent)
        long[name] = np.concatenate([measured.get((name, s), shared) for s in stations])
    return pd.DataFrame(long, copy=False)
