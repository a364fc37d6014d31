"""The speed benchmark's workloads: the same work, for wx_jax and for a peer."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import wx_jax as wx
from experiments.many_stations import PAPER_SIZED
from experiments.peers import mhstn_stages
from experiments.peers.set_ups import Run
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.arrays import Samples
from wx_jax.models import registry
from wx_jax.models.contract import Problem
from wx_jax.models.dlstf import model as dlstf
from wx_jax.models.dpi import model as dpi
from wx_jax.models.histgnn import model as histgnn
from wx_jax.models.mrstk import model as mrstk
from wx_jax.models.mrstk import network as kriging
from wx_jax.models.mrstk import process
from wx_jax.models.stdr import model as stdr
from wx_jax.networks import Posterior
from wx_jax.networks.histgnn import window
from wx_jax.pipeline import fitting, predicting
from wx_jax.runtime import environment
from wx_jax.storage.fitted import Fitted
from wx_jax.training.trainees import Trainee, Trainees, trainee_key
from wx_jax.verify import splits

_SEEDS = tuple(range(environment.cores()))  # So that either side can give each core its own.


class Race(NamedTuple):
    ours: Callable[[], Any]
    module: str  # The peer's.
    data: Callable[[], Any]  # For the peer. Making it is not timed.
    theirs: Callable[[Run, int], Any]  # Given its number of processes.
    # Where the two are different models: each one's error, from what the peer returned.
    errors: Callable[[Any], tuple[float, float]] = lambda _: (np.nan, np.nan)
    has_compiler: bool = True  # `torch.compile`, or Keras's `jit_compile`.


class Workload(NamedTuple):
    """A race at two lengths."""

    race: Callable[..., Race]
    whole: Mapping[str, int]  # About as long as early stopping trains, or the peer's five minutes.
    trial: Mapping[str, int]  # Enough to tell which set-up suits the peer.
    trials_in_whole: float


def _last_fold(dataset: str, *targets: str) -> tuple[Aligned, splits.Split]:
    given = wx.load_dataset(dataset)
    task = dataclasses.replace(given.task, targets=targets or given.task.targets)
    data = alignment.for_training(task, given.obs, given.nwp)
    issues = windows.issue_rows(data)
    return data, splits.split(data, issues, given.protocol.folds[-1])


def _problem(name: str, data: Aligned, split: splits.Split) -> Problem:
    return fitting.build_problem(registry.model(name), data, split, _SEEDS)


def _config(name: str, settings: Mapping[str, int]) -> Any:
    """Nothing stops early, so that both sides do the same work."""
    return registry.configs([name], {**settings, "patience": settings["max_epochs"]})[name]


def _by_seed(function: str) -> Callable[[Run, int], Any]:
    return lambda run, _: run(function, _SEEDS)


def _mhstn(module: str, *targets: str, max_epochs: int) -> Race:
    """One seed at the airport's nine stations, through three stages."""
    data, split = _last_fold("airport", *targets)
    layout, panel, _ = _problem("mhstn", data, split).inputs
    issues = np.concatenate([split.train, split.validation])
    ahead = (
        panel.nwp[layout.future(panel.nwp_row[issues])][..., layout.nwp_columns],
        *(table[layout.future(issues)][..., layout.target_columns] for table in panel[:2]),
    )
    future, truth, observed = (
        np.ascontiguousarray(a.transpose(3, 2, 0, 1), np.float32) for a in ahead
    )
    past = np.ascontiguousarray(np.moveaxis(panel.obs[layout.past(issues)], 2, 0))
    given = mhstn_stages.Windows(past, future, truth, observed, len(split.train), max_epochs)
    config = _config("mhstn", {"max_epochs": max_epochs})
    return Race(
        lambda: fitting.fit("mhstn", config, data, split, (0,)),
        module,
        lambda: given,
        lambda run, _: mhstn_stages.fit(given, run),
    )


def _blend() -> Race:
    """One fit of speed, u and v. LightGBM trains on the task's issue hour, and blend on all."""
    from experiments.peers import blend_lightgbm

    data, split = _last_fold("airport")
    config, targets = registry.configs(["blend"], None)["blend"], range(len(data.layout.targets))

    def fit() -> Fitted:
        return fitting.fit("blend", config, data, split, (0,))

    once = functools.cache(fit)

    def theirs(run: Run, processes: int) -> list[Any]:
        shares = (share.tolist() for share in np.array_split(targets, processes) if len(share))
        return [booster for boosters in run("fit", shares) for booster in boosters]

    def errors(boosters: Any) -> tuple[float, float]:
        fitted = once()
        miss = predicting.predict(
            fitted, data, split.test
        ).distribution.location_scale.mean - data.truth(split.test)
        ours = float(np.sqrt(np.nanmean(miss**2, (0, 1, 2))).mean())
        test = blend_lightgbm.table(fitted, data, split.test)
        return blend_lightgbm.rmse(boosters, test, fitted), ours

    return Race(
        fit,
        "blend_lightgbm",
        lambda: [blend_lightgbm.table(once(), data, issues) for issues in split[:2]],
        theirs,
        errors,
        has_compiler=False,
    )


