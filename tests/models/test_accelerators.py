"""What can be shown of the accelerators' path without one, and the leak check on the same fits."""

import contextlib
import dataclasses
import functools
import re

import jax
import numpy as np
import pytest
import xarray as xr

from tests import cases
from tests.cases import ISSUE, NO_RIVALS, SMALL, TASK, slow_unless, train, trained
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.models import registry
from wx_jax.networks.layers import convolution
from wx_jax.pipeline import fitting, predicting
from wx_jax.training import callbacks
from wx_jax.training.placement import Placement
from wx_jax.verify import splits

COMPILED = [name for name in SMALL if name not in ("sarima", "gbrt", "emos")]
# `blend` has Cholesky factorisations, and `mhstn` convolutions and an LSTM.
LOWERED = slow_unless(("blend", "mhstn"), COMPILED)


class Lowering(callbacks.Callback):
    """Lowers every program that runs for CUDA and TPU."""

    def __init__(self):
        self.modules = {}

    def run(self, program, stack, shared):
        if program not in self.modules:
            exported = jax.export.export(program, platforms=("cuda", "tpu"))(stack, shared)
            self.modules[program] = exported.mlir_module()
        return program(stack, shared)


def forecast(model, simulated):
    return model.forecast(*simulated, issue_time=ISSUE)["wind_u"]


@contextlib.contextmanager
def at_full_width():
    """One device that computes all trainees in one vmap, with an accelerator's convolutions."""
    usual = Placement.default()
    wide = dataclasses.replace(usual, devices=usual.devices[:1], width=None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Placement, "default", lambda: wide)
        patch.setattr(convolution, "by_platform", cases.natively)
        yield


@functools.cache
def lowered(name):
    """A model that was trained at full width, its forecast, and all of their programs."""
    with at_full_width(), callbacks.installed(lowering := Lowering()):
        model = train(name, *cases.simulated())
        return model, forecast(model, cases.simulated()), lowering


@pytest.mark.slow
@pytest.mark.parametrize("name", LOWERED)
def test_the_full_width_path_equals_the_chunked_one(name, simulated):
    xr.testing.assert_allclose(lowered(name)[1], forecast(trained(name), simulated), atol=0.02)


@pytest.mark.parametrize("name", LOWERED)
def test_training_and_prediction_lower_for_cuda_and_tpu(name):
    *_, lowering = lowered(name)
    names = [program.__name__ for program in lowering.modules]
    assert "loop_advance" in names
    assert names[-1].endswith("_apply")
    if name in ("mhstn", "histgnn"):
        assert any("stablehlo.convolution" in module for module in lowering.modules.values())
    for module in lowering.modules.values():
        if "cholesky" in module or "potrf" in module:
            assert not re.findall(r"dot_general.*DEFAULT.*", module)


@pytest.mark.parametrize(
    "name", slow_unless(["mlp"], ["mlp", "blend", "mhstn", "dpi", "dlstf", "histgnn"])
)
def test_bfloat16_is_used_in_training_and_changes_little(name, simulated):
    with callbacks.installed(lowering := Lowering()):
        rounded = train(name, *simulated, bfloat16=True)
    asking = {program.__name__ for program, text in lowering.modules.items() if "bf16" in text}
    assert asking == {"loop_advance"}
    weights = jax.tree.leaves(rounded._fitted.weights.by_seed)
    assert {leaf.dtype for leaf in weights} == {np.dtype(np.float32)}
    issues = np.datetime64(ISSUE) - np.arange(16) * np.timedelta64(12, "h")

    def rmse(model):
        found = model.forecast(*simulated, issue_time=issues)["wind_u"]
        return float(
            np.sqrt(((found - simulated[0]["wind_u"].sel(time=found["time"])) ** 2).mean())
        )

    assert 0 < abs(rmse(rounded) / rmse(trained(name)) - 1) < 0.05


@pytest.mark.parametrize("name", slow_unless(NO_RIVALS, registry.NAMES))
def test_every_built_in_model_passes_the_leak_check(name, simulated):
    """On the validation issues, whose programs calibration has compiled."""
    model, (obs, nwp) = registry.model(name), simulated
    data = alignment.for_training(TASK, obs, None if model.nwp == "unused" else nwp)
    split = splits.hold_out(data, windows.issue_rows(data))
    if model.storable:
        predicting.check_for_leaks(trained(name)._fitted, data, split.validation)
    else:
        config = registry.configs([name], SMALL.get(name))[name]
        predicting.check_for_leaks(
            fitting.fit(name, config, data, split, (0,)), data, split.validation
        )
