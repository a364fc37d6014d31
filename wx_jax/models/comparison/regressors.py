"""Gradient-boosted trees and SVR from scikit-learn: one for each station, target and lead."""

import abc
import dataclasses
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError, missing_extra
from wx_jax.models.contract import Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.runtime import threads

try:
    from sklearn import dummy, ensemble, svm
except ImportError:
    raise missing_extra("gbrt or svr", "classical") from None


@dataclasses.dataclass(frozen=True)
class RegressorConfig(abc.ABC):
    """What both share.

    Attributes:
        reads: Of its own target: the `history`, the `nwp`, or `both` if there is an NWP.
        samples: The most issue times to train on. The seed draws them.
    """

    reads: Literal["history", "nwp", "both"] = "both"
    samples: int = 2000

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "reads" and not value > 0:
                raise InputError(f"{name}={value} must be above 0.")

    @abc.abstractmethod
    def estimator(self, seed: int) -> Any: ...


@dataclasses.dataclass(frozen=True)
class TreesConfig(RegressorConfig):
    """Gradient boosting.

    Attributes:
        trees: How many trees are fitted in turn.
        depth: The greatest depth of each.
        shrinkage: The factor on each tree's contribution.
    """

    trees: int = 100
    depth: int = 3
    shrinkage: float = 0.05

    def estimator(self, seed: int) -> Any:
        return ensemble.GradientBoostingRegressor(
            n_estimators=self.trees,
            max_depth=self.depth,
            learning_rate=self.shrinkage,
            max_features="sqrt",
            random_state=seed,
        )


@dataclasses.dataclass(frozen=True)
class SVRConfig(RegressorConfig):
    """With a Gaussian kernel.

    Attributes:
        cost: The penalty C.
        epsilon: Errors up to this many standard deviations cost nothing.
    """

    cost: float = 1.0
    epsilon: float = 0.1

    def estimator(self, seed: int) -> Any:
        return svm.SVR(C=self.cost, epsilon=self.epsilon)


def check(config: RegressorConfig, layout: Layout) -> None:
    if config.reads == "nwp" and (layout.nwp_columns < 0).any():
        raise InputError("reads=nwp needs --nwp of every target.")


def fit(config: RegressorConfig, problem: Problem) -> Fit:
    layout, panel, _ = problem.inputs
    shape = len(problem.seeds), len(layout.stations), len(layout.targets), layout.horizon
    estimators = np.empty(shape, object)

    def fit_leads(cell: tuple[int, ...]) -> None:
        seed, station, target = problem.seeds[cell[0]], *cell[1:]
        issues = np.random.default_rng(seed).permutation(problem.train.real)[: config.samples]
        features = _features(config, problem.inputs, issues, station, target)
        cells = layout.future(issues).T, station, layout.target_columns[target]
        for lead, (truth, known) in enumerate(
            zip(panel.obs[cells], panel.observed[cells], strict=True)
        ):
            estimators[(*cell, lead)] = (
                config.estimator(seed).fit(features[known], truth[known])
                if known.sum() > 1
                else dummy.DummyRegressor().fit(features, truth)
            )

    threads.for_each(fit_leads, np.ndindex(shape[:3]))
    return Fit(Weights({}, {"estimators": estimators}))


def predict(
    config: RegressorConfig, weights: Weights, inputs: Inputs, issues: Issues
) -> Prediction:
    estimators = weights.by_seed["estimators"]
    found = np.empty((*estimators.shape, len(issues)), np.float32)
    for seed, station, target in np.ndindex(estimators.shape[:3]):
        features, cell = _features(config, inputs, issues, station, target), (seed, station, target)
        found[cell] = [estimator.predict(features) for estimator in estimators[cell]]
    return Prediction(found.transpose(0, 4, 3, 1, 2))


def _features(
    config: RegressorConfig, inputs: Inputs, issues: Issues, station: int, target: int
) -> Float[np.ndarray, "issue feature"]:
    (layout, panel, _), parts = inputs, []
    if config.reads != "nwp":
        parts.append(panel.obs[layout.past(issues), station, layout.target_columns[target]])
    if config.reads != "history" and (nwp_column := layout.nwp_columns[target]) >= 0:
        parts.append(panel.nwp[layout.future(panel.nwp_row[issues]), station, nwp_column])
    return np.concatenate(parts, 1)


GBRT = Model(TreesConfig, fit, predict, check=check, storable=False)
SVR = Model(SVRConfig, fit, predict, check=check, storable=False)
