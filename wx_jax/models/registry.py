"""The models by name, and their configs from users' settings."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import re
import sys
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError, listing, unknown
from wx_jax.models import baselines, conformance
from wx_jax.models.contract import Model

# Imported on first use, so that listing the names does not import JAX.
_MODELS = {
    "blend": "blend.model:MODEL",
    "mhstn": "mhstn.model:MODEL",
    "dpi": "dpi.model:MODEL",
    "dlstf": "dlstf.model:MODEL",
    "histgnn": "histgnn.model:MODEL",
    "stdr": "stdr.model:MODEL",
    "mrstk": "mrstk.model:MODEL",
    "mtgnn": "comparison.mtgnn:MODEL",
    "wavenet": "comparison.wavenet:MODEL",
    "agcrn": "comparison.agcrn:MODEL",
    "var": "comparison.var:VAR",
    "ar": "comparison.var:AR",
    "mlp": "comparison.mlp:MODEL",
    "lstm": "comparison.lstm:MODEL",
    "convlstm": "comparison.convlstm:MODEL",
    "gcnlstm": "comparison.gcnlstm:MODEL",
    "gbrt": "comparison.regressors:GBRT",
    "svr": "comparison.regressors:SVR",
    "sarima": "comparison.sarima:MODEL",
    "emos": "comparison.emos:MODEL",
    "persistence": "baselines:PERSISTENCE",
    "yesterday": "baselines:YESTERDAY",
    "climatology": "baselines:CLIMATOLOGY",
    "nwp": "baselines:NWP",
}
NAMES = tuple(_MODELS)
BASELINES = tuple(name for name, place in _MODELS.items() if place.startswith("baselines:"))
DEFAULT = "blend"
NWP_PREFIX = "nwp_"  # With a source's name, that source's baseline.

Settings = Mapping[str, Any]
_added: dict[str, Model] = {}
_registered_in: dict[str, str] = {}  # By model, the file that called `register`.


class ModelId(NamedTuple):
    """Names a registered model, or the one that forecasts in its place at new stations."""

    name: str
    at_new_stations: bool = False

    def __str__(self) -> str:
        return f"{self.name} at new stations" if self.at_new_stations else self.name

    def model(self) -> Model:
        """Returns that model, or raises InputError if there is none."""
        registered = model(self.name)
        if not self.at_new_stations:
            return registered
        if registered.at_new_stations is None:
            raise InputError(
                f"{self.name} cannot forecast at stations that it was not trained on. blend and "
                "nwp can."
            )
        return registered.at_new_stations


def register(name: str, model: Model) -> None:
    """Adds a model of your own, for this process. A model folder holds its name, and no code.

    Example:
        register("mine", Model(Config, fit, predict))
    """
    if name in (*_MODELS, "baselines") or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise InputError(f"A model needs a name of its own, in a-z, 0-9 and _, and not {name!r}.")
    conformance.check_model(name, model)
    _added[name] = model
    _registered_in[name] = sys._getframe(1).f_code.co_filename


def source_files(name: str) -> list[str]:
    """Returns the files that define a user's model, which is none for a built-in one."""
    if name not in _added:
        return []
    files = []
    for part in (_added[name].config, _added[name].fit, _added[name].predict):
        with contextlib.suppress(OSError, TypeError):  # It may have no file.
            files.append(inspect.getfile(part))
    return files if _registered_in[name] in files else [*files, _registered_in[name]]


def added() -> dict[str, Model]:
    """Returns the models that users have registered in this process, by name."""
    return dict(_added)


def registrar() -> Callable[[], None]:
    """Returns a function that registers the users' models of this process in another."""
    return functools.partial(_register_all, added())


def _register_all(models: Mapping[str, Model]) -> None:
    for name, one in models.items():
        register(name, one)


def model(name: str) -> Model:
    """Returns the model of this name, or raises InputError."""
    if name in _added:
        return _added[name]
    if name.startswith(NWP_PREFIX):
        return baselines.nwp_of(name.removeprefix(NWP_PREFIX))
    if name not in _MODELS:
        error = unknown("model", name, (*NAMES, *_added))
        raise InputError(f"{error} For a model of your own, give --plugins.")
    module, attribute = _MODELS[name].split(":")
    return getattr(importlib.import_module(f"wx_jax.models.{module}"), attribute)


def is_baseline(name: str) -> bool:
    """Returns whether a model is one of those that the others are compared with."""
    return name in BASELINES or (name.startswith(NWP_PREFIX) and name not in _added)


def configs(names: Sequence[str], settings: Settings | None) -> dict[str, Any]:
    """Builds models' configs.

    Args:
        names: The models.
        settings: `field` sets every model that has it, and `model.field` wins over that.

    Returns:
        Each model's config, by its name.
    """
    return {name: model(name).config(**fields) for name, fields in typed(names, settings).items()}


def typed(names: Sequence[str], settings: Settings | None) -> dict[str, dict[str, Any]]:
    """Returns each named model's share of `settings`, checked for names and types alone."""
    types = {name: field_types(name) for name in names}
    changes: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, value in sorted((settings or {}).items(), key=lambda item: "." in item[0]):
        owner, _, field = key.rpartition(".")
        owners = [name for name in names if owner in ("", name) and field in types[name]]
        if not owners:
            raise unknown("setting", key, (f"{n}.{f}" for n in names for f in types[n]))
        for name in owners:
            changes[name][field] = _typed(key, value, types[name][field])
    return changes


def field_types(name: str) -> dict[str, Any]:
    return typing.get_type_hints(model(name).config)


def settings_of(config: Any) -> dict[str, Any]:
    """Returns the settings that rebuild a config."""
    return dataclasses.asdict(config)


def _typed(key: str, value: Any, kind: Any) -> Any:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        if value not in options:
            raise InputError(f"{key}={value} must be one of: {listing(options)}.")
        return value
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_typed(key, item, options[0]) for item in items)
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) is kind or (kind is float and type(value) is int):
        return kind(value)
    words = {int: "a whole number", float: "a number", bool: "true or false"}
    raise InputError(f"{key}={value} must be {words.get(kind, 'text')}.")


def targets_of(name: str, layout: Layout) -> tuple[str, ...]:
    """Returns the targets that a model is scored on: all, or those of the NWP that it gives."""
    if model(name).nwp != "targets":
        return layout.targets
    source = name.removeprefix(NWP_PREFIX) if is_baseline(name) and name != "nwp" else ""
    return baselines.targets_in_nwp(layout, source) or layout.targets


def reads_nwp(name: str) -> bool:
    """Returns whether the model of this name has any use for an NWP."""
    return model(name).nwp != "unused"
