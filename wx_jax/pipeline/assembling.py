"""One forecast from its pieces: of each region, the known stations and the new, at each pass.

A piece is small, so the regions' data and distributions need not be held together.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from wx_jax.data import forecasts
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.pipeline.issuing import StationGroup
from wx_jax.report.page import forecast as forecast_page


class Piece(NamedTuple):
    """All that is kept of a `StationGroup`, without its margin."""

    forecast: xr.Dataset
    totals: Mapping[str, Float[np.ndarray, "scenario issue lead"]]
    kept: Bool[np.ndarray, "issue lead"]
    known: xr.Dataset  # As `forecast_page.known_at` gives it, of the last issue.
    is_new: bool
    adapted_days: int | None


def with_decisions(
    plan: DecisionPlan,
    stations: pd.Index,
    levels: Sequence[float],
    calibrated: bool,
    part: StationGroup,
) -> Piece:
    """Returns a part's means and quantiles, with what the user decides on.

    Args:
        plan: The runway winds, power, probabilities and totals.
        stations: Those of the plan.
        levels: The quantile levels.
        calibrated: If False, a Gaussian model's own distribution is used.
        part: One of what `issuing.issue` gave.
    """
    distribution = part.distribution if calibrated else part.distribution.uncalibrated()
    places = stations.get_indexer(part.data.layout.stations)
    plan = plan.at_stations(places)
    means, quantiles = plan.forecast(distribution, levels)
    mean = forecasts.with_derived(part.labelled(distribution.mean()), means)
    quantiles = distribution.quantiles(levels) | quantiles
    forecast = forecasts.with_quantiles(mean, tuple(levels), quantiles)
    totals = plan.summed_scenarios(distribution, part.is_own)
    if not calibrated:  # Its errors are independent, but every region draws the same numbers.
        rng = np.random.default_rng(places)
        totals = {name: rng.permutation(scenarios) for name, scenarios in totals.items()}
    return _piece(part, forecast)._replace(totals=totals)


def of_scenarios(count: int, seed: int, part: StationGroup) -> Piece:
    """Returns `count` of a part's futures, drawn with `seed`."""
    like = part.labelled(part.distribution.mean()).expand_dims(scenario=range(count))
    return _piece(part, like.copy(data=part.distribution.scenarios(count, seed)))


def _piece(part: StationGroup, forecast: xr.Dataset) -> Piece:
    own = {"station": part.is_own}
    known = forecast_page.known_at(part.data, int(part.rows[-1]))
    kept = part.data.kept(part.rows)
    return Piece(forecast.isel(own), {}, kept, known.isel(own), part.is_new, part.adapted_days)


def by_pass(
    by_region: Iterable[list[list[StationGroup]]], piece_of: Callable[[StationGroup], Piece]
) -> list[list[Piece]]:
    """Returns each pass's pieces, given what `issuing.issue` gives of each region in turn."""

    def pieces(passes: list[list[StationGroup]]) -> list[list[Piece]]:
        return [list(map(piece_of, parts)) for parts in passes]

    of_regions = zip(*map(pieces, by_region), strict=True)
    return [[piece for region in of_pass for piece in region] for of_pass in of_regions]


def newest(passes: list[list[Piece]]) -> list[Piece]:
    """Returns the pass with the newest issue time."""
    return max(passes, key=lambda pieces: pieces[0].forecast["issue_time"].values[-1])


def finished(passes: list[list[Piece]], stations: pd.Index, asked: Sequence[int]) -> xr.Dataset:
    """Joins the pieces, and keeps what lies within the task's window.

    Args:
        passes: What `by_pass` gave.
        stations: All that may be among them, in the order that the result is to have.
        asked: The issue times in seconds, likewise.
    """
    by_time = [_of_pass(pieces, stations) for pieces in passes]
    kept = np.concatenate([pieces[0].kept for pieces in passes])
    whole = forecasts.within(forecasts.joined(by_time, "issue_time"), kept)
    return whole.sel(issue_time=np.array(asked, "M8[s]")) if len(asked) > 1 else whole


def _of_pass(pieces: list[Piece], stations: pd.Index) -> xr.Dataset:
    forecast = forecasts.joined([piece.forecast for piece in pieces])
    forecast = forecast.isel(station=stations.get_indexer(forecast["station"].values).argsort())
    totals = {name: _total(pieces, name, forecast["quantile"].values) for name in pieces[0].totals}
    return forecasts.with_totals(forecast, totals)


def _total(
    pieces: list[Piece], name: str, levels: Float[np.ndarray, " level"]
) -> Float[np.ndarray, "issue lead level"]:
    """Nothing shows how new stations err beside the known ones. They are taken to err together."""
    by_group = []
    for is_new in {piece.is_new for piece in pieces}:
        scenarios = np.sum([piece.totals[name] for piece in pieces if piece.is_new == is_new], 0)
        by_group.append(np.quantile(scenarios, levels, axis=0, method="weibull"))
    return np.moveaxis(np.sum(by_group, 0), 0, -1)
