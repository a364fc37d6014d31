"""blend's `fit` and `predict`: one forecast with observations, one without, and their mix.

Each of the two is made by regressions, then by networks, and then by weighing those.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import threadpoolctl
from jaxtyping import Bool

from wx_jax.arithmetic import next_power_of_two
from wx_jax.data.base.layout import Layout
from wx_jax.models import censoring
from wx_jax.models.blend import plan, stack, trained_networks, with_obs, without_obs
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.formats import format_1, format_4
from wx_jax.models.blend.tables import Cells, Groundwork, Surroundings, learn_surroundings
from wx_jax.models.contract import (
    RATES,
    Fit,
    HeldOut,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Table,
    Weights,
)
from wx_jax.models.kriging import model as kriging

_WITHOUT_OBS = "without_obs"  # That forecast's branch of the weights. The other's is their root.


def fit(config: Config, problem: Problem) -> Fit:
    inputs = problem.inputs
    work, limits = plan.make(problem), censoring.limits(problem)
    held, _ = work.held
    covered = _covered(inputs, held)
    truth = _truth(inputs, held, covered)
    # Each core factorises its own small matrices. BLAS threads on top of those wait for each
    # other's cores, which can make a fit many times slower.
    with threadpoolctl.threadpool_limits(1, "blas"):
        common = learn_surroundings(problem, work.steps, work.time_folds)
        around = Surroundings.of(inputs, common)
        common[_WITHOUT_OBS], blind_groundwork = without_obs.fit(inputs, around, work, truth)
        regressions, groundwork = with_obs.fit(config, inputs, around, work, truth)
    common |= regressions | {"limits": limits}

    networks = trained_networks.fit(config, problem, work, groundwork.tables)
    blind_networks = trained_networks.fit(config, problem, work, blind_groundwork.tables)

    def weighed(
        trained: trained_networks.Trained, before: Groundwork
    ) -> tuple[dict[str, Any], Prediction]:
        parts = stack.Parts(trained.mean, trained.quantiles, before.others, limits)
        shares = stack.fit(inputs.layout, parts, truth, work.steps)
        return {"network": trained.weights, "shares": shares}, stack.blended(parts, shares)

    by_seed, informed = weighed(networks, groundwork)
    by_seed[_WITHOUT_OBS], blind = weighed(blind_networks, blind_groundwork)
    by_seed["blind_share"] = stack.fit_blind_share(informed, blind, truth)
    staleness = with_obs.staleness(inputs.layout, groundwork.tables, held)
    mixed = stack.mixed(informed, blind, by_seed["blind_share"], staleness)
    for values in jax.tree.leaves((mixed, blind)):
        values[:, ~covered] = np.nan
    diverged = networks.diverged | blind_networks.diverged
    return Fit(Weights(common, by_seed), diverged, HeldOut(held, mixed, (held, blind)))


def _covered(inputs: Inputs, issues: Issues) -> Bool[np.ndarray, "issue lead station"]:
    """Marks where the NWP is there, or everywhere if the data has none."""
    layout, panel, _ = inputs
    covered = np.ones((len(issues), layout.horizon, len(layout.stations)), bool)
    if panel.runs:
        leads = np.arange(1, layout.horizon + 1)
        for place, issue in enumerate(issues):  # One at a time bounds the memory.
            covered[place] = layout.nwp_present(~np.isnan(panel.runs.at(issue, leads)))
    return covered


def _truth(
    inputs: Inputs, issues: Issues, covered: Bool[np.ndarray, "issue lead station"]
) -> Cells:
    layout, panel, _ = inputs
    future, targets = layout.future(issues), layout.target_columns
    known = panel.observed[..., targets][future] & covered[..., None]
    return np.where(known, panel.obs[..., targets][future], np.nan).transpose(2, 0, 1, 3)


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    if format_1.stores(weights):
        return format_1.predict(config, weights, inputs, issues)
    layout, (common, by_seed) = inputs.layout, weights
    inputs, issues = cropped(inputs, issues)
    around = Surroundings.of(inputs, common)

    def parts(of_forecast: Mapping[str, Any], before: Groundwork) -> stack.Parts:
        networks = trained_networks.predict(config, layout, of_forecast["network"], before.tables)
        return stack.Parts(*networks, before.others, common["limits"])

    if not has_forecast_without_obs(weights):
        groundwork = with_obs.read(common, inputs, around, issues)
        return format_4.blended(by_seed, parts(by_seed, groundwork), groundwork)
    groundwork = without_obs.read(common[_WITHOUT_OBS], inputs, around, issues)
    blind = stack.blended(parts(by_seed[_WITHOUT_OBS], groundwork), by_seed[_WITHOUT_OBS]["shares"])
    if not inputs.panel.observed.any():
        return blind
    groundwork = with_obs.read(common, inputs, around, issues)
    informed = stack.blended(parts(by_seed, groundwork), by_seed["shares"])
    staleness = with_obs.staleness(layout, groundwork.tables, issues)
    return stack.mixed(informed, blind, by_seed["blind_share"], staleness)


def has_forecast_without_obs(weights: Weights) -> bool:
    """Returns whether a blend has a forecast of its own for that case, as from format 5 on."""
    return _WITHOUT_OBS in weights.common


def explain(weights: Weights, layout: Layout) -> dict[str, Table]:
    """Each part's weight in the mean forecast, averaged over the leads."""
    shares = weights.by_seed["shares"][:, 0].mean((0, 1))
    return {"weight": Table(shares, {"target": layout.targets, "part": stack.PARTS})}


def cropped(inputs: Inputs, issues: Issues) -> tuple[Inputs, Issues]:
    """Returns the times that some issues read, a power of two long, and the issues' rows there."""
    layout, panel, _ = inputs
    first = int(issues.min()) - 2 * layout.history  # A gap is filled from a history before it.
    count = next_power_of_two(int(issues.max()) + layout.horizon + 1 - first)
    times = np.arange(first, first + count)
    rows = times.clip(0, len(panel.obs) - 1)
    assert panel.time_of_week is not None
    panel = panel._replace(
        obs=panel.obs[rows],
        observed=panel.observed[rows] & (rows == times)[:, None, None],
        nwp_row=panel.nwp_row[rows],
        time_of_day=panel.time_of_day[rows],
        time_of_week=panel.time_of_week[rows],
        time_of_year=panel.time_of_year[rows],
    )
    if runs := panel.runs:
        sources = tuple(source.cropped(first, count) for source in runs.sources)
        panel = panel._replace(runs=runs._replace(sources=sources))
    return inputs._replace(panel=panel), issues - np.int32(first)


MODEL = Model(
    Config,
    fit,
    predict,
    reads_past_nwp=True,
    reads_runs=True,
    pools=True,
    stacked=(*RATES, "weight_decay", "noise", "history_noise"),
    explain=explain,
    at_new_stations=kriging.MODEL,
)
