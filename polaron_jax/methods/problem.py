"""What every method of finding the quasiparticle starts from, and what it hands back."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax.arrays import Scalar
from polaron_jax.checks import widen
from polaron_jax.methods.bands import Band, pick_state
from polaron_jax.models.base import Model
from polaron_jax.models.curvature import MASS_ERROR
from polaron_jax.probing.coherent import coherent_state
from polaron_jax.probing.one_phonon import one_phonon
from polaron_jax.probing.survey import survey as survey_of
from polaron_jax.probing.units import Units
from polaron_jax.results.types import SIMPLER_THEORIES, Quasiparticle, Resummed, constant
from polaron_jax.runtime.arguments import unit_vector
from polaron_jax.runtime.devices import from_first_host
from polaron_jax.runtime.driver import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.xla.options import quick_jit

_AT_EDGE = 0.1  # meV
_KINK = 0.01  # of the band's slope and curvature; finite differences are good to 10⁻⁴


class Parts(NamedTuple):
    """What is known of a polaron."""

    energy: Resummed
    weight: Resummed
    mass: Resummed
    phonons: Resummed


def undefined_parts(order: int) -> Parts:
    return Parts(*[constant(np.nan, np.nan, order // 2)] * len(Parts._fields))


class Problem(NamedTuple):
    request: Request
    direction: np.ndarray  # along which the mass is taken
    band: Band
    threshold: float
    coupling: float
    scale: float
    coherent: Any  # the `Coherent` state; None until `with_bound`
    units: Units
    kink: bool | Array  # whether p lies at one, where the band has no curvature
    matrices: Any  # the `Band` of matrices, with several orbitals
    index: int  # type: ignore[assignment]  # of the band

    @property
    def rounding(self) -> float:
        """Of an energy."""
        return float(np.finfo(self.request.dtype).eps) * (self.scale + self.units.blur)

    @property
    def step(self) -> Any:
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
    def is_at_crystals_edge(self) -> bool:
        is_known = self.request.hamiltonian.is_crystal and not self.request.traced
        return is_known and abs(self.units.outward(self.band.energy)) < _AT_EDGE

    def band_of(self, vector: np.ndarray) -> Band:
        """The bare band that a pole with this vector comes from; a coupling may reorder them."""
        states = [pick_state(self.matrices, index) for index in range(len(vector))]
        levels = [np.column_stack([state.vector, state.partners]) for state in states]
        weights = np.array([np.linalg.norm(vector.conj() @ level) for level in levels])
        if weights[self.index] > weights.max() - 1e-6:
            return self.band
        return Band(*map(float, states[np.argmax(weights > weights.max() - 1e-6)].band))

    def size_of(self, energy: Any) -> float:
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


class Finding(NamedTuple):
    """A method's answer."""

    method: str
    parts: Parts
    doubts: list[str]  # why it has not converged
    outcome: Outcome | None  # of its main run
    sign: Scalar = math.nan
    run: Any = None  # what its gradient repeats
    bound: float = math.inf  # a variational energy that it came by
    band: Band | None = None  # that the pole comes from, if it is not the problem's
    sizes: Any = None


