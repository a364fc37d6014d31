"""What can be shown of the accelerators' path without one."""

import dataclasses
import re

import jax
import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from wx_jax.models import registry
from wx_jax.training import watching
from wx_jax.training.placement import Placement

COMPILED = [name for name in SMALL if registry.model(name).storable]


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


@pytest.mark.parametrize("name", COMPILED)
def test_the_full_width_path_lowers_for_cuda_and_tpu_and_equals_the_chunked_one(
    name, network, monkeypatch
):
    chunked, usual = forecast(name, network), Placement.default()
    wide = dataclasses.replace(usual, devices=usual.devices[:1], width=None)
    monkeypatch.setattr(Placement, "default", lambda: wide)
    with watching.watched_by(lowering := Lowering()):
        xr.testing.assert_allclose(forecast(name, network), chunked, atol=0.02)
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
