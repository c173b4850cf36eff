"""The field under a caller's `jit`, `vmap` or `grad`."""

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
from polaron_jax.methods.field.pole import PURPOSE, Rung, Sizes, judge
from polaron_jax.methods.field.readout import energies_of_variants, on_lattice, read
from polaron_jax.methods.field.sampler import Projection, choose_field
from polaron_jax.methods.field.setting import Setting, prepare_lattice, with_half_step
from polaron_jax.methods.field.sizes import Ladder, corrected
from polaron_jax.methods.field.tables import has_short_hopping, stacked, tabulate_field
from polaron_jax.methods.gradient import Change, Slope, only_energy
from polaron_jax.methods.problem import Finding, Problem
from polaron_jax.methods.staging import (
    Options,
    Staged,
    Verdict,
    no_verdict,
    on_host,
    run_staged,
    verdict_of,
)
from polaron_jax.probing.adiabatic import lattices_of
from polaron_jax.probing.tabulated import Tables, TabulatedLattices, TracedLattices
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Outcome, Run
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.session import Session
from polaron_jax.sampling.estimates import Estimate

_CHANGE = 0.01  # of a parameter, or of one if that is zero
_SHARE = 8  # of the value's samples that a gradient takes
_STAGED_SAMPLES = 1 << 21  # by default
_NOT_STAGED = Slope("the field has a gradient only outside jit and vmap; use the population")


def when_staged(problem: Problem, options: Options) -> Staged:
    """The host makes the guide and the tables, which must have the shapes of `sizes`."""
    request, sizes = problem.request, options.sizes
    traced = TracedLattices(request.frozen[0].cold)
    if not isinstance(sizes, Sizes) or sizes.shape != traced.own:
        raise InputError(
            "under jit or vmap the field needs sizes: call it once directly, for a like model "
            "with the same sites, and pass sizes=result.sizes"
        )
    like = Projection(sizes.tables, np.int32(sizes.stretches))
    sampler, model = (
        choose_field(sizes.shape, like, request.batch),
        (traced.tables(), request.frozen[1]),
    )
    task = request.bare_task(PURPOSE, 0, like)
    samples = options.samples or _STAGED_SAMPLES
    rounds = int(-(-samples // sampler.round_samples(task)))

    def set_up(problem: Problem, tables: Tables, p: np.ndarray) -> tuple[Any, Setting] | None:
        """Once for the run, and once again to read it."""
        where = p, problem.step, request.dtype
        try:
            lattices = TabulatedLattices(traced, tables)
            setting = prepare_lattice(lattices, sizes.shape, *where, None)
        except InputError:
            return None
        for _ in range(sizes.halvings):
            setting = with_half_step(lattices, *where, setting)
        is_alike = jax.tree.map(np.shape, setting.tables) == jax.tree.map(np.shape, sizes.tables)
        return (lattices, setting) if is_alike else None

    def tabulate(problem: Problem, *model: Any) -> Any:
        found = set_up(problem, *model)
        return found[1].tables if found else sizes.tables

    def conclude(problem: Problem, estimate: Estimate, *model: Any) -> Verdict:
        if not (found := set_up(problem, *model)):
            return no_verdict(problem)
        (lattices, setting), walkers = found, rounds * sampler.samples_per_round
        reading, correction = (
            read(estimate, setting, sizes.stretches),
            Ladder(problem, lattices).correction(setting),
        )
        parts = corrected(on_lattice(reading, setting, walkers, problem), correction)
        rung = Rung(setting, sizes.stretches, sizes.halvings, reading, parts, Outcome(estimate))
        return verdict_of(judge(problem, rung, parts))

    start = like._replace(tables=on_host(tabulate, sizes.tables, problem, *model))
    estimate, _ = run_staged(sampler, task._replace(start=start), 0, rounds)
    verdict = on_host(conclude, no_verdict(problem), problem, estimate, *model)
    return Staged("field", verdict, samples, _NOT_STAGED, _NOT_STAGED)


def slopes(request: Request, result: Quasiparticle, finding: Finding) -> tuple[Slope, Slope]:
    physics = request.hamiltonian, request.momentum
    moving = [i for i, leaf in enumerate(jax.tree.leaves(physics)) if is_traced(leaf)]
    problem, rung = finding.run
    return Slope(_of_energy, _slopes(problem, rung, moving, result.samples)), only_energy(
        "the field"
    )


def _of_energy(change: Change, slopes: dict[int, Array]) -> Array:
    return reduce(jnp.add, ((slopes[i] * move).real.sum() for i, move in change.moves.items()))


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
