"""Times wx_jax against its peers: the same work, in turns, in one process.

python -m experiments.speed --data_dir=DIR --out=experiments/results/speed.csv
"""

import dataclasses
import functools
import pathlib
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import app, flags, logging

import wx_jax as wx
from experiments import results_file
from wx_jax import fitting, runtime
from wx_jax.data import alignment, windows
from wx_jax.data.panel import Samples
from wx_jax.models import dlstf, registry
from wx_jax.models.contract import Inputs, Problem
from wx_jax.models.dpi import model as dpi
from wx_jax.models.graphs import learning
from wx_jax.models.mrstk import kriging, sparse_gp
from wx_jax.models.mrstk import model as mrstk
from wx_jax.models.stdr import model as stdr
from wx_jax.training.members import Member, Members, member_key
from wx_jax.verify import splits

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the airport set.")
_WORKLOADS = flags.DEFINE_list("workloads", None, "Which workloads to time. Default: all.")
_EPOCHS = flags.DEFINE_integer("epochs", 20, "Epochs for every member in every stage of MHSTN.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Timed turns of each side. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


class Race(NamedTuple):
    peer: str
    theirs: Callable[[], object]
    ours: Callable[[], object]
    # From what each side returned: its error, where the two are different models.
    errors: Callable[[Any, Any], tuple[float, float]] = lambda *_: (np.nan, np.nan)
    prepare: Callable[[], object] = lambda: None  # The peer's untimed set-up.


def _last_airport_fold() -> tuple[alignment.Aligned, splits.Split]:
    airport = wx.load_dataset("airport", _DATA_DIR.value)
    data = alignment.for_training(airport.task, airport.obs, airport.nwp)
    issues = windows.issue_rows(data, airport.task.issue_hours)
    return data, splits.split(data, issues, airport.protocol.folds[-1])


def _mhstn() -> Race:
    """One seed of speed, u and v at nine stations: 27 members through three stages."""
    _torch()
    from experiments import mhstn_torch

    data, split = _last_airport_fold()
    layout, epochs = data.layout, _EPOCHS.value
    panel = data.panel(data.scaling("zscore", split.train), split.visible)
    issues = np.concatenate([split.train, split.validation])
    past, future = layout.past(issues), layout.future(issues)

    def by_station(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(values, 2, 0))

    targets = [
        mhstn_torch.Windows(
            by_station(panel.obs[past]),
            by_station(panel.nwp[layout.future(panel.nwp_row[issues]), :, guide]),
            by_station(panel.obs[future, :, column]),
            by_station(panel.observed[future, :, column]),
            len(split.train),
        )
        for column, guide in zip(layout.target_columns, layout.nwp_columns, strict=True)
    ]
    config = registry.configs(["mhstn"], {"max_epochs": epochs, "patience": epochs})["mhstn"]
    return Race(
        "pytorch",
        lambda: [mhstn_torch.fit(target, epochs) for target in targets],
        lambda: fitting.fit("mhstn", config, data, split, (0,)),
    )


def _blend() -> Race:
    """One fit of speed, u and v. LightGBM trains on the task's issue hour, and blend on all."""
    from experiments import blend_lightgbm

    data, split = _last_airport_fold()
    config = registry.configs(["blend"], None)["blend"]

    @functools.cache
    def ours_fitted() -> fitting.Fitted:
        return fitting.fit("blend", config, data, split, (0,))

    @functools.cache
    def tables() -> list[blend_lightgbm.Table]:
        return [blend_lightgbm.table(ours_fitted(), data, issues) for issues in split[:3]]

    def errors(boosters: Any, fitted: fitting.Fitted) -> tuple[float, float]:
        miss = fitting.predict(fitted, data, split.test)[0].outlook.mean - data.truth(split.test)
        ours = float(np.sqrt(np.nanmean(miss**2, (0, 1, 2))).mean())
        return blend_lightgbm.rmse(boosters, tables()[2], fitted), ours

    return Race(
        "lightgbm",
        lambda: blend_lightgbm.fit(*tables()[:2]),
        lambda: fitting.fit("blend", config, data, split, (0,)),
        errors,
        tables,
    )


def _problem(name: str, dataset: str, targets: tuple[str, ...]) -> Problem:
    """A data set's last fold, with one seed for each core."""
    given = wx.load_dataset(dataset, _DATA_DIR.value)
    task = dataclasses.replace(given.task, targets=targets)
    data = alignment.for_training(task, given.obs, given.nwp)
    split = splits.split(data, windows.issue_rows(data, task.issue_hours), given.protocol.folds[-1])
    scaling = data.scaling(registry.model(name).scaling, split.train)
    inputs = Inputs(data.layout, data.panel(scaling, split.visible), scaling)
    train, validation = (Samples.padded(rows, split.capacity) for rows in split[:2])
    return Problem(inputs, train, validation, tuple(range(runtime.cores())))


def _dpi(**settings: int) -> Race:
    """DPI 50-50 on three targets at the airport. Feedback would cost PyTorch a Python loop."""
    torch = _torch()
    from experiments import sequence_torch

    problem = _problem("dpi", "airport", ("wind_speed", "temperature", "humidity"))
    config, (layout, panel, _) = registry.configs(["dpi"], settings)["dpi"], problem.inputs
    train, validation = dpi.samples(problem)
    issue, station = np.divmod(np.concatenate([train.real, validation.real]), len(layout.stations))
    future = layout.future(issue), station[:, None]
    samples = [
        panel.obs[layout.past(issue), station[:, None]],
        panel.nwp[layout.future(panel.nwp_row[issue]), station[:, None]],
        station,
        *(table[future][..., layout.target_columns] for table in (panel.obs, panel.observed)),
    ]
    tensors = [torch.tensor(np.ascontiguousarray(part)) for part in samples]
    return Race(
        "pytorch",
        lambda: [sequence_torch.fit_dpi(config, tensors, int(train.size)) for _ in problem.seeds],
        lambda: dpi.fit(config, problem),
    )


def _dlstf(**settings: int) -> Race:
    """The authors' six stacks on the 57 stations."""
    torch = _torch()
    from experiments import sequence_torch

    problem = _problem("dlstf", "metar57", ("wind_speed",))
    config, (layout, panel, _) = registry.configs(["dlstf"], settings)["dlstf"], problem.inputs
    train, validation = (np.arange(s.real[0], s.real[-1] + 1) for s in problem[1:3])
    issues = np.concatenate([train, validation])
    windows = [torch.tensor(panel.obs[of(issues), :, 0]) for of in (layout.past, layout.future)]
    return Race(
        "pytorch",
        lambda: [
            sequence_torch.fit_dlstf(config, config.stacks, windows[0], windows[1], len(train))
            for _ in problem.seeds
        ],
        lambda: dlstf.fit(config, problem),
    )


def _histgnn(steps: int = 40) -> Race:
    """Steps of 32 samples on the US cities. Ours also starts its weights and validates once."""
    torch = _torch()
    from experiments import histgnn_torch

    problem = _problem(
        "histgnn", "cities-usa", ("wind_speed", "temperature", "humidity", "pressure")
    )
    problem = problem._replace(
        validation=Samples.padded(problem.validation.real[:1], 1), seeds=(0,)
    )
    config = registry.configs(["histgnn"], {"max_epochs": 1, "epoch_steps": steps})["histgnn"]
    (layout, panel, scaling), issues = problem.inputs, problem.train.real

    @functools.cache
    def peer() -> tuple[Any, ...]:
        window = learning.Trainer(config, layout).window(jax.device_put(panel), jnp.asarray(issues))
        params = learning.fit(config, problem).weights.by_seed["params"]
        arrays = np.transpose(window, (1, 4, 2, 3, 0)), panel.obs[layout.future(issues)]
        return (
            histgnn_torch.HiSTGNN(config, layout, jax.tree.map(lambda leaf: leaf[0], params)),
            *(torch.tensor(np.ascontiguousarray(a)) for a in (*arrays, scaling.obs.spread)),
        )

    return Race(
        "pytorch",
        lambda: histgnn_torch.train(*peer(), steps=steps),  # type: ignore[misc]
        lambda: learning.fit(config, problem),
        prepare=peer,
    )


def _mrstk(steps: int = 50) -> Race:
    """ELBO steps on batches of 1,000 of the paper's 95,000 points, with 500 inducing points."""
    torch = _torch()
    from experiments import mrstk_gpytorch
    from experiments.large_networks import PAPER_SIZED as case

    data = alignment.for_training(case.task, *case.simulated())
    split = splits.hold_out(data, windows.issue_rows(data, ()))
    scaling, members = data.scaling("none", split.train), Members((0,))
    inputs = Inputs(data.layout, data.panel(scaling, sites=True), scaling)
    config = registry.configs(["mrstk"], case.settings | {"kriging_steps": 1})["mrstk"]
    samples = (Samples.padded(rows, split.capacity) for rows in split[:2])
    weights = mrstk.fit(config, Problem(inputs, *samples, members.seeds)).weights  # type: ignore[call-arg, arg-type]
    series, (issue,) = stdr.around(config, weights, inputs, split.train[-1:])
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), weights.by_seed)
    design = kriging.design(config, data.layout, series.graph)
    _, points = jax.jit(kriging.Kriging(config, data.layout).points)(first, series, design, issue)
    prior = sparse_gp.Posterior(jnp.zeros(config.inducing), jnp.eye(config.inducing))
    x, y = (torch.tensor(np.array(part)) for part in (points.coordinates, points.value))

    def ours(config: kriging.Config, own: tuple[Member, Any], points: sparse_gp.Points) -> Any:
        state = kriging.State(own[1], kriging.optimizer(config).init(own[1]), prior)
        keys = jax.random.split(member_key(own[0]), steps)
        return jax.lax.fori_loop(
            0, steps, lambda n, s: kriging.step(config, s, points, keys[n]), state
        )

    def theirs() -> None:
        mrstk_gpytorch.train(mrstk_gpytorch.Process(first["process"], prior), config, x, y, steps)

    process = weights.by_seed["process"]
    return Race(
        "gpytorch", theirs, lambda: mrstk.on_devices(ours, config, members, process, points)
    )


