"""The `Table` of a model that is given by functions, if their Fourier series ends."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.cells import cells_of, momenta_of
from polaron_jax.models.table import NO_GAP, Cell, Series, Table, Term
from polaron_jax.models.user import LatticeModel
from polaron_jax.xla.options import at_once
from polaron_jax.xla.precision import all_digits

BAND, PHONON, VERTEX = range(3)
# One of the three functions at rows of momenta. A vertex has k and q in one row.
Functions = Callable[[int, np.ndarray], Any]

_BATCH = 256  # momenta at a time, so that one program serves
_SCAN, _FURTHEST = 32, 12  # points along an axis, and the furthest harmonic that a table may have
_MOST_VALUES, _MOST_TERMS = 1 << 22, 1 << 10  # past which the functions are the shorter form
# Times the precision and the largest value: what a term must exceed, and what their sum may miss.
_NOISE, _MISS = 100, 2000
_WORST_CONDITION = 1e3  # of a vertex that shows a basis


class Tabulated(NamedTuple):
    table: Table
    holds: Any  # whether it is the model. Under a trace, that shows only in the run.
    may_have_gap: bool


class _Places(NamedTuple):
    """Where the terms of one function lie. In tuples, so that `jit` can know them again."""

    grid: Cell  # of momenta, which tells them apart
    halves: tuple[Cell, ...]  # for each mode: see `_half_steps`
    terms: tuple[tuple[Cell, Cell], ...]  # the cell and the entry of each


def table_of(model: Model, in_any_basis: bool = False) -> Tabulated | None:
    """`model` is as its user gave it, whose numbers may still have double precision."""
    if (stated := model.as_table()) is not None:
        return Tabulated(stated, True, is_traced(stated.modes) or stated.gaps().min() > NO_GAP)
    if not isinstance(model, LatticeModel) or not model.space.is_periodic:
        return None
    as_given, has_tracers = _in_64_bits(model)
    for is_turned in (False, True)[: 1 + in_any_basis]:
        if is_turned and not _is_invertible(as_given, model.dim):
            break
        known = partial(_in_basis_of_coupling, as_given) if is_turned else as_given
        places = tuple(_places(known, function, model.dim) for function in (BAND, PHONON, VERTEX))
        if not all(places) or not (found := _summed(places, known, model))[1]:
            continue
        if not has_tracers:
            return Tabulated(found[0], True, found[0].gaps().min() > NO_GAP)
        # Only a mode that is zero for any numbers is zero for the stand-ins.
        may_have_gap = np.abs(found[0].gaps()).min() > NO_GAP
        prepared = model.prepared(np.dtype(jnp.result_type(float)))
        table, holds = _traced(places, is_turned, prepared)
        return Tabulated(table, holds, may_have_gap)
    return None


def _between(function: int, dim: int) -> np.ndarray:
    """Momenta that lie on no grid."""
    return np.random.default_rng(0).uniform(
        -np.pi, np.pi, (_SCAN, dim * (1 + (function == VERTEX)))
    )


def _summed(places: Any, functions: Functions, model: Model) -> tuple[Table, Any]:
    """The table, and whether it meets the functions."""
    (band, modes, coupling), (first, second, third) = zip(
        *(_series(own, functions, function, model.dim) for function, own in enumerate(places)),
        strict=True,
    )
    return Table(band, modes, coupling, model.space.sites), first & second & third


@partial(jax.jit, static_argnums=(0, 1))
def _traced(places: Any, is_turned: bool, model: Model) -> tuple[Table, Any]:
    def functions(function: int, momenta: np.ndarray) -> Any:
        return _values(model, jnp.asarray(momenta, float))[function]

    with all_digits():
        turned = partial(_in_basis_of_coupling, functions)
        return _summed(places, turned if is_turned else functions, model)


def _values(model: Model, momenta: Any) -> list[Any]:
    k, q, matrix = momenta[:, : model.dim], momenta[:, -model.dim :], (model.orbitals,) * 2
    return [
        jax.vmap(model.electron)(k).reshape(-1, *matrix),
        jax.vmap(model.phonon)(q).reshape(-1, model.branches),
        jax.vmap(model.vertex)(k, q).reshape(-1, model.branches, *matrix),
    ]


def _in_64_bits(model: LatticeModel) -> tuple[Functions, bool]:
    """And whether a trace hides some of its numbers.

    Those get stand-ins, which are generic, so that a term that happens to be zero is found too.
    """
    random, hidden = np.random.default_rng(0), []

    def known(leaf: Any) -> Any:
        hidden.append(is_traced(leaf))
        return random.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype) if hidden[-1] else leaf

    with jax.enable_x64(True):
        prepared = jax.tree.map(known, model.prepared(np.dtype(float)))

    def functions(function: int, momenta: np.ndarray) -> np.ndarray:
        rows = momenta if function == VERTEX else np.hstack([momenta, momenta])
        batches = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, rows.shape[1]))
        with jax.enable_x64(True):
            found = [np.asarray(at_once(_values)(prepared, x)[function]) for x in batches]
        return np.concatenate(found)[: len(rows)]

    return functions, any(hidden)


def _mixed_vertex(functions: Functions, k: np.ndarray) -> Any:
    """From k = 0 to k, by a generic mixture of the modes."""
    vertex = functions(VERTEX, np.hstack([0 * k, k]))
    return (vertex * np.sqrt(np.arange(2, 2 + vertex.shape[1]))[None, :, None, None]).sum(1)


def _is_invertible(known: Functions, dim: int) -> bool:
    vertex = _mixed_vertex(known, _between(BAND, dim))
    return bool(np.isfinite(vertex).all() and np.linalg.cond(vertex).max() < _WORST_CONDITION)


def _in_basis_of_coupling(functions: Functions, function: int, momenta: np.ndarray) -> Any:
    """A local coupling M, in a basis U(k) such as the bands', reads U(k + q) M U(k)†.

    So the vertex from k = 0 shows U(k), which is undone here. No number of a polaron changes.
    """
    values = functions(function, momenta)
    xp: Any = jnp if is_traced(values) else np

    def basis(k: np.ndarray) -> Any:
        vertex = _mixed_vertex(functions, k)
        return xp.linalg.solve(xp.linalg.cholesky(vertex.conj().mT @ vertex), vertex.conj().mT)

    if function != VERTEX:
        return values if function == PHONON else (turn := basis(momenta)) @ values @ turn.conj().mT
    k, q = np.hsplit(momenta, 2)
    return basis(k + q)[:, None] @ values @ basis(k).conj().mT[:, None]


def _half_steps(known: Functions, function: int, between: np.ndarray) -> tuple[Cell, ...]:
    """A mode that sits between two cells, as in sin(q/2), changes sign with q + 2π.

    Moving it to a cell changes only the phase of its b.
    """
    here, components = known(function, between), between.shape[1]
    halves = np.zeros((here.shape[1], components), int)
    for axis in range(components // 2, components) if function == VERTEX else ():
        there = known(function, between + 2 * np.pi * np.eye(components)[axis])
        halves[:, axis] = (here.conj() * there).sum((0, 2, 3)).real < 0
    return tuple(map(tuple, halves.tolist()))


def _periodic(functions: Functions, function: int, momenta: np.ndarray, halves: Any) -> Any:
    values, turns = functions(function, momenta), momenta @ np.transpose(halves) / 2
    return values * np.exp(1j * turns)[..., None, None] if np.any(halves) else values


def _places(known: Functions, function: int, dim: int) -> _Places | None:
    between = _between(function, dim)
    halves = _half_steps(known, function, between)

    def harmonics(momenta: np.ndarray, grid: Cell) -> np.ndarray:
        """Whether each (cell, *entry) holds a term."""
        values = _periodic(known, function, momenta, halves)
        with np.errstate(invalid="ignore"):
            waves = np.fft.fftn(values.reshape(*grid, -1), axes=range(len(grid)), norm="forward")
        noise = _NOISE * np.finfo(float).eps * np.abs(values).max()
        return ~(np.abs(waves) <= noise).reshape(values.shape)

    reach = []
    for step in np.eye(between.shape[1]):
        found = harmonics(between[0] + momenta_of((_SCAN,)) * step, (_SCAN,))
        reach.append(np.abs(cells_of((_SCAN,))[found.reshape(_SCAN, -1).any(1)]).max(initial=0))
    grid = tuple(2 * int(n) + 1 for n in reach)
    if max(reach) > _FURTHEST or math.prod(grid) * found[0].size > _MOST_VALUES:
        return None
    entries, cells = np.argwhere(harmonics(momenta_of(grid), grid)), cells_of(grid).tolist()
    terms = tuple((tuple(cells[row]), tuple(entry)) for row, *entry in entries.tolist())
    return _Places(grid, halves, terms) if len(terms) <= _MOST_TERMS else None


def _series(places: _Places, functions: Functions, function: int, dim: int) -> tuple[Series, Any]:
    between, grid = _between(function, dim), momenta_of(places.grid)
    values = _periodic(functions, function, np.vstack([between, grid]), places.halves)
    exact, on_grid = values[: len(between)], values[len(between) :]
    xp: Any = jnp if is_traced(values) else np
    ones = Series.of([Term(*x, 1) for x in places.terms], len(places.grid), values.shape[1:])
    waves = xp.tensordot(np.exp(-1j * (ones.cells @ grid.T)) / len(grid), on_grid, 1)
    series = replace(ones, amplitudes=waves * (ones.amplitudes != 0))
    series = series if function == VERTEX else _hermitian(series, xp)
    miss = xp.abs(series.at(between) - exact).max()
    return series, miss <= _MISS * np.finfo(values.dtype).eps * xp.abs(values).max()


def _hermitian(series: Series, xp: Any) -> Series:
    """To the last bit. If the function is not so, the series will miss it."""
    cells = np.array(series.cells)
    mirror = (cells[:, None] == -cells).all(-1).astype(np.float32)
    partners = xp.tensordot(mirror, series.amplitudes, 1).conj()
    partners = partners.mT if partners.ndim == 3 else partners
    return replace(series, amplitudes=(series.amplitudes + partners) / 2)
