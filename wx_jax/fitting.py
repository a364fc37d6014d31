"""What is done once, around every model: scaling, dead stations, diverged seeds, calibration."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from wx_jax import durations
from wx_jax.data import forecasts, resolution
from wx_jax.data.alignment import Aligned
from wx_jax.data.panel import Layout, Samples
from wx_jax.data.scaling import Scaling
from wx_jax.errors import InputError, listing, warn
from wx_jax.models import conformance, registry
from wx_jax.models.contract import (
    Fit,
    Inputs,
    Model,
    Prediction,
    Problem,
    Weights,
    calibration_issues,
)
from wx_jax.training.members import Varied
from wx_jax.verify import limits
from wx_jax.verify.calibration import Calibration, Outlook, calibrate, toward_normal
from wx_jax.verify.distribution import Distribution
from wx_jax.verify.splits import Rows, Split

_FEWEST_SAMPLES = 8
_FEW_HORIZONS = 20
_MOST_ISSUES_AT_ONCE, _MOST_SAMPLES_AT_ONCE = 256, 2**14


@dataclasses.dataclass(frozen=True)
class Fitted:
    name: str
    config: Any
    layout: Layout
    scaling: Scaling
    weights: Weights
    seeds: tuple[int, ...]  # Empty for a model without seeds.
    untrained: Bool[np.ndarray, "station target"]  # No truth to learn from.
    calibration: Calibration

    @property
    def gaussian(self) -> bool:
        """Whether the model has intervals of its own, before calibration."""
        return registry.model(self.name).gaussian(self.config)

    def learned(self) -> xr.Dataset:
        """The model's own account of its weights, labelled."""
        learned, tables = xr.Dataset(), registry.model(self.name).explain(self.weights, self.layout)
        for name, (values, axes, by_seed, directed) in tables.items():
            labels = {axis: list(at) for axis, at in axes.items()}
            seeds = {"seed": list(self.seeds)} if by_seed else {}
            attributes = {} if directed else {"edges": "read both ways"}
            learned[name] = xr.DataArray(values, seeds | labels, attrs=attributes)
        if "station" in learned.dims or resolution.members(self.layout):
            stations = list(self.layout.stations)
            learned = forecasts.located(learned.assign_coords(station=stations), self.layout)
        return learned


def seed_values(seeds: int | Sequence[int]) -> tuple[int, ...]:
    """A count stands for that many seeds from 0."""
    values = tuple(seeds if isinstance(seeds, Sequence | np.ndarray) else range(seeds))
    valid = all(isinstance(seed, numbers.Integral) and 0 <= seed < 2**31 for seed in values)
    if not values or not valid or len(set(values)) < len(values):
        raise InputError("seeds must be a count of 1 or more, or different whole numbers from 0.")
    return tuple(map(int, values))


def check(name: str, config: Any, data: Aligned, split: Split, where: str = "") -> None:
    """Raises InputError if the model cannot be fitted. It trains nothing."""
    model, layout = registry.model(name), data.layout
    model.check(config, layout)
    if model.nwp == "targets" and (absent := set(layout.targets) - set(layout.nwp_variables)):
        raise InputError(
            f"The {name} model needs NWP of {listing(sorted(absent))}. Leave that out of "
            "--targets, leave this model out, or give --nwp that has it."
        )
    if len(split.train) < _FEWEST_SAMPLES or not len(split.validation):
        if not model.learns and len(split.validation) + len(split.train):
            return
        raise InputError(
            f"Too little history{where}: {name} has {len(split.train)} samples to train on and "
            f"{len(split.validation)} to validate on, and needs {_FEWEST_SAMPLES} and 1. A sample "
            f"is {layout.history} + {layout.horizon} steps of {durations.spell(layout.step)}. Give "
            "more data or more --issue_hours, or shorten --history or --horizon."
        )
    if model.learns and model.nwp == "optional" and not layout.nwp_variables:
        warn(f"There is no NWP, so {name} runs on history alone.")
    if model.learns and np.ptp(split.train) < _FEW_HORIZONS * layout.horizon:
        warn(f"{name} has under {_FEW_HORIZONS} horizons of data to learn from. Trust it little.")


