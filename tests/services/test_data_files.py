import dataclasses
import hashlib
import http.server
import threading

import pytest

from wx_jax.cli.main import main
from wx_jax.datasets import catalog

BODY = bytes(range(256)) * 400


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.ranges else 0
        server.starts.append(start)
        if server.body is None:
            self.send_error(404)
            return
        self.send_response(416 if start >= len(server.body) else 206 if start else 200)
        self.send_header("Content-Length", str(len(server.body) - start))
        self.end_headers()
        self.wfile.write(server.body[start:][: server.most])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.most, server.ranges, server.starts = BODY, None, True, []
        files, url = (
            {"obs/a.csv": hashlib.sha256(BODY).hexdigest()},
            f"http://127.0.0.1:{server.server_port}/",
        )
        monkeypatch.setitem(
            catalog.SOURCES,
            "airport",
            dataclasses.replace(catalog.SOURCES["airport"], files=files, url=url),
        )
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def fetch(server, tmp_path):
    return lambda: main(["fetch", "airport", f"--data_dir={tmp_path}"])


def test_it_downloads_once_and_again_if_damaged(server, fetch, tmp_path, capsys):
    assert (fetch(), fetch(), server.starts) == (0, 0, [0])
    assert "Terms: No licence is stated" in capsys.readouterr().out
    (tmp_path / "airport/obs/a.csv").write_bytes(b"damaged")
    assert fetch() == 0
    assert (tmp_path / "airport/obs/a.csv").read_bytes() == BODY


@pytest.mark.parametrize(("ranges", "start"), [(True, 30000), (False, 0)])
def test_an_interrupted_download_resumes(server, fetch, tmp_path, ranges, start):
    server.most, server.ranges = 10000, ranges
    assert fetch() == 1
    assert not (tmp_path / "airport/obs/a.csv").exists()
    server.most = None
    assert (fetch(), server.starts[-1]) == (0, start)
    assert [p.read_bytes() for p in (tmp_path / "airport/obs").iterdir()] == [BODY]


def test_a_whole_part_is_only_checked(server, fetch, tmp_path):
    (tmp_path / "airport/obs").mkdir(parents=True)
    (tmp_path / "airport/obs/a.csv.part").write_bytes(BODY)
    assert (fetch(), server.starts) == (0, [len(BODY)])


def test_other_bytes_are_refused(server, fetch, tmp_path, capsys):
    server.body = BODY[::-1]
    assert fetch() == 1
    assert "SHA-256" in capsys.readouterr().err
    assert not list((tmp_path / "airport/obs").iterdir())


def test_an_error_page_is_not_taken_for_the_file(server, fetch, tmp_path, capsys):
    server.body = None
    assert fetch() == 1
    assert "404" in capsys.readouterr().err
    assert not list((tmp_path / "airport/obs").iterdir())


def test_kaggle_gets_instructions(tmp_path, capsys):
    assert main(["fetch", "cities-usa", f"--data_dir={tmp_path}"]) == 0
    out = capsys.readouterr().out
    assert all(fact in out for fact in ("Kaggle", "wind_speed.csv", str(tmp_path / "cities")))
