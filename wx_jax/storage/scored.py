"""Finished pieces of a backtest as bytes, which an interrupted run resumes from."""

import io
import json
import zipfile
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from flax import traverse_util
from jaxtyping import Float

from wx_jax.verify.scoring import FoldResult

_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)


class FoldOutput(NamedTuple):
    """One model on one fold. Only the last fold keeps what was learned."""

    result: FoldResult
    learned: xr.Dataset

    def packed(self) -> bytes:
        return _packed({"result": self.result._asdict(), "learned": _as_array(self.learned)})

    @classmethod
    def unpacked(cls, content: bytes) -> "FoldOutput | None":
        """Returns what was `packed`, or None if `content` is empty or damaged."""
        try:
            tree = _unpacked(content)
            return cls(_result(tree["result"]), _as_dataset(tree["learned"]))
        except _DAMAGE:
            return None


class Scored(NamedTuple):
    """Every model on every fold, at the stations of one region or at all.

    Attributes:
        stations: Their ids.
        results: Each model's, fold by fold.
        truth: What was scored against at all issues, by variable.
        learned: By model, what it learned.
        masked: By target, how many values quality control `masked`, and how many were `observed`.
    """

    stations: tuple[str, ...]
    results: dict[str, list[FoldResult]]
    truth: dict[str, Float[np.ndarray, "issue lead station"]]
    learned: dict[str, xr.Dataset]
    masked: dict[str, dict[str, int]]

    def packed(self) -> bytes:
        results = {
            model: {number: fold._asdict() for number, fold in enumerate(folds)}
            for model, folds in self.results.items()
        }
        learned = {model: _as_array(tables) for model, tables in self.learned.items()}
        return _packed(self._asdict() | {"results": results, "learned": learned})

    @classmethod
    def unpacked(cls, content: bytes) -> "Scored | None":
        """Returns what was `packed`, or None if `content` is empty or damaged."""
        try:
            tree = _unpacked(content)
            return cls(
                tuple(tree["stations"].tolist()),
                {model: list(map(_result, f.values())) for model, f in tree["results"].items()},
                tree["truth"],
                {model: _as_dataset(array) for model, array in tree.get("learned", {}).items()},
                {name: {k: int(n) for k, n in of.items()} for name, of in tree["masked"].items()},
            )
        except _DAMAGE:
            return None


def _packed(tree: dict[str, Any]) -> bytes:
    flat = traverse_util.flatten_dict(tree)
    file = io.BytesIO()
    np.savez(file, *flat.values(), paths=json.dumps(list(flat)))
    return file.getvalue()


def _unpacked(content: bytes) -> dict[str, Any]:
    """Without the branches that were empty."""
    with np.load(io.BytesIO(content), allow_pickle=False) as saved:
        paths = map(tuple, json.loads(saved["paths"].item()))
        flat = {path: saved[f"arr_{number}"] for number, path in enumerate(paths)}
    return traverse_util.unflatten_dict(flat)


def _result(fields: dict[str, Any]) -> FoldResult:
    return FoldResult(*(fields.get(name, {}) for name in FoldResult._fields))


def _as_array(dataset: xr.Dataset) -> np.ndarray:
    return np.frombuffer(dataset.to_netcdf(engine="netcdf4"), np.uint8)


def _as_dataset(array: np.ndarray) -> xr.Dataset:
    return xr.load_dataset(array.tobytes(), engine="netcdf4")
