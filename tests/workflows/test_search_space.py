import numpy as np
import pytest

import wx_jax as wx
from wx_jax.cli import settings
from wx_jax.workflows import search_space


def test_a_grid_has_every_combination_once():
    space = {"dpi.hidden": [8, [8], [8, 8]], "learning_rate": np.array([0.1, 0.2])}
    assert search_space.trials("dpi", space, None, 0) == [
        {"hidden": hidden, "learning_rate": rate}
        for hidden in ((8,), (8, 8))
        for rate in (0.1, 0.2)
    ]
    assert len(search_space.trials("dpi", space, 3, 0)) == 3
    assert len(search_space.trials("dpi", space, 30, 0)) == 4


def test_random_draws_follow_their_ranges_and_their_seed():
    space = {
        "learning_rate": "log:1e-4..1",
        "noise": "0..1",
        "batch_size": "1..3",
        "loss": ["mse", "mae"],
    }
    drawn = search_space.trials("dpi", space, 600, 0)
    assert (
        drawn
        == search_space.trials("dpi", space, 600, 0)
        != search_space.trials("dpi", space, 600, 1)
    )
    rate, noise = (
        np.array([trial[field] for trial in drawn]) for field in ("learning_rate", "noise")
    )
    np.testing.assert_allclose(np.quantile(np.log10(rate), [0, 0.5, 1]), [-4, -2, 0], atol=0.25)
    np.testing.assert_allclose(np.quantile(noise, [0, 0.5, 1]), [0, 0.5, 1], atol=0.06)
    assert {trial["batch_size"] for trial in drawn} == {1, 2, 3}


@pytest.mark.parametrize(
    ("space", "count", "message"),
    [
        ({}, None, "something to vary"),
        ({"rate": [1]}, None, "Unknown setting"),
        ({"noise": []}, None, "list of values"),
        ({"noise": ["much"]}, None, "must be a number"),
        ({"noise": "0..1"}, None, "--trials"),
        ({"noise": "1..0"}, 2, "must rise"),
        ({"noise": "log:0..1"}, 2, "above 0"),
        ({"noise": "0...1..2"}, 2, "no range"),
        ({"hidden": "8..16"}, 2, "is a list"),
        ({"batch_size": "0.5..8"}, 2, "whole number"),
    ],
)
def test_a_bad_space_is_refused(space, count, message):
    with pytest.raises(wx.InputError, match=message):
        search_space.trials("dpi", space, count, 0)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("noise=.1, 1e-3", [0.1, 0.001]),
        ("noise=[0.1,1e-3]", [0.1, 0.001]),
        ("loss=mse,mae", ["mse", "mae"]),
        ("feedback=True,false", [True, False]),
        ("hidden=[8],[8,8]", [[8], [8, 8]]),
        ("hidden=[[8],[8,8]]", [[8], [8, 8]]),
        ("hidden=[8,8]", [[8, 8]]),
        ("noise=log:1..2", "log:1..2"),
    ],
)
def test_the_flag_s_forms(written, meant):
    assert [*settings.space("dpi", [written]).values()] == [meant]


@pytest.mark.parametrize("space", [{"patience": "1..8"}, {"noise": "1.0001..1.0009"}])
def test_a_narrow_range_still_gives_as_many_trials_as_asked(space):
    assert len(search_space.trials("dpi", space, 8, 0)) == 8
