"""Backtests: every model trained on the past of each fold, and scored on what followed."""

import contextlib
import dataclasses
import os
import pathlib
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from wx_jax import durations
from wx_jax.data import alignment
from wx_jax.data.base.layout import Layout, at_stations
from wx_jax.data.base.obs_delay import Arrival, ObsDelay
from wx_jax.data.base.regions import Region
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.live.issue_times import Time
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages.planning import Axes
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.distributions.distribution import DEFAULT_LEVELS, checked_levels
from wx_jax.errors import InputError, held_back, remembering
from wx_jax.io import atomic
from wx_jax.models import baselines, registry
from wx_jax.pipeline import adapting, fitting, new_stations
from wx_jax.regions import jobs, supply, survey
from wx_jax.regions.supply import Supply
from wx_jax.report.page.display import Display
from wx_jax.storage import backtest_folder, by_region, curve_log, provenance, resume
from wx_jax.storage.curve_log import CurveLog
from wx_jax.storage.resume import PartialRun
from wx_jax.storage.scored import Scored
from wx_jax.task import Task
from wx_jax.verify import splits
from wx_jax.workflows import folds as fold_jobs
from wx_jax.workflows import results
from wx_jax.workflows.decisions import Decisions
from wx_jax.workflows.decisions import plan as plan_decisions
from wx_jax.workflows.folds import Design, Setup
from wx_jax.workflows.results import Backtest


@remembering()
def backtest(
    models: Sequence[str] | None,
    task: Task,
    obs: TableOrDataset | Supply,
    nwp: NwpData | None = None,
    *,
    folds: int | splits.Protocol = 3,
    test_span: str | None = None,
    train_span: str | None = None,
    seeds: int | Sequence[int] = 1,
    settings: registry.Settings | None = None,
    quantiles: Sequence[float] = DEFAULT_LEVELS,
    decisions: Decisions | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    live_obs: bool = True,
    obs_delay: str | None = None,
    hold_out_stations: float | None = None,
    report_units: Sequence[str] = (),
    report_timezone: str | None = None,
    baseline: str | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    test_start: Time | None = None,
    stations_per_region: int | None = None,
) -> Backtest:
    """Trains and scores models on successive folds.

    In the first fold each model is checked for leaks, and one that reads later data is refused.

    Example:
        wx.backtest(["nwp", "blend"], task, obs, nwp, folds=2, test_span="7d").scores

    Args:
        models: Their names. `baselines` is all that apply, and None is those and the default.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one. It may have a `member` and a `source`, or be a dict of sources.
        folds: How many test blocks end the data, or a data set's own `protocol`.
        test_span: The length of each block. By default they share the last third of the data.
        train_span: Train on this much before each block (rolling), not on all of it (expanding).
        seeds: How many seeds to train, or the seeds themselves.
        settings: Config fields to override, such as `{"mhstn.output": "temporal"}`.
        quantiles: The levels that are kept, and that the pinball loss is taken at.
        decisions: Thresholds and crosswind limits, whose probabilities get a Brier score.
        out: A folder to write. With it, the same call resumes an interrupted run.
        scheduler: The address of a Dask scheduler, whose workers then share the folds, or with
            `stations_per_region` the regions.
        live_obs: False tests forecasts from the NWP alone. Training still reads observations.
        obs_delay: The observations reach each forecast this much later, such as `3h`. Later than
            the history, they serve only to adapt forecasts from the NWP alone.
        hold_out_stations: This share of the stations is left out of training, and only they are
            scored, as new stations.
        report_units: Units for the report to show, such as `("kt", "degF")`.
        report_timezone: The zone of the report's times, such as `Europe/Paris`.
        baseline: The model that the others are tested against, in place of the best baseline. It
            runs too, whether or not it is among `models`.
        tensorboard: A folder to write the learning curves to as they come, for TensorBoard.
        test_start: The time or the date at which the first block begins. Without a `test_span`,
            the blocks share all the data from then on.
        stations_per_region: Train and score regions of at most this many stations, as `fit` does.
    """
    asked = _Asked(
        models=models,
        baseline=baseline,
        task=task,
        seeds=fitting.seed_values(seeds),
        levels=checked_levels(quantiles),
        settings=settings,
        decisions=decisions,
        blocks=_Blocks(folds, test_start, test_span, train_span),
        live_obs=live_obs,
        obs_delay=obs_delay,
        hold_out_stations=hold_out_stations,
    )
    folder = None if out is None else pathlib.Path(out)
    output = _Output(folder, Display(report_units, report_timezone), tensorboard, baseline)
    if stations_per_region is not None:
        return _by_regions(asked, supply.of(obs, nwp), stations_per_region, scheduler, output)
    assert not isinstance(obs, Supply)
    aligned = alignment.for_scoring(task, obs, nwp)
    issues = windows.issue_rows(aligned.data)
    design = asked.design(aligned.axes, aligned.data, issues)
    run = asked.described(design, provenance.digest(aligned.data), (obs, nwp))
    setup = Setup.of(design, aligned, issues)
    del aligned  # An ensemble takes far more memory than its statistics.
    with output.opened(run) as (partial, log):
        scored = fold_jobs.scored(setup, partial, scheduler, log.add)
        return output.finished(iter([scored]), design, run, log)


