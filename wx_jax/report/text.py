"""Results, for the terminal."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.durations import format_time
from wx_jax.errors import listing
from wx_jax.models.registry import is_baseline
from wx_jax.report import edges, verdict

_MAX_ROWS, _MAX_EDGES, _MAX_TRIALS = 30, 5, 10
_MAX_OPERATIONS = 4
_LONG_PART = 0.1  # Of a fit.
_MAIN = ("rmse", "amae")


def backtest(scores: pd.DataFrame, comparison: pd.DataFrame, run: dict[str, Any]) -> str:
    """Returns a `Backtest`'s main scores as text, with a row for each model.

    Args:
        scores: Its overall scores, by model, variable and metric.
        comparison: Its differences from the best baseline, with their intervals.
        run: Its record of the run, which tells what truth was masked and under what conditions.
    """

    def block(title: str, rows: pd.DataFrame, cell: str) -> list[str]:
        cells = [cell.format(**row) for row in rows.to_dict("records")]
        return [f"{title}:\n{_by_model(rows, cells)}"] if cells else []

    main, metric = scores[scores["metric"].isin(_MAIN)], scores["metric"]
    learners = comparison[
        comparison["metric"].isin(list(verdict.MAIN))
        & ~comparison["model"].map(is_baseline).astype(bool)
    ]
    verdicts = [
        f"  {row.model} minus {row.baseline}, {row.variable} {row.metric}: {row.difference:+.3f} "
        + (
            "(too few issues to judge)"
            if np.isnan(row.low)
            else f"({row.low:+.3f} to {row.high:+.3f})"
        )
        for row in learners.itertuples()
    ]
    rival = run.get("baseline") or "the best baseline"
    heading = f"Against {rival}, with a 95% interval (below zero is better):"
    errors = "RMSE"
    if (metric == "amae").any():
        errors += ", and for direction the mean miss in degrees"
    blocks = [
        *block(errors, main, "{value:.3f}"),
        *block(
            "Error of a single seed", main[main["seed_std"] > 0], "{seed_mean:.3f} ± {seed_std:.3f}"
        ),
        *block(
            "Skill: the share of the NWP's error that is removed",
            scores[metric == "skill"],
            "{value:+.1%}",
        ),
        *block("CRPS", scores[metric == "crps"], "{value:.3f}"),
        *block("CRPS of the raw ensemble", scores[metric == "raw_crps"], "{value:.3f}"),
        *block("Brier score of the probabilities", scores[metric == "brier"], "{value:.4f}"),
        *block("How often the 90% interval held", scores[metric == "coverage90"], "{value:.1%}"),
    ]
    blocks += ["\n".join([heading, *verdicts])] if verdicts else []
    return "\n\n".join([*blocks, _masked_truth(run), *verdict.conditions(run)])


def forecast(forecasts: xr.Dataset, has_total: bool = False) -> str:
    """Returns when the newest of some forecasts was issued, and how far it reaches."""
    newest = forecasts.sortby("issue_time").isel(issue_time=-1).dropna("lead", how="all")
    issued, last = (
        format_time(newest[name].values.astype("M8[s]").astype(int).max())
        for name in ("issue_time", "time")
    )
    count = forecasts.sizes["issue_time"]
    which = f"{count} forecasts, the newest " if count > 1 else ""
    days = forecasts.attrs.get("adapted_days")
    adapted = "" if days is None else f"; days of errors learned from: {days}"
    stations = forecasts.sizes["station"] - has_total
    return f"{which}issued {issued} UTC, up to {last}; stations: {stations}{adapted}."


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
    """Returns what `Forecaster.explain` gives as text. Of a graph, it shows the strongest edges."""
    tables, parts = tables.isel(seed=0, missing_dims="ignore"), []
    if "members" in tables.coords:
        by_cluster = tables["members"].to_series()[:_MAX_ROWS]
        parts.append(
            "\n".join(f"{name}: {listing(ids.split(', '))}" for name, ids in by_cluster.items())
        )
    for name, table in tables.items():
        if str(table.dims[-1]).startswith("from_"):
            names, word = table[table.dims[-1]].values, "to" if edges.directed(table) else "and"
            lines = (
                f"  {names[of]} {word} {names[to]}: {weight:.3f}"
                for weight, to, of in edges.strongest(table, _MAX_EDGES)
            )
            parts.append(f"{name}, its strongest edges:\n" + ("\n".join(lines) or "  none"))
        elif table.ndim > 1:
            parts.append(f"{name}:\n{aligned(table.to_pandas()[:_MAX_ROWS])}")
    columns = {name: table.to_series() for name, table in tables.items() if table.ndim == 1}
    if columns:
        frame = pd.DataFrame(columns)
        rest = len(frame) - _MAX_ROWS
        parts.append(aligned(frame[:_MAX_ROWS]) + f"\n  and {rest} more" * (rest > 0))
    return "".join(f"\n\n{part}" for part in parts)


def _by_model(scores: pd.DataFrame, cells: list[str]) -> str:
    wide = scores.assign(cell=cells).pivot(index="model", columns="variable", values="cell")
    return aligned(wide.loc[scores["model"].unique(), scores["variable"].unique()])


def aligned(frame: pd.DataFrame, digits: int = 3) -> str:
    plain = frame.rename_axis(index=None, columns=None)
    return plain.to_string(float_format=f"{{:.{digits}f}}".format, na_rep="-")


def sweep(trials: pd.DataFrame) -> str:
    """Returns a sweep's best trials as text, and says if the winner's lead could be chance."""
    shown = trials.drop(columns=["failure", "settings"]).head(_MAX_TRIALS)
    table = shown.to_string(index=False, na_rep="", float_format="{:.4g}".format)
    return "\n".join([table, *sweep_notes(trials, len(shown))])


def sweep_notes(trials: pd.DataFrame, shown: int) -> list[str]:
    """Returns what goes under a table of the first `shown` of a sweep's trials."""
    lines = [f"and {len(trials) - shown} more."] if len(trials) > shown else []
    lines.append("The score is the error as a share of the truth's deviation. Lower is better.")
    if len(trials) > 1 and trials["score"][1] - trials["score"][0] < trials["score_std"][:2].max():
        lines.append("The first two differ by less than their seeds do.")
    return lines


def profile(figures: dict[str, Any], parts: pd.DataFrame, operations: pd.DataFrame) -> str:
    """Returns the three fields of a `Profile` as text, with the trace's longest operations."""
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
    is_long = parts["seconds"] >= _LONG_PART * figures["steady_fit_seconds"]
    traced = []
    for part in parts["part"][is_long]:
        longest = operations[operations["part"] == part].head(_MAX_OPERATIONS)
        shares = [f"  {row.share:4.0%} {row.label}" for row in longest.itertuples()]
        if shares:
            traced.append("\n".join([f"Within {part}, by the trace:", *shares]))
    return "\n\n".join([lines, table, *traced])
