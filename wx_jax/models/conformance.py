"""Checks of what a model gives back, so that a mistake in a user's own is named where it lies."""

import dataclasses
import typing
from typing import Any, Literal

import numpy as np

from wx_jax.data.base.layout import Layout
from wx_jax.distributions import knots
from wx_jax.errors import InputError
from wx_jax.models.contract import Fit, Model, Prediction


def check_model(name: str, model: object) -> None:
    if not isinstance(model, Model) or not dataclasses.is_dataclass(model.config):
        raise InputError(f"{name} must be a Model whose config is a dataclass.")
    types = typing.get_type_hints(model.config)
    for field in dataclasses.fields(model.config):
        if field.default is dataclasses.MISSING or not _plain(types[field.name]):
            raise InputError(
                f"{name}.{field.name} needs a default, and the type int, float, bool, str, a "
                "Literal, or tuple[one of those, ...]."
            )
    if model.stacked and not (model.learns and all(types.get(f) is float for f in model.stacked)):
        raise InputError(f"{name} can stack only float fields, and only if it trains by `train`.")


def check_fit(name: str, model: Model, result: object) -> None:
    """Raises InputError unless what a model's `fit` returned can be used.

    Args:
        name: The model's name, for the message.
        model: If it is `storable`, its weights must be of a form that can be saved.
        result: What its `fit` returned.
    """
    if not isinstance(result, Fit):
        raise InputError(f"{name}'s fit must return a Fit.")
    if model.storable and not all(isinstance(p, dict) and _storable(p) for p in result.weights):
        raise InputError(f"{name}'s weights must be dicts, with text for keys, of arrays.")


def check_prediction(name: str, found: object, layout: Layout, seeds: int, issues: int) -> None:
    """Raises InputError unless a model's `predict` returned a Prediction of the right shape.

    Args:
        name: The model's name, for the message.
        found: What its `predict` returned.
        layout: Gives the numbers of leads, stations and targets.
        seeds: The length of the seed axis, which is 1 for a model without seeds.
        issues: How many issues it was asked for.
    """
    shape = seeds, issues, layout.horizon, len(layout.stations), len(layout.targets)
    if not isinstance(found, Prediction):
        raise InputError(f"{name}'s predict must return a Prediction.")
    for field, values in found._asdict().items():
        levels = knots.SCORES.shape if field == "quantiles" else ()
        if values is not None and np.shape(values) != (*shape, *levels):
            raise InputError(
                f"{name}'s {field} has the shape {np.shape(values)}, and must have "
                f"{(*shape, *levels)}: seed, issue, lead, station, target{', level' * len(levels)}."
            )


def _plain(kind: Any) -> bool:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        return options[1:] == (...,) and _plain(options[0])
    return origin is Literal or kind in (int, float, bool, str)


def _storable(tree: Any) -> bool:
    if isinstance(tree, dict):
        return all(isinstance(key, str) and _storable(part) for key, part in tree.items())
    return isinstance(tree, int | float) or hasattr(tree, "dtype")
