"""What a model reads of the NWP: each source's variables, their rules and their statistics."""

import dataclasses
from collections.abc import Mapping, Sequence

import xarray as xr

from wx_jax.data import inference
from wx_jax.data.base import runs
from wx_jax.data.base.rules import NwpSource, Rule
from wx_jax.data.nwp import ensembles, totals
from wx_jax.data.nwp.nwp_sources import Sources, called, with_direction_vectors
from wx_jax.errors import InputError, listing
from wx_jax.meteo import column_names, kinds, variables
from wx_jax.meteo.kinds import KINDS
from wx_jax.meteo.variables import PUBLICATION_DELAY, SPEED


def infer_rules(nwp: xr.Dataset, aggregate: Mapping[str, str]) -> dict[str, Rule]:
    """Returns the rule of each variable of one source, with the totals among them marked."""
    rules = {}
    for name, rule in inference.infer(nwp, aggregate).items():
        rule = totals.recognised(nwp[name], rule, keep_aggregate=name in aggregate)
        rules[name] = dataclasses.replace(rule, is_smoothed=rule.kind == kinds.IRRADIANCE)
    return rules


def plan(
    sources: Sources, targets: Sequence[Rule], aggregate: Mapping[str, str]
) -> tuple[tuple[NwpSource, ...], tuple[str, ...]]:
    """Decides what a model reads of the NWP.

    Args:
        sources: The NWP.
        targets: The rules of the observed targets.
        aggregate: The user's choices of aggregation.

    Returns:
        Each source's rules, and the names of the columns that the model sees.
    """
    planned = tuple(_plan_source(name, nwp, targets, aggregate) for name, nwp in sources.items())
    if len(planned) == 1:
        return planned, tuple(
            runs.column_name(variable, "", statistic)
            for variable, statistic in runs.stored_columns(planned[0])
        )
    means = [rule.column for source in planned for rule in source.rules]
    of_sources = []
    for source in planned:
        for variable, statistic in runs.stored_columns(source):
            if statistic or means.count(variable) > 1:
                of_sources.append(runs.column_name(variable, source.name, statistic))
    return planned, (*variables.ordered(means), *of_sources)


def _plan_source(
    name: str, nwp: xr.Dataset, targets: Sequence[Rule], aggregate: Mapping[str, str]
) -> NwpSource:
    nwp = nwp.drop_vars(PUBLICATION_DELAY, errors="ignore")
    has_only_directions = all(column_names.is_direction(variable) for variable in nwp)
    if not has_only_directions:
        nwp = with_direction_vectors(nwp)
    usable = [
        str(variable)
        for variable in nwp
        if not column_names.is_direction(variable) and nwp[variable].notnull().any()
    ]
    if not usable:
        raise InputError(
            f"There is no usable variable in {called(name)}: it has {listing(nwp)}, and needs "
            "values of something other than a direction. See wx-jax inspect, or leave it out."
        )
    ensembles.check_times(nwp, called(name))
    found = infer_rules(nwp[usable], aggregate)
    for target in targets:
        alike = [rule for rule in found.values() if rule.kind == target.kind != kinds.OTHER]
        alike = [
            rule for rule in alike if rule.aggregate == target.aggregate and not rule.forecasts
        ]
        if target.name not in found and len(alike) == 1:
            found[alike[0].name] = dataclasses.replace(alike[0], forecasts=target.name)
    for spread, mean in ensembles.stated_spreads(nwp[usable]).items():
        if not found[mean].accumulated:  # The spread of a total is not that of its steps.
            column = runs.column_name(found[mean].column, statistic=runs.SPREAD)
            unit = nwp[spread].attrs.get("units", "")
            found[spread] = Rule(spread, forecasts=column, unit=unit)
    by_column = {rule.column: rule for rule in found.values()}
    target_names = {target.name for target in targets}
    planned = []
    for column in variables.ordered(by_column):
        rule = by_column[column]
        # For a target that it lacks, such as power, the wind or the sun says most.
        drives = column_names.parse(column).kind == SPEED or rule.kind == kinds.IRRADIANCE
        in_full = column in target_names or (drives and not target_names <= set(by_column))
        members = ensembles.members_with_values(nwp[rule.name])
        statistics = ensembles.statistics_of(members, in_full, KINDS[rule.kind].often_zero)
        planned.append(dataclasses.replace(rule, statistics=statistics))
    return NwpSource(name, tuple(planned), has_run_times="run_time" in nwp.dims)