def fit(name: str, config: Any, data: Aligned, split: Split, seeds: tuple[int, ...]) -> Fitted:
    model = registry.model(name)
    data = data.without_nwp() if model.nwp == "unused" else data
    problem = posed(model, data, split, seeds)
    inputs, (layout, _, scaling) = problem.inputs, problem.inputs
    result, train = model.fit(config, problem), problem.train.real
    conformance.check_fit(name, model, result)
    (weights, _, held_out), seeds = _without_diverged(name, result, seeds if model.learns else ())

    untrained = _untrained(model, problem, result)
    if untrained.any():
        stations = listing(np.array(layout.stations)[untrained.any(1)])
        warn(
            f"{stations}: a target has no observation to train on, so {name} gives the NWP there, "
            "or with no NWP the other stations' mean. Its intervals are a guess."
        )

    if held_out is None:
        issues = calibration_issues(split.validation if model.learns else train, layout)
        held_out = issues, _in_chunks(name, config, weights, inputs, issues, len(seeds))
        if not np.isfinite(held_out[1].mean).any():
            raise InputError(f"{name} gave no finite forecast of the data that it was trained on.")
    issues, prediction = held_out
    outlook, _ = _physical(prediction, model.gaussian(config), scaling, untrained, data, issues)
    truth = data.comparable_truth(issues)
    ends = limits.find(layout.targets, data.obs[split.visible][..., layout.target_columns])
    calibration = calibrate(outlook, truth, ends)
    if model.gaussian(config):
        horizons = len(np.unique(layout.future(issues))) / layout.horizon
        calibration = toward_normal(calibration, horizons)
    if layout.with_direction:
        calibration = Distribution(layout, calibration, outlook).with_fitted_arcs(truth)
    return Fitted(name, config, layout, scaling, weights, seeds, untrained, calibration)


def stacked_forecasts(
    name: str, config: Any, data: Aligned, split: Split, seeds: tuple[int, ...], varied: Varied
) -> Float[np.ndarray, "seed issue lead station target"]:
    """Each seed's own mean on the test rows, with its own settings. NaN for one that diverged."""
    model = registry.model(name)
    data = data.without_nwp() if model.nwp == "unused" else data
    problem = posed(model, data, split, seeds)._replace(varied=varied)
    result, scaling = model.fit(config, problem), problem.inputs.scaling
    inputs = problem.inputs._replace(panel=data.panel(scaling, sites=model.reads_sites))
    prediction = _in_chunks(
        name, config, result.weights, inputs, split.test, len(seeds) * model.learns
    )
    untrained = _untrained(model, problem, result)
    _, by_seed = _physical(Prediction(prediction.mean), False, scaling, untrained, data, split.test)
    if result.diverged is not None:
        by_seed[result.diverged] = np.nan
    return np.broadcast_to(by_seed, (len(seeds), *by_seed.shape[1:]))


def predict(
    fitted: Fitted, data: Aligned, issues: Rows
) -> tuple[Distribution, Float[np.ndarray, "seed issue lead station target"]]:
    """The distribution of the seeds together, and each seed's own mean."""
    data = data if fitted.layout.nwp_variables else data.without_nwp()
    panel = data.panel(fitted.scaling, sites=registry.model(fitted.name).reads_sites)
    inputs = Inputs(fitted.layout, panel, fitted.scaling)
    prediction = _in_chunks(
        fitted.name, fitted.config, fitted.weights, inputs, issues, len(fitted.seeds)
    )
    outlook, by_seed = _physical(
        prediction, fitted.gaussian, fitted.scaling, fitted.untrained, data, issues
    )
    if not all(np.isfinite(part).all() for part in outlook):
        raise InputError(
            f"{fitted.name} gave a forecast that is not finite. Look for extreme inputs with "
            "wx-jax inspect."
        )
    return Distribution(fitted.layout, fitted.calibration, outlook), by_seed


