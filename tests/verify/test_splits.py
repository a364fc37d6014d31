import numpy as np
import pytest

import wx_jax as wx
from tests.cases import hourly
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.verify import splits


@pytest.mark.parametrize("train_span", [None, "20d"])
@pytest.mark.parametrize("hours", [(), (23,)])
def test_blocks_are_in_order_and_share_no_target(train_span, hours):
    data = alignment.for_training(
        wx.Task(issue_hours=hours), hourly(wind_speed=np.arange(24 * 60) % 7), None
    )
    issues = windows.issue_rows(data)
    protocol = splits.walk_forward(data, issues, 3, "5d", train_span)
    found = [splits.split(data, issues, fold) for fold in protocol.folds]
    np.testing.assert_array_equal(
        np.concatenate([s.test for s in found]), issues[-(15 if hours else 360) :]
    )
    for train, validation, test, visible, _ in found:
        assert train[-1] + 24 <= validation[0]
        assert validation[-1] + 24 < visible.stop <= test[0] + 1
        assert train[0] - 23 >= visible.start == (visible.stop - 480 if train_span else 0)


def test_the_last_15_percent_validate():
    data = alignment.for_training(
        wx.Task(history=1, horizon=2), hourly(wind_speed=range(102)), None
    )
    split = splits.hold_out(data, np.arange(100))
    assert (split.train[-1], split.validation.tolist()) == (83, list(range(85, 100)))
