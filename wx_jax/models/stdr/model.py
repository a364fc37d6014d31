"""STDR's fit and predict. MRSTK runs the same on more resolutions."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.arithmetic import next_power_of_two
from wx_jax.data.base import resolution
from wx_jax.data.base.gaps import fill_forward
from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Samples
from wx_jax.errors import InputError, listing
from wx_jax.meteo.variables import SPEED, U, V
from wx_jax.models.contract import (
    RATES,
    Fit,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Table,
    Weights,
)
from wx_jax.models.stdr import graph
from wx_jax.models.stdr.config import Config
from wx_jax.models.stdr.graph import Graph, Resolution
from wx_jax.models.stdr.network import Regression, WindFrames
from wx_jax.training import engine
from wx_jax.training.loop import Shared
from wx_jax.training.trainees import Trainee, Trainees, Tree

STACKED = (*RATES, "delta")
_MIN_UNIT = 0.1  # m/s.
_WIND = (SPEED, U, V)
_MAX_VALIDATION, _EDGES_AT_ONCE = 1024, 2**15


class TrainedRegression(NamedTuple):
    fit: Fit
    data: WindFrames
    train: Int[np.ndarray, " row"]  # The rows of `data` that were targets in training.


def check(config: Config, layout: Layout, name: str = "stdr", longest_frame: int = 0) -> None:
    if SPEED not in layout.variables:
        raise InputError(f"{name} needs wind_speed, which the observations lack.")
    if U not in layout.variables:
        raise InputError(
            f"{name} needs wind_direction beside the speed, which the observations lack. If they "
            "have it under another name, give --columns=HEADER=wind_direction."
        )
    resolution.require_coordinates(layout, name)
    if others := sorted(set(layout.targets) - set(_WIND)):
        raise InputError(f"{name} forecasts wind alone. Leave {listing(others)} out of --targets.")
    parts = layout.sites.parts
    if _margin(config, layout, max(longest_frame, parts)) > layout.reach * parts:
        raise InputError(
            f"{name} would read further back than the {layout.reach} steps that a forecast is "
            "given. Lower look_back or depth."
        )


def own_resolution(layout: Layout) -> Resolution:
    return Resolution(np.array(layout.sites.cluster), layout.sites.parts)


def fit_resolutions(
    config: Config, problem: Problem, resolutions: Sequence[Resolution]
) -> TrainedRegression:
    """As in the paper, every step of the training block is a target."""
    layout, wind = problem.inputs.layout, _site_wind(problem.inputs)
    network = graph.build(layout.sites, resolutions, config.radius)
    margin, parts = _margin(config, layout, int(network.frame.max())), layout.sites.parts
    frames = graph.frames(network, _stretch(wind, -margin, margin + len(wind)))

    def targets(issues: Samples) -> Int[np.ndarray, " row"]:
        rows = margin + np.arange(
            parts * (issues.real.min() + 1), parts * (issues.real.max() + 1 + layout.horizon)
        )
        return rows[~np.isnan(frames[rows, :, 0]).all(1)].astype(np.int32)

    train, validation = targets(problem.train), targets(problem.validation)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's word on dead stations.
        usual = np.nanmean(frames[train], 0, np.float64).astype(np.float32)
        overall = np.nan_to_num(np.nanmean(usual, 0))
    common = network._asdict() | {
        "usual": np.where(np.isnan(usual), overall, usual),
        "unit": np.array(max(overall[0], _MIN_UNIT), np.float32),
    }
    data = _data(layout, common, _stretch(frames, 0, buckets.capacity(len(frames), frames.nbytes)))
    drawn = np.random.default_rng(0).permutation(validation)[:_MAX_VALIDATION]
    shared = Shared(
        data, Samples.padded(train, len(data.wind)), Samples.padded(drawn, _MAX_VALIDATION)
    )
    trainees = problem.trainees()
    regression = Regression(config, anonymous(layout))
    trained = engine.train(regression, config, trainees, shared, "stdr")
    delta = np.full(len(trainees), problem.varied.get("delta", config.delta), np.float32)
    weights = Weights(common, {"regression": trained.params, "delta": delta})
    return TrainedRegression(Fit(weights, trained.diverged_seeds), data, train)


def fit(config: Config, problem: Problem) -> Fit:
    return fit_resolutions(config, problem, [own_resolution(problem.inputs.layout)]).fit


def forecast_frames(
    config: Config, weights: Weights, inputs: Inputs, issues: Issues
) -> tuple[WindFrames, Int[np.ndarray, " issue"]]:
    """The data that some issues read, a power of two long, and their rows in it."""
    layout, network = inputs.layout, _graph(weights.common)
    rows = (issues + 1) * layout.sites.parts - 1
    first = int(rows.min()) - _margin(config, layout, int(network.frame.max()))
    wind = _stretch(_site_wind(inputs), first, next_power_of_two(int(rows.max() - first) + 1))
    return _data(layout, weights.common, graph.frames(network, wind)), rows - first


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    params, given = weights.by_seed["regression"], forecast_frames(config, weights, inputs, issues)
    regression = Regression(config, anonymous(inputs.layout))
    wind = engine.apply(_apply, regression, trainees_of(weights), params, given)
    return Prediction(as_targets(inputs.layout, wind))


def trainees_of(weights: Weights) -> Trainees:
    """Each refits with the δ that it was trained with."""
    delta = tuple(weights.by_seed["delta"].tolist())
    return Trainees(tuple(range(len(delta))), varied={"delta": delta})


def as_targets(
    layout: Layout, wind: Float[np.ndarray, "seed issue lead node 3"]
) -> Float[np.ndarray, "seed issue lead station target"]:
    """The first nodes are those of the forecast's own resolution."""
    return wind[..., : len(layout.stations), [_WIND.index(name) for name in layout.targets]]