def pose(request: Request, direction: ArrayLike | None, index: int) -> Problem:
    vector, (model, p) = (
        unit_vector(direction, request.given_momentum, jnp if request.traced else np),
        request.frozen,
    )
    find_band = jax.jit(bare_band) if request.traced else quick_jit(bare_band, 0)
    if not request.traced:  # so that they compile while the rest is traced
        quick_jit(survey_of).start(request.order // 2, model, p)
        quick_jit(coherent_state, 0).start(model, p)
        if model.orbitals > 1:
            quick_jit(one_phonon, 0).start(model, p)
    step = request.model.to_zone(vector).astype(request.dtype)
    band = Band(*find_band(model, p, step))
    kink: Any = False
    if model.rough:
        smeared, band = (
            band.curvature,
            Band(*find_band(model.cold, p, step)),
        )
        missed, slope, curvature = (jnp.abs(x).max() for x in (smeared - band.curvature, *band[1:]))
        # A straight band may be a table, which `jit` has hidden from the search for kinks.
        kink = (missed > _KINK * (slope + curvature)) | (curvature == 0)
    numbers = band, request.survey, kink
    survey: Any
    band, survey, kink = numbers if request.traced else widen(from_first_host(numbers))
    matrices = band if model.orbitals > 1 else None
    if matrices is not None:
        band = _band_of(matrices, index, request)
    if not request.traced:
        band, survey = jax.tree.map(float, (band, survey))
    return Problem(
        request=request,
        direction=vector,
        band=band,
        threshold=survey.threshold,
        coupling=survey.coupling,
        scale=survey.energy_scale,
        coherent=None,
        units=request.units,
        kink=kink,
        matrices=matrices,
        index=index,
    )


def with_bound(problem: Problem) -> Problem:
    """Apart from `pose`, so that a sampler can compile meanwhile."""
    request = problem.request
    if request.traced:
        state = jax.jit(coherent_state)(*request.frozen)
    else:
        state = from_first_host(quick_jit(coherent_state, 0)(*request.frozen))
    if problem.is_at_crystals_edge:
        bound = request.adiabatic.energy + request.adiabatic.truncation
        state = state._replace(bound=min(bound, problem.band.energy))
    return problem._replace(coherent=state._replace(bound=np.inf) if problem.index else state)


def _band_of(matrices: Band, index: int, request: Request) -> Band:
    def picked(matrices: Band) -> Band:
        return pick_state(widen(matrices), index).band

    if not request.traced:
        return picked(matrices)
    shapes = Band(*[jax.ShapeDtypeStruct((), request.dtype)] * 3)
    return jax.pure_callback(
        lambda x: jax.tree.map(request.dtype.type, picked(x)),
        shapes,
        matrices,
        vmap_method="sequential",
    )


def bare_band(model: Model, p: jax.Array, direction: jax.Array) -> tuple[jax.Array, ...]:
    def with_slope(p: jax.Array) -> Any:
        return jax.jvp(model.electron, (p,), (direction,))

    (energy, slope), (_, curvature) = jax.jvp(with_slope, (p,), (direction,))
    return energy, slope, curvature


def order_used(energy: Resummed) -> int:
    return 2 * int(np.flatnonzero(np.isfinite(energy.by_order)).max(initial=-1) + 1)


def assemble(
    problem: Problem, finding: Finding, converged: bool | Array, used: int | Array, samples: int
) -> Quasiparticle:
    request = problem.request
    energy, weight, mass, phonons = finding.parts
    problem = problem._replace(band=finding.band or problem.band)
    is_undefined = problem.kink | (problem.band.curvature == 0)
    mean = mass.mean * (jnp if request.traced else np).where(is_undefined, np.nan, 1.0)
    mass = dataclasses.replace(mass, mean=mean)
    if request.hamiltonian.rough:
        mass = dataclasses.replace(mass, truncation=mass.truncation + MASS_ERROR * abs(mean - 1))
    return Quasiparticle(
        energy,
        weight,
        mass,
        converged,
        p=request.given_momentum,
        direction=problem.direction,
        bare_energy=problem.band.energy,
        threshold=problem.threshold,
        order=request.order,
        orders=tuple(range(2, request.order + 1, 2)),
        order_used=used,
        samples=samples,
        phonons=phonons,
        method=finding.method,
        bound=problem.coherent.bound,
        sign=finding.sign,
        band=problem.index,
        bare_curvature=problem.band.curvature,
        sizes=finding.sizes,
    )


def conclude(problem: Problem, finding: Finding) -> Quasiparticle:
    """With all that only the host knows: the warnings, the times and the origin."""
    request, outcome = problem.request, finding.outcome
    energy, samples = finding.parts.energy, outcome.samples if outcome else 0
    result = assemble(problem, finding, not finding.doubts, order_used(energy), samples)
    messages = [
        f"the quasiparticle at {problem.where} has not converged: {doubt}"
        for doubt in finding.doubts
    ]
    if not finding.doubts and not np.isfinite(result.mass.mean):
        shape = "has a kink there, or is straight" if problem.kink else "is flat"
        messages.append(f"the mass at {problem.where} is undefined, since the band {shape}")
    elapsed = time.perf_counter() - request.started
    return dataclasses.replace(
        result,
        p=np.ravel(np.asarray(request.p, float)),
        bound=min(float(problem.coherent.bound), finding.bound),
        sampling_seconds=outcome.sampling_seconds if outcome else 0.0,
        setup_seconds=elapsed - (outcome.fresh_seconds if outcome else 0),
        warnings=tuple(messages),
        origin=request.origin(),
    )


def in_users_units(result: Quasiparticle, request: Request) -> Quasiparticle:
    units, energy = request.units, result.energy
    levels = {
        name: units.outward(getattr(energy, name)) for name in ("mean", "by_order", "replicas")
    }
    spreads = {name: units.unit * x for name, x in vars(energy).items() if name not in levels}
    if request.traced:  # adding the zero rounds, and here not in double precision
        lost = float(np.finfo(request.dtype).eps) * abs(units.zero)
        spreads.update({name: jnp.hypot(spreads[name], lost) for name in ("error", "rounding")})
    others = {
        name: units.outward(getattr(result, name)) for name in ("bare_energy", "threshold", "bound")
    }
    theories = {name: getattr(result, name) for name in SIMPLER_THEORIES}
    others.update({name: units.outward(x) for name, x in theories.items() if x is not None})
    others["bare_curvature"] = units.unit * result.bare_curvature
    return dataclasses.replace(result, energy=Resummed(**levels, **spreads), **others)
