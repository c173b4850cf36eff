"""Runs whose sizes are those of an earlier result, since a trace cannot choose its own."""

import math

import jax
import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.methods.field.lattices import Lattices, Size
from polaron_jax.methods.field.readout import Frame, named
from polaron_jax.methods.field.sampler import BINS, STRETCH
from polaron_jax.methods.field.sizes import Correction, shapes_for
from polaron_jax.methods.field.tables import Tables
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.lattice import Lattice, Shape
from polaron_jax.probing.localisation import search_shape
from polaron_jax.probing.table_lattice import traced_lattice
from polaron_jax.results.shared import Opaque
from polaron_jax.runtime.session import Session
from polaron_jax.xla.host import on_host


class Sizes(Opaque):
    """Of the last run, and of that on the lattice before. Of their tables, only shapes count."""

    def __init__(self, runs: dict[Size, Tables]) -> None:
        self.runs = runs

    def __repr__(self) -> str:
        *_, (shape, stretches, _) = self.runs
        return f"Sizes({named(shape)} cells, {BINS * STRETCH * stretches} steps)"


class Given:
    """In the place of `Lattices`, which the host asks for all runs at once."""

    def __init__(self, problem: Problem) -> None:
        request, sizes = problem.request, problem.room.sizes
        lattice = traced_lattice(request.hamiltonian.cold, request.preview.geometry)
        self.runs, possible = sizes.runs if isinstance(sizes, Sizes) else {}, shapes_for(lattice)
        self.shapes = [size.shape for size in self.runs]
        if len(self.shapes) != min(len(possible), 2) or not {*self.shapes} <= {*possible}:
            raise InputError(
                "under jit or vmap the field needs sizes: call it once directly, for a like model "
                "with the same sites, and pass sizes=result.sizes"
            )
        self._unlike = {x: (own, _undefined(x, lattice.orbitals)) for x, own in self.runs.items()}
        tabulated = lattice.tabulated({*possible, *map(search_shape, possible)})
        self._prepared = on_host(self._prepare, self._unlike, problem, tabulated, request.momentum)

    def _prepare(
        self, problem: Problem, lattice: Lattice, p: np.ndarray
    ) -> dict[Size, tuple[Tables, Frame]]:
        """A model that is not like the earlier one gets NaN."""
        plan, prepared = Lattices(problem, lattice, p, Session(None, False)), {}
        try:
            for size, like in self.runs.items():
                plan.begin(size.shape, states=like.shares.shape[-1])
                prepared[size] = plan.prepared(size)
        except InputError:
            return self._unlike
        is_like = jax.tree.map(np.shape, prepared) == jax.tree.map(np.shape, self._unlike)
        return prepared if is_like else self._unlike

    def first_size(self, shape: Shape, smaller: Size | None) -> Size:
        return next(size for size in self.runs if size.shape == shape)

    def like(self, size: Size) -> Tables:
        return self.runs[size]

    def prepared(self, size: Size) -> tuple[Tables, Frame]:
        return self._prepared[size]


def _undefined(size: Size, orbitals: int) -> Frame:
    unknown = Frame._make([math.nan] * len(Frame._fields))
    return unknown._replace(
        shape=size.shape,
        stretches=size.stretches,
        orbital=np.full(orbitals, math.nan + 0j),
        correction=Correction(),
        is_largest=True,
    )