def load_backtest(folder: str | os.PathLike[str]) -> Backtest:
    """Reads a backtest folder.

    Example:
        wx.load_backtest("run").scores
    """
    return Backtest(**backtest_folder.read(pathlib.Path(folder)))


class _Blocks(NamedTuple):
    """The arguments of `backtest` that lay out its folds."""

    folds: int | splits.Protocol
    test_start: Time | None
    test_span: str | None
    train_span: str | None

    def protocol(self, data: Aligned, issues: splits.Rows) -> splits.Protocol:
        folds, test_start, test_span, train_span = self
        if not isinstance(folds, splits.Protocol):
            start = None if test_start is None else durations.instant(test_start, "test_start")
            return splits.walk_forward(data, issues, folds, test_span, train_span, test_start=start)
        if test_span or train_span or test_start is not None:
            raise InputError(
                "A data set's protocol fixes its spans. Leave out test_start, test_span and "
                "train_span, or give folds as a number."
            )
        return folds


class _Asked(NamedTuple):
    """The arguments of `backtest` that say what is tested."""

    models: Sequence[str] | None
    baseline: str | None
    task: Task
    seeds: tuple[int, ...]
    levels: tuple[float, ...]
    settings: registry.Settings | None
    decisions: Decisions | None
    blocks: _Blocks
    live_obs: bool
    obs_delay: str | None
    hold_out_stations: float | None

    def design(self, axes: Axes, data: Aligned, issues: splits.Rows) -> Design:
        """`axes` are those of all stations. `data` and its `issues` may be a sample's."""
        layout, protocol = axes.layout, self.blocks.protocol(data, issues)
        delay = ObsDelay.of(self.obs_delay, self.live_obs and protocol.live_obs, layout)
        if not delay.arrives and not data.runs:
            raise InputError(
                "With no observations in the history, a forecast needs an NWP. Give --nwp, or an "
                "--obs_delay that is shorter than the --history."
            )
        trained, held_out = layout, []
        share = self.hold_out_stations or protocol.hold_out_stations
        if share:
            trained_on, held = new_stations.held_out(layout, share)
            trained, held_out = (
                at_stations(layout, trained_on),
                [layout.stations[at] for at in held],
            )
        given = _asked_for(self.models, self.baseline)
        names = _model_names(given, trained, delay.arrives, bool(held_out))
        tested = splits.tested(data, issues, protocol)
        return Design(
            task=self.task,
            axes=axes,
            delay=delay,
            protocol=protocol,
            tested={number: split.test for number, split in tested.items()},
            configs=registry.configs(names, self.settings),
            seeds=self.seeds,
            levels=self.levels,
            plan=_plan(self.decisions, layout),
            held_out=tuple(held_out),
        )

    def described(
        self, design: Design, data_sha256: str, sources: Sequence[object], **more: object
    ) -> dict[str, Any]:
        """The contents of `run.json`."""
        may_adapt = design.delay.arrival is not Arrival.NEVER and not design.held_out
        adapting_models = [name for name in design.configs if adapting.seconds_of(self.task, name)]
        return provenance.describe(
            backtest_folder.FORMAT_VERSION,
            self.task,
            design.configs,
            data_sha256,
            sources,
            seeds=self.seeds,
            quantiles=self.levels,
            decisions=dataclasses.asdict(design.plan),
            folds=provenance.folds(design.protocol),
            average_over=design.protocol.average_over,
            live_obs=design.delay.arrives and not design.held_out,
            obs_delay=self.obs_delay,
            adapted=adapting_models if may_adapt else [],
            held_out_stations=design.held_out,
            **more,
        )


class _Output(NamedTuple):
    """The arguments of `backtest` that say what is made of the scores."""

    folder: pathlib.Path | None
    display: Display
    tensorboard: str | os.PathLike[str] | None
    baseline: str | None

    @contextlib.contextmanager
    def opened(self, run: dict[str, Any]) -> Iterator[tuple[PartialRun, CurveLog]]:
        with (
            resume.opened(self.folder, "backtest", run) as partial,
            CurveLog(partial, self.tensorboard) as log,
        ):
            yield partial, log

    def finished(
        self,
        pieces: Iterator[Scored],
        design: Design,
        run: dict[str, Any],
        log: CurveLog,
        scratch: pathlib.Path | None = None,
    ) -> Backtest:
        seeded = [model for model in design.configs if registry.model(model).learns]
        run = run | {"baseline": self.baseline}
        finished = results.assemble(pieces, design.axes, design.tested, run, seeded, scratch)
        finished = dataclasses.replace(finished, curves=log.table())
        if not self.folder:
            return finished
        return results.written(finished, self.folder, self.display, reopen=bool(scratch))


