"""What the library returns."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from polaron_jax.arrays import Flag, Numbers, Scalar
from polaron_jax.checks import is_traced
from polaron_jax.results import pooling as by
from polaron_jax.results import shared
from polaron_jax.results.fields import Form, declared, pooled
from polaron_jax.results.shared import MEV, MOBILITY, Origin, optional
from polaron_jax.results.statistics import with_error
from polaron_jax.results.tensors import Principal, Tensor

_sigma = partial(declared, ..., unit=lambda result: MEV if result.tau is None else "meV2")
_terms = partial(_sigma, "orders", default=None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SelfEnergy:
    """One order of the self-energy, on the grid `tau` or `frequency`.

    A complex error holds the errors of the real and the imaginary part. With several orbitals, a
    value and what belongs to it have two more axes after the grid's.
    """

    mean: Any = _sigma(merge=by.mean)
    error: Any = _sigma(merge=by.error("rounding"))  # one standard error, rounding included
    sign: Any = declared(..., merge=by.mean)  # ∫F / ∫|F|
    converged: Any = declared(..., merge=by.every)
    rounding: Any = _sigma(merge=by.mean, in_rows=False)  # which more samples cannot lower
    replicas: Any = _sigma("replica", merge=by.replicas(), in_rows=False)
    samples: Any = declared(..., merge=by.total)
    p: Any = shared.momentum()
    tau: Any = optional(..., unit="1/meV", merge=by.agreed)
    frequency: Any = optional(..., unit=MEV, merge=by.agreed)
    by_order: Any = _terms(merge=by.mean)  # in frequency
    by_order_error: Any = _terms(merge=by.error("by_order_rounding"))
    by_order_rounding: Any = _terms(merge=by.mean, in_rows=False)
    # Statistical, and Hermitian if complex.
    covariance: Any = optional(..., "orders", "other_orders", merge=by.covariance, in_rows=False)
    acceptance: Any = declared(..., merge=by.mean, form=Form.MAPPING, default_factory=dict)
    autocorrelation_time: Any = optional(..., merge=by.mean)  # in updates; one if independent
    history_samples: Any = optional(..., "doubling", in_rows=False)  # zero past the end of a run
    history_error: Any = optional(..., "doubling", in_rows=False)
    sampling_seconds: Any = shared.seconds(
        ..., default=None
    )  # its share of a run for several values
    setup_seconds: Any = shared.seconds(..., default=None, in_rows=False)
    order: int = shared.index()
    orders: tuple[int, ...] = shared.orders()
    method: str = shared.word(merge=by.agreed, default="")
    warnings: tuple[str, ...] = shared.warnings(in_rows=False)
    origin: Origin | None = shared.origin()

    def __str__(self) -> str:
        if is_traced(self.mean) or np.asarray(self.mean).dtype.kind not in "fc":
            return str(self.mean)
        flags = np.reshape(
            self.converged,
            np.shape(self.converged) + (1,) * (np.ndim(self.mean) - np.ndim(self.converged)),
        )
        texts = [
            with_error(mean, error) + ("" if converged else " (not converged)")
            for mean, error, converged in np.broadcast(self.mean, self.error, flags)
        ]
        return texts[0] if np.ndim(self.mean) == 0 else f"[{', '.join(texts)}]"

    def __repr__(self) -> str:
        return f"SelfEnergy({self}, order={self.order}, method={self.method!r})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Resummed:
    """A property of the polaron, summed over all orders by any method."""

    mean: Any = declared(..., merge=by.mean)
    error: Any = declared(..., merge=by.error("rounding"))  # one standard error, with rounding
    truncation: Any = declared(..., merge=by.mean)  # an estimate of the method's systematic error
    rounding: Any = declared(..., merge=by.mean, in_rows=False)
    # The series resummed up to each order; NaN where it has no pole.
    by_order: Any = declared("orders", merge=by.mean)
    by_order_error: Any = declared("orders", merge=by.error("by_order_rounding"))
    by_order_rounding: Any = declared("orders", merge=by.mean, in_rows=False)
    replicas: Any = declared("replica", merge=by.replicas(), in_rows=False)  # the jackknife's

    def __repr__(self) -> str:
        if not _is_number(self.mean):
            return f"Resummed({self.mean})"
        if not math.isfinite(self.mean):
            return "undefined"
        if math.isinf(self.error):
            return f"beyond {self.mean:.3g}"
        return f"{self.digits} ± {self.truncation:.1g} (truncation)"

    @property
    def digits(self) -> str:
        """The mean with its error, or as far as the truncation allows where there is none."""
        if self.error or not 0 < self.truncation < math.inf:
            return with_error(self.mean, self.error)
        decimals = -math.floor(math.log10(self.truncation))
        return f"{round(float(self.mean), decimals) + 0.0:.{max(decimals, 0)}f}"


def _is_number(value: Any) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f"


def _named(approximation: str) -> str:
    return f"; {approximation}" if approximation else ""


def constant(value: float, error: float, orders: int, replicas: int = 32) -> Resummed:
    """A quantity that no order changes."""
    value, error = float(value), float(error)
    values, errors = (np.full(orders, x) for x in (value, error))
    return Resummed(
        value, error, 0 * error, error, values, errors, errors, np.full(replicas, value)
    )


def _resummed(runs: by.Runs, name: str) -> Resummed:
    """A mass that is only a bound has no finite error, and the weakest such bound stands."""
    parts = runs.values(name)
    if bounds := [part for part in parts if np.isinf(part.error)]:
        return min(bounds, key=lambda part: abs(part.mean))
    return pooled(runs._replace(results=parts))


SIMPLER_THEORIES = ("second_order", "adiabatic")
PARTS = ("energy", "weight", "mass", "phonons")
_part = partial(declared, merge=_resummed, form=Form.PART)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Quasiparticle:
    """The polaron at one momentum. Unless `converged`, `warnings` say why not to trust it."""

    energy: Resummed = _part(unit=MEV)
    weight: Resummed = _part()
    mass: Resummed = _part()
    converged: Any = declared(merge=by.every)
    p: Any = shared.momentum()
    direction: Any = declared("axis", merge=by.agreed, in_rows=False)  # of the mass
    bare_energy: Any = declared(unit=MEV, in_rows=False)
    threshold: Any = declared(unit=MEV)  # of the bare continuum
    order: int = shared.index()
    orders: tuple[int, ...] = shared.orders()
    order_used: Any = declared(merge=by.least, default=0)  # less where noise swamps the last terms
    samples: Any = declared(merge=by.total, default=0)
    sampling_seconds: Any = shared.seconds(default=None)
    setup_seconds: Any = shared.seconds(default=None, in_rows=False)
    warnings: tuple[str, ...] = shared.warnings()
    origin: Any = shared.origin()
    phonons: Resummed = _part(default=None)  # undefined, unless it is given
    # Near a crossover, each seed may choose its own.
    method: str = shared.word(merge=by.of_longest, default="series")
    bound: Any = declared(unit=MEV, merge=by.least, default=math.inf)  # the true energy is lower
    sign: Any = declared(merge=by.mean, default=math.nan)  # the walkers' average sign
    band: int = shared.index()  # with several orbitals, the poles are counted from below
    bare_curvature: Any = declared(unit="meV angstrom2", in_rows=False, default=math.nan)
    second_order: Any = optional(unit=MEV)  # these two are given at a `WannierCrystal`'s edge
    adiabatic: Any = optional(unit=MEV)
    sizes: Any = shared.sizes()  # of the field
    # The rest is from the clouds. The arrays are on cells, with the carrier in the middle.
    continuum: Any = optional(unit=MEV)  # its edge, for a polaron and a free phonon
    displacement: Any = optional(..., "mode", in_rows=False)  # ⟨b + b†⟩
    occupation: Any = optional(..., "mode", in_rows=False)  # ⟨b†b⟩
    lattice: Any = optional("step", "axis", unit="angstrom", in_rows=False)  # its vectors

    def __post_init__(self) -> None:
        if self.phonons is None and self.energy is not None:
            undefined = constant(math.nan, math.nan, len(self.orders))
            object.__setattr__(self, "phonons", undefined)

    @property
    def binding(self) -> Any:
        """How far the polaron lies below the bare electron. It has the energy's errors."""
        return self.bare_energy - self.energy.mean

    def __repr__(self) -> str:
        if _is_number(self.energy.mean) and not self.converged:
            return f"Quasiparticle(not converged: {'; '.join(self.warnings)})"
        return f"E = {self.energy}\nZ = {self.weight}\nm*/m = {self.mass}\nphonons = {self.phonons}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Bipolaron:
    """The lowest state of two carriers. Unless `paired`, it is two polarons, with no radius."""

    energy: Resummed = _part(unit=MEV)
    binding: Resummed = _part(unit=MEV)  # two polarons less the pair
    mass: Resummed = _part()  # over two bare masses at the bottom of the band
    phonons: Resummed = _part()
    radius: Resummed = _part(unit="angstrom")  # the root of the mean squared distance
    paired: Flag = declared()
    converged: Flag = declared()
    p: Numbers = shared.momentum()
    direction: Numbers = declared("axis", in_rows=False)  # of the mass
    two_polarons: Scalar = declared(unit=MEV)  # the least energy that they have with this p
    bound: Scalar = declared(unit=MEV)  # the true energy is lower
    reach: Scalar = declared(
        unit="angstrom"
    )  # without a pair, the radius of any that would be seen
    # The chance of each cell of the second carrier, with the first in the middle.
    separation: Numbers = declared(..., "orbital", "other_orbital", in_rows=False)
    lattice: np.ndarray = declared("step", "axis", unit="angstrom", in_rows=False)  # its vectors
    centres: np.ndarray = declared("orbital", "step", in_rows=False)  # in those
    spin: str = shared.word()
    sampling_seconds: float | None = shared.seconds(default=None)
    setup_seconds: float | None = shared.seconds(default=None, in_rows=False)
    warnings: tuple[str, ...] = shared.warnings()
    origin: Any = shared.origin()

    def __repr__(self) -> str:
        if _is_number(self.energy.mean) and not (self.converged and self.paired) and self.warnings:
            return f"Bipolaron({'; '.join(self.warnings)})"
        names = {"E": "energy", "m*/2m": "mass"}
        labels = "E", "binding", "m*/2m", "phonons", "radius"
        return "\n".join(f"{x} = {getattr(self, names.get(x, x))}" for x in labels)


