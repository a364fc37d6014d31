"""A generated table, saved in any of the forms that people use, reads back equal."""

import csv
import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import wx_jax as wx
from tests.io.files import read
from tests.io.tables.test_dialects import FILES
from tests.io.tables.test_producers import HOURLY, METARS, MOSMIX, as_xls
from wx_jax.data import canonical
from wx_jax.io.tables.formats import pieces

HEADERS = {
    "wind_speed": [
        ("wind_speed", 1, 0),
        ("Wind Speed (kt)", 3600 / 1852, 0),
        ("WS_KMH", 3.6, 0),
        ("speed [mph]", 1 / 0.44704, 0),
    ],
    "temperature": [("temperature", 1, 0), ("Air Temp (°F)", 1.8, 32), ("TEMP (K)", 1, 273.15)],
    "pressure": [("pressure", 1, 0), ("Pressure (Pa)", 100, 0), ("QNH (inHg)", 1 / 33.8639, 0)],
}
ZONES = ["UTC", "Europe/Paris", "America/St_Johns", "Australia/Lord_Howe"]
# The starts lie just before those zones' clock changes, and no day is one that a month could be.
STARTS = ["2021-03-27T22:00", "2021-10-30T22:00", "2021-03-14T02:00", "2020-12-31T18:00"]
TIMES = {
    "iso": {"time": "%Y-%m-%dT%H:%M:%S"},
    "offset": {"Timestamp": "%Y-%m-%d %H:%M%z"},
    "day first": {"Date/Time": "%d.%m.%Y %H:%M"},
    "month first": {"DATETIME": "%m/%d/%Y %I:%M %p"},
    "named month": {"When": "%d-%b-%Y %H:%M"},
    "compact": {"timestamp": "%Y%m%d%H%M"},
    "two columns": {"Date": "%d/%m/%Y", "Time": "%H:%M"},
    "five columns": {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
}


@st.composite
def tables(draw):
    stations = draw(
        st.lists(
            st.sampled_from(["007", "NA", "Zürich", "T 1", "a,b", "#3"]),
            min_size=1,
            max_size=3,
            unique=True,
        )
    )
    times = pd.date_range(
        draw(st.sampled_from(STARTS)), periods=draw(st.integers(14, 30)), freq="30min"
    )
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    frame = pd.MultiIndex.from_product([times, stations], names=["time", "station"]).to_frame(
        index=False
    )
    for name, (low, high) in {
        "wind_speed": (0, 25),
        "temperature": (-20, 35),
        "pressure": (950, 1040),
        "power": (0, 3000),
    }.items():
        values = rng.uniform(low, high, len(frame)).round(1)
        frame[name] = np.where(rng.random(len(frame)) < 0.15 * (name != "power"), np.nan, values)
    return frame


def cells(frame, draw, zone):
    """The table under other names, units and times."""
    local = frame["time"].dt.tz_localize("UTC").dt.tz_convert(zone)
    out = pd.DataFrame(
        {h: local.dt.strftime(f) for h, f in TIMES[draw(st.sampled_from(list(TIMES)))].items()}
    )
    out[draw(st.sampled_from(["station", "Site ID", "TURBINE"]))] = frame["station"]
    for name, choices in HEADERS.items():
        header, factor, offset = draw(st.sampled_from(choices))
        out[header] = frame[name] * factor + offset
    out["Power"] = frame["power"]
    return out[draw(st.permutations(list(out)))]


def as_text(table, draw):
    separator, decimal = draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]))
    missing = draw(st.sampled_from(["", "NaN", "n/a", "-9999", "#N/A", "---", "M"]))
    pad = draw(st.sampled_from(["", " "]))

    def cell(value):
        number = isinstance(value, float)
        return (
            (missing if np.isnan(value) else f"{value:.5f}".replace(".", decimal)) + pad
            if number
            else value
        )

    out = io.StringIO()
    out.write(
        draw(
            st.sampled_from(
                ["", "Export of 2021-11-05, by the operator\n\n", "# Site: X\n# 3 masts; 2 vanes\n"]
            )
        )
    )
    writer = csv.writer(
        out, delimiter=separator, lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"]))
    )
    writer.writerow(table.columns)
    between = draw(
        st.sampled_from([None, [], [""] * table.shape[1], ["# checked"], list(table.columns)])
    )
    for number, row in enumerate(table.itertuples(index=False)):
        writer.writerows(
            [map(cell, row), *([between] if number == 5 and between is not None else [])]
        )
    out.write(draw(st.sampled_from(["", "\n\n", "End of report\n"])))
    return out.getvalue().encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    )


def zipped(content):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/obs.txt", content)
        archive.writestr("README.txt", "About the data")
    return out.getvalue()


def saved(table, kind):
    if kind in ("xls", "json"):
        return as_xls(table) if kind == "xls" else table.to_json(orient="records").encode()
    out = io.BytesIO()
    table.to_excel(
        out, index=False, startrow=2, startcol=1
    ) if kind == "excel" else table.to_parquet(out)
    return out.getvalue()


