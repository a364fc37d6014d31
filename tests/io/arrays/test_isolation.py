import os
import time

import pytest

import wx_jax as wx
from wx_jax import errors
from wx_jax.io.arrays import isolation


def test_a_crash_or_a_hang_is_our_error_and_the_next_call_works():
    with pytest.raises(wx.InputError, match="crashed"):
        isolation.call(60, os._exit, 139)
    with pytest.raises(wx.InputError, match="had not finished"):
        isolation.call(0.1, time.sleep, 600)
    with pytest.warns(wx.DataWarning, match="passed on"):
        isolation.call(60, errors.warn, "passed on")


def test_the_helper_s_warnings_are_held_back_like_any_others():
    with errors.held_back() as held:
        isolation.call(60, errors.warn, "passed on")
    assert held == ["passed on"]