def _torch() -> Any:
    import torch

    torch.set_num_threads(runtime.cores())
    torch.set_flush_denormal(True)  # As XLA does. Adam's moments decay into that slow range.
    return torch


def _timed(work: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _run(race: Race) -> dict[str, object]:
    jax.clear_caches()
    first, _ = _timed(race.ours)
    race.prepare()
    turns = [(_timed(race.theirs), _timed(race.ours)) for _ in range(_REPEATS.value)]
    theirs, ours = (statistics.median(turn[side][0] for turn in turns) for side in (0, 1))
    their_error, our_error = race.errors(turns[0][0][1], turns[0][1][1])
    return {
        "peer": race.peer,
        "peer_seconds": round(theirs, 1),
        "wx_jax_seconds": round(ours, 1),
        "ratio": round(theirs / ours, 2),
        "wx_jax_seconds_with_compiling": round(first, 1),
        "peer_rmse": round(their_error, 3),
        "wx_jax_rmse": round(our_error, 3),
        "cores": runtime.cores(),
    }


def main(_: list[str]) -> None:
    wx.configure(compilation_cache=False)
    logging.set_verbosity(logging.WARNING)
    races: dict[str, Callable[[], Race]] = {
        "mhstn": _mhstn,
        "blend": _blend,
        "dpi": functools.partial(_dpi, max_epochs=3, feedback=False),
        "dlstf": functools.partial(_dlstf, max_epochs=4),
        "dlstf_batch_3": functools.partial(_dlstf, max_epochs=1, batch_size=3, epoch_steps=500),
        "histgnn": _histgnn,
        "mrstk": _mrstk,
    }
    table = pd.DataFrame(
        {"workload": name} | _run(races[name]()) for name in _WORKLOADS.value or races
    )
    print(table.to_string(index=False, na_rep=""))
    if _OUT.value:
        results_file.update(table, pathlib.Path(_OUT.value), "workload")


if __name__ == "__main__":
    app.run(main)
