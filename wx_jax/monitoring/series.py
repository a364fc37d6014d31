"""The inputs that are watched, and their values around an issue time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base import runs
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import nwp_sources
from wx_jax.data.panel.aligned import Aligned
from wx_jax.meteo import column_names, kinds
from wx_jax.meteo.variables import SPEED
from wx_jax.models.regression import nwp_terms

TEMPERATURE = "temperature"
OBSERVATIONS = "the observations"


class Series(NamedTuple):
    """One variable of one feed.

    Attributes:
        name: For messages.
        feed: `OBSERVATIONS`, or what an NWP source is called.
        quantity: `SPEED`, `TEMPERATURE` or a kind.
        columns: Its place among the feed's variables. A speed may have those of its u and v.
    """

    name: str
    feed: str
    quantity: str
    columns: tuple[int, ...]

    @property
    def is_nwp(self) -> bool:
        return self.feed != OBSERVATIONS

    def __str__(self) -> str:
        return f"{self.name} in {self.feed}"


def of(layout: Layout) -> list[Series]:
    """Returns the observed variables in their order, then each source's, then derived speeds."""
    found = [
        Series(name, OBSERVATIONS, _quantity(layout.rule(name)), (column,))
        for column, name in enumerate(layout.variables)
    ]
    names = layout.nwp_variables
    for source in layout.sources:
        for rule in source.rules:
            with_source = runs.column_name(rule.column, source.name)
            column = names.index(with_source if with_source in names else rule.column)
            feed = nwp_sources.called(source.name)
            found.append(Series(rule.name, feed, _quantity(rule), (column,)))
    for u, v in nwp_terms.of(layout).derived if layout.sources else ():
        name = f"the speed of {names[u]} and {names[v]}"
        found.append(Series(name, nwp_sources.called(""), SPEED, (u, v)))
    return found


def past(
    data: Aligned, watched: list[Series], rows: Int[np.ndarray, "*row"]
) -> Float[np.ndarray, "*row station series"]:
    """Returns the values at some rows, with the NWP as it was known at each."""
    known = np.maximum(rows, 0)
    nwp = data.runs.at(known, np.zeros(1, int))[..., 0, :, :] if data.runs else None
    values = _gathered(watched, data.obs[known], nwp)
    values[rows < 0] = np.nan
    return values


def ahead(
    data: Aligned, watched: list[Series], issues: Int[np.ndarray, "*issue"], earlier: int = 0
) -> Float[np.ndarray, "*issue lead station series"]:
    """Returns the NWP after each issue row, from the newest run or one so many `earlier`."""
    leads = np.arange(1, data.layout.horizon + data.layout.lookahead + 1)
    nwp = data.runs.at(issues, leads, earlier=earlier) if data.runs else None
    unobserved = np.broadcast_to(
        np.float32(np.nan), (*issues.shape, len(leads), *data.obs.shape[1:])
    )
    return _gathered(watched, unobserved, nwp)


def _gathered(
    watched: list[Series],
    obs: Float[np.ndarray, "*row station variable"],
    nwp: Float[np.ndarray, "*row station_or_one nwp_variable"] | None,
) -> Float[np.ndarray, "*row station series"]:
    values = np.empty((*obs.shape[:-1], len(watched)), np.float32)
    for at, one in enumerate(watched):
        table = nwp if one.is_nwp and nwp is not None else obs
        parts = [table[..., column] for column in one.columns]
        values[..., at] = np.hypot(*parts) if len(parts) > 1 else parts[0]
    return values


def _quantity(rule: Rule) -> str:
    measured = column_names.parse(rule.column).kind
    if rule.kind == kinds.GUST:
        return SPEED
    return TEMPERATURE if rule.kind == kinds.DEW_POINT else measured or rule.kind
