"""Scores an archive of issued forecasts against the observations that came later."""

import dataclasses
import os
import pathlib
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from wx_jax.data import alignment, canonical
from wx_jax.data.base import steps
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.regions import Region
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.stages import standardizing
from wx_jax.data.stages.planning import Axes
from wx_jax.errors import held_back, listing, remembering, warn
from wx_jax.io import atomic, forecast_files
from wx_jax.regions import jobs, supply, survey
from wx_jax.regions.supply import Supply
from wx_jax.report.page.display import Display
from wx_jax.storage import backtest_folder, curve_log, provenance
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.scored import Scored
from wx_jax.task import Task
from wx_jax.verify import splits
from wx_jax.workflows import archive_scoring, forecast_matching, forecaster, results
from wx_jax.workflows.archive_scoring import ISSUED, Health, TrainingErrors
from wx_jax.workflows.forecast_matching import Archive
from wx_jax.workflows.results import Backtest

_MOST_REGIONS_NAMED = 5


@remembering()
def verify_forecasts(
    forecasts: forecast_files.Archive | Sequence[forecast_files.Archive],
    obs: TableOrDataset | Supply,
    nwp: NwpData | None = None,
    *,
    model: forecaster.Forecaster | str | os.PathLike[str] | None = None,
    task: Task | None = None,
    live_obs: bool = True,
    out: str | os.PathLike[str] | None = None,
    report_units: Sequence[str] = (),
    report_timezone: str | None = None,
    stations_per_region: int | None = None,
) -> Backtest:
    """Scores issued forecasts, as the model `issued`, beside the baselines.

    It warns if the newest are clearly worse than expected. `run["health"]` has its findings.

    Example:
        wx.verify_forecasts("archive/*.csv", obs, nwp, model="model").scores

    Args:
        forecasts: Files in the layout that `forecast` writes, or such datasets or tables.
        obs: The observations.
        nwp: The NWP, to score it too.
        model: The model that issued them, or its folder. It gives the task, and the errors to
            expect. Without it, the earlier forecasts are what the newest are held against.
        task: In place of the model's. Its targets, horizon and issue hours are the archive's.
            With a `window`, only the forecasts within that are scored.
        live_obs: False if they were made from the NWP alone.
        out: A backtest folder to write.
        report_units: Units for the report to show, such as `("kt", "degF")`.
        report_timezone: The zone of the report's times, such as `Europe/Paris`.
        stations_per_region: Score regions of at most this many stations, one at a time. By default,
            as the model was trained.
    """
    display = Display(report_units, report_timezone)
    folder = None if out is None else pathlib.Path(out)
    if folder:
        atomic.check_folder(folder, "backtest")
    model = forecaster.load(model) if isinstance(model, str | os.PathLike) else model
    trained = forecaster.trained_model(model) if model else None
    asked = _Asked(
        task or (model.task if model else Task()),
        live_obs,
        trained.layout if trained else None,
        TrainingErrors.of(trained, live_obs) if trained else None,
    )
    if stations_per_region is None and isinstance(trained, ByRegion):
        stations_per_region = trained.stations_per_region
    if stations_per_region is None:
        assert not isinstance(obs, Supply)
        finished = _at_once(asked, forecast_files.read(forecasts), obs, nwp)
        return results.written(finished, folder, display, reopen=False) if folder else finished
    with tempfile.TemporaryDirectory() as name:
        scratch = pathlib.Path(name)
        archive, data = forecast_files.ByStation(forecasts, scratch), supply.of(obs, nwp)
        finished = _by_regions(asked, archive, data, stations_per_region, folder and scratch)
        return results.written(finished, folder, display, reopen=True) if folder else finished


class _Asked(NamedTuple):
    task: Task
    live_obs: bool
    trained: Layout | None
    in_training: TrainingErrors | None

    def observations(self, obs: TableOrDataset) -> xr.Dataset:
        """In the units that the model was trained with."""
        with_a_unit = [rule for rule in self.trained.rules if rule.unit] if self.trained else []
        return standardizing.in_standard_units(canonical.observations(obs), with_a_unit)


class _Matched(NamedTuple):
    """An archive, on the axes of its observations."""

    task: Task  # With the archive's targets, step and horizon.
    aligned: alignment.Scoring
    archive: Archive
    report_step: int  # In seconds.

    @classmethod
    def of(
        cls, asked: _Asked, table: pd.DataFrame, obs: TableOrDataset, nwp: NwpData | None
    ) -> "_Matched":
        table, obs = forecast_matching.in_common(table, asked.observations(obs), asked.task)
        task, report_step = forecast_matching.task_of(table, obs, asked.task), steps.infer_step(obs)
        obs = forecast_matching.padded(obs, table)
        aligned = alignment.for_scoring(task, obs, nwp, table["issue_time"].unique())
        return cls(task, aligned, forecast_matching.on_grid(table, aligned.truth), report_step)

    @property
    def tested(self) -> dict[int, splits.Rows]:
        folds = archive_scoring.folds_of(self.archive, self.aligned.data)
        return {number: self.archive.issues[places] for number, places in folds.items()}

    def described(
        self, live_obs: bool, data_sha256: str, sources: Sequence[object], **more: object
    ) -> dict[str, Any]:
        """The contents of `run.json`, but for the findings."""
        data = self.aligned.data
        training = archive_scoring.baselines_training(data, self.archive.issues)
        trained_on = splits.Span(*data.times[[0, training.visible.stop - 1]].tolist())
        tests = (splits.Span(*data.times[rows[[0, -1]]]) for rows in self.tested.values())
        run = provenance.describe(
            backtest_folder.FORMAT_VERSION,
            self.task,
            archive_scoring.configs_of(data.layout, live_obs),
            data_sha256,
            sources,
            seeds=(),
            quantiles=self.archive.levels,
            folds=provenance.folds(
                splits.Protocol(tuple(splits.Fold(trained_on, t) for t in tests))
            ),
            average_over=(),
            live_obs=live_obs,
            **more,
        )
        run["models"][ISSUED] = {}
        return run


