"""Writes the reference pages from the code's own flags, config fields and docstrings.

python -m docs.reference.generate
"""

import dataclasses
import inspect
import json
import pathlib
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import flax.linen as nn
from absl import flags

import wx_jax as wx
from wx_jax import extend, networks
from wx_jax.cli import options
from wx_jax.models import registry
from wx_jax.training.schedule import Schedule

FOLDER = pathlib.Path(__file__).parent

_NOTICE = "<!-- Written by `python -m docs.reference.generate`. Change the code, not this page. -->"
_SECTION = re.compile(r"^(Example|Args|Attributes|Returns|Raises):\n", re.MULTILINE)
_ENTRY = re.compile(r"^([*\w]+): ", re.MULTILINE)
_COLUMNS = {"Args": "argument", "Attributes": "attribute", "Raises": "error"}
_SIGNATURE_WIDTH = 100


def pages() -> dict[str, str]:
    """Returns each page's text by its file's name."""
    blocks = {
        "commands.md": _commands(),
        "settings.md": _settings(),
        "python.md": _module(wx, "wx.", "Python", "After `import wx_jax as wx`."),
        "extend.md": _module(
            extend,
            "",
            "wx_jax.extend",
            "The parts of a model of your own. [The guide](../guides/researcher.md) builds one.",
        ),
        "networks.md": _module(
            networks,
            "networks.",
            "wx_jax.networks",
            "The papers' modules and functions. [The guide](../guides/networks.md) trains one.",
        ),
    }
    return {name: "\n\n".join([_NOTICE, *page]) + "\n" for name, page in blocks.items()}


def examples() -> dict[str, str]:
    """Returns the code of every example in the reference, by the name that it belongs to."""
    things = _public(wx, "wx.") | _public(extend, "") | _public(networks, "networks.")
    return {name: code for name, own in things.items() if (code := _sections(own).get("Example"))}


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield "`--flagfile=FILE` reads flags from a file. `--noNAME` turns a switch off."
    shared_rows = set()
    for name, command in options.COMMANDS.items():
        options.define(name, values := flags.FlagValues())
        shared = [flag for flag in command.flags if flag not in command.redefined]
        shared_rows |= {_flag_row(values[flag]) for flag in shared}
        yield f"## {name}"
        yield command.summary
        if command.required:
            yield f"It needs {', '.join(f'`--{flag}`' for flag in command.required)}."
        if command.redefined:
            yield _table(
                ["flag", "default", "meaning"], (_flag_row(values[f]) for f in command.redefined)
            )
        yield f"Its [other flags](#other-flags): {', '.join(f'`--{flag}`' for flag in shared)}."
    yield "## Other flags"
    by_name = sorted(shared_rows, key=lambda row: row[0].strip("`"))
    yield _table(["flag", "default", "meaning"], by_name)


def _flag_row(flag: flags.Flag) -> tuple[str, str, str]:
    default = flag.default_unparsed
    shown = "" if default is None else f"`{str(default).lower() if flag.boolean else default}`"
    meaning = re.sub(r";\s+repeat this option.*", ". Repeatable.", flag.help, flags=re.DOTALL)
    if choices := re.match(r"<(.*?)>: (.*)", meaning):
        meaning = f"{choices[2]} One of: {choices[1].replace('|', ', ')}."
    return f"`--{flag.name}`", shown, meaning.replace("*", r"\*")


def _settings() -> Iterator[str]:
    yield "# Models' settings"
    yield (
        "Give one as `--set=field=VALUE` or `--set=model.field=VALUE`, or in Python as "
        '`settings={"field": value}`.'
    )
    usual = dataclasses.asdict(Schedule())
    yield "## Training"
    yield "Every model that trains a network has these fields. Its table lists any other default."
    yield _fields(Schedule, usual)
    for name in registry.NAMES:
        config = registry.model(name).config
        inherited = usual.items() if issubclass(config, Schedule) else ()
        own = {k: v for k, v in dataclasses.asdict(config()).items() if (k, v) not in inherited}
        if own:
            yield f"## {name}"
            yield _fields(config, own)


def _fields(config: type, defaults: dict[str, Any]) -> str:
    meanings: dict[str, str] = {}
    for base in reversed(config.__mro__):
        meanings |= _entries(_sections(base).get("Attributes", ""))
    rows = [
        (f"`{name}`", f"`{json.dumps(value, separators=(',', ':'))}`", meanings[name])
        for name, value in defaults.items()
    ]
    return _table(["field", "default", "meaning"], rows)


def _module(module: Any, prefix: str, title: str, introduction: str) -> Iterator[str]:
    yield f"# {title}"
    yield introduction
    for name, thing in _public(module, prefix).items():
        is_member = "." in name.removeprefix(prefix)
        yield from _described(name, thing, "###" if is_member else "##")


def _public(module: Any, prefix: str) -> dict[str, Any]:
    """A module's public names, each followed by its documented methods."""
    found = {}
    for name in sorted(module.__all__, key=str.lower):
        found[f"{prefix}{name}"] = thing = getattr(module, name)
        if not inspect.isclass(thing) or thing.__name__ != name:
            continue
        for attribute, method in vars(thing).items():
            is_method = inspect.isfunction(method) or isinstance(method, property)
            if is_method and (attribute[0] != "_" or attribute == "__call__") and method.__doc__:
                found[f"{name}.{attribute}"] = method
    return found


def _described(name: str, thing: Any, level: str) -> Iterator[str]:
    yield f"{level} {name.replace('.__call__', '()')}"
    if inspect.isclass(thing) and not name.endswith(thing.__name__):
        yield f"`{thing.__name__}`, by its name in earlier releases."
        return
    if inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        yield f"```python\n{_signature(name, thing)}\n```"
    for heading, text in _sections(thing).items():
        if heading == "Example":
            yield f"For example:\n\n```python\n{text}\n```"
        elif heading in _COLUMNS:
            rows = ((f"`{key}`", meaning) for key, meaning in _entries(text).items())
            yield _table([_COLUMNS[heading], "meaning"], rows)
        else:
            yield f"{heading}: {text}" if heading else text


def _signature(name: str, thing: Any) -> str:
    parts = []
    is_module = inspect.isclass(thing) and issubclass(thing, nn.Module)
    for given in inspect.signature(thing).parameters.values():
        if is_module and given.name in ("parent", "name"):  # Every Flax module has them.
            continue
        if given.kind == given.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "..." if callable(given.default) else repr(given.default)
        if given.kind == given.VAR_KEYWORD:
            parts.append(f"**{given.name}")
        elif given.name != "self":
            parts.append(given.name if given.default is given.empty else f"{given.name}={default}")
    call = f"{name}({', '.join(parts)})".replace("<factory>", "...")
    return textwrap.fill(call, _SIGNATURE_WIDTH, subsequent_indent="    ")


def _sections(thing: Any) -> dict[str, str]:
    """A docstring's sections by their headings. The opening text has the empty one."""
    opening, *rest = _SECTION.split(inspect.getdoc(thing) or "")
    texts = (textwrap.dedent(text).strip() for text in rest[1::2])
    return {"": opening.strip(), **dict(zip(rest[::2], texts, strict=True))}


def _entries(section: str) -> dict[str, str]:
    _, *rest = _ENTRY.split(section)
    return dict(zip(rest[::2], rest[1::2], strict=True))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(' '.join(c.split()).replace('|', '&#124;') for c in cells)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


if __name__ == "__main__":
    for file, content in pages().items():
        (FOLDER / file).write_text(content, "utf-8")
