"""The NWP's runs, each stored once, and what was known of them at each issue time.

Times are rows of the observations' time axis. The functions work on NumPy and on JAX arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.arithmetic import next_power_of_two
from wx_jax.data.base.rules import NwpSource

SPREAD, ZERO_SHARE = "spread", "zero_share"  # An ensemble's statistics that are no forecast.
AnyArray = Any  # NumPy's or JAX's.
ANY_LEAD = np.array([np.iinfo(np.int32).max], np.int32)


class SourceRuns(NamedTuple):
    """One source. Where a run lacks a value, it holds that of the newest earlier run that has it.

    Attributes:
        values: In physical units, with NaN for gaps. A series without run times is one long run,
            and one that all stations share has a single station.
        first_row: The time of each run's first step.
        run_row: The run time behind each step, which is an earlier run's if this one lacks it.
        published: At each time, the newest run that is out, or -1.
        begun: At each time, the newest run that has a step by then, or -1. It is longer than
            `published` by the same margin at either end.
        last_lead: The furthest that is read after an issue time. Without run times it is the
            horizon, since nothing says that the later rows were known by then.
        first_lead: The earliest that is read.
    """

    values: Float[np.ndarray, "run step station_or_one column"]
    first_row: Int[np.ndarray, " run"]
    run_row: Float[np.ndarray, "run step"]
    published: Int[np.ndarray, " time"]
    begun: Int[np.ndarray, " time_with_margins"]
    last_lead: Int[np.ndarray, " 1"] = ANY_LEAD
    first_lead: Int[np.ndarray, " 1"] = -ANY_LEAD

    @property
    def is_one_series(self) -> bool:
        """Whether it is one long run without a run time. Empty runs have none either."""
        return len(self.values) == 1 and bool(np.isnan(self.run_row).all())

    def locate(self, issues: AnyArray, leads: AnyArray, earlier: AnyArray) -> tuple[AnyArray, ...]:
        """Finds where `values` holds each lead of each issue.

        Args:
            issues: The issue rows.
            leads: Steps after each. One list for all issues, or one for each.
            earlier: How many runs to go back from the newest, for all issues or for each.

        Returns:
            The run, the step, and whether there is one, each as `[issue, lead]`. Where there is
            none, the run and the step are still valid indices.
        """
        xp = namespace(issues, self.values)
        rows = issues[..., None] + leads
        margin = (len(self.begun) - len(self.published)) // 2
        begun = xp.asarray(self.begun)[xp.clip(rows + margin, 0, len(self.begun) - 1)]
        published = xp.asarray(self.published)[issues][..., None]
        run = xp.minimum(published, begun) - earlier
        step = rows - xp.asarray(self.first_row)[xp.maximum(run, 0)]
        found = (run >= 0) & (step >= 0) & (step < self.values.shape[1])
        found &= (xp.asarray(self.first_lead) <= leads) & (xp.asarray(self.last_lead) >= leads)
        return xp.maximum(run, 0), xp.where(found, step, 0), found

    def cropped(self, first: int, count: int) -> "SourceRuns":
        """For `count` times from `first`, in shapes that seldom change, so programs are shared."""
        margin = (len(self.begun) - len(self.published)) // 2
        times = np.arange(first, first + count)
        published = self.published[times.clip(0, len(self.published) - 1)]
        times_with_margins = np.arange(first, first + count + 2 * margin)
        begun = self.begun[times_with_margins.clip(0, len(self.begun) - 1)]
        if self.is_one_series:
            steps = np.arange(first - margin, first + count + margin) - self.first_row[0]
            inside = (steps >= 0) & (steps < self.values.shape[1])
            values = np.where(
                inside[:, None, None], self.values[:1, steps * inside], np.float32(np.nan)
            )
            unknown = np.full(values.shape[:2], np.nan, np.float32)
            first_row = np.array([-margin], np.int32)
            return self._replace(
                values=values,
                first_row=first_row,
                run_row=unknown,
                published=published,
                begun=begun,
            )
        oldest = max(min(published[0], begun[0]) - 1, 0)
        run_count = int(max(published[-1] - oldest, 0)) + 1
        runs = oldest + np.arange(next_power_of_two(run_count))
        runs = runs.clip(max=len(self.values) - 1)
        return self._replace(
            values=self.values[runs],
            first_row=self.first_row[runs] - np.int32(first),
            run_row=self.run_row[runs] - np.float32(first),
            published=published - np.int32(oldest),
            begun=begun - np.int32(oldest),
        )


class Runs(NamedTuple):
    """All sources. A model with `reads_runs` finds this as `panel.runs`.

    Example:
        panel.runs.at(issues, np.arange(1, layout.horizon + layout.lookahead + 1))

    Attributes:
        sources: Each source's runs.
        columns: For each of `layout.nwp_variables`, the sources' columns that it is the mean of.
    """

    sources: tuple[SourceRuns, ...]
    columns: Int[np.ndarray, "source nwp_variable"]

    def at(
        self, issues: AnyArray, leads: AnyArray, *, stations: AnyArray = None, earlier: int = 0
    ) -> AnyArray:
        """Reads the NWP as it was known at some issue times.

        Args:
            issues: The issue rows.
            leads: Steps after each, from `1 - layout.history` to `layout.lookahead` beyond the
                horizon. One list for all issues, or one for each. An NWP without run times ends
                at the horizon.
            stations: One station for each issue. By default, all of them.
            earlier: 1 reads the run before the newest, at the same valid times.

        Returns:
            `[issue, lead, station, nwp_variable]` in physical units, with NaN for gaps. With
            `stations` it has no station axis. If all stations share the NWP, that axis is 1 long.
        """
        xp = namespace(issues, self.columns)
        by_source = []
        for number, source in enumerate(self.sources):
            run, step, found = source.locate(issues, leads, earlier)
            table = xp.asarray(source.values)
            if stations is None:
                values = table[run, step]
                found = found[..., None]
            else:
                station = xp.minimum(stations, table.shape[2] - 1)  # 0 if all share the NWP.
                values = table[run, step, station[..., None]]
            if len(self.sources) == 1:
                return xp.where(found[..., None], values, np.float32(np.nan))
            columns = self.columns[number]
            known = found[..., None] & (columns >= 0)
            by_source.append(xp.where(known, values[..., columns], np.float32(np.nan)))
        stacked = xp.stack(xp.broadcast_arrays(*by_source))
        count = (~xp.isnan(stacked)).sum(0).astype(stacked.dtype)
        return xp.nansum(stacked, 0) / xp.where(count > 0, count, np.float32(np.nan))

    def age(self, issues: AnyArray, leads: AnyArray) -> AnyArray:
        """Returns `[issue, lead, source]`: the steps from the start of the run to each lead.

        It is NaN where the source has no value, or no run times.
        """
        xp = namespace(issues, self.columns)
        ages = []
        for source in self.sources:
            run, step, found = source.locate(issues, leads, 0)
            age = issues[..., None] + leads - xp.asarray(source.run_row)[run, step]
            ages.append(xp.where(found, age, np.nan).astype(np.float32))
        return xp.stack(ages, -1)


def after_the_issue_time(runs: Runs) -> Runs:
    """Returns runs that have nothing for any time up to an issue time."""
    first_lead = np.ones(1, np.int32)
    sources = tuple(source._replace(first_lead=first_lead) for source in runs.sources)
    return runs._replace(sources=sources)


def namespace(*arrays: AnyArray) -> Any:
    """Returns `jax.numpy` if any of the arrays is JAX's, and else NumPy."""
    others = (array for array in arrays if not isinstance(array, np.ndarray | np.generic))
    return next(others, np.zeros(0)).__array_namespace__()


