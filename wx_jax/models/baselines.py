"""The forecasts that a model has to beat."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.runs import column_name
from wx_jax.durations import DAY
from wx_jax.errors import InputError, listing
from wx_jax.models import climatology
from wx_jax.models.contract import (
    Fit,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Values,
    Weights,
)

_DAYS_BACK = 28


@dataclasses.dataclass(frozen=True)
class Config:
    """The baselines have no settings."""


def _fit_nothing(config: Config, problem: Problem) -> Fit:
    return Fit(Weights({}, {}))


def _last_observed(inputs: Inputs, rows: Int[np.ndarray, "issue lead"], stride: int) -> Values:
    """The observation at `rows`, or else the nearest a multiple of `stride` rows before, or NaN."""
    layout, panel, _ = inputs
    values = np.where(panel.observed, panel.obs, np.nan)[..., layout.target_columns]
    found = np.full((*rows.shape, *values.shape[1:]), np.nan, np.float32)
    for back in range(0, max(_DAYS_BACK * DAY // layout.step, 1), stride):
        gaps = np.nonzero(np.isnan(found) & (rows >= back)[..., None, None])
        if not len(gaps[0]):
            break
        found[gaps] = values[(rows[gaps[:2]] - back, *gaps[2:])]
    return found[None]


def _persistence(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    last = _last_observed(inputs, issues[:, None], 1)
    mean = inputs.scaling.obs.mean[:, inputs.layout.target_columns]
    return Prediction(np.repeat(np.where(np.isnan(last), mean, last), inputs.layout.horizon, 2))


def _yesterday(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    day = DAY // inputs.layout.step
    rows = issues[:, None] + np.arange(inputs.layout.horizon) % day + 1 - day
    same_hour = _last_observed(inputs, rows, day)
    last = _persistence(config, weights, inputs, issues).mean
    return Prediction(np.where(np.isnan(same_hour), last, same_hour))


def _check_yesterday(config: Config, layout: Layout) -> None:
    if DAY % layout.step:
        raise InputError(
            "The baseline yesterday needs a step that divides a day. Set --step, or leave "
            "yesterday out of --models."
        )


def _nwp(
    source: str, config: Config, weights: Weights, inputs: Inputs, issues: Issues
) -> Prediction:
    """One source's forecast, or the mean of all. The mean also fills in for a source's holes."""
    layout, panel, scaling = inputs
    assert panel.runs is not None
    nwp = panel.runs.at(issues, np.arange(1, layout.horizon + 1))
    nwp = np.broadcast_to(nwp, (*nwp.shape[:2], *scaling.nwp.mean.shape))
    mean = scaling.nwp.apply(nwp)[..., layout.nwp_columns]
    names = layout.nwp_variables
    columns = [names.index(_column(layout, target, source)) for target in layout.targets]
    of_source = nwp[..., columns]
    return Prediction(np.where(np.isnan(of_source), mean, of_source)[None])


def _column(layout: Layout, target: str, source: str) -> str:
    name = column_name(target, source)
    return name if name in layout.nwp_variables else target


def applying(layout: Layout, live_obs: bool) -> list[str]:
    """Returns the names of the baselines that can forecast some of a layout's targets."""
    applies = {
        "persistence": live_obs,
        "yesterday": live_obs and DAY % layout.step == 0,
        "climatology": True,
        "nwp": bool(targets_in_nwp(layout)),
    }
    return [name for name in applies if applies[name]]


def targets_in_nwp(layout: Layout, source: str = "") -> tuple[str, ...]:
    """Returns the targets that one source forecasts, or with no name that any does."""
    columns = layout.nwp_variables
    if source:
        columns = tuple(r.column for s in layout.sources if s.name == source for r in s.rules)
    return tuple(name for name in layout.targets if name in columns)


def _check_source(source: str, config: Config, layout: Layout) -> None:
    if source and targets_in_nwp(layout, source) != layout.targets:
        able = (s.name for s in layout.sources if targets_in_nwp(layout, s.name) == layout.targets)
        raise InputError(
            f"nwp_{source} needs an NWP source {source} that has every target. Those that do: "
            f"{listing(filter(None, able))}."
        )


_baseline = functools.partial(Model, Config, scaling="none", nwp="unused", learns=False)

PERSISTENCE = _baseline(_fit_nothing, _persistence)
YESTERDAY = _baseline(_fit_nothing, _yesterday, check=_check_yesterday)
CLIMATOLOGY = _baseline(climatology.fit, climatology.predict)


@functools.cache
def nwp_of(source: str) -> Model:
    """Returns the `nwp` baseline of one source, or for the empty name of their mean."""
    predict, check = functools.partial(_nwp, source), functools.partial(_check_source, source)
    model = _baseline(_fit_nothing, predict, nwp="targets", reads_runs=True, check=check)
    return dataclasses.replace(model, at_new_stations=model)


NWP = nwp_of("")
