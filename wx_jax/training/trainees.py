"""Trainees: the independent fits that train side by side."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Shaped

from wx_jax.runtime import keys

# One trainee's place on each axis, under "seed_value" the seed itself, and under "set:FIELD" a
# setting of its own.
Trainee = Mapping[str, Shaped[Array, ""]]
Tree = Any
Varied = Mapping[str, tuple[float, ...]]  # Config fields, with a value for each seed.
_Configured = TypeVar("_Configured")
_SETTING = "set:"


@dataclasses.dataclass(frozen=True)
class Trainees:
    """Every combination of a seed with a place on each further axis, such as the station.

    Example:
        Trainees(seeds=(0, 1), axes={"station": 9})
    """

    seeds: tuple[int, ...]
    axes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    varied: Varied = dataclasses.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.seeds), *self.axes.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def stack(self) -> dict[str, Shaped[np.ndarray, " trainee"]]:
        """Returns every `Trainee`, as one array for each of a trainee's entries."""
        places = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        seed_places = places[0]
        stack = dict(zip(("seed", *self.axes), places, strict=True))
        stack["seed_value"] = np.array(self.seeds, np.int32)[seed_places]
        for field, by_seed in self.varied.items():
            stack[_SETTING + field] = np.array(by_seed, np.float32)[seed_places]
        return stack

    def settings(self, seed_place: int) -> dict[str, float]:
        """Returns what a sweep gave to the seed at this place among `seeds`."""
        return {field: by_seed[seed_place] for field, by_seed in self.varied.items()}

    def flatten(self, tree: Tree) -> Tree:
        """Merges each leaf's trainee axes into one."""
        return jax.tree.map(lambda x: x.reshape(len(self), *x.shape[len(self.shape) :]), tree)

    def unflatten(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x.reshape(*self.shape, *x.shape[1:]), tree)


def trainee_key(trainee: Trainee) -> PRNGKeyArray:
    """Returns a trainee's hashed key, which depends on its seed and its further axes alone."""
    key = keys.from_seed(trainee["seed_value"])
    for axis in sorted(set(trainee) - {"seed", "seed_value"}):
        if not axis.startswith(_SETTING):
            key = jax.random.fold_in(key, trainee[axis])
    return key


def trainees_for(by_seed: Tree, **axes: int) -> Trainees:
    """Returns the trainees to forecast with, given stored weights and the further axes' sizes."""
    seed_count = len(jax.tree.leaves(by_seed)[0])
    return Trainees(tuple(range(seed_count)), axes)


def with_trainee_settings(holder: _Configured, trainee: Trainee) -> _Configured:
    """Shows a config with the values that a sweep gave to one trainee.

    Args:
        holder: A config, or something that has one as `config`, such as a `Learner`.
        trainee: The trainee, whose settings are traced numbers.

    Returns:
        `holder` itself if the trainee has no settings, and otherwise a view of it that has them.
    """
    settings = {
        name.removeprefix(_SETTING): value
        for name, value in trainee.items()
        if name.startswith(_SETTING)
    }
    if not settings:
        return holder
    config = getattr(holder, "config", None)
    if config:
        return _view(holder, {"config": with_trainee_settings(config, trainee)})
    return _view(holder, settings)


def _view(original: _Configured, changes: Mapping[str, Any]) -> _Configured:
    """An instance of a subclass that has the original's values, and the changes, as its defaults.

    `dataclasses.replace` would run the config's checks again, and those cannot read a tracer.
    """
    defaults = {name: staticmethod(value) for name, value in {**vars(original), **changes}.items()}
    base = type(original)
    subclass = type(base.__name__, (base,), defaults)
    return object.__new__(subclass)
