"""What the library returns."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from polaron_jax.checks import is_traced
from polaron_jax.results.statistics import with_error


@dataclass(frozen=True)
class Origin:
    """Where a result came from. `physics` is JSON: the model, and the choice of diagrams."""

    physics: str
    seeds: tuple[int, ...]
    device: str
    precision: int

    @property
    def parameters(self) -> dict[str, Any]:
        return json.loads(self.physics)


def _static(default: Any = None) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class SelfEnergy:
    """One order of the self-energy. Arrays have the shape of `tau` or `frequency`, then any
    axis named below. A complex error holds the errors of the real and the imaginary part.

    With several orbitals, a value and what belongs to it have two more axes after the grid's.
    """

    mean: Any
    error: Any  # one standard error, rounding included
    sign: Any  # ∫F / ∫|F|
    converged: Any
    rounding: Any  # the part of the error that more samples cannot lower
    replicas: Any  # (..., replicas): the independent estimates behind the error
    samples: Any
    p: Any
    tau: Any = None
    frequency: Any = None
    by_order: Any = None  # (..., orders), in frequency
    by_order_error: Any = None
    by_order_rounding: Any = None
    covariance: Any = None  # (..., orders, orders), statistical; Hermitian if complex
    acceptance: dict[str, Any] = field(default_factory=dict)  # by Metropolis move
    autocorrelation_time: Any = None  # in updates; one for independent samples
    history_samples: Any = None  # (..., doublings); zero past the end of a run
    history_error: Any = None
    sampling_seconds: Any = None  # a result's share, where several come from one run
    setup_seconds: Any = None
    order: int = _static(0)
    orders: tuple[int, ...] = _static(())
    method: str = _static("")
    warnings: tuple[str, ...] = _static(())
    origin: Origin | None = _static()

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
    """A property of the polaron, summed over the orders by either method."""

    mean: Any
    error: Any  # one standard error, rounding included
    truncation: Any  # an estimate of the method's systematic error
    rounding: Any
    by_order: Any  # (orders,): the series resummed up to each order; NaN where it has no pole
    by_order_error: Any
    by_order_rounding: Any
    replicas: Any  # (replicas,): the jackknife's pseudo-values

    def __repr__(self) -> str:
        if not _is_number(self.mean):
            return f"Resummed({self.mean})"
        if not math.isfinite(self.mean):
            return "undefined"
        if math.isinf(self.error):
            return f"beyond {self.mean:.3g}"
        return f"{with_error(self.mean, self.error)} ± {self.truncation:.1g} (truncation)"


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


RUNGS = ("second_order", "adiabatic")
PARTS = ("energy", "weight", "mass", "phonons")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Quasiparticle:
    """The polaron at one momentum. Unless `converged`, `warnings` say why not to trust it."""

    energy: Resummed
    weight: Resummed
    mass: Resummed
    converged: Any
    p: Any
    direction: Any  # along which the mass is taken
    bare_energy: Any
    threshold: Any  # of the bare continuum
    order: int = _static(0)
    orders: tuple[int, ...] = _static(())
    order_used: Any = 0  # below `order` where noise swamps the last terms; 0 without the series
    samples: Any = 0
    sampling_seconds: Any = None
    setup_seconds: Any = None
    warnings: tuple[str, ...] = _static(())
    origin: Any = _static()
    phonons: Resummed = None  # type: ignore[assignment]  # undefined, unless it is given
    method: str = _static("series")
    bound: Any = math.inf  # variational: the true energy lies below it
    sign: Any = math.nan  # the walkers' average sign
    band: int = _static(0)  # with several orbitals, the poles are counted from below
    bare_curvature: Any = math.nan  # along `direction`
    second_order: Any = None  # these two energies are given at the edge of a `WannierCrystal`
    adiabatic: Any = None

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
class Spectrum:
    """A(p, ω + iη). Arrays have the shape of `frequency`, then any axis named below."""

    mean: Any
    error: Any  # one standard error, rounding included
    truncation: Any  # an estimate of what more phonons and more states would change
    rounding: Any
    replicas: Any  # (..., replicas): the jackknife's pseudo-values
    sigma: Any  # complex; (..., orbitals, orbitals) if there are several
    sigma_error: Any  # statistical, of the real and the imaginary part
    converged: bool
    frequency: Any
    eta: float
    temperature: float
    p: Any
    bare_energies: Any  # (orbitals,)
    peak: float  # of the lowest line that the polaron itself makes; NaN if there is none
    samples: int
    sampling_seconds: float
    setup_seconds: float
    order: int = _static(0)  # of the Ritz method
    warnings: tuple[str, ...] = _static(())
    origin: Any = _static()
    method: str = _static("ritz")
    approximation: str = _static("")  # the theory, unless all orders are summed
    width: float = math.nan  # of the line at `peak`: in full, at half its height, less 2η
    sizes: Any = _static()  # of a real-time run. Files do not hold them.

    def __repr__(self) -> str:
        if not _is_number(self.peak):
            return f"Spectrum({self.mean})"
        if not self.converged:
            return f"Spectrum(not converged: {'; '.join(self.warnings)})"
        uncertainty = np.sum(self.error + self.truncation) / np.sum(self.mean)
        return (
            f"Spectrum({np.size(self.mean)} frequencies, uncertain by {uncertainty:.1%}, "
            f"lowest peak at {self.peak:.5g}{_named(self.approximation)})"
        )


@dataclass(frozen=True, repr=False)
class Adiabatic:
    """The polaron with classical ions. Arrays are on the last lattice, with it in the middle."""

    energy: float
    eigenvalue: float  # the electron's level in the well
    phonons: float
    truncation: float  # of the energy, from the lattice's size and the vertex's stencil
    localised: bool
    converged: bool
    density: np.ndarray  # (*sites, orbitals), which adds up to one
    displacement: np.ndarray  # (*sites, branches); in a crystal (*sites, atoms, 3), in Å
    lattice: np.ndarray  # (dim, dim): the steps from one site to the next
    sizes: tuple[int, ...]  # the sites on the first axis of each lattice that held the polaron
    energies: tuple[float, ...]  # on those lattices
    seconds: float
    warnings: tuple[str, ...]
    parameters: dict[str, Any]

    def __repr__(self) -> str:
        if not self.converged:
            return f"Adiabatic(not converged: {'; '.join(self.warnings)})"
        state = f"phonons = {self.phonons:.4g}" if self.localised else "not localised"
        return f"Adiabatic(E = {self.energy:.7g} ± {self.truncation:.1g}, {state})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Mobility:
    """One carrier's mobility and optical conductivity. What a method does not give is None."""

    mean: float  # at zero frequency; the path's is the median of what the data and the prior allow
    low: float  # these two hold 95% of that, or lie 2 `error` + `truncation` from the mean
    high: float
    prior_share: Any = None  # of the prior's range in ln μ, which the data have left
    boltzmann: float = math.nan
    frequency: Any = None
    conductivity: Any = None  # this and its four companions have the shape of `frequency`
    conductivity_low: Any = None
    conductivity_high: Any = None
    matsubara: Any = None  # the path's correlator runs over m = 1, 2, …
    correlator: Any = None
    correlator_error: Any = None  # one standard error, rounding included
    correlator_truncation: Any = None
    correlator_rounding: Any = None
    correlator_covariance: Any = None
    correlator_replicas: Any = None  # (m, replicas)
    prior: Any = None  # which `merge` needs, to continue the combined correlator
    temperature: float = math.nan
    direction: Any = None
    modes: Any = None  # of the finer paths
    converged: bool = False
    samples: int = 0
    sampling_seconds: Any = None
    setup_seconds: Any = None
    warnings: tuple[str, ...] = _static(())
    origin: Any = _static()
    method: str = _static("path")
    approximation: str = _static("")  # the theory, unless all orders are summed
    truncation: Any = None
    standard_error: Any = None  # see `error`
    conductivity_error: Any = None
    conductivity_truncation: Any = None
    eta: Any = None
    times: Any = None
    current: Any = None  # ⟨j(t) j⟩ at `times`, without the factor exp(-ηt)
    current_error: Any = None  # of the real and the imaginary part
    current_truncation: Any = None
    tensor: Any = None  # (dim, dim), like the next two
    tensor_error: Any = None
    relaxation_time_tensor: Any = None
    mean_free_path: Any = None
    branch_shares: Any = None  # (branches,): of the scattering that the current feels
    energies: Any = None  # above the band's edge
    rates: Any = None  # of all collisions, at those energies
    sizes: Any = _static()  # of a real-time run. Files do not hold them.

    @property
    def error(self) -> float:
        """One standard error. For the path, a quarter of the range stands for it."""
        return (self.high - self.low) / 4 if self.standard_error is None else self.standard_error

    def __repr__(self) -> str:
        if not _is_number(self.mean):
            return f"Mobility({self.mean})"
        value = f"{self.mean:.4g}, from {self.low:.4g} to {self.high:.4g}"
        if self.truncation is not None:
            value = f"{with_error(self.mean, self.error)} ± {self.truncation:.2g} (truncation)"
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
