"""Summaries for the terminal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.data import canonical, names, quality, steps
from wx_jax.durations import spell, stamp
from wx_jax.errors import listing
from wx_jax.models.registry import BASELINES
from wx_jax.report import edges

_MOST_ROWS, _MOST_COLUMNS, _MOST_FACTS, _MOST_EDGES = 30, 8, 60, 5
_MOST_TRIALS = 10
_MAIN = ("rmse", "amae")


def backtest(scores: pd.DataFrame, comparison: pd.DataFrame, run: dict[str, Any]) -> str:
    """The main scores of each variable, a row per model."""

    def block(title: str, rows: pd.DataFrame, cell: str) -> list[str]:
        cells = [cell.format(**row) for row in rows.to_dict("records")]
        return [f"{title}:\n{_by_model(rows, cells)}"] if cells else []

    main, metric = scores[scores["metric"].isin(_MAIN)], scores["metric"]
    learners = comparison[comparison["metric"].isin(_MAIN) & ~comparison["model"].isin(BASELINES)]
    verdicts = [
        f"  {row.model} minus {row.baseline}, {row.variable} {row.metric}: {row.difference:+.3f} "
        + (
            "(too few issues to judge)"
            if np.isnan(row.low)
            else f"({row.low:+.3f} to {row.high:+.3f})"
        )
        for row in learners.itertuples()
    ]
    heading = "Against the best baseline, with a 95% interval (below zero is better):"
    blocks = [
        *block("Error: RMSE, and for direction the mean miss in degrees", main, "{value:.3f}"),
        *block(
            "Error of a single seed", main[main["seed_std"] > 0], "{seed_mean:.3f} ± {seed_std:.3f}"
        ),
        *block(
            "Skill: the share of the NWP's error that is removed",
            scores[metric == "skill"],
            "{value:+.1%}",
        ),
        *block("Brier score of the probabilities", scores[metric == "brier"], "{value:.4f}"),
        *block("How often the 90% interval held", scores[metric == "coverage90"], "{value:.1%}"),
    ]
    blocks += ["\n".join([heading, *verdicts])] if verdicts else []
    return "\n\n".join([*blocks, _masked_truth(run)])


def _masked_truth(run: dict[str, Any]) -> str:
    if not run["task"]["quality_control"]:
        return "Quality control was off, so no truth was masked."
    counts = (
        f"{name} {count['masked']} of {count['observed']}"
        f" ({count['masked'] / max(count['observed'], 1):.2%})"
        for name, count in run["masked_truth"].items()
    )
    return f"Truth masked by quality control: {', '.join(counts)}."


def learned(tables: xr.Dataset) -> str:
    """What `Forecaster.explain` gives. Of a graph, the first seed's strongest edges."""
    tables, parts = tables.isel(seed=0, missing_dims="ignore"), []
    if "members" in tables.coords:
        members = tables["members"].to_series()[:_MOST_ROWS]
        parts.append(
            "\n".join(f"{name}: {listing(ids.split(', '))}" for name, ids in members.items())
        )
    for name, table in tables.items():
        if str(table.dims[-1]).startswith("from_"):
            names, word = table[table.dims[-1]].values, "to" if edges.directed(table) else "and"
            lines = (
                f"  {names[of]} {word} {names[to]}: {weight:.3f}"
                for weight, to, of in edges.strongest(table, _MOST_EDGES)
            )
            parts.append(f"{name}, its strongest edges:\n" + ("\n".join(lines) or "  none"))
        elif table.ndim > 1:
            parts.append(f"{name}:\n{_table(table.to_pandas()[:_MOST_ROWS])}")
    if columns := {name: table.to_series() for name, table in tables.items() if table.ndim == 1}:
        rest = len(frame := pd.DataFrame(columns)) - _MOST_ROWS
        parts.append(_table(frame[:_MOST_ROWS]) + f"\n  and {rest} more" * (rest > 0))
    return "".join(f"\n\n{part}" for part in parts)


