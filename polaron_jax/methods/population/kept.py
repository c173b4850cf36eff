"""A crystal's finite lattice has few phonons, so each is worked out once and then looked up."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from polaron_jax.methods.problem import Problem
from polaron_jax.models.base import Model
from polaron_jax.models.cells import momenta_of
from polaron_jax.xla.options import quick_jit

_MOST_ENTRIES = 1 << 23  # lines times terms
_BATCH = 512


def _lines(tables: Model, q: Array, branch: Array) -> tuple[Array, Array]:
    batched = tables.batched()
    return batched.phonon(tuple(q.T), branch), batched.open_line(tuple(q.T), branch)


def with_kept_lines(problem: Problem) -> Problem:
    tables: Any = problem.request.hamiltonian.source
    if not (tables.is_crystal and tables.sites):
        return problem
    count = math.prod(tables.sites) * tables.branches
    if count * len(tables.factor) > _MOST_ENTRIES:
        return problem
    q = momenta_of(tables.sites).astype(problem.request.dtype)
    q = np.where(q <= -q.dtype.type(np.pi), -q, q)  # the image that the walkers draw
    cell, branch = np.divmod(
        np.resize(np.arange(count, dtype=np.int32), (-(-count // _BATCH), _BATCH)), tables.branches
    )
    found = [quick_jit(_lines, 0)(tables, q[at], x) for at, x in zip(cell, branch, strict=True)]
    lines = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
    return problem._replace(request=problem.request.with_source(replace(tables, lines=lines)))
