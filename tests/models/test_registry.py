import pytest

import wx_jax as wx
from wx_jax.models import registry


def test_a_bare_key_reaches_the_models_that_have_it_and_a_full_one_wins():
    configs = registry.configs(
        ["nwp", "mhstn"], {"mhstn.patience": 2, "patience": 9, "threshold": 1}
    )
    assert (configs["mhstn"].patience, configs["mhstn"].threshold) == (2, 1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mhstn.patiense": 1}, "did you mean mhstn.patience"),
        ({"nwp.patience": 1}, "Unknown setting"),
        ({"patience": 1.5}, "whole number"),
        ({"batch_size": 0}, "1 or more"),
        ({"learning_rate": float("nan")}, "0 or more"),
        ({"output": "best"}, "temporal, spatial, ensemble"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(wx.InputError, match=message):
        registry.configs(["nwp", "mhstn"], settings)