def column_name(variable: str, source: str = "", statistic: str = "") -> str:
    """Returns a name in `layout.nwp_variables`, such as `wind_speed@gfs:spread`.

    Args:
        variable: The name under which models see it: a `Rule.column`.
        source: The NWP source's name. Empty for a lone source, or for the mean of all.
        statistic: One of an ensemble's statistics. Empty for its mean, or a single forecast.
    """
    at_source = f"@{source}" if source else ""
    of_members = f":{statistic}" if statistic else ""
    return variable + at_source + of_members


def stored_columns(source: NwpSource) -> list[tuple[str, str]]:
    """Returns the variable and the statistic in each column of a source. The means come first."""
    means = [(rule.column, "") for rule in source.rules]
    return means + [(rule.column, name) for rule in source.rules for name in rule.statistics]


def column_map(
    sources: Sequence[NwpSource], nwp_variables: Sequence[str]
) -> Int[np.ndarray, "source nwp_variable"]:
    """Returns each variable's column in each source, or -1."""
    columns = np.full((len(sources), len(nwp_variables)), -1, np.int32)
    for number, source in enumerate(sources):
        for column, (variable, statistic) in enumerate(stored_columns(source)):
            for name in {
                column_name(variable, "", statistic),
                column_name(variable, source.name, statistic),
            }:
                if name in nwp_variables:
                    columns[number, nwp_variables.index(name)] = column
    return columns


def stand_in_columns(
    sources: Sequence[NwpSource], nwp_variables: Sequence[str]
) -> Int[np.ndarray, " nwp_variable"]:
    """Returns the column that fills each column's gaps: that of its variable's mean.

    A spread or a share of zeros is no forecast of the variable, so it gets its own column.
    """
    means = {}
    for source in sources:
        for variable, statistic in stored_columns(source):
            if statistic not in (SPREAD, ZERO_SHARE):
                means[column_name(variable, "", statistic)] = variable
                means[column_name(variable, source.name, statistic)] = variable
    return np.array([nwp_variables.index(means.get(name, name)) for name in nwp_variables], int)
