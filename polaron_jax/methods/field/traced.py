"""The field under a caller's `jit`, `vmap` or `grad`."""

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
from polaron_jax.methods.field.pole import Rung, Size, Sizes, judge
from polaron_jax.methods.field.readout import energies_of_variants, on_lattice, read
from polaron_jax.methods.field.sampler import Projection, choose_field
from polaron_jax.methods.field.setting import Setting, prepare_lattice, with_half_step
from polaron_jax.methods.field.sizes import Ladder, corrected, shapes_for, with_size_error
from polaron_jax.methods.field.tables import Tables, has_short_hopping, stacked, tabulate_field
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
from polaron_jax.models.table import Table
from polaron_jax.probing.adiabatic import lattice_of
from polaron_jax.probing.lattice import Lattice
from polaron_jax.probing.localisation import search_shape
from polaron_jax.probing.table_lattice import traced_lattice
from polaron_jax.randomness import Purpose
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
    """The host makes the guides and the tables, which must have the shapes of `sizes`."""
    request, sizes = problem.request, options.sizes
    traced = traced_lattice(request.frozen[0].cold, request.geometry)
    shapes = set(shapes_for(traced))
    runs = sizes.runs if isinstance(sizes, Sizes) else []
    if len(runs) != (1 if traced.sites else 2) or any(x.shape not in shapes for x in runs):
        raise InputError(
            "under jit or vmap the field needs sizes: call it once directly, for a like model "
            "with the same sites, and pass sizes=result.sizes"
        )
    model = traced.tabulated(shapes | set(map(search_shape, shapes))), request.frozen[1]
    samplers = [choose_field(x.shape, x.start, request.batch) for x in runs]
    tasks = [
        request.bare_task(Purpose.FIELD, len(runs) - 1 - i, x.start) for i, x in enumerate(runs)
    ]
    samples = options.samples or _STAGED_SAMPLES * samplers[-1].widening
    rounds = [
        int(-(-samples // x.round_samples(task))) for x, task in zip(samplers, tasks, strict=True)
    ]

    def tabulate(problem: Problem, lattice: Lattice, p: np.ndarray) -> list[Tables]:
        settings = _settings(problem, lattice, p, runs)
        return [x.tables for x in settings] or [x.start.tables for x in runs]

    def conclude(
        problem: Problem, estimates: list[Estimate], lattice: Lattice, p: np.ndarray
    ) -> Verdict:
        if not (settings := _settings(problem, lattice, p, runs)):
            return no_verdict(problem)
        ladder, rungs = Ladder(problem, lattice), []
        for i, (setting, estimate) in enumerate(zip(settings, estimates, strict=True)):
            stretches, walkers = (
                int(runs[i].start.stretches),
                rounds[i] * samplers[i].samples_per_round,
            )
            reading = read(estimate, setting, stretches)
            parts = corrected(
                on_lattice(reading, setting, walkers, problem), ladder.correction(setting)
            )
            rungs.append(
                Rung(setting, stretches, runs[i].halvings, reading, parts, Outcome(estimate))
            )
        if len(runs) > 1:
            parts = with_size_error(parts, rungs[0].parts, ladder.ratio(*(x.shape for x in runs)))
        return verdict_of(judge(problem, rungs[-1], parts))

    tables = on_host(tabulate, [x.start.tables for x in runs], problem, *model)
    estimates = [
        run_staged(sampler, task._replace(start=task.start._replace(tables=own)), 0, count)[0]
        for sampler, task, own, count in zip(samplers, tasks, tables, rounds, strict=True)
    ]
    verdict = on_host(conclude, no_verdict(problem), problem, estimates, *model)
    return Staged("field", verdict, samples, _NOT_STAGED, _NOT_STAGED)


def _settings(problem: Problem, lattice: Lattice, p: np.ndarray, runs: list[Size]) -> list[Setting]:
    """Empty for a model that is not like that of the `runs`."""
    where, settings = (p, problem.step, problem.request.dtype), []
    for shape, halvings, start in runs:
        try:
            setting = prepare_lattice(
                lattice, shape, *where, None, states=start.tables.shares.shape[-1]
            )
        except InputError:
            return []
        for _ in range(halvings):
            setting = with_half_step(lattice, *where, setting)
        if jax.tree.map(np.shape, setting.tables) != jax.tree.map(np.shape, start.tables):
            return []
        settings.append(setting)
    return settings


def slopes(request: Request, result: Quasiparticle, finding: Finding) -> tuple[Slope, Slope]:
    physics = request.hamiltonian, request.momentum
    moving = [i for i, leaf in enumerate(jax.tree.leaves(physics)) if is_traced(leaf)]
    problem, rung = finding.run
    return Slope(_of_energy, _slopes(problem, rung, moving, result.samples)), only_energy(
        "the field"
    )


def _of_energy(change: Change, slopes: dict[int, Array]) -> Array:
    return reduce(jnp.add, ((slopes[i] * move).real.sum() for i, move in change.moves.items()))


def _slopes(problem: Problem, rung: Rung, moving: list[int], samples: int) -> dict[int, np.ndarray]:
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
        if isinstance(model.source, Table):  # whose terms can only change with their partners
            model = replace(model, source=model.source.hermitian())
        cells.append(
            with_real_field(
                lattice_of(model, request.geometry).supercell(setting.cell.shape, widen(p))
            )
        )
    grid = setting.grid._replace(is_complex=not all(cell.is_real for cell in cells))
    short = all(has_short_hopping(cell, grid) for cell in cells)
    tables = stacked([tabulate_field(x, setting.guide, grid, short) for x in cells], request.dtype)
    start = Projection(tables, np.int32(rung.stretches), np.int32(1))
    sampler = choose_field(setting.cell.shape, start, request.batch)
    run = Run(sampler, request.bare_task(Purpose.FIELD, 0, start), Session(None, False), "")
    estimate = run.finish(Budget(samples // _SHARE), None).estimate
    rises = energies_of_variants(estimate, grid.step)[0, :, -1].reshape(-1, 2)
    for (i, place, change), (up, down) in zip(changes, rises, strict=True):
        slopes[i][place] += (up - down) / (2 * change)
    return slopes