def observations(obs: xr.Dataset, step: str | None) -> str:
    """What was understood of the observations."""
    times = steps.epoch_seconds(obs["time"])
    lines = [*_origin("Observations", obs), f"Span: {stamp(times[0])} to {stamp(times[-1])} UTC"]
    if len(times) == 1:
        return "\n".join([*lines, "", _ranges(obs), "", *_suspects(obs, "range")])
    tick = durations.seconds(step, "step") if step else steps.infer_step(obs)
    phase = steps.infer_phase(obs, tick, bool(step))
    slots, firsts = np.unique(-((phase - times) // tick), return_index=True)
    count = int(slots[-1] - slots[0] + 1)
    lines.append(f"Step: {spell(tick)} ({'as asked' if step else 'inferred'}), {count} steps")
    if len(slots) > 1 and (gaps := np.diff(slots) - 1).any():
        after = stamp(times[firsts[gaps.argmax() + 1] - 1])
        lines.append(f"Longest stretch with no row: {gaps.max()} steps, after {after}")
    if between := np.count_nonzero((times - phase) % tick):
        lines.append(f"{between} report times lie between steps, and count toward the next step")
    filled = {
        n: np.logical_or.reduceat(obs[n].notnull().values, firsts).sum(0)
        for n in list(obs)[:_MOST_COLUMNS]
    }
    missing = 1 - pd.DataFrame(filled, index=obs.indexes["station"]) / count
    shown = missing.loc[missing.mean(axis=1).nlargest(_MOST_ROWS).index].sort_index()
    title = (
        "Missing" if len(shown) == len(missing) else f"Missing, at the {len(shown)} worst stations"
    )
    lines += [
        "",
        _ranges(obs),
        "",
        f"{title} (a calm has no direction):",
        _table(shown.map("{:.1%}".format)),
    ]
    return "\n".join([*lines, "", *_suspects(obs, "hindsight")])


def nwp(data: xr.Dataset) -> str:
    """What was understood of the NWP."""
    lines = _origin("NWP", data)
    if "run_time" in data.dims:
        runs, leads = steps.epoch_seconds(data["run_time"]), steps.epoch_seconds(data["lead"])
        lines.append(
            f"Runs: {len(runs)}, from {stamp(runs[0])} to {stamp(runs[-1])} UTC{_pace(runs)}"
        )
        lines.append(f"Leads: {spell(int(leads[0]))} to {spell(int(leads[-1]))}{_pace(leads)}")
    else:
        times = steps.epoch_seconds(data["time"])
        lines.append(f"Span: {stamp(times[0])} to {stamp(times[-1])} UTC{_pace(times)}")
        lines.append("Runs: no run_time, so it is taken as known in advance")
    return "\n".join([*lines, "", _ranges(data), "", *_suspects(data, "range")])


def contents(data: xr.Dataset) -> str:
    sizes = (f"{dim}s: {data.sizes[dim]}" for dim in canonical.KEYS if dim in data.dims)
    return f"{'; '.join(sizes)}; variables: {listing(data)}."


def _pace(times: np.ndarray) -> str:
    return (
        f", mostly {spell(int(pd.Series(np.diff(times)).mode()[0]))} apart"
        if len(times) > 1
        else ""
    )


def _origin(title: str, data: xr.Dataset) -> list[str]:
    ids = data.indexes.get("station")
    located = " with coordinates" if "latitude" in data.coords else ""
    return [
        f"{title}: {listing(data.encoding.get('files', ()), 3)}",
        *_facts("Understood", data.encoding.get("understood", ())),
        *_facts("Assumed", data.encoding.get("assumed") or ["Nothing"]),
        f"Repeated times that disagree: {data.encoding.get('conflicts', 0)}",
        *([f"Source: {data.attrs['source']}"] if "source" in data.attrs else []),
        "Stations: none named, so all share it"
        if ids is None
        else f"Stations: {len(ids)}{located} ({listing(ids)})",
    ]


def _facts(title: str, facts: Sequence[str]) -> list[str]:
    more = [f"And {len(facts) - _MOST_FACTS} more"] if len(facts) > _MOST_FACTS else []
    return [f"{title}:", *(f"  {fact}" for fact in (*facts[:_MOST_FACTS], *more))]


def _ranges(data: xr.Dataset) -> str:
    rows = {}
    for name, array in data.items():
        values = pd.Series(array.values.ravel())
        mean = np.nan if names.is_direction(name) else values.mean()
        rows[name] = (
            array.attrs.get("units", "as given"),
            values.count(),
            values.min(),
            mean,
            values.max(),
        )
    return _table(
        pd.DataFrame.from_dict(rows, "index", columns=["unit", "values", "min", "mean", "max"]), 2
    )


def _suspects(data: xr.Dataset, evidence: quality.Evidence) -> list[str]:
    found = quality.screen(data, evidence)[1]
    return [f"Suspect: {suspect}" for suspect in found] or ["Suspect values: none"]


def _by_model(scores: pd.DataFrame, cells: list[str]) -> str:
    wide = scores.assign(cell=cells).pivot(index="model", columns="variable", values="cell")
    return _table(wide.loc[scores["model"].unique(), scores["variable"].unique()])


def _table(frame: pd.DataFrame, digits: int = 3) -> str:
    plain = frame.rename_axis(index=None, columns=None)
    return plain.to_string(float_format=f"{{:.{digits}f}}".format, na_rep="-")


def sweep(trials: pd.DataFrame) -> str:
    """The best trials, and a word if the seeds' scatter could explain the winner's lead."""
    shown = trials.drop(columns=["failure", "settings"]).head(_MOST_TRIALS)
    lines = [shown.to_string(index=False, na_rep="", float_format="{:.4g}".format)]
    if len(trials) > len(shown):
        lines.append(f"and {len(trials) - len(shown)} more.")
    lines.append("The score is the error as a share of the truth's deviation. Lower is better.")
    if len(trials) > 1 and trials["score"][1] - trials["score"][0] < trials["score_std"][:2].max():
        lines.append("The first two differ by less than their seeds do.")
    return "\n".join(lines)


def profile(figures: dict[str, Any], parts: pd.DataFrame) -> str:
    share = figures["gflop_per_second"] / figures["peak_gflop_per_second"]
    lines = (
        "First fit     {first_fit_seconds:.2f} s, with {compile_seconds:.2f} s to trace and "
        "compile {compilations} programs\n"
        "Steady fit    {steady_fit_seconds:.2f} s, with {recompilations} recompilations\n"
        "Training      {members_per_second:,.1f} members/s, {samples_per_second:,.0f} samples/s\n"
        "Arithmetic    {product_gflop:,.2f} GFLOP in matrix products, {other_gflop:,.2f} other\n"
        "Products      {gflop_per_second:,.1f} GFLOP/s: {share:.0%} of the measured peak, "
        "{peak_gflop_per_second:,.0f}\n"
        "One forecast  {forecast_seconds:.3f} s\n"
        "Peak memory   {peak_memory_gb:.2f} GB"
    ).format(share=share, **figures)
    whole = dict.fromkeys(("members", "samples"), "{:,.0f}".format)
    formats = whole | {"share_of_peak": "{:.0%}".format}
    table = parts.to_string(
        index=False, na_rep="", formatters=formats, float_format="{:.2f}".format
    )
    return f"{lines}\n\n{table}"
