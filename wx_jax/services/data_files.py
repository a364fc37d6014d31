"""Downloads of published files: checked, and resumed from where they broke off."""

import logging
import pathlib

import requests
import urllib3

from wx_jax.io.readers import checksum
from wx_jax.services import client

_log = logging.getLogger(__name__)
_ATTEMPTS = 3
_CHUNK_BYTES = 1 << 20


def download(url: str, path: pathlib.Path, sha256: str) -> None:
    """Fetches a file, unless it is there already.

    Args:
        url: Where it is published.
        path: Where it goes. Until they have the checksum, the bytes stay in `<path>.part`.
        sha256: The published file's checksum.
    """
    if path.is_file() and checksum(path) == sha256:
        return
    _log.info("Downloading %s", url)
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"{path.name}.part")
    for _ in range(_ATTEMPTS):
        try:
            _append(url, part)
        except (OSError, urllib3.exceptions.HTTPError) as error:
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
    headers = {"Accept-Encoding": "identity"}  # A range counts the bytes as they are sent.
    if have:
        headers["Range"] = f"bytes={have}-"
    with (
        client.new_session() as session,
        session.get(url, headers=headers, stream=True, timeout=client.TIMEOUT_SECONDS) as reply,
    ):
        if have and reply.status_code == requests.codes.range_not_satisfiable:
            return  # Nothing lies past what is here, and the checksum will tell if it is right.
        reply.raise_for_status()
        resumed = reply.status_code == requests.codes.partial_content
        with part.open("ab" if resumed else "wb") as file:
            # Unlike `iter_content`, this keeps the bytes that came just before a break.
            for chunk in iter(lambda: reply.raw.read1(_CHUNK_BYTES), b""):
                file.write(chunk)
