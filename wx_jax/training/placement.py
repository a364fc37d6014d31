"""A stack of trainees on the devices: sharded across them, and vmapped on each."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from wx_jax.data.base.buffers import ALIGNMENT, aligned_empty
from wx_jax.training import callbacks
from wx_jax.training.trainees import Tree

_SHARDED, _REPLICATED = PartitionSpec("trainee"), PartitionSpec()
_CPU_STACK_BYTES = 2**27
_CPU_STACK_BYTES_PER_DEVICE = 2**24
_ASSUMED_ACCELERATOR_BYTES = 2**33  # For one that does not report its memory.
_MEMORY_PER_STACK = 16  # A stack takes one part in this many. The rest is for activations.
_LARGE_BYTES = 2**20


@dataclasses.dataclass(frozen=True)
class Program:
    jitted: Any

    def __call__(self, stack: Tree, shared: Tree) -> Tree:
        return callbacks.current().run(self.jitted, stack, shared)


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices to use, and how many trainees each of them computes at once.

    `width` is the width of the `vmap`, where None is the device's whole share. An accelerator
    wants that. A CPU wants 1: the trainee stays in its cache, and a stopped one costs nothing.
    """

    devices: tuple[Any, ...]
    width: int | None
    stack_bytes: int  # Trainees' state beyond this is trained in several groups.

    @classmethod
    def default(cls) -> "Placement":
        devices = tuple(jax.local_devices())
        if devices[0].platform == "cpu":
            return cls(
                devices, 1, max(_CPU_STACK_BYTES, _CPU_STACK_BYTES_PER_DEVICE * len(devices))
            )
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_ACCELERATOR_BYTES)
        return cls(devices, None, len(devices) * memory // _MEMORY_PER_STACK)

    def for_trainees(self, count: int) -> "Placement":
        """Without the devices that would only run copies."""
        return dataclasses.replace(self, devices=self.devices[:count])

    def trainees_per_call(self, count: int) -> int:
        """How many of `count` trainees one call of a training program gets.

        At a width of 1 that is one for each device. A loop over them within the program would
        compile two kernels for every array of their state.
        """
        return len(self.devices) if self.width == 1 else count

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("trainee",))

    def replicate(self, tree: Tree) -> Tree:
        """Puts a whole copy on every device. The devices of a CPU share one."""
        if self.devices[0].platform == "cpu" and len(self.devices) > 1:
            tree = jax.tree.map(_aligned, tree)
        return jax.device_put(tree, NamedSharding(self.mesh, _REPLICATED))

    def shard(self, stack: Tree) -> Tree:
        """Deals a stack out to the devices. Copies of its last trainee even out the shares."""

        def even(leaf: np.ndarray) -> np.ndarray:
            extra = -len(leaf) % len(self.devices)
            return np.concatenate([leaf, *[leaf[-1:]] * extra]) if extra else leaf

        return jax.device_put(jax.tree.map(even, stack), NamedSharding(self.mesh, _SHARDED))

    def program(self, function: Callable[..., Tree], *static: Hashable) -> Program:
        """Compiles `function(*static, trainee, shared)` for a sharded stack and a shared tree."""
        return Program(_program(self, function, static))

    def map(
        self, function: Callable[..., Tree], static: Hashable, stack: Tree, shared: Tree
    ) -> Tree:
        """Runs `function(static, trainee, shared)` for each trainee, from and to NumPy."""
        count = len(jax.tree.leaves(stack)[0])
        used = self.for_trainees(count)
        results = used.program(function, static)(used.shard(stack), used.replicate(shared))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)


def _aligned(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray) or leaf.nbytes < _LARGE_BYTES:
        return leaf
    if leaf.flags.c_contiguous and not leaf.ctypes.data % ALIGNMENT:
        return leaf
    copy = aligned_empty(leaf.shape, leaf.dtype)
    np.copyto(copy, leaf)
    return copy


@functools.lru_cache(maxsize=128)
def _program(
    placement: Placement, function: Callable[..., Tree], static: tuple[Hashable, ...]
) -> Callable[[Tree, Tree], Tree]:
    def on_device(stack: Tree, shared: Tree) -> Tree:
        def one(trainee: Tree) -> Tree:
            return function(*static, trainee, shared)

        if placement.width is None:
            return jax.vmap(one)(stack)
        return jax.lax.map(one, stack, batch_size=None if placement.width == 1 else placement.width)

    # Names the program in logs, traces and profiles.
    module, name = function.__module__.rpartition(".")[2], function.__name__.strip("_")
    on_device.__name__ = f"{module}_{name}"
    return jax.jit(
        jax.shard_map(
            on_device,
            mesh=placement.mesh,
            in_specs=(_SHARDED, _REPLICATED),
            out_specs=_SHARDED,
            check_vma=False,
        )
    )
