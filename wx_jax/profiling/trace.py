"""A trace of each of a fit's programs, whose operations are named after the code that made them.

XLA names a CPU's operations as in `fusion.12`. The compiled program's text says which scopes each
came from, and those become its name.
"""

import bisect
import collections
import gzip
import json
import pathlib
import re
from typing import Any, NamedTuple

import jax
import pandas as pd

from wx_jax.training import callbacks
from wx_jax.training.engine import FinishedStage
from wx_jax.training.trainees import Tree

_INSTRUCTION = re.compile(r'^\s*(?:ROOT )?%?([\w.\-]+) = .*?op_name="([^"]*)"', re.MULTILINE)
# JAX's own scopes, an einsum's subscripts and a module's methods.
_NOT_A_LABEL = re.compile(
    r"jit\(.*|shard_map|while|body|cond|closed_call|branch_\d+_fun|custom_\w+|.*->.*|\w+\.\w+|"
)
_TRANSFORMED = re.compile(r"(?:transpose|jvp|vmap)\((.*)\)")
_HOLDS_OTHERS = ("while", "conditional", "call", "cond")
_BOOKKEEPING = ("end: ", "ThreadpoolListener", "ThunkExecutor")
_UNLABELLED = "other"
_MICROSECOND = 1e-6


class _Call(NamedTuple):
    name: str
    program: Any
    arguments: tuple[Tree, Tree]


class FirstCalls(callbacks.Callback):
    """Keeps the first call of each program. That of a stage is one epoch."""

    max_epochs = 1

    def __init__(self) -> None:
        self.calls: dict[tuple[Any, ...], _Call] = {}

    def run(self, program: Any, stack: Tree, shared: Tree) -> Tree:
        shapes = tuple(jax.typeof(leaf).shape for leaf in jax.tree.leaves((stack, shared)))
        self.calls.setdefault((program, shapes), _Call(program.__name__, program, (stack, shared)))
        return program(stack, shared)

    def on_stage_end(self, stage: FinishedStage) -> None:
        names = {"loop_start": f"{stage.label} start", "loop_advance": stage.label}
        for key, call in self.calls.items():
            self.calls[key] = call._replace(name=names.get(call.name, call.name))


def write(first: FirstCalls, folder: pathlib.Path) -> pd.DataFrame:
    """Makes the calls again, each as one step of a trace in `folder`.

    Returns:
        `part, label, seconds, share`: the operations' time, summed over the devices, and its share
        of the part's.
    """
    calls = list(first.calls.values())
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with jax.profiler.trace(folder, create_perfetto_trace=True, profiler_options=options):
        for number, call in enumerate(calls):
            with jax.profiler.StepTraceAnnotation(call.name, step_num=number):
                jax.block_until_ready(call.program(*call.arguments))

    (file,) = folder.rglob("perfetto_trace.json.gz")
    trace = json.loads(gzip.decompress(file.read_bytes()))
    events = [
        one for one in trace["traceEvents"] if not one.get("name", "").startswith(_BOOKKEEPING)
    ]
    seconds = _rename(events, calls)
    file.write_bytes(gzip.compress(json.dumps(trace | {"traceEvents": events}).encode(), 3))

    rows = [(*key, total) for key, total in seconds.items()]
    table = pd.DataFrame(rows, columns=["part", "label", "seconds"]).astype({"seconds": float})
    table["share"] = table["seconds"] / table.groupby("part")["seconds"].transform("sum")
    return table.sort_values("seconds", ascending=False, ignore_index=True)


def _rename(events: list[dict[str, Any]], calls: list[_Call]) -> dict[tuple[str, str], float]:
    """Puts each operation's label before its name, and returns the seconds by call and label."""
    starts = sorted(event["ts"] for event in events if "step_num" in event.get("args", ()))
    labels = [_labels(call) for call in calls]
    seconds: dict[tuple[str, str], float] = collections.defaultdict(float)
    for event in events:
        operation = event.get("args", {}).get("hlo_op")
        if operation is None:
            continue
        number = bisect.bisect(starts, event["ts"]) - 1
        label = labels[number].get(operation) or _UNLABELLED
        event["name"] = f"{label}: {operation}"
        if operation.partition(".")[0] not in _HOLDS_OTHERS:
            seconds[calls[number].name, label] += event["dur"] * _MICROSECOND
    return seconds


def _labels(call: _Call) -> dict[str, str]:
    text = call.program.lower(*call.arguments).compile().as_text()
    return {operation: _label_of(path) for operation, path in _INSTRUCTION.findall(text)}


def _label_of(path: str) -> str:
    """Returns the scopes that people named in an operation's path, and `backward` for that pass."""
    *scopes, _ = path.partition(";")[0].split("/")  # Merged operations list all of their paths.
    found = []
    for scope in scopes:
        if "transpose(" in scope:
            found.append("backward")
        while _TRANSFORMED.fullmatch(scope):
            scope = _TRANSFORMED.sub(r"\1", scope)
        if not _NOT_A_LABEL.fullmatch(scope):
            found.append(scope)
    return "/".join(dict.fromkeys(found))
