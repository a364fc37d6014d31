"""What can be shown of the accelerators' path without one."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, RIVALS, SMALL, TASK
from wx_jax.training import watching
from wx_jax.training.placement import Placement

COMPILED = [name for name in SMALL if name != "sarima"]


class Lowering(watching.Watcher):
    """Lowers every program that runs for CUDA and TPU."""

    def __init__(self):
        self.modules = {}

    def run(self, program, stack, shared):
        if program not in self.modules:
            exported = jax.export.export(program, platforms=("cuda", "tpu"))(stack, shared)
            self.modules[program] = exported.mlir_module()
        return program(stack, shared)


def forecast(name, network, **settings):
    model = wx.fit(name, TASK, *network, seeds=2, settings=SMALL[name] | settings)
    return model.forecast(*network, issue_time=ISSUE)["wind_u"]


@pytest.fixture(scope="module")
def at_full_width(network):
    @functools.cache
    def run(name):
        usual = Placement.default()
        wide = dataclasses.replace(usual, devices=usual.devices[:1], width=None)
        with pytest.MonkeyPatch.context() as patch, watching.watched_by(lowering := Lowering()):
            patch.setattr(Placement, "default", lambda: wide)
            return forecast(name, network), lowering

    return run


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in RIVALS)) for n in COMPILED]
)
def test_the_full_width_path_equals_the_chunked_one(name, network, at_full_width):
    xr.testing.assert_allclose(at_full_width(name)[0], forecast(name, network), atol=0.02)


@pytest.mark.parametrize("name", COMPILED)
def test_training_and_prediction_lower_for_cuda_and_tpu(name, at_full_width):
    _, lowering = at_full_width(name)
    names = [program.__name__ for program in lowering.modules]
    assert "loop_advance" in names
    assert names[-1].endswith("_apply")
    for module in lowering.modules.values():
        if "cholesky" in module or "potrf" in module:
            assert not re.findall(r"dot_general.*DEFAULT.*", module)


@pytest.mark.parametrize(
    "name",
    [
        "mlp",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("blend", "mhstn", "dpi", "dlstf", "histgnn")
        ),
    ],
)
def test_bfloat16_is_used_in_training_and_changes_little(name, network):
    with watching.watched_by(lowering := Lowering()):
        rounded = forecast(name, network, bfloat16=True)
    assert {p.__name__ for p, module in lowering.modules.items() if "bf16" in module} == {
        "loop_advance"
    }
    assert np.abs(rounded - forecast(name, network)).mean() < 0.1
