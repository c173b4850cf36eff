"""Reading and writing the table (entries of a line, slots, walkers) of open lines.

Most slots are there for a rare crowd. So the CPU goes through them in blocks, and stops after the
last one that any walker uses: spare room then costs little, and a few sizes of table serve all
polarons. An accelerator takes the whole table at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.evaluate.rows import take
from polaron_jax.methods.population.walkers import Walkers
from polaron_jax.sampling.resampling import select
from polaron_jax.xla.fusion import stored

_BLOCKS, _SMALLEST_BLOCK = 8, 4
_FORWARDS: Any = {"allow_negative_indices": False}


class Reach(NamedTuple):
    """The part of a table that matters."""

    block: int  # slots
    blocks: Array | None  # None for the whole table

    def loop(self, visit: Callable[[Any, Any], Any], start: Array) -> Array:
        """`visit(first slot, carry)` for each block."""
        if self.blocks is None:
            return visit(0, start)
        return lax.fori_loop(0, self.blocks, lambda i, carry: visit(i * self.block, carry), start)

    def read(self, table: Array, first: int | Array) -> Array:
        return lax.dynamic_slice_in_dim(table, first, self.block, -2 % table.ndim, **_FORWARDS)

    def write(self, table: Array, first: int | Array, values: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, values, first, -2 % table.ndim, **_FORWARDS)

    def numbers(self, first: int | Array) -> Array:
        """Of a block's slots, with shape (slots, 1)."""
        return first + jnp.arange(self.block, dtype=jnp.int32)[:, None]


def reach(walkers: Walkers, parallel: bool) -> Reach:
    slots = walkers.slots.shape[1]
    if parallel:
        return Reach(slots, None)
    block = max(slots // _BLOCKS, _SMALLEST_BLOCK)
    most = walkers.count.max().astype(jnp.int32)
    return Reach(block, lax.div(most + block - 1, jnp.int32(block)))


def lines_in(table: Array, slot: Array) -> Array:
    """The lines (any, entries, walkers) in the slots `slot` (any, walkers)."""
    entries, slots, lanes = table.shape
    index = stored(lambda: slot * lanes + jnp.arange(lanes, dtype=slot.dtype)[None])
    starts = slots * lanes * jnp.arange(entries, dtype=slot.dtype)
    return stored(lambda: take(table.ravel(), index[:, None] + starts[None, :, None]))


def with_line(table: Array, used: Reach, slot: Array, line: Array) -> Array:
    """`line` (entries, walkers) goes into each walker's `slot`."""
    if used.blocks is None:
        return jnp.where((used.numbers(0) == slot[None])[None], line[:, None], table)

    def write(walker: Array, table: Array) -> Array:  # XLA makes one kernel of so small a loop
        own = lax.dynamic_slice_in_dim(line[:, None], walker, 1, 2, **_FORWARDS)
        place = lax.dynamic_index_in_dim(slot, walker, keepdims=False, **_FORWARDS)
        return lax.dynamic_update_slice(table, own, (0 * walker, place, walker), **_FORWARDS)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(slot)), write, table)


def resampled(table: Array, used: Reach, parents: Array) -> Array:
    def visit(first: int | Array, table: Array) -> Array:
        block = used.read(table, first)
        return used.write(table, first, select(block, parents))

    return used.loop(visit, table)
