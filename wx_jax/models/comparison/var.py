"""VAR: every target at every station from the last steps of them all, by least squares."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError
from wx_jax.models.contract import (
    Fit,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Weights,
    calibration_issues,
)

_Coefficients = Float[np.ndarray, "group feature series"]

_MAX_FEATURES, _ROWS_AT_ONCE = 6000, 4096
_MIN_RIDGE = 1e-8  # Keeps plain least squares solvable.
_FEW_GAPS = 0.9  # The share of the rows that such a series has at least.


@dataclasses.dataclass(frozen=True)
class Config:
    """The STDR paper's order.

    Attributes:
        lags: p, and no more than the history.
        alone: Whether each series reads only itself, which makes it an AR model.
        ridges: The penalties per sample to choose from on the validation block. `[0]` is the
            paper's plain least squares.
    """

    lags: int = 10
    alone: bool = False
    ridges: tuple[float, ...] = (0.0, 0.001, 0.01, 0.1, 1.0)

    def __post_init__(self) -> None:
        if self.lags < 1 or not min(self.ridges, default=-1) >= 0:
            raise InputError("lags must be 1 or more, and ridges must list numbers of 0 or more.")


@dataclasses.dataclass(frozen=True)
class AloneConfig(Config):
    alone: bool = True


def check(config: Config, layout: Layout) -> None:
    features = min(config.lags, layout.history) * len(layout.stations) * len(layout.targets)
    if features > _MAX_FEATURES and not config.alone:
        raise InputError(
            f"var would have {features} coefficients per series, and the limit is {_MAX_FEATURES}. "
            "Lower lags with --set=lags=N, or use the model ar."
        )


def fit(config: Config, problem: Problem) -> Fit:
    """The ridge is chosen on the validation block, and the last fit includes that block."""
    inputs, layout = problem.inputs, problem.inputs.layout
    held = calibration_issues(problem.validation.real, layout)
    issues = np.arange(problem.train.real.min(), problem.train.real.max() + layout.horizon)
    tried = _solve(config, inputs, issues[issues < held.min()], config.ridges)
    forecasts = [predict(config, Weights({"coefficients": one}, {}), inputs, held) for one in tried]
    truth, known = (
        table[layout.future(held)][..., layout.target_columns]
        for table in (inputs.panel.obs, inputs.panel.observed)
    )
    with np.errstate(over="ignore", invalid="ignore"):  # An unstable fit simply loses.
        losses = np.array([np.abs(one.mean[0] - truth)[known].sum() for one in forecasts])
    best = int(np.nan_to_num(losses, nan=np.inf).argmin())
    (coefficients,) = _solve(config, inputs, issues, config.ridges[best : best + 1])
    return Fit(Weights({"coefficients": coefficients}, {}), None, (held, forecasts[best]))


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    layout, leads = inputs.layout, []
    features, _ = _features(config, inputs, issues)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(layout.horizon):
            new = features @ weights.common["coefficients"]
            leads.append(new)
            older = features[..., new.shape[-1] : -1]
            features = np.concatenate([older, new, features[..., -1:]], -1)
    shape = 1, len(issues), layout.horizon, len(layout.stations), len(layout.targets)
    return Prediction(np.transpose(leads, (2, 0, 1, 3)).reshape(shape))


def _grouped(config: Config, inputs: Inputs, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`[group, issue, value]` of rows `[issue, step]`. A group is all series, or one."""
    values = table[rows][..., inputs.layout.target_columns].reshape(*rows.shape, -1)
    return np.moveaxis(values, -1, 0) if config.alone else values.reshape(1, len(rows), -1)


def _features(
    config: Config, inputs: Inputs, issues: Int[np.ndarray, " issue"]
) -> tuple[Float[np.ndarray, "group issue feature"], Bool[np.ndarray, "group issue"]]:
    """The lags from the oldest on and a constant, and whether any of the lags was observed."""
    rows = inputs.layout.past(issues)[:, -config.lags :]
    values, seen = (_grouped(config, inputs, table, rows) for table in inputs.panel[:2])
    return np.pad(values, ((0, 0), (0, 0), (0, 1)), constant_values=1), seen.sum(-1) > 0


def _solve(
    config: Config, inputs: Inputs, issues: Int[np.ndarray, " issue"], ridges: tuple[float, ...]
) -> list[_Coefficients]:
    """A series' few gaps count as their filled values. One with many is fitted without them."""
    if not len(issues):
        raise InputError("Too little history: var has nothing to train on. Give more data.")
    found = _least_squares(config, inputs, issues, ridges)
    seen = _grouped(config, inputs, inputs.panel.observed, issues[:, None] + 1)[0].T
    patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
    for number, rows in enumerate(patterns if not config.alone else ()):
        if 0 < rows.mean() < _FEW_GAPS * seen.any(0).mean():
            own = _least_squares(config, inputs, issues[rows], ridges)
            for together, apart in zip(found, own, strict=True):
                together[..., pattern == number] = apart[..., pattern == number]
    return found


def _least_squares(
    config: Config, inputs: Inputs, issues: Int[np.ndarray, " issue"], ridges: tuple[float, ...]
) -> list[_Coefficients]:
    gram, moment, count = np.zeros(1), np.zeros(1), np.zeros(1)
    for rows in np.array_split(issues, len(issues) // _ROWS_AT_ONCE + 1):
        features, informed = _features(config, inputs, rows)
        truth, seen = (_grouped(config, inputs, t, rows[:, None] + 1) for t in inputs.panel[:2])
        kept = (features * (informed & seen.any(-1))[..., None]).astype(float).swapaxes(1, 2)
        gram, moment = gram + kept @ features, moment + kept @ truth
        count = count + kept[:, -1].sum(-1)
    identity = np.maximum(count, 1)[:, None, None] * np.eye(gram.shape[-1])
    return [
        np.linalg.solve(gram + (ridge + _MIN_RIDGE) * identity, moment).astype(np.float32)
        for ridge in ridges
    ]


VAR = Model(Config, fit, predict, nwp="unused", learns=False, check=check)
AR = dataclasses.replace(VAR, config=AloneConfig)