def explain(weights: Weights, layout: Layout) -> dict[str, Table]:
    """α, β and μ at the forecast's own resolution."""
    network, params = _graph(weights.common), weights.by_seed["regression"]
    count, axes = len(layout.stations), {"station": layout.stations}
    own = network.target < count
    alpha = np.zeros((len(params["weight"]), count, count), np.float32)
    alpha[:, network.target[own], network.source[own]] = params["weight"][:, own]
    return {
        "station_graph": Table(alpha, axes | {"from_station": layout.stations}, True),
        "decay": Table(params["decay"][:, :count], axes, True),
        "background": Table(params["background"][:, :count] * weights.common["unit"], axes, True),
    }


def _margin(config: Config, layout: Layout, longest_frame: int) -> int:
    """The sites' steps that a forecast reads, those that fill its gaps included."""
    rows = (config.look_back + layout.history) * layout.sites.parts
    return rows + (config.depth + 1) * longest_frame


def _site_wind(inputs: Inputs) -> Float[np.ndarray, "row site 3"]:
    assert inputs.panel.site_wind is not None
    return inputs.panel.site_wind


def _stretch(
    values: Float[np.ndarray, "row site 3"], first: int, count: int
) -> Float[np.ndarray, "_ site 3"]:
    """Rows from `first`, with NaN where there are none."""
    inside, before = values[max(first, 0) : first + count], max(-first, 0)
    widths = (before, count - before - len(inside)), (0, 0), (0, 0)
    return np.pad(inside, widths, constant_values=np.nan)


def _graph(common: dict[str, Any]) -> Graph:
    return Graph(*(common[name] for name in Graph._fields))


def _data(
    layout: Layout, common: dict[str, Any], frames: Float[np.ndarray, "row node 3"]
) -> WindFrames:
    filled = fill_forward(frames, layout.history * layout.sites.parts)
    wind = np.where(np.isnan(filled), common["usual"], filled)
    known, informed = (~np.isnan(values[..., 0]) for values in (frames, filled))
    return WindFrames(_graph(common), common["usual"], common["unit"], wind, known, informed)


def _apply(
    regression: Regression, trained: tuple[Trainee, Tree], given: tuple[Any, Array]
) -> Float[Array, "issue lead node 3"]:
    data, issues = given

    def one(issue: Array) -> Array:
        params, _ = regression.replay(trained[1], data, issue)
        return regression.ahead(params, data, issue, jnp.zeros((regression.layout.horizon, 1)))

    at_once = max(_EDGES_AT_ONCE // len(data.graph.source), 1)
    return engine.in_chunks(jax.vmap(one), issues, at_once)


MODEL = Model(
    Config,
    fit,
    predict,
    scaling="none",
    nwp="unused",
    reads_sites=True,
    stacked=STACKED,
    check=check,
    explain=explain,
)
