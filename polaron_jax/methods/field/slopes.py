"""The gradient of the field's energy: central differences between replays of the same walks."""

import itertools
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax import limits
from polaron_jax.checks import InputError, is_traced, widen
from polaron_jax.methods.field.gauge import with_real_field
from polaron_jax.methods.field.given import Given
from polaron_jax.methods.field.lattices import Lattices, Size
from polaron_jax.methods.field.readout import energies_of_variants
from polaron_jax.methods.field.sampler import Projection, choose_field
from polaron_jax.methods.field.setting import Setting
from polaron_jax.methods.field.tables import has_short_hopping, stacked, tabulate_field
from polaron_jax.methods.gradient import Change, Slope, Slopes, only_energy
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.adiabatic import lattice_of
from polaron_jax.randomness import Purpose
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.session import Session
from polaron_jax.runtime.stopping import Goal

_CHANGE = 0.01  # of a parameter, or of one if that is zero
_SHARE = 8  # of the value's samples that a gradient takes
_NOT_STAGED = Slope("the field has a gradient only outside jit and vmap; use the population")


def slopes_of(
    problem: Problem, plan: Lattices | Given, size: Size, samples: int, request: Request
) -> Slopes:
    """`request` is the problem's, with its tangents."""
    if isinstance(plan, Given):
        return _NOT_STAGED, _NOT_STAGED
    leaves = jax.tree.leaves((request.hamiltonian, request.momentum))
    moving = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    found = _differences(problem.request, plan.setting(size), size, moving, samples // _SHARE)
    return Slope(_of_energy, found), only_energy("the field")


def _of_energy(change: Change, slopes: dict[int, Array]) -> Array:
    return reduce(jnp.add, ((slopes[i] * move).real.sum() for i, move in change.moves.items()))


def _differences(
    request: Request, setting: Setting, size: Size, moving: list[int], samples: int
) -> dict[int, np.ndarray]:
    """With each number of each `moving` leaf changed in turn."""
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
        model = replace(model, source=model.source.hermitian())
        cell = lattice_of(model, request.preview.geometry).supercell(size.shape, widen(p))
        cells.append(with_real_field(cell))
    grid = setting.grid._replace(is_complex=not all(cell.is_real for cell in cells))
    short = all(has_short_hopping(cell, grid) for cell in cells)
    tables = stacked([tabulate_field(x, setting.guide, grid, short) for x in cells], request.dtype)
    start = Projection(tables, np.int32(size.stretches), np.int32(1))
    sampler = choose_field(size.shape, start, request.batch)
    run = Run(sampler, request.bare_task(Purpose.FIELD, 0, start), Session(None, False), "")
    estimate = run.finish(Budget(), Goal(samples)).estimate
    rises = energies_of_variants(estimate, grid.step)[0, :, -1].reshape(-1, 2)
    for (i, place, change), (up, down) in zip(changes, rises, strict=True):
        slopes[i][place] += (up - down) / (2 * change)
    return slopes
