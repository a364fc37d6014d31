"""Producers' own files, through `convert`. The expected values are model-labelled from their text."""

import os
import pathlib

import numpy as np
import pandas as pd
import pytest

from wx_jax.cli.main import main

NAN = np.nan
GRIDS = {"ocpn_ecmwf*.grb2": "51.5,-0.5", "era5.nc": "56.36,-61.47"}
# File, station, time, speed, direction, temperature.
ROWS = [
    ("asos_netherlands.txt", "EHVL", "2020-05-23T00:12", 8.746, 230, 13.0),
    ("asos_netherlands.txt", "EHFZ", "2020-05-23T12:55", 12.861, NAN, 12.0),
    ("asos_netherlands.txt", "EHFD", "2020-05-23T00:25", NAN, NAN, 13.0),  # A dead anemometer.
    ("41024099999.csv", "41024099999", "2023-01-01T00:00", 2.1, 330, 24.0),
    ("41024099999.csv", "41024099999", "2023-01-01T02:00", 0, NAN, 23.0),
    ("725300-2018.gz", "725300", "2018-01-01T00:00", 5.1, 310, -13.9),
    ("725300-2018.gz", "725300", "2018-03-22T20:00", NAN, NAN, 9.4),
    ("46097h201908qc.txt", "46097", "2019-08-07T05:10", 0.3, 99, 15.1),
    ("46097h201908qc.txt", "46097", "2019-08-03T03:00", 2.8, 0, 16.5),
    ("produkt_ff_stunde_*.txt", "2667", "2019-11-27T00:00", 4.2, 150, NAN),
    ("produkt_ff_stunde_*.txt", "2667", "2021-03-24T17:00", NAN, 320, NAN),
    ("uurgeg_260_1991-2000.txt", "260", "2000-01-01T16:00", 1.0, NAN, 7.6),
    ("uurgeg_260_1991-2000.txt", "260", "2000-01-02T00:00", 2.0, 260, 5.7),
    ("test_raw1.txt", "E10212", "2016-08-01T00:00", 6.073, 323.3, 4.22),
    ("T1.csv", "T1", "2018-01-13T00:00", 6.258, 60.69, NAN),
    ("open-meteo-*.csv", None, "2024-11-14T00:00", 1.861, 216, 3.0),
    ("Actuele10min*.nc", "06260", "2020-12-20T12:40", 5.75, 199.2, 9.7),
    ("ocpn_ecmwf*.grb2", "site", "2026-04-20T12:00", 4.217, 58.5, 13.18),
    ("era5.nc", "site", "2018-02-01T00:00", 10.839, 328.2, NAN),
]


@pytest.mark.parametrize("pattern", dict.fromkeys(row[0] for row in ROWS))
def test_a_producer_s_file(pattern, tmp_path):
    folder = pathlib.Path(os.environ.get("WX_JAX_FORMATS", "absent"))
    if not any(folder.glob(pattern)):
        pytest.skip("WX_JAX_FORMATS does not point at the sample files")
    flags = [f"--{'nwp' if pattern in GRIDS or 'meteo' in pattern else 'obs'}={folder / pattern}"]
    if pattern in GRIDS:
        (tmp_path / "sites.csv").write_text(f"station,latitude,longitude\nsite,{GRIDS[pattern]}\n")
        flags.append(f"--stations={tmp_path}/sites.csv")
    assert main(["convert", *flags, f"--out={tmp_path}/out.csv"]) == 0
    table = pd.read_csv(tmp_path / "out.csv", dtype={"station": str})
    for _, station, time, speed, direction, temperature in (r for r in ROWS if r[0] == pattern):
        rows = table[table["time"] == f"{time}:00Z"]
        (row,) = (rows[rows["station"] == station] if station else rows).to_dict("records")
        assert row["wind_speed"] == pytest.approx(speed, abs=1e-3, nan_ok=True)
        assert row.get("temperature", NAN) == pytest.approx(temperature, abs=0.01, nan_ok=True)
        assert np.isnan(row["wind_direction"]) == np.isnan(direction)
        assert not abs((row["wind_direction"] - direction + 180) % 360 - 180) > 0.06
        assert row.get("run_time", "2026-04-20T00:00:00Z") == "2026-04-20T00:00:00Z"
