"""A file of tables to long frames with canonical names, units and times."""

import contextlib
import re

import numpy as np
import pandas as pd

from wx_jax.data.nwp.ensembles import DETERMINISTIC
from wx_jax.data.quality import repeats
from wx_jax.errors import listing
from wx_jax.io import stamps
from wx_jax.io.context import NotDataError, ReadContext, located
from wx_jax.io.input_files import InputFile
from wx_jax.io.parts import TITLED, FilePart, side_by_side
from wx_jax.io.tables import long_tables, roles, values
from wx_jax.io.tables.formats import binary, documents, metars, text
from wx_jax.io.tables.header import prose, titles
from wx_jax.io.tables.meaning import codes, columns, keys, measures, places, versions
from wx_jax.io.tables.meaning.columns import ValueColumn
from wx_jax.io.tables.meaning.keys import Keys
from wx_jax.io.tables.sheet import Sheet, refuse
from wx_jax.io.tables.time import intervals, times
from wx_jax.meteo import column_names
from wx_jax.meteo.variables import PLACE


def read(file: InputFile, context: ReadContext) -> list[FilePart]:
    selected = None if context.only is None else long_tables.selected(file, context)
    if selected and selected.cells.empty:
        return []
    sheets = [selected] if selected else _sheets(file, context, "time")
    frames = {}
    refusals = []
    for sheet in sheets:
        named = len(sheets) > 1 or bool(column_names.parse(sheet.name).kind)
        stem = sheet.name if named else file.stem
        try:
            with located(f"sheet {sheet.name}") if sheet.name else contextlib.nullcontext():
                frames[sheet.name] = _frame(sheet, stem, context)
        except NotDataError as error:
            refusals.append(error)
            context.note(f"Not used: {error}")
    if not frames:
        raise refusals[0]
    if len(frames) > 1 and side_by_side(list(frames.values())):
        return [FilePart(frame, name, file.name) for name, frame in frames.items()]
    pattern = sheets[0].dialect.file_station
    found = re.search(pattern or "$^", file.stem)
    station = found[1].upper() if found else file.stem
    return [FilePart(frame, station, file.name) for frame in frames.values()]


def stations(file: InputFile, context: ReadContext) -> pd.DataFrame:
    return places.listed(_sheets(file, context, "latitude")[0], context)


def _sheets(file: InputFile, context: ReadContext, key: str) -> list[Sheet]:
    file.check_readable()
    if file.kind in ("excel", "xls"):
        return binary.workbook(file.content(), context, key, old=file.kind == "xls")
    if file.kind == "parquet":
        return [binary.parquet(file.content(), context)]
    if file.kind in ("json", "kml"):
        convert = documents.from_json if file.kind == "json" else documents.from_mosmix
        return [text.of_table(convert(file.content(), context), context, key)]
    return [text.read(file.content(), context, key)]


def _frame(sheet: Sheet, stem: str, context: ReadContext) -> pd.DataFrame:
    sheet = metars.with_column_decoded(sheet, context)
    sheet = intervals.in_two_columns(sheet, context)
    has_leads = bool(versions.leads(sheet, context))
    found = keys.of_series(sheet, context, has_leads)
    stamped = _stamped(sheet, found, context)
    used = {header for column in stamped.values() for header in column.headers}
    found = {r: at for r, at in found.items() if r not in roles.CLOCK or sheet.headers[at] in used}
    skipped = prose.rows(sheet, next(iter(stamped.values())), context)
    if skipped.any():
        context.note("Rows of text or totals among the data are skipped")
        sheet = sheet._replace(cells=sheet.cells[~skipped])
        stamped = {key: column.take(~skipped) for key, column in stamped.items()}
    sheet = columns.spread(sheet, found, context)
    sheet = columns.with_units_beside(sheet, context)
    sheet = codes.applied(sheet, context)
    sheet, set_aside = versions.set_aside(sheet, context)
    variables = columns.variables(sheet, found, stem, context)
    plain = _is_canonical(sheet, found, stamped, variables)
    layout = "canonical" if plain else "a table, read by its names"
    context.note(f"Layout: {sheet.dialect.name or layout}")
    for role, at in found.items():
        if sheet.headers[at] != role:
            context.note(f"{sheet.headers[at] or f'Column {at + 1}'} is the {role}")

    stated = _above_the_header(sheet, found, stamped, variables, stem, context)
    frame = _keys(sheet, found, stamped, stated, plain, context)
    mark = None if has_leads else _mark(sheet, stamped.get("time"))
    if {"time", "end"} <= found.keys() and not context.hints.stamps:
        lengths = intervals.lengths(
            sheet.column(found["time"]), sheet.column(found["end"]), context
        )
        frame["time"] += lengths.astype("m8[s]")
        mark = None
        context.note("Each row is put at the end of its period")
    if set_aside:
        frame = versions.stacked(frame, sheet, variables, set_aside, context)
    else:
        frame = measures.added(frame, measures.read(sheet, variables, plain, context))
    frame.attrs[TITLED] = "station" in stated
    frame.attrs[stamps.MARK] = mark
    frame.attrs[stamps.BY_LEAD] = "lead" in found and "run_time" not in found
    frame.attrs[repeats.EXPECTED] = bool(sheet.dialect.columns and "station" in found)
    return frame


def _mark(sheet: Sheet, time: times.Written | None) -> str | None:
    """Whether the sheet shows its valid times to be dates, or the starts of periods, or neither."""
    if time and times.are_dates(time):
        return stamps.DATES
    title = (" ".join(row) for row in sheet.title)
    headers = time.headers if time else ()
    return stamps.STARTS if stamps.says_start(title, headers) else None


