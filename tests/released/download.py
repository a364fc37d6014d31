"""Makes the archive of the current format's download folders, from the imitated services.

python -m tests.released.download

An archive that is committed is never made again.
"""

import contextlib
import os
import pathlib
from unittest import mock

from tests.released import stored
from tests.services import imitation
from tests.services.conftest import Clock
from wx_jax.cli.main import main
from wx_jax.services.folder import FORMAT_VERSION

NOW = "2026-05-04T09:00"
ABSENT, IN_PART, FAILED = "2026-05-01T00:00", "2026-05-03T12:00", "2026-05-03T00:00"
FOLDERS = {  # EHAM lies outside the area of gfs_hrrr.
    "airports": ["--icao=KJFK,EHAM", "--models=ecmwf_ifs,gfs_hrrr"],
    "sites": ["--stations=sites.csv"],
}


def download(services, folder, *flags):
    urls = [f"--open_meteo_url={services.url}", f"--mesonet_url={services.url}"]
    return main(["download", f"--out={folder}", *urls, *flags])


def first_download(services, name, out):
    pathlib.Path("sites.csv").write_text("station,latitude,longitude\nMill,40,-80\n")
    return download(services, out, "--start=2026-05-01", "--reach=24h", *FOLDERS[name])


def make(root):
    """Each folder has a run that never was, one that came in part, and one that failed."""
    clock = Clock(NOW)
    with (
        contextlib.chdir(root),
        mock.patch.dict(os.environ, no_proxy="127.0.0.1"),
        mock.patch("time.time", lambda: clock.now),
        mock.patch("time.sleep", clock.sleep),
        imitation.running() as services,
    ):
        services.absent, services.in_part = {ABSENT}, {IN_PART: (12, "")}
        services.spoil = lambda _, query, *__: (
            (503, "busy") if query.get("run") == [FAILED] else None
        )
        for name in FOLDERS:
            first_download(services, name, out=name)
        pathlib.Path("sites.csv").unlink()


if __name__ == "__main__":
    stored.archive("download", make, FORMAT_VERSION)
