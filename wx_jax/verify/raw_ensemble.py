"""Scores an ensemble's members as they are, before any calibration."""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from wx_jax.data.base.rules import NwpSource
from wx_jax.data.base.runs import SPREAD, Runs, column_name
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages import stepping
from wx_jax.data.stages.planning import Axes
from wx_jax.meteo import units
from wx_jax.meteo.kinds import KINDS
from wx_jax.meteo.variables import STANDARD
from wx_jax.task import Task

_LEAST_SPREAD = 1e-9


def scores(
    task: Task, data: Aligned, sources: Sources, issues: Int[np.ndarray, " issue"]
) -> dict[str, dict[str, Float[np.ndarray, "issue lead station"]]]:
    """Scores each source that has members, or a mean and a spread.

    Args:
        task: Says when the NWP is published.
        data: The data that holds the truth.
        sources: The checked NWP that it was made from.
        issues: The issue rows to score.

    Returns:
        By source, the CRPS of each target that it forecasts.
    """
    layout, truth = data.layout, data.truth(issues)
    axes = Axes(layout, data.times, data.timetable)
    leads = np.arange(1, layout.horizon + 1)
    found: dict[str, dict[str, np.ndarray]] = {}
    for source in layout.sources:
        for target, crps_of_normal in _of_stated_spreads(data, source, issues):
            found.setdefault(source.name, {})[target] = crps_of_normal
        for column, rule in enumerate(source.rules):
            if not rule.statistics or rule.column not in layout.targets:
                continue
            by_member = functools.partial(_members_of, column)
            stored = stepping.runs_of(sources[source.name], source, task, axes, by_member)
            ensemble = Runs((stored,), columns=np.zeros((1, 0), int))
            observed = truth[..., layout.targets.index(rule.column)]
            by_issue = []
            for row, outcome in zip(issues, observed, strict=True):
                members = ensemble.at(row, leads)
                at_stations = np.broadcast_to(members, (*outcome.shape, members.shape[-1]))
                by_issue.append(crps(at_stations, outcome))
            found.setdefault(source.name, {})[rule.column] = np.array(by_issue)
    return found


def _of_stated_spreads(
    data: Aligned, source: NwpSource, issues: Int[np.ndarray, " issue"]
) -> Iterator[tuple[str, Float[np.ndarray, "issue lead station"]]]:
    """Each target that has a spread, and the CRPS of that normal distribution."""
    layout, columns = data.layout, [rule.column for rule in source.rules]
    for target, name in enumerate(layout.targets):
        if not data.runs or column_name(name, statistic=SPREAD) not in columns:
            continue
        places = [columns.index(column) for column in (name, column_name(name, statistic=SPREAD))]
        alone = Runs((data.runs.sources[layout.sources.index(source)],), np.zeros((1, 0), int))
        nwp = alone.at(issues, np.arange(1, layout.horizon + 1))[..., places].astype(float)
        known_units = (
            STANDARD[name].units if name in STANDARD else KINDS[layout.rule(name).kind].units
        )
        factor, _ = units.conversion(source.rules[places[1]].unit, known_units) or (1, 0)
        spread = np.maximum(factor * nwp[..., 1], _LEAST_SPREAD)
        score = (data.truth(issues)[..., target] - nwp[..., 0]) / spread
        density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        yield name, spread * (score * special.erf(score / np.sqrt(2)) + 2 * density - np.pi**-0.5)


def _members_of(column: int, run: np.ndarray) -> Float[np.ndarray, "step station member"]:
    return run[..., column].swapaxes(1, 2)


def crps(
    members: Float[np.ndarray, "*cells member"], truth: Float[np.ndarray, "*cells"]
) -> Float[np.ndarray, "*cells"]:
    """Returns the CRPS of the members that have a value, taken as equally likely outcomes."""
    ordered = np.sort(members.astype(float), -1)
    count = np.count_nonzero(~np.isnan(ordered), axis=-1)
    count = np.where(count > 0, count, np.nan)
    error = np.nansum(np.abs(ordered - truth[..., None]), -1) / count
    weights = 2 * np.arange(1, ordered.shape[-1] + 1) - count[..., None] - 1
    return error - np.nansum(weights * ordered, -1) / count**2