def _stamped(sheet: Sheet, found: Keys, context: ReadContext) -> dict[str, times.Written]:
    """`run_time` and `time`, as far as the sheet has them."""
    by_role = {role: sheet.column(at) for role, at in found.items()}
    stated = {role: context.meaning(sheet.headers[at], at + 1) for role, at in found.items()}
    forms = {
        role: (meaning and meaning.unit) or sheet.units[found[role]]
        for role, meaning in stated.items()
    }
    stamped = {"run_time": None, "time": times.written(by_role, context, forms)}
    if "run_time" in found:
        # With no valid time for it to belong to, an hour is the run's.
        hour = {"hour": by_role["hour"]} if "hour" in found and not stamped["time"] else {}
        stamped["run_time"] = times.written(
            {"date": by_role["run_time"], **hour}, context, {"date": forms["run_time"]}
        )
    elif not stamped["time"]:
        stamped["time"] = times.counted(sheet.cells.index, sheet.first, context)
    lines = [*(" ".join(row) for row in sheet.title), *(sheet.headers[at] for at in found.values())]
    is_standard = titles.says_standard_time(lines)
    if is_standard:
        context.note("The times ignore summer time, by the file")
    return {key: one._replace(is_standard=is_standard) for key, one in stamped.items() if one}


def _is_canonical(
    sheet: Sheet,
    found: Keys,
    stamped: dict[str, times.Written],
    variables: list[ValueColumn],
) -> bool:
    named = [(sheet.headers[at], role) for role, at in found.items()]
    named += [(v.meaning.header, v.meaning.name) for v in variables]
    iso = all(column.stamps.iso and len(column.headers) == 1 for column in stamped.values())
    as_named = all(header.lower() == name.lower() for header, name in named)
    return iso and as_named and "time" in found and not any(v.meaning.station for v in variables)


def _keys(
    sheet: Sheet,
    found: Keys,
    stamped: dict[str, times.Written],
    stated: dict[str, object],
    plain: bool,
    context: ReadContext,
) -> pd.DataFrame:
    """Each row's station, times and coordinates."""
    frame = pd.DataFrame(index=sheet.cells.index)
    for role in ("station", "variable", *roles.OF_NWP):
        if role in found:
            frame[role] = values.labels(sheet.cells[found[role]])
            if role == "member" and frame[role].hasnans:
                frame[role] = frame[role].astype(object).fillna(DETERMINISTIC)
            refuse(sheet.column(found[role]), frame[role].isna(), f"a {role}'s id")
    about = {name: np.full(len(frame), value) for name, value in stated.items()}
    about |= _about(sheet, frame)
    if "zone" in found:
        frame["zone"] = values.labels(sheet.cells[found["zone"]])
    elif "zone" in about:
        frame["zone"] = about["zone"]
    if context.hints.file_station:
        about.pop("station", None)
    for key, written in stamped.items():
        series = frame.filter(["station", "variable", *roles.OF_NWP, "run_time", "zone"])
        seconds = times.in_utc(written, sheet.dialect, series, context, plain)
        if "utc_offset" in about:
            seconds = seconds - about["utc_offset"] * ~written.stamps.zoned
        frame[key] = pd.Series(seconds.astype(np.int64).view("M8[s]"), frame.index, copy=False)
    if "lead" in found and len(stamped) == 1:
        lead = times.leads(sheet.column(found["lead"]), sheet.units[found["lead"]]).astype("m8[s]")
        if "time" in stamped:
            frame["run_time"] = frame["time"] - lead
        else:
            frame["time"] = frame["run_time"] + lead
    coordinates = places.coordinates(sheet, found, context)
    unread = [
        sheet.headers[found[name]] for name, place in coordinates.items() if np.isinf(place).any()
    ]
    if unread:
        context.note(f"{listing(unread)}: not degrees, so give coordinates with --stations")
        coordinates = {}
    given = {name: about[name] for name in ("station", *PLACE) if name in about}
    return frame.drop(columns=["variable", "zone"], errors="ignore").assign(**given | coordinates)


def _above_the_header(
    sheet: Sheet,
    found: Keys,
    stamped: dict[str, times.Written],
    variables: list[ValueColumn],
    stem: str,
    context: ReadContext,
) -> dict[str, object]:
    """What the title says that no column, no flag and no list of stations says otherwise."""
    stated = {} if sheet.dialect.name else titles.about(sheet.title, context)
    if context.hints.timezone or any(times.in_headers(time.headers) for time in stamped.values()):
        stated.pop("zone", None)
    if "station" in found or any(variable.meaning.station for variable in variables):
        stated = {name: stated[name] for name in stated if name == "zone"}
    listed = set(context.station_ids)
    if context.places is not None:
        listed.update(context.places.index)
    is_shared = context.is_nwp and stated.get("station") not in listed
    if stem in listed or context.hints.file_station or is_shared:
        stated.pop("station", None)
    if "station" in stated:
        context.station_aliases[stem] = str(stated["station"])
    for name, value in stated.items():
        context.note(f"Above the header, the {name} is {value}")
    return stated


def _about(sheet: Sheet, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """What the rows above the header say of each row."""
    if not sheet.dialect.about:
        return {}
    about = sheet.dialect.about(sheet.title)
    rows = np.zeros(len(frame), int)  # For each of the frame's rows, its row of `about`.
    if "station" in frame and "station" in about and "utc_offset" in about:
        ids = about.drop_duplicates("station").pop("station")
        about = about.loc[ids.index]
        rows = pd.Index(ids).get_indexer(frame["station"])
        refuse(frame["station"], rows < 0, "one of the locations above")
    return {name: about[name].to_numpy()[rows] for name in about if name not in frame}