@settings(max_examples=150)
@given(tables(), st.data())
def test_any_form_gives_the_same_data(tmp_path_factory, frame, data):
    draw = data.draw
    zone = draw(st.sampled_from(ZONES))
    table = cells(frame, draw, zone)
    # Only the order of the rows tells the two passes of a repeated local hour apart.
    table = (
        table.sample(frac=1, random_state=0)
        if zone == "UTC"
        else table[:: draw(st.sampled_from([1, -1]))]
    )
    kind = draw(
        st.sampled_from(["text", "text", "text", "gzip", "zip", "excel", "parquet", "xls", "json"])
    )
    if kind in ("excel", "parquet", "xls", "json"):
        content = saved(table, kind)
    else:
        content = {"text": bytes, "gzip": gzip.compress, "zip": zipped}[kind](as_text(table, draw))
    obs = read(tmp_path_factory.getbasetemp(), content, "generated", timezone=zone)
    xr.testing.assert_allclose(obs, canonical.observations(frame), atol=2e-3)


@given(
    tables(), st.sampled_from(["wide", "by station", "by variable", "by row", "sheets", "spaces"])
)
def test_any_layout_gives_the_same_data(tmp_path_factory, frame, layout):
    folder, names = tmp_path_factory.mktemp("layout"), list(frame)[2:]
    if layout == "wide":
        for name in names:
            frame.pivot(index="time", columns="station", values=name).to_csv(folder / f"{name}.csv")
    elif layout == "by station":
        for station, rows in frame.groupby("station"):
            rows.drop(columns="station").to_csv(folder / f"{station}.csv")
    elif layout == "by variable":
        for name in names:
            frame.assign(value=frame[name]).drop(columns=names).to_csv(
                folder / f"{name}.tsv", sep="\t", index=False
            )
    elif layout == "by row":
        frame.melt(["time", "station"]).to_csv(folder / "obs.csv", index=False)
    elif layout == "sheets":
        with pd.ExcelWriter(folder / f"{frame['station'][0]}.xlsx") as book:
            pd.DataFrame({"Notes": ["Exported by hand"]}).to_excel(book, sheet_name="About")
            for station, rows in frame.groupby("station"):
                rows.drop(columns="station").to_excel(book, sheet_name=station, index=False)
    else:
        quoted = frame.assign(station='"' + frame["station"] + '"', time=frame["time"].astype(str))
        (folder / "obs.txt").write_text(quoted.to_string(index=False), "utf-8")
    xr.testing.assert_allclose(
        wx.read_observations(folder), canonical.observations(frame), atol=2e-3
    )


def samples():
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2020-01-13", periods=4, freq="h"),
            "station": "A",
            "wind_speed": 1.5,
        }
    )
    text = frame.to_csv(index=False).encode()
    return {
        "dialects": [file[1].encode() for file in FILES.values()],
        "text": [
            text,
            "Datum;Zeit;Wind (kt);Dir\n13.01.2020;24:00;1,5;NNE\n14.01.2020;01:00;2,5;VRB\n".encode(
                "utf-16"
            ),
        ],
        "packed": [
            gzip.compress(text, mtime=0),
            zipped(text),
            saved(frame, "excel"),
            saved(frame, "parquet"),
        ],
        "documents": [
            saved(frame, "xls"),
            json.dumps(HOURLY).encode(),
            MOSMIX.format("").encode(),
            "".join(f"202406010020 {report}\n" for report in METARS).encode(),
        ],
    }


@pytest.mark.parametrize("contents", samples().values(), ids=samples())
@settings(max_examples=100)
@given(data=st.data())
def test_damage_gives_our_error_or_a_dataset(tmp_path_factory, contents, data):
    content = contents[data.draw(st.integers(0, len(contents) - 1))]
    junk = st.binary(max_size=6) | st.text('\n,;" -.:0129#', max_size=4).map(str.encode)
    for share, cut, added in data.draw(
        st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), junk), min_size=1, max_size=3)
    ):
        at = int(share * len(content))
        content = content[:at] + added + content[at + cut :]
    try:
        obs = read(tmp_path_factory.getbasetemp(), content, "damaged")
    except wx.InputError as error:
        assert "not a table that can be read" not in str(error)  # That is the last resort.
    else:
        assert set(obs.dims) == {"time", "station"}


@pytest.mark.parametrize(
    "last",
    ["2020-01-02T00:00,007,1", "2020-01-01T24:00,B,M", '2020-01-02T00:00,"C\n' + "c" * 200 + '",1'],
)
def test_a_text_read_in_pieces_gives_the_same_data(tmp_path, monkeypatch, last):
    rows = [f"2020-01-01T{hour:02}:00,A,{hour}" for hour in range(24)]
    text = "\n".join(["time,station,power", *rows, *[last] * 9])
    whole = read(tmp_path, text)
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 60)
    xr.testing.assert_identical(read(tmp_path, text), whole)
    with pytest.raises(wx.InputError, match=r"line 10: found 4 cells|line 10, column 4"):
        read(tmp_path, text.replace(",A,8", ",A,8,5"))
