"""A batch of walkers, as one fixed tensor of slots for their open lines."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Float, Shaped

from polaron_jax.methods.population import guide as guides
from polaron_jax.models.base import Model, has_complex_vertex
from polaron_jax.models.spaces import Components
from polaron_jax.xla.fusion import stored

_ELSEWHERE = 1.7  # from p to a second momentum, where a vertex that vanishes at p does not


class Dynamics(NamedTuple):
    """All that decides how walkers move."""

    model: Model
    p: Array
    energy: Array  # E_T
    guide: guides.Guide
    scales: guides.Scales
    candidates: Array
    parallel: bool = False  # whether an accelerator moves them


class Line(NamedTuple):
    """What a slot holds. Entries that a model has no use for are None."""

    momentum: Components
    encoded: Components
    branch: Array | None  # as a real number, like the rest
    phonon: Array
    sums: Components
    log_guide: Array  # with its vertex's size, if that depends on k
    phase: tuple[Array, ...] | None  # of the guide: a sign, or a real and an imaginary part
    birth: Array  # the step, counted from the start of this window


class Walkers(NamedTuple):
    """Walkers lie on the last axis."""

    slots: Shaped[Array, "entries_of_a_line slots walkers"]  # the first `count` slots are in use
    count: Array  # type: ignore[assignment]
    totals: Float[Any, "entries_of_a_line walkers"] = None  # over the slots in use, while they move


def branch_of(line: Line) -> Array | None:
    return None if line.branch is None else line.branch.astype(jnp.int32)


def at_p(dynamics: Dynamics, shape: tuple[int, ...], shift: float = 0.0) -> Components:
    encoded = dynamics.model.batched().encode(tuple(dynamics.p + shift))
    return tuple(jnp.broadcast_to(part, shape) for part in encoded)


def describe_mode(
    dynamics: Dynamics, momentum: Components, encoded: Components, branch: Array | None
) -> tuple[guides.Mode, Array]:
    """A line as the guide sees it, and its vertex at p."""
    batched, shape = dynamics.model.batched(), momentum[0].shape
    p = at_p(dynamics, shape)
    total = batched.add(p, encoded)
    phonon = batched.phonon(momentum, branch)
    vertex = batched.vertex(p, encoded, total, branch)
    size = own_size = jnp.abs(vertex)
    if dynamics.model.vertex_depends_on_k:
        k = at_p(dynamics, shape, _ELSEWHERE)
        other = jnp.abs(batched.vertex(k, encoded, batched.add(k, encoded), branch))
        size = jnp.sqrt((own_size**2 + other**2) / 2)
    alone = batched.electron(total) + phonon
    return guides.Mode(momentum, branch, phonon, alone, size, own_size), vertex


def make_line(
    dynamics: Dynamics, momentum: Components, branch: Array | None, birth: Array
) -> tuple[Line, Array]:
    """The line, and the size of its vertex."""
    model, guide, scales = dynamics.model, dynamics.guide, dynamics.scales
    encoded = stored(lambda: model.batched().encode(momentum))
    mode, vertex = stored(lambda: describe_mode(dynamics, momentum, encoded, branch))
    log_guide = guides.log_line(model, guide, scales, mode)
    phase = None
    if model.vertex_depends_on_k:
        log_guide += jnp.log(jnp.maximum(mode.size, np.finfo(np.float32).tiny))
        # With the vertex's own phase, every diagram with a single open line is positive.
        unit = jnp.where(mode.own_size > 0, vertex / mode.own_size, 1)
        phase = (unit.real, unit.imag) if jnp.iscomplexobj(unit) else (unit,)
    sums = guides.line_sums(model, guide, scales, mode)
    real_branch = None if branch is None else branch.astype(birth.dtype)
    birth = jnp.broadcast_to(birth, log_guide.shape)
    line = Line(momentum, encoded, real_branch, mode.phonon, sums, log_guide, phase, birth)
    return line, mode.size


def pack(line: Line) -> Array:
    return jnp.stack(jax.tree.leaves(line))


def layout(dynamics: Dynamics) -> PyTreeDef:
    """The structure of a `Line`, whose leaves are the entries of a slot."""
    model, blank = dynamics.model, (0,) * dynamics.model.dim
    encoded = jax.eval_shape(_encoded, model, dynamics.p)
    phase = None
    if model.vertex_depends_on_k:
        phase = (0, 0) if has_complex_vertex(model, dynamics.p) else (0,)
    line: Any = blank, encoded, 0 if model.branches > 1 else None, 0, (*blank, 0, 0), 0, phase, 0
    return jax.tree.structure(Line(*line))


def _encoded(model: Model, p: Array) -> Components:
    return model.batched().encode(tuple(p))


def unpack(dynamics: Dynamics, table: Array) -> Line:
    return jax.tree.unflatten(layout(dynamics), list(table))


def in_use(walkers: Walkers) -> Array:
    """Shape (slots, walkers)."""
    slot = jnp.arange(walkers.slots.shape[1], dtype=walkers.count.dtype)
    return slot[:, None] < walkers.count[None]


def with_totals(walkers: Walkers) -> Walkers:
    return walkers._replace(totals=jnp.where(in_use(walkers)[None], walkers.slots, 0).sum(1))


def electron_momentum(dynamics: Dynamics, walkers: Walkers) -> Array:
    """Shape (dim, walkers)."""
    return dynamics.p[:, None] + walkers.totals[: dynamics.model.dim]


def reguided(dynamics: Dynamics, walkers: Walkers) -> Walkers:
    """The same walkers, with what their slots remember of the guide brought up to date."""
    old = unpack(dynamics, walkers.slots)
    lines, _ = make_line(dynamics, old.momentum, branch_of(old), old.birth)
    return Walkers(pack(lines), walkers.count)
