import pytest

import wx_jax as wx
from wx_jax import durations


@pytest.mark.parametrize(
    ("text", "steps"), [("24h", 144), ("10min", 1), ("1.5h", 9), ("2d", 288), (7, 7), ("7", 7)]
)
def test_steps(text, steps):
    assert durations.steps(text, 600, "history") == steps


@pytest.mark.parametrize("text", ["25min", "0h", "-1h", "1m", "soon", 0, -3, "99999999d"])
def test_bad_durations_name_their_setting(text):
    with pytest.raises(wx.InputError, match="history="):
        durations.steps(text, 600, "history")


def test_an_offset_is_honoured():
    assert (
        durations.format_time(durations.instant("2020-01-01T05:30+05:30", "t"))
        == "2020-01-01T00:00"
    )


@pytest.mark.parametrize("fields", [{"issue_hours": (24,)}, {"nwp_delay": "6"}, {"step": "0"}])
def test_a_task_checks_its_fields(fields):
    with pytest.raises(wx.InputError, match=next(iter(fields))):
        wx.Task(**fields)
