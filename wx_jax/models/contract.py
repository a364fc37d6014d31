"""What every model is: a frozen config, and pure `fit` and `predict` functions."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Panel, Samples
from wx_jax.data.panel.scaling import ScaleKind, Scaling

_CALIBRATION_SAMPLES, _MIN_CALIBRATION_ISSUES = 24_000, 128

RATES = ("learning_rate", "plateau_factor", "min_learning_rate")  # For `Model.stacked`.

Issues = Int[np.ndarray, " issue"]
Values = Float[np.ndarray, "seed issue lead station target"]


class Prediction(NamedTuple):
    """In the panel's scale. A model without seeds gives a seed axis of 1.

    A model that knows more than its mean says where its distribution is centred and how wide it
    is, in any measure. Calibration gives the distribution its shape and its true size. A model
    that knows the shape too gives `quantiles`, at the normal scores 0, ±0.5, ±1, ±1.645 and ±2.326.
    They must rise, and may lie past a bound, which then gets their mass.

    Example:
        Prediction(mean=np.zeros((seeds, len(issues), layout.horizon, stations, targets)))
    """

    mean: Values
    center: Values | None = None
    spread: Values | None = None
    quantiles: Float[np.ndarray, "seed issue lead station target level"] | None = None


class Inputs(NamedTuple):
    """What `fit` and `predict` read.

    Example:
        layout, panel, scaling = inputs
    """

    layout: Layout
    panel: Panel
    scaling: Scaling


class Problem(NamedTuple):
    """What `fit` gets. The panel shows no observation from after the validation block.

    Example:
        truth = problem.inputs.panel.obs[problem.inputs.layout.future(problem.train.real)]
    """

    inputs: Inputs
    train: Samples
    validation: Samples
    seeds: tuple[int, ...]  # In a sweep, a seed comes once for each trial.
    varied: Mapping[str, tuple[float, ...]] = {}  # `Model.stacked` fields, for each of `seeds`.
    # The lowest and the highest value of each target, in the panel's scale, or infinity.
    limits: Float[np.ndarray, "2 station target"] | None = None

    def trainees(self, **axes: int) -> Any:
        """The `Trainees`: every seed, at every place on each further axis."""
        from wx_jax.training.trainees import Trainees  # Listing the models imports no JAX.

        return Trainees(self.seeds, axes, self.varied)

    def members(self, **axes: int) -> Any:
        """`trainees`, by its name in earlier releases."""
        return self.trainees(**axes)

    def of_seeds(self, places: slice) -> "Problem":
        varied = {field: values[places] for field, values in self.varied.items()}
        return self._replace(seeds=self.seeds[places], varied=varied)


class Weights(NamedTuple):
    """All that `predict` needs, as nested dicts of arrays.

    Example:
        Weights(common={"mean": mean}, by_seed=trained.params)
    """

    common: dict[str, Any]
    by_seed: dict[str, Any]  # The seed is the first axis of every array.


class HeldOut(NamedTuple):
    """Forecasts of rows that a model did not train on. `(issues, prediction)` will do too."""

    issues: Issues
    prediction: Prediction
    # The same with all observations hidden, at any of the issues. By default `predict` gives it.
    without_obs: tuple[Issues, Prediction] | None = None


class Fit(NamedTuple):
    """What `fit` returns.

    Example:
        Fit(Weights({}, trained.params), trained.diverged_seeds)
    """

    weights: Weights
    diverged: Bool[np.ndarray, " seed"] | None = None
    # Out-of-sample forecasts to calibrate on, NaN where there are none. Without them, the
    # validation block is forecast, so the model must not have trained on it.
    held_out: HeldOut | tuple[Issues, Prediction] | None = None


class Table(NamedTuple):
    """Something that a model learned, with the labels of each axis."""

    values: Float[np.ndarray, "..."]
    axes: dict[str, tuple[str, ...]]
    by_seed: bool = False  # Whether the seed comes before those axes.
    directed: bool = True  # False for a graph whose edges the model reads both ways alike.


@dataclasses.dataclass(frozen=True)
class Model:
    """One registry entry.

    Example:
        Model(Config, fit, predict, nwp="unused", stacked=("learning_rate",))

    Attributes:
        config: A frozen dataclass whose every field has a default.
        fit: Learns weights from a problem.
        predict: Forecasts from the given rows. It reads no later observation than each.
        scaling: The scaling that the panel is to have.
        nwp: `targets` needs an NWP of every target.
        learns: Whether it trains from random seeds, and so needs a validation block.
        reads_past_nwp: Whether it compares the NWP with the observations over its history.
        reads_sites: Whether the panel is to have `site_wind`.
        reads_runs: Whether the panel is to have `runs` in place of the rows of `nwp`. They take
            less memory, and give each run's age, the run before it and leads past the horizon.
        pools: Whether its stations learn from each other. It then gets a plant's output as a share
            of the capacity, and trains on no station or variable that has little history.
        storable: Whether its weights are arrays. Otherwise it is for backtests only.
        stacked: The float fields that a sweep may vary within one stack of trainees. The engine
            hands each trainee its own value, as a traced number. `predict` must not read them.
        gaussian: Whether, with this config, its spread is a normal distribution's deviation.
        check: Raises InputError, before any training, if the config does not suit the data.
        explain: What it learned, for people.
        at_new_stations: The model that forecasts in its place at stations that training never
            saw. Its `predict` gets their layout, and its `held_out` must leave stations out.
        network: Gives its Flax module and the variables of all seeds, for `Forecaster.network`.
    """

    config: type
    fit: Callable[[Any, Problem], Fit]
    predict: Callable[[Any, Weights, Inputs, Issues], Prediction]
    _: dataclasses.KW_ONLY
    scaling: ScaleKind = "zscore"
    nwp: Literal["optional", "targets", "unused"] = "optional"
    learns: bool = True
    reads_past_nwp: bool = False
    reads_sites: bool = False
    reads_runs: bool = False
    pools: bool = False
    storable: bool = True
    stacked: tuple[str, ...] = ()
    gaussian: Callable[[Any], bool] = lambda config: False
    check: Callable[[Any, Layout], None] = lambda config, layout: None
    explain: Callable[[Weights, Layout], dict[str, Table]] = lambda weights, layout: {}
    at_new_stations: "Model | None" = None
    network: Callable[[Any, Weights, Layout], tuple[Any, dict[str, Any]]] | None = None


def calibration_issues(issues: Issues, layout: Layout) -> Int[np.ndarray, " kept"]:
    """Returns as many of `issues` as calibration has use for, in order.

    They are drawn at random, since a stride could pick one hour of the day.
    """
    most = max(_CALIBRATION_SAMPLES // len(layout.stations), _MIN_CALIBRATION_ISSUES)
    return np.sort(np.random.default_rng(0).permutation(issues)[:most])
