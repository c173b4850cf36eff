"""A crystal's finite lattice has few phonons, so each can be worked out once and then looked up."""

import math

import jax
import numpy as np
from jax import Array

from polaron_jax.models.base import Model
from polaron_jax.models.cells import momenta_of
from polaron_jax.xla.options import quick_jit

_BATCH = 512


def _lines(tables: Model, q: Array, branch: Array) -> tuple[Array, Array]:
    batched = tables.batched()
    return batched.phonon(tuple(q.T), branch), batched.open_line(tuple(q.T), branch)


def all_lines(tables: Model, sites: tuple[int, ...], dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The energy and the coupling of each, with a row for each momentum and branch."""
    count, q = math.prod(sites) * tables.branches, momenta_of(sites).astype(dtype)
    q = np.where(q <= -q.dtype.type(np.pi), -q, q)  # the image that the walkers draw
    rows = np.resize(np.arange(count, dtype=np.int32), (-(-count // _BATCH), _BATCH))
    cell, branch = np.divmod(rows, tables.branches)
    found = [quick_jit(_lines, 0)(tables, q[at], x) for at, x in zip(cell, branch, strict=True)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
