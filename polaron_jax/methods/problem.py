"""What every method of finding the polaron starts from: the bare band, and a bound."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax.arrays import Flag, Numbers
from polaron_jax.methods.bands import Band, pick_state
from polaron_jax.models.base import Model
from polaron_jax.probing.coherent import Coherent, coherent_state
from polaron_jax.probing.one_phonon import one_phonon
from polaron_jax.probing.survey import survey
from polaron_jax.probing.units import Units
from polaron_jax.results.shared import Opaque
from polaron_jax.results.types import Resummed
from polaron_jax.runtime.arguments import unit_vector
from polaron_jax.runtime.preview import evaluated
from polaron_jax.runtime.request import Request
from polaron_jax.xla.host import on_host
from polaron_jax.xla.options import quick_jit

_AT_EDGE = 0.1  # meV
_KINK = 0.01  # of the band's slope and curvature; finite differences are good to 10⁻⁴


class Room(NamedTuple):
    """What a caller sets aside for a traced run, which cannot grow."""

    phonons: float
    sizes: Opaque | None


class Problem(NamedTuple):
    """Its numbers are in the kernels' units, and are traced where the request is `staged`."""

    request: Request
    direction: Numbers  # along which the mass is taken
    band: Band
    threshold: float
    coupling: float
    scale: float
    coherent: Coherent
    units: Units
    kink: Flag  # whether p lies at one, where the band has no curvature
    matrices: Band | None  # with several orbitals
    index: int  # type: ignore[assignment]  # of the band
    room: Room

    @property
    def rounding(self) -> float:
        """Of an energy."""
        return float(np.finfo(self.request.dtype).eps) * (self.scale + self.units.blur)

    @property
    def step(self) -> np.ndarray:
        """The direction, in the coordinates of the kernels."""
        return self.request.model.to_zone(self.direction)

    @property
    def is_split(self) -> bool:
        """Whether several bands meet at p and part again, so that their masses would mix."""
        if self.matrices is None:
            return False
        state = pick_state(self.matrices, self.index)
        other = pick_state(self.matrices, self.index + state.partners.shape[1]).band
        changes = np.subtract(other, state.band)[1:]
        return bool(np.abs(changes).max() > _KINK * np.abs(state.band[1:]).sum())

    @property
    def is_at_edge(self) -> bool:
        """Of a model that counts its energies from there."""
        is_known = self.request.model.counts_from_edge and not self.request.staged
        return is_known and abs(self.units.outward(self.band.energy)) < _AT_EDGE

    def following(self, vector: np.ndarray) -> "Problem":
        """With the bare band that a pole with this vector has; a coupling may reorder them."""
        if self.matrices is None:
            return self
        states = [pick_state(self.matrices, index) for index in range(len(vector))]
        levels = [np.column_stack([state.vector, state.partners]) for state in states]
        weights = np.array([np.linalg.norm(vector.conj() @ level) for level in levels])
        is_heaviest = weights > weights.max() - 1e-6
        if is_heaviest[self.index]:
            return self
        return self._replace(band=Band(*map(float, states[is_heaviest.argmax()].band)))

    def size_of(self, energy: float) -> float:
        """Counted from the user's zero, which is what `rel_error` refers to."""
        return abs(energy + self.units.zero / self.units.unit)

    def against_bound(self, energy: Resummed) -> list[str]:
        """A doubt, if the energy lies above the variational bound."""
        bound = float(self.coherent.bound)
        if not energy.mean - 4 * energy.error - energy.truncation > bound:
            return []
        phonons = f" of {float(self.coherent.phonons):.3g} phonons" * bool(self.coherent.phonons)
        return [
            f"a coherent state{phonons} has the lower energy "
            f"{self.units.outward(bound):.6g}, so this is not the ground state"
        ]

    @property
    def where(self) -> str:
        return self.request.where


def pose(request: Request, direction: ArrayLike | None, index: int, room: Room) -> Problem:
    """As yet without its `coherent` state, so that a sampler can compile while that is found."""
    (model, p), xp = request.frozen, jnp if request.staged else np
    if not request.staged:  # so that they compile while the rest is traced
        quick_jit(survey, 1).start(request.order // 2, model, p)
        for function in coherent_state, one_phonon:
            quick_jit(function, 0).start(model, p)
    vector = unit_vector(direction, request.p.astype(request.dtype), xp)
    step = request.model.to_zone(vector).astype(request.dtype)
    exact = evaluated(bare_band, model.cold, p, step)
    smeared = evaluated(bare_band, model, p, step) if model.rough else None
    found = request.preview.survey
    like = Band(0.0, 0.0, 0.0), False, exact if model.orbitals > 1 else None
    band, kink, matrices = on_host(_bare, like, exact, smeared, index)
    threshold, coupling, scale, _ = found if request.staged else map(float, found)
    return Problem(
        request=request,
        direction=vector,
        band=band,
        threshold=cast(float, threshold),
        coupling=cast(float, coupling),
        scale=cast(float, scale),
        coherent=cast(Coherent, None),
        units=request.units,
        kink=kink,
        matrices=matrices,
        index=index,
        room=room,
    )


def _bare(exact: Band, smeared: Band | None, index: int) -> tuple[Band, bool, Band | None]:
    """`smeared` has the curvature that kinks nearby add."""
    matrices = exact if np.ndim(exact.energy) else None
    band = pick_state(exact, index).band if matrices else exact
    if smeared is None:
        return band, False, matrices
    changes = smeared.curvature - exact.curvature, exact.slope, exact.curvature
    missed, slope, curvature = (np.abs(x).max() for x in changes)
    # A straight band may be a table, which `jit` has hidden from the search for kinks.
    return band, missed > _KINK * (slope + curvature) or curvature == 0, matrices


def with_bound(problem: Problem) -> Problem:
    request = problem.request
    state = evaluated(coherent_state, *request.frozen)
    if problem.is_at_edge:
        limit = request.preview.adiabatic
        state = state._replace(bound=min(limit.energy + limit.truncation, problem.band.energy))
    return problem._replace(coherent=state._replace(bound=np.inf) if problem.index else state)


def bare_band(model: Model, p: Array, direction: Array) -> Band:
    def with_slope(p: Array) -> tuple[Array, Array]:
        return jax.jvp(model.electron, (p,), (direction,))

    (energy, slope), (_, curvature) = jax.jvp(with_slope, (p,), (direction,))
    return Band(energy, slope, curvature)
