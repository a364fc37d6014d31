"""Train a model, on all stations at once or by regions."""

import contextlib
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from wx_jax.data import alignment
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.errors import InputError
from wx_jax.models import registry
from wx_jax.pipeline import deploying, fitting
from wx_jax.regions import supply, survey
from wx_jax.regions import training as regional
from wx_jax.regions.supply import Supply
from wx_jax.storage import checkpoints, curve_log, model_folder, provenance, resume
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.curve_log import CurveLog
from wx_jax.storage.fitted import Fitted
from wx_jax.storage.resume import PartialRun
from wx_jax.task import Task
from wx_jax.workflows.forecaster import Forecaster, load


def fit(
    model: str,
    task: Task,
    obs: TableOrDataset | Supply,
    nwp: NwpData | None = None,
    *,
    seeds: int | Sequence[int] = 1,
    settings: registry.Settings | None = None,
    out: str | os.PathLike[str] | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    stations_per_region: int | None = None,
    scheduler: str | None = None,
) -> Forecaster:
    """Trains a model, and calibrates its intervals on forecasts of rows that it did not train on.

    Example:
        forecaster = wx.fit("blend", wx.Task(horizon="24h"), obs, nwp)

    Args:
        model: The model's name.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one. It may have a `member` and a `source`, or be a dict of sources.
        seeds: How many seeds to train, or the seeds themselves.
        settings: Config fields to override, such as `{"output": "temporal"}`.
        out: A model folder to write. With it, the same call resumes an interrupted fit.
        tensorboard: A folder to write the learning curves to as they come, for TensorBoard.
        stations_per_region: Train on regions of at most this many stations, one at a time. With
            `out`, and datasets that xarray has only opened, the memory is that of one region.
        scheduler: The address of a Dask scheduler, whose workers then share the regions.
    """
    if not registry.model(model).storable:
        raise InputError(f"{model} cannot be saved without pickle, so it is for backtests only.")
    config = registry.configs([model], settings)[model]
    folder = None if out is None else pathlib.Path(out)
    training = _Training(model, config, task, fitting.seed_values(seeds), folder, tensorboard)
    if stations_per_region is not None:
        return training.by_regions(supply.of(obs, nwp), stations_per_region, scheduler)
    if scheduler:
        raise InputError("A scheduler's workers train regions. Give --stations_per_region too.")
    assert not isinstance(obs, Supply)
    return training.at_once(obs, nwp)


class _Training(NamedTuple):
    name: str
    config: Any
    task: Task
    seeds: tuple[int, ...]
    folder: pathlib.Path | None
    tensorboard: str | os.PathLike[str] | None

    @property
    def reads_nwp(self) -> bool:
        return registry.reads_nwp(self.name)

    def at_once(self, obs: TableOrDataset, nwp: NwpData | None) -> Forecaster:
        name, config, task, seeds, *_ = self
        data = alignment.for_training(task, obs, nwp if self.reads_nwp else None)
        rows = deploying.checked_split(name, config, data)
        with (
            self._opened(provenance.digest(data)) as (partial, log),
            checkpoints.saving(partial, name),
            curve_log.recorded(log.add, name),
        ):
            fitted = deploying.fit(name, config, task, data, rows, seeds)
            return self._saved(fitted, provenance.stated_units(obs, nwp), log)

    def by_regions(self, data: Supply, size: int, scheduler: str | None) -> Forecaster:
        name, config, task, seeds, *_ = self
        found = survey.take(task, data, size, scheduler, self.reads_nwp)
        sample = data.at(found.sample, self.reads_nwp)
        axes, units = found.axes(task, sample), provenance.stated_units(*sample)
        del sample
        order = regional.Order(name, config, task, seeds, data, axes)
        with self._opened(found.digest, stations_per_region=size) as (partial, log):
            load_region = regional.fit(order, found.regions, partial, scheduler, log.add)
            if len(found.regions) == 1:
                return self._saved(load_region(1), units, log)
            seeds = seeds if registry.model(name).learns else ()
            model = ByRegion(
                name, config, axes.layout, seeds, int(size), found.regions, load_region
            )
            forecaster = self._saved(model, units, log)
            # `load_region` reads the partial folder, which is about to be deleted.
            return load(self.folder) if self.folder else forecaster

    @contextlib.contextmanager
    def _opened(self, data_sha256: str, **asked: object) -> Iterator[tuple[PartialRun, CurveLog]]:
        configs, version = {self.name: self.config}, model_folder.FORMAT_VERSION
        run = provenance.describe(
            version, self.task, configs, data_sha256, (), seeds=self.seeds, **asked
        )
        with (
            resume.opened(self.folder, "model", run) as partial,
            CurveLog(partial, self.tensorboard) as log,
        ):
            yield partial, log

    def _saved(self, model: Fitted | ByRegion, units: dict[str, str], log: CurveLog) -> Forecaster:
        stated = {column: unit for column, unit in units.items() if unit}
        forecaster = Forecaster(self.task, model, stated, log.table())
        if self.folder:
            forecaster.save(self.folder)
        return forecaster