def _by_regions(
    asked: _Asked, data: Supply, size: int, scheduler: str | None, output: _Output
) -> Backtest:
    for name in _asked_for(asked.models, asked.baseline):
        if name != "baselines":
            registry.model(name)  # A misspelt name is refused before the long first pass.
    if output.folder:
        atomic.check_folder(output.folder, "backtest")
    found = survey.take(asked.task, data, size, scheduler)
    design, run = _settled(asked, data, found, size)
    scored = set(design.held_out or design.axes.layout.stations)
    regions = {n: region for n, region in found.regions.items() if scored.intersection(region.own)}
    with (
        output.opened(run) as (partial, log),
        tempfile.TemporaryDirectory(prefix=".scratch-", dir=partial.folder) as name,
    ):
        kept = partial if partial.folder else PartialRun(pathlib.Path(name))

        def finished(number: int) -> Scored | None:
            return Scored.unpacked(kept.read(f"{jobs.name(number)}.npz"))

        left = {number: region for number, region in regions.items() if not finished(number)}
        jobs.log_finished(len(regions) - len(left), len(regions), earlier=True)
        for number, piece in jobs.run(_of_region, (design, data), left, scheduler, log.add):
            kept.write(f"{jobs.name(number)}.npz", piece.packed())
            del left[number], piece
            jobs.log_finished(len(regions) - len(left), len(regions))

        def again(number: int) -> Scored:
            piece = finished(number)
            if not piece:
                raise OSError(
                    f"The finished region {number} was lost. The same command runs it again."
                )
            return piece

        scratch = pathlib.Path(name) if partial.folder else None
        return output.finished(map(again, regions), design, run, log, scratch)


def _settled(
    asked: _Asked, data: Supply, found: survey.Survey, size: int
) -> tuple[Design, dict[str, Any]]:
    """The design of all regions, and the run's description."""
    sample = data.at(found.sample)
    axes = found.axes(asked.task, sample)
    with held_back():  # Each region warns of its own data.
        aligned = alignment.for_training(asked.task, sample.observations, sample.nwp, axes)
        issues = windows.issue_rows(aligned)
    design = asked.design(axes, aligned, issues)
    of_regions = {"stations_per_region": size, "regions": len(found.regions)}
    return design, asked.described(design, found.digest, sample, **of_regions)


def _of_region(
    shared: tuple[Design, Supply], number: int, region: Region, listener: curve_log.Listener
) -> Scored:
    design, data = shared
    loaded = data.at(region.stations)
    aligned = alignment.for_scoring(
        design.task, loaded.observations, loaded.nwp, settled=design.axes
    )
    setup = Setup.of(design, aligned, windows.issue_rows(aligned.data), region.margin)
    del loaded, aligned
    piece = fold_jobs.scored(setup, PartialRun(None), None, listener)
    if region.own == design.axes.layout.stations:
        return piece
    learned = {model: by_region.learned_at(one, region.own) for model, one in piece.learned.items()}
    return piece._replace(learned=learned)


def _plan(decisions: Decisions | None, layout: Layout) -> DecisionPlan:
    plan = plan_decisions(decisions, layout)
    if plan.totals:
        raise InputError("A backtest scores stations, and no total. Leave total out.")
    unscored = plan.without_events()
    if unscored:
        raise InputError(
            f"A backtest scores probabilities, and none is asked of {unscored}. Give "
            "--crosswind_limit or --exceed for it, or leave it out."
        )
    return plan


def _asked_for(models: Sequence[str] | None, baseline: str | None) -> list[str]:
    given = [models] if isinstance(models, str) else list(models or ["baselines", registry.DEFAULT])
    if baseline is None:
        return given
    registry.model(baseline)  # Refuses a name that is no model's.
    return [*given, baseline]


def _model_names(
    given: Sequence[str], layout: Layout, live_obs: bool, at_new_stations: bool
) -> list[str]:
    """Each model once, with `baselines` spelled out and each of several sources after `nwp`."""
    applying = ["nwp"] * bool(baselines.targets_in_nwp(layout))
    applying = applying if at_new_stations else baselines.applying(layout, live_obs)
    names: list[str] = []
    for name in given:
        names += applying if name == "baselines" else [name]
        if names[-1:] == ["nwp"] and len(layout.sources) > 1:
            sources = (source.name for source in layout.sources)
            able = (source for source in sources if baselines.targets_in_nwp(layout, source))
            names += [registry.NWP_PREFIX + source for source in able]
    if not names:
        raise InputError("No baseline applies at new stations unless the NWP has the targets.")
    for name in names:
        if at_new_stations:
            new_stations.check(name, layout)
        elif not live_obs and name not in applying and not registry.reads_nwp(name):
            raise InputError(f"{name} reads no NWP, so it needs live observations. Leave it out.")
    return list(dict.fromkeys(names))