_density = partial(declared, ..., unit="1/meV")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Spectrum:
    """A(p, ω + iη), on the grid `frequency`."""

    mean: Any = _density(merge=by.mean)
    error: Any = _density(merge=by.error("rounding"))  # one standard error, rounding included
    truncation: Any = _density(merge=by.mean)  # what more phonons and more states would change
    rounding: Any = _density(merge=by.mean, in_rows=False)
    replicas: Any = _density("replica", merge=by.replicas(), in_rows=False)
    sigma: Any = declared(..., unit=MEV, merge=by.mean)  # complex; with orbitals, a matrix
    sigma_error: Any = declared(..., unit=MEV, merge=by.error())  # statistical, of both parts
    converged: bool = declared(merge=by.every)
    frequency: Any = declared(..., unit=MEV, merge=by.agreed)
    eta: float = declared(unit=MEV, merge=by.agreed)
    temperature: float = declared(unit=MEV)
    p: Any = shared.momentum()
    bare_energies: Any = declared("band", unit=MEV)
    peak: float = declared(unit=MEV, merge=by.mean)  # of the polaron's own line; NaN without one
    samples: int = declared(merge=by.total)
    sampling_seconds: float = shared.seconds()
    setup_seconds: float = shared.seconds(in_rows=False)
    order: int = shared.index()  # of the Ritz method
    warnings: tuple[str, ...] = shared.warnings()
    origin: Any = shared.origin()
    method: str = shared.word(merge=by.agreed, default="ritz")
    approximation: str = shared.word(default="")  # the theory, unless all orders are summed
    width: float = declared(unit=MEV, merge=by.mean, default=math.nan)  # at half height, less 2η
    sizes: Any = shared.sizes()  # of a real-time run

    def __repr__(self) -> str:
        if not _is_number(self.peak):
            return f"Spectrum({self.mean})"
        if not self.converged:
            return f"Spectrum(not converged: {'; '.join(self.warnings)})"
        uncertainty = np.sum(self.error + self.truncation) / np.sum(np.abs(self.mean))
        return (
            f"Spectrum({np.size(self.mean)} frequencies, uncertain by {uncertainty:.1%}, "
            f"lowest peak at {self.peak:.5g}{_named(self.approximation)})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Adiabatic:
    """The polaron with classical ions. Arrays are on the last lattice, with it in the middle."""

    energy: float = declared(unit=MEV)
    eigenvalue: float = declared(unit=MEV)  # the electron's level in the well
    phonons: float = declared()
    truncation: float = declared(unit=MEV)  # from the lattice's size and the vertex's stencil
    localised: bool = declared()
    converged: bool = declared()
    density: np.ndarray = declared(..., "orbital")  # which adds up to one
    displacement: np.ndarray = declared(..., "component")  # branches; in a crystal (atoms, 3), in Å
    lattice: np.ndarray = declared("step", "axis", unit="angstrom")  # from one site to the next
    # The sites on the first axis of each lattice that held the polaron, and its energy there.
    sizes: tuple[int, ...] = declared("rung", form=Form.TUPLE, static=True)
    energies: tuple[float, ...] = declared("rung", unit=MEV, form=Form.TUPLE)
    seconds: float = shared.seconds()
    warnings: tuple[str, ...] = declared(form=Form.JSON, static=True)
    parameters: dict[str, Any] = declared(form=Form.JSON, in_rows=False, static=True)
    origin: Any = shared.origin()

    def __repr__(self) -> str:
        if is_traced(self.energy) or np.ndim(self.energy):
            return f"Adiabatic({self.energy})"
        if not self.converged:
            return f"Adiabatic(not converged: {'; '.join(self.warnings)})"
        state = f"phonons = {self.phonons:.4g}" if self.localised else "not localised"
        return f"Adiabatic(E = {self.energy:.7g} ± {self.truncation:.1g}, {state})"


_mobility = partial(declared, unit=MOBILITY)
_optical = partial(optional, ..., unit=MOBILITY)
_correlator = partial(optional, "m")
_current = partial(optional, "time", unit="meV2 angstrom2")
_tensor = partial(optional, "axis", "other_axis", unit=MOBILITY)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Mobility:
    """One carrier's mobility and optical conductivity. What a method does not give is None."""

    mean: float = _mobility(merge=by.mean)  # at zero frequency; the path's is a median
    low: float = _mobility()  # these two hold 95%, or lie 2 `error` + `truncation` from the mean
    high: float = _mobility()
    prior_share: Any = optional()  # of the prior's range in ln μ, which the data have left
    boltzmann: float = _mobility(merge=by.mean, default=math.nan)
    frequency: Any = optional(..., unit=MEV, merge=by.agreed)
    conductivity: Any = _optical(merge=by.mean)
    conductivity_low: Any = _optical()
    conductivity_high: Any = _optical()
    matsubara: Any = _correlator(unit=MEV)  # the path's correlator runs over m = 1, 2, …
    correlator: Any = _correlator(merge=by.mean)
    correlator_error: Any = _correlator(merge=by.error("correlator_rounding"))
    correlator_truncation: Any = _correlator(merge=by.mean)
    correlator_rounding: Any = _correlator(merge=by.mean, in_rows=False)
    correlator_covariance: Any = _correlator("other_m", merge=by.covariance, in_rows=False)
    correlator_replicas: Any = _correlator(
        "replica", merge=by.replicas("correlator"), in_rows=False
    )
    # Which `merge` needs, to continue the combined correlator.
    prior: Any = optional(
        "prior", unit={"frequency": MEV, "rate": MEV}, form=Form.MAPPING, in_rows=False
    )
    temperature: float = declared(unit=MEV, default=math.nan)
    direction: Any = optional("axis", merge=by.agreed)
    modes: Any = optional(merge=by.agreed)  # of the finer paths
    converged: bool = declared(merge=by.every, default=False)
    samples: int = declared(merge=by.total, default=0)
    sampling_seconds: Any = shared.seconds(default=None)
    setup_seconds: Any = shared.seconds(default=None, in_rows=False)
    warnings: tuple[str, ...] = shared.warnings()
    origin: Any = shared.origin()
    method: str = shared.word(merge=by.agreed, default="path")
    approximation: str = shared.word(default="")  # the theory, unless all orders are summed
    truncation: Any = _mobility(merge=by.mean, default=None)
    standard_error: Any = _mobility(merge=by.error(), in_rows=False, default=None)  # see `error`
    conductivity_error: Any = _optical(merge=by.error())
    conductivity_truncation: Any = _optical(merge=by.mean)
    eta: Any = optional(unit=MEV, merge=by.agreed)
    times: Any = optional("time", unit="1/meV")
    current: Any = _current(merge=by.mean)  # ⟨j(t) j⟩, without the factor exp(-ηt)
    current_error: Any = _current(merge=by.error())  # of the real and the imaginary part
    current_truncation: Any = _current(merge=by.mean)
    tensor: Any = _tensor(merge=by.mean)
    tensor_error: Any = _tensor(merge=by.error())
    relaxation_time_tensor: Any = _tensor(merge=by.mean)
    mean_free_path: Any = optional(unit="angstrom", merge=by.mean)
    branch_shares: Any = optional("branch", merge=by.mean)  # of the scattering of the current
    energies: Any = optional("energy", unit=MEV)  # above the band's edge
    rates: Any = optional("energy", unit=MEV, merge=by.mean)  # of all collisions
    sizes: Any = shared.sizes()  # of a real-time run
    tensor_truncation: Any = _tensor(merge=by.mean)  # u·tensor_truncation·u is that along u
    tensor_covariance: Any = optional(
        "axis", "other_axis", "third_axis", "fourth_axis", merge=by.covariance, in_rows=False
    )
    tensor_converged: Any = optional(merge=by.every)  # along every principal axis
    impurities: Any = optional(unit="cm-3", merge=by.agreed)
    elastic_share: Any = optional(merge=by.mean)  # of disorder or impurities, beside the branches'
    hall_factor: Any = optional("axis", merge=by.mean)  # a sheet has one, and so no axis
    hall_factor_error: Any = optional("axis", merge=by.error())
    hall_factor_truncation: Any = optional("axis", merge=by.mean)
    rates_error: Any = optional("energy", unit=MEV, merge=by.error())

    @property
    def principal(self) -> Principal | None:
        """The tensor's principal values and axes, with their errors."""
        return None if self.tensor is None else Tensor.of(vars(self)).principal()

    @property
    def error(self) -> float:
        """One standard error. For the path, a quarter of the range stands for it."""
        return (self.high - self.low) / 4 if self.standard_error is None else self.standard_error

    def __repr__(self) -> str:
        if not _is_number(self.mean):
            return f"Mobility({self.mean})"
        value = f"{self.mean:.4g}, from {self.low:.4g} to {self.high:.4g}"
        if math.isinf(self.mean):
            value = "infinite"
        elif self.truncation is not None:
            value = f"{with_error(self.mean, self.error)} ± {self.truncation:.2g} (truncation)"
        if np.size(self.direction) > 1:
            value += f" along {shared.as_direction(self.direction)}"
        beside = f"; Boltzmann {self.boltzmann:.4g}" * math.isfinite(self.boltzmann)
        note = "" if self.converged else "; not converged"
        return f"Mobility({value}{_named(self.approximation) or beside}{note})"


def mobility_fields(name: str, mean: Any, error: Any, truncation: Any) -> dict[str, Any]:
    """Of the mobility itself, whose `name` is empty, or of the "conductivity"."""
    spread = 2 * error + truncation
    parts = {"low": mean - spread, "high": mean + spread, "truncation": truncation}
    if not name:
        return {"mean": mean, "standard_error": error, **parts}
    return {name: mean, f"{name}_error": error, **{f"{name}_{key}": x for key, x in parts.items()}}


Result = SelfEnergy | Quasiparticle | Bipolaron | Spectrum | Mobility | Adiabatic
