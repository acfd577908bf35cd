"""From runs to channels. A channel is a number, or an array's coefficient on one of its modes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jesloo._support.arrays import default_device, on_host
from jesloo.emulators.outputs.basis import Basis, reduced
from jesloo.emulators.outputs.element_scale import chosen_scale
from jesloo.emulators.runs import Runs
from jesloo.space.outputs import Outputs

Tree = TypeVar("Tree")
Bases = tuple[Basis | None, ...]
"""Each output's basis. A number has none."""


class Column(NamedTuple):
    """A channel's `y` and `se` in the table of runs."""

    y: Float[Array, "*channels n"]
    se: Float[Array, "*channels n"]
    gives: Bool[Array, "*channels levels"]
    """Whether each level has any result."""

    def of(self, runs: Runs) -> Runs:
        """The channel's own table. To it a run that lacks it has failed, if its level gives any."""
        mask = ~jnp.isnan(self.y)
        failed = (runs.mask & ~mask) | (False if runs.failed is None else runs.failed)
        own = replace(runs, y=self.y, se=self.se, mask=mask, failed=failed)
        return own.only(self.gives[runs.level - 1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Channels:
    """How some outputs are split into numbers, and what each counts for."""

    modes: tuple[int, ...] = field(metadata={"static": True})
    """For each output: an array's most modes, or 0 for a number."""
    weight: Float[Array, " channels"]
    probes: Float[Array, "m d"] | None = None
    """Where a channel's range and error are taken, if not over the whole cube."""

    @classmethod
    def of(cls, outputs: Outputs, probes: Array | None = None) -> Self:
        weight = np.array([float(out.weight) for out in outputs for _ in range(out.modes)])
        return cls(tuple(out.modes * bool(out.shape) for out in outputs), on_host(weight), probes)

    @property
    def output(self) -> np.ndarray:
        """The index of the output that each belongs to."""
        return np.repeat(np.arange(len(self.modes)), np.maximum(self.modes, 1))

    def split(self, runs: Runs, may_log: Bool[Array, ""] | None) -> tuple[Column, Bases]:
        """An array is taken as it stands, unless it is said whether its scale `may_log`."""
        index = runs.level - 1

        def of_output(modes: int, table: Array) -> tuple[Basis | None, Array]:
            if not modes:
                return None, table.reshape(1, -1)
            scale = None
            if may_log is not None:
                scale = chosen_scale(table, runs.x, index, runs.levels, may_log)
            return reduced(table, runs.x, index, runs.levels, modes, scale)

        bases, values = zip(*map(of_output, self.modes, jax.tree.leaves(runs.y)), strict=True)
        y, se = jnp.vstack(values), jnp.stack(jax.tree.leaves(runs.se))[self.output]
        gives = jnp.any(jax.vmap(runs.on_each_level)(~jnp.isnan(y)), axis=2)
        return Column(y, se, gives), bases


def over_channels(
    function: Callable[..., Tree],
    wanted: Bool[Array, " channels"],
    *arguments: object,
    otherwise: Tree | None = None,
) -> Tree:
    """Like `vmap(function)(*arguments)`. A channel that is not wanted gets `otherwise`, or zeros.

    On a CPU the channels take turns in one compiled loop. That is faster there: under `vmap` each
    would wait for the fit that converges last, and none could be skipped.
    """
    if len(wanted) == 1:  # An only channel is always wanted, and a loop would only be compiled.
        return jax.tree.map(lambda part: jnp.asarray(part)[None], function(*channel(arguments, 0)))
    function = jax.jit(function)  # So that it is traced once.

    # A skipped channel must cost nothing. So its arguments are sliced inside the branch, and a
    # gradient recomputes what it needs in place of storing that for every channel.
    @partial(jax.checkpoint, prevent_cse=False)
    def one(index: Array) -> Tree:
        def skipped() -> Tree:
            if otherwise is not None:
                return channel(otherwise, index)
            shapes = jax.eval_shape(lambda: function(*channel(arguments, index)))
            return jax.tree.map(jnp.zeros_like, shapes)

        # Under `vmap` both branches run, and an unwanted channel's arguments may be meaningless.
        stand_in = jnp.where(wanted[index], index, jnp.argmax(wanted).astype(index.dtype))
        return jax.lax.cond(wanted[index], lambda: function(*channel(arguments, stand_in)), skipped)

    indices = jnp.arange(len(wanted), dtype=jnp.int32)
    return jax.lax.map(one, indices) if takes_turns() else jax.vmap(one)(indices)


def takes_turns() -> bool:
    """Whether channels are mapped one after another."""
    return default_device().platform == "cpu"


def channel(tree: Tree, index: Array | int | slice) -> Tree:
    """One channel's part of a stacked pytree."""
    return jax.tree.map(lambda part: part[index], tree)


def chosen(wanted: Bool[Array, " channels"], new: Tree, old: Tree) -> Tree:
    """Of two stacked pytrees: the first's part for each channel that is wanted."""
    return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(wanted, a.astype(b.dtype), b), new, old)