def _dpi(**settings: int) -> Race:
    """DPI 50-50 on three targets at the airport."""
    problem = _problem("dpi", *_last_fold("airport", "wind_speed", "temperature", "humidity"))
    config, (layout, panel, _) = _config("dpi", settings), problem.inputs
    train, validation = dpi.samples(problem)
    issue, station = np.divmod(np.concatenate([train.real, validation.real]), len(layout.stations))
    future = layout.future(issue), station[:, None]
    samples = [
        panel.obs[layout.past(issue), station[:, None]],
        panel.nwp[layout.future(panel.nwp_row[issue]), station[:, None]],
        station,
        *(table[future][..., layout.target_columns] for table in (panel.obs, panel.observed)),
    ]
    data = config, list(map(np.ascontiguousarray, samples)), int(train.size)
    return Race(
        lambda: dpi.fit(config, problem), "sequence_torch", lambda: data, _by_seed("fit_dpi")
    )


def _dlstf(**settings: int) -> Race:
    """The authors' six stacks on the 57 stations."""
    problem = _problem("dlstf", *_last_fold("metar57"))
    config, (layout, panel, _) = _config("dlstf", settings), problem.inputs
    train, validation = (np.arange(s.real[0], s.real[-1] + 1) for s in problem[1:3])
    issues = np.concatenate([train, validation])
    data = config, [panel.obs[of(issues), :, 0] for of in (layout.past, layout.future)], len(train)
    return Race(
        lambda: dlstf.fit(config, problem), "sequence_torch", lambda: data, _by_seed("fit_dlstf")
    )


def _histgnn(validated: int | None = None, **settings: int) -> Race:
    """On the US cities. With `validated`, on only so many of the validation samples."""
    problem = _problem("histgnn", *_last_fold("cities-usa"))
    validation = histgnn.validation_issues(problem)[:validated]
    problem = problem._replace(validation=Samples.padded(validation, len(validation)))
    config, (layout, panel, scaling) = _config("histgnn", settings), problem.inputs

    def data() -> tuple[Any, ...]:
        issues = np.concatenate([problem.train.real, validation])
        rows = layout.past(issues)
        history, mask, clock = panel.obs[rows], panel.observed[rows], panel.time_of_day[rows]
        inputs = np.transpose(window(history, mask, clock), (1, 4, 2, 3, 0))
        arrays = inputs, panel.obs[layout.future(issues)], scaling.obs.spread
        init = jax.jit(histgnn.module(config, layout).init)
        first = jax.device_get(
            init(jax.random.key(0), history[:1], time_of_day=clock[:1])["params"]
        )
        return (
            config,
            layout,
            first,
            list(map(np.ascontiguousarray, arrays)),
            len(problem.train.real),
        )

    return Race(
        lambda: histgnn.fit(histgnn.module, config, problem), "histgnn_torch", data, _by_seed("fit")
    )


def _mrstk(steps: int) -> Race:
    """ELBO steps on batches of 1,000 of the paper's 95,000 points, with 500 inducing points."""
    data = alignment.for_training(PAPER_SIZED.task, *PAPER_SIZED.simulated())
    split = splits.hold_out(data, windows.issue_rows(data))
    config = registry.configs(["mrstk"], PAPER_SIZED.settings | {"kriging_steps": 1})["mrstk"]
    problem = _problem("mrstk", data, split)
    weights = mrstk.fit(config, problem).weights
    series, (issue,) = stdr.forecast_frames(config, weights, problem.inputs, split.train[-1:])
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), weights.by_seed)
    design = kriging.design(config, data.layout, series.graph)
    _, points = jax.jit(kriging.Kriging(config, data.layout).points)(first, series, design, issue)
    prior = Posterior(jnp.zeros(config.inducing), jnp.eye(config.inducing))

    def ours(config: kriging.Config, own: tuple[Trainee, Any], points: process.Points) -> Any:
        state = kriging.ProcessState(own[1], kriging.optimizer(config).init(own[1]), prior)
        keys = jax.random.split(trainee_key(own[0]), steps)
        return jax.lax.fori_loop(
            0, steps, lambda n, s: kriging.step(config, s, points, keys[n]), state
        )

    return Race(
        lambda: mrstk.on_devices(
            ours, config, Trainees(_SEEDS), weights.by_seed["process"], points
        ),
        "mrstk_gpytorch",
        lambda: (config, *jax.device_get((first["process"], prior, points)), steps),
        _by_seed("fit"),
    )


_MHSTN = {"max_epochs": 50}, {"max_epochs": 5}, 10
_HISTGNN_TRIAL = {"max_epochs": 1, "epoch_steps": 6, "validated": 1}
WORKLOADS = {
    ("mhstn", "pytorch"): Workload(functools.partial(_mhstn, "mhstn_torch"), *_MHSTN),
    ("mhstn", "keras"): Workload(functools.partial(_mhstn, "mhstn_keras", "wind_speed"), *_MHSTN),
    ("dpi", "pytorch"): Workload(_dpi, {"max_epochs": 30}, {"max_epochs": 2}, 15),
    ("dlstf", "pytorch"): Workload(_dlstf, {"max_epochs": 20}, {"max_epochs": 1}, 20),
    ("histgnn", "pytorch"): Workload(_histgnn, {"max_epochs": 3}, _HISTGNN_TRIAL, 24),
    ("mrstk", "gpytorch"): Workload(_mrstk, {"steps": 300}, {"steps": 30}, 10),
    ("blend", "lightgbm"): Workload(_blend, {}, {}, 1),
}
