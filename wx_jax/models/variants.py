"""A paper's model with another network, loss or optimiser."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import flax.linen as nn
import optax

from wx_jax import networks
from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError, listing, unknown
from wx_jax.models import registry
from wx_jax.models.contract import Model
from wx_jax.models.parts import Loss, Network, Parts

_Whole: TypeAlias = optax.GradientTransformation | optax.MultiSteps
Optimizer: TypeAlias = _Whole | Callable[[float], _Whole]


class _Paper(NamedTuple):
    modules: tuple[type[nn.Module], ...]  # What it trains. An unrelated module replaces the first.
    loss_arguments: tuple[str, ...] = ("forecast", "truth", "mask")


_PAPERS = {
    "mhstn": _Paper((networks.Temporal, networks.Spatial, networks.Ensemble)),
    "histgnn": _Paper((networks.HiSTGNN,)),
    "dpi": _Paper((networks.DPI,), ("mean", "variance", "truth", "mask")),
    "dlstf": _Paper((networks.LSTMStack,)),
}


def variant(
    model: str,
    *,
    network: Network | None = None,
    loss: Loss | None = None,
    optimizer: Optimizer | None = None,
) -> Model:
    """Returns a paper's model with some of its parts changed, for `register`.

    Its settings, samples, stages and early stopping stay those of the paper's model.

    Example:
        register("dpi_lion", variant("dpi", optimizer=optax.lion))

    Args:
        model: `mhstn`, `histgnn`, `dpi` or `dlstf`.
        network: A Flax module that is called as `networks.DPI` or `HiSTGNN` is. MHSTN and DL-STF
            train in stages, so there it replaces `Temporal` or `LSTMStack`, and a subclass of
            `Spatial` or `Ensemble` replaces that. A subclass gets the paper's module's fields.
        loss: Called as the paper's loss in `networks` is, and gives the mean over the mask.
        optimizer: An optax optimiser. Give it as a function of the rate, such as `optax.adamw`,
            and the setting `learning_rate` applies. Given whole, such as `optax.adamw(3e-3)`, it
            has its own rate, and `learning_rate` is a factor that starts at 1.
    """
    if model not in _PAPERS:
        raise unknown("model to vary", model, _PAPERS)
    paper, original = _PAPERS[model], registry.model(model)
    if loss is not None:
        _check_loss(model, loss, paper.loss_arguments)
    parts = Parts(
        network,
        None if network is None else _replaced(model, network, paper.modules),
        loss,
        None if optimizer is None else _direction(optimizer),
    )
    assert original.network is not None
    changed = dataclasses.replace(
        original,
        fit=functools.partial(original.fit, parts=parts),  # type: ignore[call-arg]
        predict=functools.partial(original.predict, parts=parts),  # type: ignore[call-arg]
        network=functools.partial(original.network, parts=parts),  # type: ignore[call-arg]
    )
    is_whole = optimizer is not None and not callable(optimizer)
    return _with_its_own_rate(changed) if is_whole else changed


def _replaced(
    model: str, network: Network, modules: tuple[type[nn.Module], ...]
) -> type[nn.Module]:
    kind = network if isinstance(network, type) else type(network)
    if not issubclass(kind, nn.Module):
        raise InputError(
            f"network must be a Flax linen module, or a class of one: not {network!r}."
        )
    if issubclass(kind, networks.MHSTN | networks.DLSTF) and model in ("mhstn", "dlstf"):
        names = listing(f"networks.{module.__name__}" for module in modules)
        raise InputError(f"{model} trains stage by stage, so vary one of its parts: {names}.")
    return next((module for module in modules if issubclass(kind, module)), modules[0])


def _check_loss(model: str, loss: Loss, arguments: tuple[str, ...]) -> None:
    try:
        inspect.signature(loss).bind(*arguments)
    except TypeError:
        raise InputError(f"{model}'s loss must be a function of {listing(arguments)}.") from None


def _direction(optimizer: Optimizer) -> optax.GradientTransformation:
    """The engine applies the sign and the rate."""
    whole = optimizer(1.0) if callable(optimizer) else optimizer
    if isinstance(whole, optax.MultiSteps):
        whole = optax.GradientTransformationExtraArgs(whole.init, whole.update)
    if not isinstance(whole, optax.GradientTransformation):
        raise InputError("optimizer must be like optax.adamw(3e-3), or like optax.adamw.")
    turned = optax.chain(whole, optax.scale(-1))

    def update(*arguments: Any, **extra: Any) -> Any:
        try:
            return turned.update(*arguments, **extra)
        except TypeError as error:
            if "required keyword" not in str(error):
                raise
            raise InputError(
                f"An optimiser gets the gradient and the loss's value, and no more: {error}."
            ) from None

    return optax.GradientTransformationExtraArgs(turned.init, update)


def _with_its_own_rate(model: Model) -> Model:
    """A plateau lowers the optimiser's steps as far as it would lower the paper's."""
    paper = model.config()
    factors = {
        "learning_rate": 1.0,
        "min_learning_rate": paper.min_learning_rate / paper.learning_rate,
    }
    fields = [(name, float, factor) for name, factor in factors.items()]
    config = dataclasses.make_dataclass(
        "Config", fields, bases=(model.config,), frozen=True, kw_only=True
    )

    def check(config: Any, layout: Layout) -> None:
        if config.learning_rate != 1:
            raise InputError(
                "This variant's optimiser has its own rate. To set or vary learning_rate, give the "
                "optimiser as a function of that: optax.adamw in place of optax.adamw(3e-3)."
            )
        model.check(config, layout)

    stacked = tuple(field for field in model.stacked if field != "learning_rate")
    return dataclasses.replace(model, config=config, check=check, stacked=stacked)
