import gzip
import json
import pathlib
import time

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import wx_jax as wx
from tests.cases import SMALL, TASK
from tests.processes import python
from wx_jax.cli.main import main
from wx_jax.distributions import nights
from wx_jax.profiling import flops
from wx_jax.profiling.timer import Timer


def test_flops_count_each_turn_of_a_loop_and_no_dead_code():
    def work(x, weights):
        jnp.exp(x @ weights)
        return jax.lax.scan(lambda x, _: (jnp.tanh(x @ weights), None), x, length=7)[0]

    assert flops.of_function(work, jnp.ones((3, 5)), jnp.ones((5, 5))).tolist() == [
        7 * 2 * 3 * 5 * 5,
        7 * 3 * 5,
    ]


def test_compilations_are_counted():
    program, meters = jax.jit(lambda x: x * 2.5), [Timer() for _ in range(3)]
    for meter, x in zip(meters, [jnp.ones(1), jnp.ones(1), jnp.ones(2)], strict=True):
        meter.measure(lambda x=x: program(x))
    assert [meter.compilations for meter in meters] == [1, 0, 1]
    assert [meter.compile_seconds > 0 for meter in meters] == [True, False, True]


@pytest.mark.slow
def test_the_launch_script_profiles_a_model_whose_arithmetic_is_known(simulated, tmp_path):
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    flags = "--obs=obs.nc --model=mlp --targets=wind_speed --history=6 --horizon=4 --epochs=2 --set=hidden=[10] --set=epoch_steps=5 --out=out"
    done = python(
        pathlib.Path(__file__).parents[2] / "launch/profile_model.py", *flags.split(), cwd=tmp_path
    )
    assert "of the measured peak" in done.stdout, done.stderr
    figures = json.loads((tmp_path / "out/profile.json").read_text())
    assert figures["compilations"] > figures["recompilations"] == 0
    part = pd.read_csv(tmp_path / "out/parts.csv").iloc[0]
    assert (part["members"], part["samples"]) == (3, 3 * 2 * 5 * 32)
    # The first layer needs no gradient of its input. About 215 issues validate, in 7 batches.
    step, validation = 2 * 32 * (2 * 6 * 10 + 3 * 10 * 4), 2 * 32 * (6 * 10 + 10 * 4)
    assert part["product_gflop"] == pytest.approx(3 * (2 * 5 * step + 3 * 7 * validation) / 1e9)
    assert "INFO" not in done.stderr and "absl" not in done.stderr


@pytest.mark.slow
def test_the_trace_has_its_steps_and_labels_and_the_host_its_modules(
    simulated, tmp_path, monkeypatch
):
    def slowly(*given):
        time.sleep(0.5)
        return find(*given)

    find = nights.find
    monkeypatch.setattr(nights, "find", slowly)
    found = wx.profile(
        "mlp", TASK, *simulated, seeds=2, settings=SMALL["mlp"], out=tmp_path / "out"
    )
    (file,) = tmp_path.glob("out/trace/**/perfetto_trace.json.gz")
    events = json.loads(gzip.decompress(file.read_bytes()))["traceEvents"]
    steps = [event["name"] for event in events if "step_num" in event.get("args", ())]
    assert sorted(steps) == ["mlp", "mlp start", "mse_training_apply"]
    labels = {event.get("name", "").partition(":")[0] for event in events}
    assert {"shuffle", "update", "gradient/MLP/Dense_0", "validation/MLP/Dense_0"} <= labels
    assert "gradient/backward/MLP/Dense_0" in set(found.operations.query("part == 'mlp'")["label"])
    assert found.operations.groupby("part")["share"].sum().tolist() == pytest.approx([1, 1, 1])
    assert found.parts.set_index("part")["seconds"]["host: pipeline.fitting"] > 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["persistence", "var", "blend", "mrstk --set=kriging_steps=5 --set=inducing=8"]
)
def test_any_model_can_be_profiled(model, tmp_path):
    line = f"profile --model={model} --history=6 --horizon=2 --epochs=1 --compilation_cache --out={tmp_path / 'out'}"
    assert main(line.split()) == 0
    assert json.loads((tmp_path / "out/profile.json").read_text())["recompilations"] == 0
