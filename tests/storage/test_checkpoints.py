import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from wx_jax.storage import checkpoints
from wx_jax.training import callbacks, engine


@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_same_result(simulated, tmp_path, monkeypatch):
    """It stops five epochs into the second of MHSTN's three stages."""
    calls = 9  # In each epoch: two seeds, three targets and three stations, on two devices.
    epochs, stop_at = [], [(12 + 5) * calls]

    def counting(self, program, stack, shared):
        if program.__name__ == "loop_advance":
            if len(epochs) == stop_at[0]:
                raise KeyboardInterrupt
            epochs.append(int(stack.early_stopping.epoch.max()))
        return program(stack, shared)

    def fit(**options):
        return wx.fit("mhstn", TASK, *simulated, settings=SMALL["mhstn"], **{"seeds": 2} | options)

    whole = fit().forecast(*simulated, issue_time=ISSUE)
    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(engine, "_SECONDS_BETWEEN_UPDATES", 0)
    monkeypatch.setattr(callbacks.Callback, "run", counting)
    with pytest.raises(KeyboardInterrupt):
        fit(out=tmp_path / "model")
    with pytest.raises(wx.InputError, match="other seeds"):
        fit(out=tmp_path / "model", seeds=1)

    epochs, stop_at = [], [None]
    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN_SAVES", 60)
    fit(out=tmp_path / "model")
    assert epochs[: 2 * calls] == [12] * calls + [5] * calls
    xr.testing.assert_identical(
        wx.load(tmp_path / "model").forecast(*simulated, issue_time=ISSUE), whole
    )
    assert [entry.name for entry in tmp_path.iterdir()] == ["model"]