def posed(model: Model, data: Aligned, split: Split, seeds: tuple[int, ...]) -> Problem:
    train = split.train if model.learns else np.concatenate([split.train, split.validation])
    scaling = data.scaling(model.scaling, train)
    inputs = Inputs(data.layout, data.panel(scaling, split.visible, model.reads_sites), scaling)
    samples = [Samples.padded(rows, split.capacity) for rows in (train, split.validation)]
    return Problem(inputs, samples[0], samples[1], seeds)


def _untrained(model: Model, problem: Problem, result: Fit) -> Bool[np.ndarray, "station target"]:
    (layout, panel, _), rows = problem.inputs, problem.train.real
    if result.held_out:  # A model that holds out its own rows has trained on the validation block.
        rows = np.concatenate([rows, problem.validation.real])
    seen = panel.observed[np.unique(layout.future(rows))].any(0)
    return ~seen[:, layout.target_columns] & model.learns


def _without_diverged(
    name: str, result: Fit, seeds: tuple[int, ...]
) -> tuple[Fit, tuple[int, ...]]:
    weights, diverged, held_out = result
    if diverged is None or not diverged.any():
        return result, seeds
    if diverged.all():
        raise InputError(f"{name} diverged with every seed. Try a lower --set=learning_rate.")
    warn(f"{name} diverged with seed {listing(np.array(seeds)[diverged])}, which is left out.")

    def kept(tree: Any) -> Any:
        return jax.tree.map(lambda by_seed: by_seed[~diverged], tree)

    held_out = held_out and (held_out[0], kept(held_out[1]))
    return Fit(Weights(weights.common, kept(weights.by_seed)), None, held_out), tuple(
        kept(np.array(seeds)).tolist()
    )


def _in_chunks(
    name: str, config: Any, weights: Weights, inputs: Inputs, issues: Rows, seeds: int
) -> Prediction:
    """Chunks are a power of two long, so that few shapes are compiled."""
    most = np.clip(_MOST_SAMPLES_AT_ONCE // len(inputs.layout.stations), 1, _MOST_ISSUES_AT_ONCE)
    size = 1 << (min(len(issues), int(most)) - 1).bit_length()
    chunks = np.resize(issues, (-(-len(issues) // size), size)).astype(np.int32)
    parts = [registry.model(name).predict(config, weights, inputs, chunk) for chunk in chunks]
    conformance.check_prediction(name, parts[0], inputs.layout, max(seeds, 1), size)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, 1)[:, : len(issues)], *parts)


def _physical(
    prediction: Prediction,
    gaussian: bool,
    scaling: Scaling,
    untrained: Bool[np.ndarray, "station target"],
    data: Aligned,
    issues: Rows,
) -> tuple[Outlook, Float[np.ndarray, "seed issue lead station target"]]:
    """Undoes the scaling and joins the seeds, Gaussian ones as a mixture.

    Where nothing was learned, the NWP stands in.
    """
    offset, factor, mean = (figure[:, data.layout.target_columns] for figure in scaling.obs)

    def unscaled(values: np.ndarray) -> np.ndarray:
        values = values * factor + offset
        if not untrained.any():
            return values
        guidance = data.guidance(issues)
        return np.where(untrained, np.where(np.isnan(guidance), mean, guidance), values)

    by_seed = unscaled(prediction.mean)
    center = by_seed if prediction.center is None else unscaled(prediction.center)
    spread = np.ones_like(by_seed[:1]) if prediction.spread is None else prediction.spread * factor
    spread = np.sqrt((spread**2).mean(0) + by_seed.var(0)) if gaussian else spread.mean(0)
    return Outlook(by_seed.mean(0), center.mean(0), spread), by_seed
