import pandas as pd
import pytest

from tests.services import imitation


class Clock:
    """Sleeping only moves it on."""

    def __init__(self, now):
        self.set(now)

    def set(self, now):
        self.now = pd.Timestamp(now).timestamp()

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    clock = Clock("2024-04-04T05:00")
    monkeypatch.setattr("time.time", lambda: clock.now)
    monkeypatch.setattr("time.sleep", clock.sleep)
    return clock


@pytest.fixture
def services(clock, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("OPEN_METEO_API_KEY", raising=False)
    with imitation.running() as services:
        yield services