def _at_once(
    asked: _Asked, table: pd.DataFrame, obs: TableOrDataset, nwp: NwpData | None
) -> Backtest:
    matched = _Matched.of(asked, table, obs, nwp)
    forecast_matching.warn_of_the_step(asked.task, matched.task, matched.report_step)
    aligned, archive = matched.aligned, matched.archive
    piece, health = archive_scoring.scored(archive, aligned, asked.live_obs, asked.in_training)
    run = matched.described(asked.live_obs, provenance.digest(aligned.data), (obs, nwp))
    run["health"] = _sentences({piece.stations: health})
    return results.assemble([piece], aligned.axes, matched.tested, run)


class _Common(NamedTuple):
    """What every region is scored with."""

    asked: _Asked  # With the archive's task.
    forecasts: forecast_files.ByStation
    data: Supply
    axes: Axes
    like: Archive


def _by_regions(
    asked: _Asked,
    forecasts: forecast_files.ByStation,
    data: Supply,
    size: int,
    scratch: pathlib.Path | None,
) -> Backtest:
    observed = pd.Index([]) if data.observed is None else data.observed.index
    forecast_matching.check_stations(forecasts.stations, observed)
    sought = dataclasses.replace(asked.task, targets=asked.task.targets or forecasts.variables)
    found = survey.take(sought, data, size, scheduler=None, among=forecasts.stations)
    with held_back():  # Each region warns of its own data.
        ids = {*found.sample, *_witnesses(forecasts, found)}
        sample, table = data.at(ids), forecasts.read(ids)
        matched = _Matched.of(asked, table, sample.observations, sample.nwp)
    forecast_matching.warn_of_the_step(asked.task, matched.task, matched.report_step)
    if matched.task.capacity is not None:  # It has the sample's alone.
        matched = matched._replace(
            task=dataclasses.replace(matched.task, capacity=asked.task.capacity)
        )
    of_regions = {"stations_per_region": size, "regions": len(found.regions)}
    run, tested = (
        matched.described(asked.live_obs, found.digest, sample, **of_regions),
        matched.tested,
    )
    axes = found.at_all_stations(matched.aligned.axes)
    common = _Common(asked._replace(task=matched.task), forecasts, data, axes, matched.archive)
    del matched, sample, table
    healths = {}

    def pieces() -> Iterator[Scored]:
        for _, (piece, health) in jobs.run(_of_region, common, found.regions, scheduler=None):
            healths[piece.stations] = health
            jobs.log_finished(len(healths), len(found.regions))
            yield piece
            del piece

    finished = results.assemble(pieces(), axes, tested, run, scratch=scratch)
    return dataclasses.replace(finished, run=finished.run | {"health": _sentences(healths)})


def _witnesses(forecasts: forecast_files.ByStation, found: survey.Survey) -> list[str]:
    """Few stations that have, between them, every issue time, lead and variable of the archive."""
    by_region = []
    for region in found.regions.values():
        table = forecasts.read(region.own)
        table = table.assign(lead=table["time"] - table["issue_time"])
        has = {
            key: table.groupby([key, "station"]).size().unstack().notna()
            for key in ("issue_time", "lead", "variable")
        }
        by_region.append(survey.witnesses(pd.concat(has)))
    return list(survey.witnesses(pd.concat(by_region, axis=1).notna()).columns)


def _of_region(
    common: _Common, number: int, region: Region, listener: curve_log.Listener
) -> tuple[Scored, Health]:
    asked, forecasts, data, axes, like = common
    loaded = data.at(region.stations)
    obs = asked.observations(loaded.observations)
    aligned = alignment.for_scoring(asked.task, obs, loaded.nwp, settled=axes)
    archive = forecast_matching.on_grid(forecasts.read(region.own), aligned.truth, like)
    return archive_scoring.scored(
        archive, aligned, asked.live_obs, asked.in_training, region.margin
    )


def _sentences(by_region: dict[tuple[str, ...], Health]) -> list[str]:
    """What is found of each target, given each region's stations. It warns of what is worse."""
    sentences = []
    for name in dict.fromkeys(name for health in by_region.values() for name in health.findings):
        judged = {ids: one.findings[name] for ids, one in by_region.items() if name in one.findings}
        worse = {ids: finding.words for ids, finding in judged.items() if finding.is_worse}
        if len(by_region) == 1:
            words = next(iter(judged.values())).words
        else:
            words = f"{name}: as expected in {len(judged) - len(worse)} of {len(judged)} regions."
            for ids in list(worse)[:_MOST_REGIONS_NAMED]:
                words += f" In that of {listing(ids, 3)}, {worse[ids].removeprefix(f'{name}: ')}"
        sentences.append(words)
        if worse:
            warn(words)
    too_few = "There are too few forecasts alike to tell whether they have grown worse."
    return [*(sentences or [too_few]), *next(iter(by_region.values())).versions]
