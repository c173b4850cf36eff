"""The field under a caller's `grad`. Its set-up needs numbers, which `jit` and `vmap` hide."""

import itertools
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax import limits
from polaron_jax.checks import InputError, is_traced, widen
from polaron_jax.methods.field.gauge import with_real_field
from polaron_jax.methods.field.pole import PURPOSE
from polaron_jax.methods.field.readout import energies_of_variants
from polaron_jax.methods.field.sampler import Projection, choose_field
from polaron_jax.methods.field.tables import has_short_hopping, stacked, tabulate_field
from polaron_jax.methods.gradient import Physics, with_gradient
from polaron_jax.methods.problem import Finding, Problem
from polaron_jax.probing.adiabatic import lattices_of
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.session import Session

_CHANGE = 0.01  # of a parameter, or of one if that is zero
_SHARE = 8  # of the value's samples that a gradient takes


def when_staged(problem: Problem, samples: int | None, max_phonons: float) -> Quasiparticle:
    raise InputError(
        "method 'field' cannot run under jit or vmap, since it chooses its lattice and its guide "
        "from the model's numbers. It works under grad"
    )


def differentiable(request: Request, result: Quasiparticle, finding: Finding) -> Quasiparticle:
    physics = request.ready, request.momentum
    moving = [i for i, leaf in enumerate(jax.tree.leaves(physics)) if is_traced(leaf)]
    problem, rung = finding.run
    slopes = _slopes(problem, rung, moving, result.samples)
    return with_gradient(result, physics, _stand_in, slopes, forward=False)


def _stand_in(physics: Physics, slopes: dict[int, Array]) -> Array:
    leaves = jax.tree.leaves(physics)
    return reduce(jnp.add, ((slope * leaves[i]).real.sum() for i, slope in slopes.items()))


def _slopes(problem: Problem, rung: Any, moving: list[int], samples: int) -> dict[int, np.ndarray]:
    """Central differences between replays, with each number of each moving leaf changed in turn."""

    request, setting = problem.request, rung.setting
    leaves, structure = jax.tree.flatten(jax.device_get(request.frozen))
    slopes = {i: np.zeros_like(leaves[i]) for i in moving}
    changes = [
        (i, place, _CHANGE * unit * (np.abs(leaves[i]).max() or 1))
        for i in moving
        for place in np.ndindex(np.shape(leaves[i]))
        for unit in (1, 1j)[: 1 + np.iscomplexobj(leaves[i])]
    ]
    if len(changes) > limits.FIELD_GRADIENTS:
        raise InputError(
            f"a gradient by {len(changes)} numbers is past the limit of {limits.FIELD_GRADIENTS} "
            "for method 'field'; use the population"
        )
    cells = [setting.cell]
    for (i, place, change), side in itertools.product(changes, (1, -1)):
        leaf = np.array(leaves[i])
        leaf[place] += side * change
        model, p = jax.tree.unflatten(structure, [*leaves[:i], leaf, *leaves[i + 1 :]])
        cells.append(with_real_field(lattices_of(model).supercell(setting.cell.shape, widen(p))))
    grid = setting.grid._replace(is_complex=not all(cell.is_real for cell in cells))
    short = all(has_short_hopping(cell, grid) for cell in cells)
    tables = stacked([tabulate_field(x, setting.guide, grid, short) for x in cells], request.dtype)
    start = Projection(tables, np.int32(rung.stretches), np.int32(1))
    sampler = choose_field(setting.cell.shape, start, request.batch)
    run = Run(sampler, request.bare_task(PURPOSE, 0, start), Session(None, False), "")
    estimate = run.finish(Budget(samples // _SHARE), None).estimate
    rises = energies_of_variants(estimate, grid.step)[0, :, -1].reshape(-1, 2)
    for (i, place, change), (up, down) in zip(changes, rises, strict=True):
        slopes[i][place] += (up - down) / (2 * change)
    return slopes
