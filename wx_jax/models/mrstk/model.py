"""MRSTK's fit and predict."""

import logging
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import threadpoolctl
from jaxtyping import Array

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.errors import InputError
from wx_jax.meteo import geography
from wx_jax.models.contract import Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.models.mrstk.config import Config
from wx_jax.models.mrstk.network import Kriging, design
from wx_jax.models.stdr import model as stdr
from wx_jax.models.stdr.graph import Resolution
from wx_jax.training import engine
from wx_jax.training.trainees import Trainee, Tree, trainee_key

_log = logging.getLogger(__name__)
_MAX_ROWS = 2048
_SITES_PER_CLUSTER = (1, 4, 16)  # Of the default resolutions.
# The training forecasts that set the deviation, and their look-backs' points in all.
_MIN_ISSUES, _MAX_ISSUES, _MAX_POINTS = 8, 128, 10**6


def pairs(config: Config, layout: Layout) -> list[tuple[int, ...]]:
    """κ and η of every resolution, the forecast's own first."""
    sites, parts, own = len(layout.sites.ids), layout.sites.parts, len(layout.stations)
    sizes = own, *(ceil_div(sites, size) for size in _SITES_PER_CLUSTER)
    usual = [(size, frame) for size in sizes for frame in (parts, 1 if parts > 1 else 2)]
    return list(dict.fromkeys([(own, parts), *(config.resolutions or usual)]))


def check(config: Config, layout: Layout) -> None:
    sizes, frames = zip(*pairs(config, layout), strict=True)
    stdr.check(config, layout, "mrstk", max(frames))
    if max(sizes) > (sites := len(layout.sites.ids)):
        raise InputError(
            f"resolutions asks for {max(sizes)} clusters of {sites} stations. Ask for no more "
            "clusters than there are stations."
        )


def fit(config: Config, problem: Problem) -> Fit:
    layout = problem.inputs.layout
    own, others = stdr.own_resolution(layout), pairs(config, layout)[1:]
    clusters = {
        size: geography.clusters(layout.sites.points, size) for size in {n for n, _ in others}
    }
    clusters[len(layout.stations)] = own.cluster
    (weights, diverged, _), data, train = stdr.fit_resolutions(
        config, problem, [own, *(Resolution(clusters[size], frame) for size, frame in others)]
    )
    began, points = time.perf_counter(), design(config, layout, data.graph)
    whole = train[min(config.look_back * layout.sites.parts, len(train)) - 1 :]
    rng = np.random.default_rng(0)
    rows, ends = (np.resize(rng.permutation(among), _MAX_ROWS) for among in (train, whole))
    count = int(np.clip(_MAX_POINTS // len(points.node), _MIN_ISSUES, _MAX_ISSUES))
    issues = np.maximum(rows[:count] - layout.horizon * layout.sites.parts, train[0])
    trainees, given = problem.trainees(), (data, points, rows, ends, issues)
    kriging = Kriging(config, anonymous(layout))
    learned = on_devices(_learn, kriging, trainees, weights.by_seed, given)
    _log.info(
        "mrstk: %d points at %d resolutions, %.1f s",
        *(len(points.node), 1 + len(others), time.perf_counter() - began),
    )
    finite = [np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(learned)]
    return Fit(Weights(weights.common, learned), diverged | ~np.all(finite, 0))


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    layout, (data, rows) = inputs.layout, stdr.forecast_frames(config, weights, inputs, issues)
    trainees = stdr.trainees_of(weights)
    given = data, design(config, layout, data.graph), rows
    kriging = Kriging(config, anonymous(layout))
    wind, deviation = on_devices(_apply, kriging, trainees, weights.by_seed, given)
    return Prediction(stdr.as_targets(layout, wind), spread=stdr.as_targets(layout, deviation))


def on_devices(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """BLAS threads on top of one CPU device per core would wait for each other's cores."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        return engine.apply(function, *arguments)


def _learn(kriging: Kriging, trained: tuple[Trainee, Tree], given: tuple[Any, ...]) -> Tree:
    (trainee, weights), (data, points, rows, ends, issues) = trained, given
    weights = weights | {"errors": kriging.errors(weights["regression"], data, rows)}
    weights["process"] = kriging.learn(weights, data, points, ends, trainee_key(trainee))
    weights["errors"]["stretch"] = kriging.stretch(weights, data, points, issues)
    return weights


def _apply(
    kriging: Kriging, trained: tuple[Trainee, Tree], given: tuple[Any, ...]
) -> tuple[Array, Array]:
    return kriging.forecasts(trained[1], *given)


MODEL = Model(
    Config,
    fit,
    predict,
    scaling="none",
    nwp="unused",
    reads_sites=True,
    stacked=(*stdr.STACKED, "kriging_rate"),
    gaussian=lambda config: True,
    check=check,
    explain=stdr.explain,
)
