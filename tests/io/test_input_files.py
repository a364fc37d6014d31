import gzip
import io
import tarfile
import tracemalloc
import zipfile

import pytest

import wx_jax as wx
from tests.io.files import read, silently
from wx_jax.io import input_files

CSV = b"time,power\n2020-01-01,1\n"


def test_archives_are_known_by_content_and_their_clutter_is_passed_over(tmp_path):
    with zipfile.ZipFile(inner := io.BytesIO(), "w") as archive:
        archive.writestr("B.csv.gz", gzip.compress(CSV))
        archive.writestr("Metadaten_Fehlwerte.txt", "von;Anzahl\n13.01.2000-00:00;4\n")
        archive.writestr("__MACOSX/._B.csv", "\0\5")
    with tarfile.open(tmp_path / "download", "w:gz") as archive:
        for name, content in {"./2020/A.csv": CSV, "more.zip": inner.getvalue()}.items():
            (entry := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    assert wx.read_observations(tmp_path / "download")["station"].values.tolist() == ["A", "B"]


def test_what_is_no_data_in_a_folder_is_skipped_with_a_warning(tmp_path):
    (tmp_path / "A.csv").write_bytes(CSV)
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nA,1,2\n")
    with pytest.warns(wx.DataWarning, match=r"Skipped .*sites.csv"):
        wx.read_observations(tmp_path)
    assert (
        silently(wx.read_observations, tmp_path, stations=tmp_path / "sites.csv")["latitude"] == 1
    )


def test_files_that_are_periods_of_one_station(tmp_path):
    for year in ("2020", "2021"):
        (tmp_path / f"T1_{year}.csv").write_bytes(CSV.replace(b"2020", year.encode()))
    with pytest.warns(wx.DataWarning, match="--file_station"):
        assert wx.read_observations(tmp_path).sizes["station"] == 2
    for hint in ("T1", r"(T\d+)_"):
        assert wx.read_observations(tmp_path, file_station=hint)["station"].values.tolist() == [
            "T1"
        ]


def test_an_archive_is_not_unpacked_past_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(input_files, "_ALWAYS_ALLOWED", 2**20)
    bomb = gzip.compress(b"0" * 2**24) * 16
    tracemalloc.start()
    with pytest.raises(wx.InputError, match="unpacks to more than"):
        read(tmp_path, bomb)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**27
    with pytest.raises(wx.InputError, match="nested"):
        read(
            tmp_path, gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))))
        )


def test_a_table_that_would_fill_the_memory_is_refused(tmp_path):
    rows = "".join(f"{1600000000 + row},s{row},1\n" for row in range(40_000))
    with pytest.raises(wx.InputError, match="40000 times × 40000 stations"):
        read(tmp_path, f"time,station,power\n{rows}")
