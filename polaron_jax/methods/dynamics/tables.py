"""H and the current on a basis of clouds, as fixed tensors of indices and weights."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Integer, Shaped

from polaron_jax.arrays import Numbers
from polaron_jax.methods.dynamics.clouds import Clouds, Moves, States, rows_of
from polaron_jax.probing.lattice import Lattice

_ROUNDING = 1e-6  # of the largest weight: a smaller imaginary part is float32's
STILL = 1e-9  # a shorter distance is rounding, and carries no current


class Split(NamedTuple):
    """A complex array in two parts, which XLA vectorises. A real one has no second."""

    re: Any
    im: Any = None


class Table(NamedTuple):
    """Each row takes from `width` others. The arrays are (width, rows, ...)."""

    source: Integer[Numbers, "... 1+dim"]  # the row, and the offset of the cell
    weight: Split
    # The term and the place of a field that multiplies it, if any.
    field: Integer[Numbers, "... 1+dim"] | None


class Operator(NamedTuple):
    diagonal: Split | None
    fixed: Table
    driven: Table


class Basis(NamedTuple):
    clouds: Clouds
    states: States  # the empty cloud comes first, on each orbital
    moves: Moves  # that stay inside
    target: np.ndarray  # their rows
    edge: Shaped[np.ndarray, "rows"]  # the self-energy that stands for the states outside

    @property
    def rows(self) -> int:
        return len(self.edge)

    @property
    def offsets(self) -> np.ndarray:
        return self.clouds.links.offset[self.moves.link]


def basis_of(clouds: Clouds, states: States, moves: Moves, edge: np.ndarray) -> Basis:
    target = rows_of(moves.key, states)
    return Basis(clouds, states, moves.chosen(target >= 0), target[target >= 0], edge)


def values_of(moves: Moves, clouds: Clouds, lattice: Lattice, p: Numbers) -> Numbers:
    """Without the field. The total momentum p twists each link."""
    xp = lattice.xp
    g, w = clouds.bath.amplitudes(lattice.waves(lattice.grid), xp)
    amplitudes = xp.concatenate([lattice.hopping, g, g.conj(), w, xp.ones(1)])
    twists = xp.exp(1j * (clouds.links.offset @ p))
    return moves.factor * amplitudes[moves.amplitude] * twists[moves.link]


def hamiltonian(
    basis: Basis, lattice: Lattice, p: Numbers, zero: float, dtype: np.dtype
) -> Operator:
    values, moves = values_of(basis.moves, basis.clouds, lattice, p), basis.moves
    stays = (basis.target == moves.source) & ~basis.offsets.any(1) & (moves.amplitude >= 0)
    places = _by_row(basis, stays)
    diagonal = lattice.xp.where(places >= 0, values[places].real, 0).sum(0) + basis.edge - zero
    return Operator(_split(diagonal, dtype), *_tables(basis, values, ~stays, dtype))


def current(basis: Basis, lattice: Lattice, direction: np.ndarray, dtype: np.dtype) -> Operator:
    distance = lattice.distances(basis.clouds.links, direction)[basis.moves.link]
    values = distance * values_of(basis.moves, basis.clouds, lattice, np.zeros(lattice.dim))
    return Operator(None, *_tables(basis, values, np.abs(distance) > STILL, dtype))


def widened(operator: Operator, multiple: int) -> Operator:
    """With empty columns, so that operators of similar widths share their compiled code."""
    extra = -len(operator.fixed.source) % multiple
    margins = [(0, extra), (0, 0), (0, 0)]
    return operator._replace(
        fixed=jax.tree.map(lambda x: np.pad(x, margins[: x.ndim]), operator.fixed)
    )


def _by_row(basis: Basis, wanted: np.ndarray) -> np.ndarray:
    """(width, rows): the wanted moves into each row, padded with -1."""
    moves = np.flatnonzero(wanted)
    moves = moves[np.argsort(basis.target[moves], kind="stable")]
    rows = basis.target[moves]
    columns = np.arange(len(moves)) - np.searchsorted(rows, rows)
    places = np.full((columns.max(initial=-1) + 1, basis.rows), -1)
    places[columns, rows] = moves
    return places


def _tables(
    basis: Basis, values: Numbers, wanted: np.ndarray, dtype: np.dtype
) -> tuple[Table, Table]:
    moves, couplings = basis.moves, basis.clouds.lattice.couplings
    sources = np.column_stack([moves.source, basis.offsets]).astype(np.int32)
    fields = np.column_stack([couplings.term, couplings.place]).astype(np.int32)
    fixed, driven = (_by_row(basis, wanted & ((moves.amplitude < 0) == x)) for x in (False, True))
    weights = [_split(values[places] * (places >= 0), dtype) for places in (fixed, driven)]
    links = np.where(driven >= 0, moves.link[driven], 0)
    return (
        Table(sources[fixed], weights[0], None),
        Table(sources[driven], weights[1], fields[links]),
    )


def _split(values: Numbers, dtype: np.dtype) -> Split:
    is_known = isinstance(values, np.ndarray)
    if is_known and np.all(np.abs(values.imag) <= _ROUNDING * np.abs(values).max(initial=0)):
        return Split(values.real.astype(dtype))
    return Split(values.real.astype(dtype), values.imag.astype(dtype))
