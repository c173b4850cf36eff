"""The lattices that a model can be run on, with the guide and the tables for each."""

import math
from typing import NamedTuple

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError
from polaron_jax.methods.field.gauge import with_real_field
from polaron_jax.methods.field.guide import typical_phonon
from polaron_jax.methods.field.readout import Frame, named
from polaron_jax.methods.field.sampler import BINS, MOST_STRETCHES, STRETCH
from polaron_jax.methods.field.setting import Setting, prepare_lattice, with_half_step
from polaron_jax.methods.field.sizes import Correction, Ladder
from polaron_jax.methods.field.tables import Tables
from polaron_jax.methods.problem import Problem
from polaron_jax.probing.lattice import Lattice, Shape
from polaron_jax.runtime.session import Session

_FIRST_TIME = 6  # of the projection, over a typical phonon's energy


class Size(NamedTuple):
    """Of one run."""

    shape: Shape
    stretches: int  # in each bin of the projection's time
    halvings: int = 0  # of the time step


def suits(problem: Problem) -> bool:
    """Whether the model has a form in real space that couples to displacements, and fits."""
    if not problem.request.hamiltonian.space.is_periodic:
        return False
    try:
        plan = Lattices.checked(problem, Session(None, False))
        lattice = plan.lattice.hermitian
        with_real_field(
            lattice.supercell(lattice.sites or (4,) * lattice.dim, np.zeros(lattice.dim))
        )
    except InputError:
        return False
    return plan.ladder.fits


class Lattices:
    """Each guide is optimised from the last. A time step is noted, since sums depend on it."""

    def __init__(self, problem: Problem, lattice: Lattice, p: np.ndarray, session: Session) -> None:
        self.problem, self.lattice, self.session = problem, lattice, session
        self.where = np.asarray(p, float), problem.step, problem.request.dtype
        self.ladder = Ladder(problem, lattice)
        self.shapes = self.ladder.shapes
        self._settings: dict[Shape, list[Setting]] = {}  # after each halving
        self._corrections: dict[Shape, Correction] = {}

    @classmethod
    def checked(cls, problem: Problem, session: Session) -> "Lattices":
        preview = problem.request.preview
        with session.stage(f"lattices, {problem.where}"):
            lattice = preview.lattice
            # The search for the adiabatic polaron notes states in which the model does not hold.
            if lattice.may_forbid and preview.adiabatic and lattice.notes:
                raise InputError(
                    f"method 'field' cannot take this model: {lattice.notes[0]}. The field "
                    "would sink into them; the population does not"
                )
            plan = cls(problem, lattice, np.asarray(preview.p), session)
        if math.prod(plan.shapes[0]) > limits.FIELD_CELLS:
            raise InputError(f"sites: method 'field' has a limit of {limits.FIELD_CELLS:,} cells")
        return plan

    def begin(self, shape: Shape, states: int | None = None) -> None:
        """`states` are the guide's, where its tables must have given shapes."""
        last = [*self._settings.values()][-1][0] if self._settings and not states else None
        with self.session.stage(f"guide on {named(shape)} cells, {self.problem.where}"):
            reference = self.session.recall(named(shape))
            setting = prepare_lattice(self.lattice, shape, *self.where, last, reference, states)
            # Another machine may round its way to another guide, but not to another reference.
            self.session.note(named(shape), (float(setting.grid.energy), float(setting.grid.step)))
            self._settings[shape], self._corrections[shape] = (
                [setting],
                self.ladder.correction(setting),
            )

    def first_size(self, shape: Shape, smaller: Size | None) -> Size:
        self.begin(shape)
        (setting,) = self._settings[shape]
        steps = _FIRST_TIME / typical_phonon(setting.cell) / setting.grid.step
        stretches = min(math.ceil(steps / (BINS * STRETCH)), MOST_STRETCHES)
        return Size(shape, max(stretches, smaller.stretches >> smaller.halvings if smaller else 0))

    def setting(self, size: Size) -> Setting:
        settings = self._settings[size.shape]
        while len(settings) <= size.halvings:
            settings.append(with_half_step(self.lattice, *self.where, settings[-1]))
        return settings[size.halvings]

    def like(self, size: Size) -> Tables:
        """Known tables of that size."""
        return self.setting(size).tables

    def prepared(self, size: Size) -> tuple[Tables, Frame]:
        setting, correction, ladder = self.setting(size), self._corrections[size.shape], self.ladder
        cell, grid, before = setting.cell, setting.grid, [*self._settings][-2:-1]
        # The guide is a bound only on its own lattice, or with the adiabatic energy's correction.
        is_bound = self.lattice.sites or ladder.limit
        return setting.tables, Frame(
            shape=size.shape,
            stretches=size.stretches,
            energy=grid.energy,
            step=grid.step,
            shift=setting.shift,
            twist=setting.twist,
            quantum=typical_phonon(cell),
            orbital=setting.orbital + 0j,
            rounding=grid.rounding,
            step_bias=setting.step_bias,
            left_out=setting.whole.accuracy,
            dropped=cell.accuracy - setting.whole.accuracy,
            correction=correction,
            bound=setting.guide.energy + correction.energy if is_bound else math.inf,
            beyond=ladder.ratio(before[0], size.shape) if before else 0.0,
            is_largest=size.shape == self.shapes[-1],
        )
