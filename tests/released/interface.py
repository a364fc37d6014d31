"""The public names, arguments, flags and config fields, one on each line.

python -m tests.released.interface > tests/released/interface.txt
"""

import dataclasses
import inspect

import flax.linen as nn
from absl import flags

import wx_jax as wx
from wx_jax import extend, networks
from wx_jax.cli import options
from wx_jax.models import registry


def public():
    for prefix, module in (("wx", wx), ("extend", extend), ("networks", networks)):
        for name in module.__all__:
            yield f"{prefix}.{name}", getattr(module, name)
    yield from (
        (f"wx.Forecaster.{n}", own) for n, own in vars(wx.Forecaster).items() if n[0] != "_"
    )


def arguments(name, thing):
    is_module = inspect.isclass(thing) and issubclass(thing, nn.Module)
    for place, given in enumerate(inspect.signature(thing).parameters.values()):
        where = "" if given.kind == given.KEYWORD_ONLY else f"{place}: "
        default = "..." if callable(given.default) else repr(given.default)
        if not (is_module and given.name in ("parent", "name")):  # Those are Flax's.
            yield f"{name}({where}{given.name}{f'={default}' * (given.default is not given.empty)})"


def lines():
    for name, thing in public():
        yield name
        if inspect.isclass(thing) and name.startswith(("extend.", "wx.Batches")):
            yield from (f"{name}.{own}" for own in sorted(vars(thing)) if own[0] != "_")
        if (
            inspect.isfunction(thing)
            or dataclasses.is_dataclass(thing)
            or hasattr(thing, "_fields")
        ):
            yield from arguments(name, thing)
        if inspect.isclass(thing) and issubclass(thing, nn.Module):
            yield from arguments(f"{name}.__call__", thing.__call__)
    for command in options.COMMANDS:
        options.define(command, values := flags.FlagValues())
        yield from (f"wx-jax {command} --{flag}={values[flag].default_unparsed}" for flag in values)
    for model in registry.NAMES:
        yield f"--model={model}"
        yield from (f"--set={model}.{field}" for field in registry.field_types(model))


if __name__ == "__main__":
    print("\n".join(lines()))
