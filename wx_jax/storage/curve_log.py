"""`curves.csv`, which grows in the folder of an unfinished run, and the same for TensorBoard."""

import contextlib
import io
import os
import pathlib
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.errors import InputError, missing_extra
from wx_jax.io import writers
from wx_jax.runtime import hosts
from wx_jax.storage.resume import CURVES, PartialRun
from wx_jax.training import curves
from wx_jax.training.curves import MEASURES, Curve

Folder = str | os.PathLike[str]


class Key(NamedTuple):
    """Whose curve it is. Without a sweep the trial is 0, and without folds the fold is 1."""

    model: str
    trial: int
    fold: int
    seed: int
    stage: str

    def in_region(self, number: int) -> "Key":
        return self._replace(stage=f"{self.stage}{_REGION}{number}")


KEYS = list(Key._fields)
COLUMNS = [*KEYS, "epoch", *MEASURES]
_TYPES = dict.fromkeys(("trial", "fold", "seed", "epoch"), int) | dict.fromkeys(MEASURES, float)
_MAX_OPEN_RUNS = 64
_REGION = ", region "  # In a stage's name, before the number.

Points = Float[np.ndarray, "epoch measure"]
Listener = Callable[[Key, Points], None]


def recorded(
    listener: Listener,
    model: str,
    fold: int = 1,
    trial_of: Callable[[Curve], int] = lambda curve: 0,
) -> contextlib.AbstractContextManager[None]:
    """Gives the curves of the fit within the block to `listener` as they grow.

    Args:
        listener: Such as `CurveLog.add`.
        model: The model's name.
        fold: The fold's number.
        trial_of: In a sweep, finds a curve's trial.
    """

    def labelled(grown: list[Curve]) -> None:
        for curve in grown:
            listener(Key(model, trial_of(curve), fold, curve.seed, curve.stage), curve.points)

    return curves.recorded(labelled, model)


def empty() -> pd.DataFrame:
    """Returns the table of a run in which nothing trains by epochs."""
    return pd.DataFrame(columns=COLUMNS).astype(_TYPES)


def write(table: pd.DataFrame, folder: pathlib.Path) -> None:
    """Writes the curves into a finished run's folder."""
    writers.write_csv(table, folder / CURVES)


def read(folder: pathlib.Path) -> pd.DataFrame:
    """Returns a folder's curves, or none if they are absent or damaged. No result needs them."""
    try:
        whole_lines, _, _ = (folder / CURVES).read_bytes().rpartition(b"\n")  # A kill may cut one.
        text = dict.fromkeys(("model", "stage"), writers.as_it_was)
        return pd.read_csv(io.BytesIO(whole_lines), converters=text)[COLUMNS].astype(_TYPES)
    except (OSError, ValueError, KeyError):
        return empty()


class CurveLog:
    """Keeps each epoch once, however often it is reported. A resumed run goes on with the file."""

    def __init__(self, partial: PartialRun, tensorboard: Folder | None) -> None:
        self._board = _Board(tensorboard) if tensorboard else None
        self._file = partial.folder and partial.folder / CURVES
        earlier = read(partial.folder) if partial.folder else empty()
        if partial.folder and len(earlier):
            write(earlier, partial.folder)
        elif self._file:
            self._file.unlink(missing_ok=True)
        self._tables = [earlier]
        self._lengths: dict[Any, int] = earlier.groupby(KEYS).size().to_dict()

    def __enter__(self) -> "CurveLog":
        return self

    def __exit__(self, *_: object) -> None:
        if self._board:
            self._board.close()

    def add(self, key: Key, points: Points) -> None:
        """Keeps those epochs of a curve that are new."""
        known = self._lengths.get(key, 0)
        if len(points) <= known:
            return
        self._lengths[key] = len(points)
        measures = dict(zip(MEASURES, points[known:].T.astype(float), strict=True))
        new = pd.DataFrame({**key._asdict(), "epoch": range(known, len(points)), **measures})
        self._tables.append(new)
        if self._board:  # First, since a resumed run skips what the file has.
            self._board.add(new)
        if self._file:
            writers.append_csv(new, self._file)

    def table(self) -> pd.DataFrame:
        """Returns all epochs so far. A seed's stages are in the order of their training."""
        whole = pd.concat(self._tables)
        whole["order"] = whole.groupby(KEYS, sort=False).ngroup().to_numpy()
        # Regions finish in any order on a cluster.
        regions = whole["stage"].astype(str).str.extract(rf"{_REGION}(\d+)$", expand=False)
        whole["region"] = regions.astype(float).to_numpy()
        whole = whole.sort_values([*KEYS[:-1], "region", "order", "epoch"], ignore_index=True)
        return whole[COLUMNS]


class _Board:
    """A TensorBoard run for each seed of each fit, with a tag for each stage and measure."""

    def __init__(self, folder: Folder) -> None:
        try:
            import tensorboardX
        except ImportError:
            raise missing_extra("TensorBoard", "tensorboard") from None
        self._open, self._folder = tensorboardX.SummaryWriter, pathlib.Path(folder).absolute()
        self._writers: dict[str, Any] = {}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder} cannot hold TensorBoard's files: {error.strerror}."
            ) from None

    def add(self, rows: pd.DataFrame) -> None:
        if not hosts.is_primary():
            return
        for row in rows.to_dict("records"):
            writer = self._writer("{model}/trial{trial}/fold{fold}/seed{seed}".format(**row))
            for measure in MEASURES:
                if np.isfinite(row[measure]):
                    writer.add_scalar(f"{row['stage']}/{measure}", row[measure], row["epoch"])

    def _writer(self, run: str) -> Any:
        """Each holds a thread and some files, so the one that was used longest ago is closed."""
        writer = self._writers.pop(run, None)
        if len(self._writers) >= _MAX_OPEN_RUNS:
            self._writers.pop(next(iter(self._writers))).close()
        if writer is None:
            suffix = f".{secrets.token_hex(4)}"  # Or a file of the same second would be replaced.
            writer = self._open(str(self._folder / run), flush_secs=1, filename_suffix=suffix)
        self._writers[run] = writer
        return writer

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
