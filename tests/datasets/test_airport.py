import pathlib

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import load_dataset
from tests.processes import python
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.verify import splits

LAUNCH = pathlib.Path(__file__).parents[2] / "launch"


@pytest.mark.slow
def test_the_launch_script_s_baselines_equal_the_paper_s(data_dir, tmp_path):
    flags = f"--flagfile={LAUNCH}/airport_mhstn.flags", f"--data_dir={data_dir}"
    done = python(LAUNCH / "backtest.py", *flags, "--models=yesterday,nwp", f"--out={tmp_path}/run")
    assert "1.516" in done.stdout, done.stderr
    scores = wx.load_backtest(tmp_path / "run").scores
    value = scores.set_index(["metric", "model"])["value"].sort_index()
    np.testing.assert_allclose(value["rmse", "yesterday"], [2.322, 2.720, 3.256], atol=0.002)
    np.testing.assert_allclose(value["rmse", "nwp"], [1.516, 1.577, 1.701], atol=0.002)
    np.testing.assert_allclose(value["rrse", "nwp"], [0.863, 0.781, 0.688], atol=0.002)
    np.testing.assert_allclose(value["amae"], [40.124, 68.889], atol=0.02)


@pytest.mark.parametrize(("protocol", "first_day"), [(None, 1), ("rolling", 337)])
def test_the_last_fold_s_days(data_dir, protocol, first_day):
    airport = load_dataset("airport", data_dir, protocol)
    data = alignment.for_training(airport.task, airport.obs, airport.nwp)
    split = splits.split(data, windows.issue_rows(data), airport.protocol.folds[-1])
    days = [((rows[[0, -1]] + 1) // 24).tolist() for rows in split[:3]]
    assert days == [[first_day, 548 - 62], [548 - 59, 548 - 32], [548 - 29, 548 - 2]]
