"""Checked downloads that go on from where they broke off."""

import http
import http.client
import logging
import pathlib
import shutil
import urllib.error
import urllib.request

from wx_jax.io.readers import checksum

_log = logging.getLogger(__name__)
_ATTEMPTS = 3
_TIMEOUT_SECONDS = 60


def download(url: str, path: pathlib.Path, sha256: str) -> None:
    """Fetches `url` to `path`. Until they have the checksum, the bytes stay in `<path>.part`."""
    if path.is_file() and checksum(path) == sha256:
        return
    _log.info("Downloading %s", url)
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"{path.name}.part")
    for _ in range(_ATTEMPTS):
        try:
            _append(url, part)
        except (OSError, http.client.HTTPException) as error:
            cause = f"{error}. Run the command again to resume"
            continue
        if checksum(part) == sha256:
            part.replace(path)
            return
        part.unlink()
        cause = "its SHA-256 is not the published file's"
    raise OSError(f"Could not download {url}: {cause}.")


def _append(url: str, part: pathlib.Path) -> None:
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if have and error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # Nothing lies past what is here, and the checksum will tell if it is right.
        raise
    resumed = response.status == http.HTTPStatus.PARTIAL_CONTENT
    with response, part.open("ab" if resumed else "wb") as file:
        shutil.copyfileobj(response, file)
        if response.length:
            raise ConnectionError("the connection closed early")
