"""The programs and the flag files in launch/."""

import ast
import pathlib

import pandas as pd
import pytest
from absl import flags

import wx_jax as wx
from tests.processes import python
from wx_jax.cli import options
from wx_jax.cli.arguments import Arguments
from wx_jax.models import registry

LAUNCH = pathlib.Path(__file__).parents[2] / "launch"


@pytest.mark.parametrize("script", sorted(LAUNCH.glob("*.py")), ids=lambda path: path.stem)
def test_a_script_uses_public_names_alone(script):
    nodes = list(ast.walk(ast.parse(script.read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert not [module for module in modules if module.startswith("wx_jax.")]
    of_wx = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "wx"
    }
    assert {"Script"} < of_wx <= set(wx.__all__)


@pytest.mark.parametrize("command", ["train", "backtest", "profile"])
@pytest.mark.parametrize("model", ["mhstn", "histgnn", "dpi", "dlstf", "mrstk"])
def test_each_paper_has_flags_for_each_command(model, command):
    options.define(command, values := flags.FlagValues())
    values(["script", f"--flagfile={LAUNCH}/papers/{model}.flags"])
    assert values.model == model
    assert values.dataset in values["dataset"].help
    if command == "train":
        registry.configs([model], Arguments(command, values).options()["settings"])


def test_help_lists_the_flags_and_a_mistake_is_one_line(tmp_path):
    assert "--baseline" in python(LAUNCH / "backtest.py", "--help", cwd=tmp_path).stdout
    done = python(LAUNCH / "train.py", "--obs", "a.csv", "b.csv", "--out=model", cwd=tmp_path)
    assert (done.returncode, done.stderr.splitlines()) == (
        2,
        ["error: Unexpected argument 'b.csv'. Write --flag=value, with quotes around a glob."],
    )


@pytest.mark.slow
def test_train_takes_a_data_set_and_no_library_speaks(data_dir, tmp_path):
    given = f"--flagfile={LAUNCH}/papers/mrstk.flags --data_dir={data_dir} --model=persistence --quiet --out=model"
    done = python(LAUNCH / "train.py", *given.split(), cwd=tmp_path)
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if not line.startswith("warning: ")] == []
    assert len(wx.load(tmp_path / "model").stations) == 10


@pytest.mark.slow
def test_the_own_loop_learns_with_every_seed(simulated, tmp_path):
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    given = "--obs=obs.nc --history=6 --horizon=2 --seeds=3 --seed=4 --epochs=4 --epoch_steps=20 --out=losses.csv"
    done = python(LAUNCH / "own_loop.py", *given.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    losses = pd.read_csv(tmp_path / "losses.csv").pivot(
        index="epoch", columns="seed", values="validation_loss"
    )
    assert list(losses) == [4, 5, 6]
    assert losses.loc[4].nunique() == 3
    assert (losses.loc[4] < losses.loc[1]).all()


@pytest.mark.slow
def test_a_copy_of_an_earlier_release_s_script_still_runs(simulated, tmp_path):
    simulated[0].to_netcdf(tmp_path / "obs.nc")
    (tmp_path / "mine.py").write_text(
        "from absl import app, flags\nfrom wx_jax.cli import main, options\n"
        'options.define("train", flags.FLAGS)\napp.run(lambda _: main.run("train", flags.FLAGS))\n'
    )
    python("mine.py", "--obs=obs.nc", "--model=persistence", "--out=model", cwd=tmp_path)
    assert len(wx.load(tmp_path / "model").stations) == 3
