"""What the samplers of one order's diagrams share: their scaling, errors and checks."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from polaron_jax.arrays import Numbers
from polaron_jax.checks import InputError
from polaron_jax.evaluate.graph import Graph
from polaron_jax.failures import Failure
from polaron_jax.models.base import coordinates_per_line
from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.base import STREAMS, Sampler, Task, Tuning
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.sampling.training import SMALL_BATCH

# Logarithms that stand for a size which left float32's range, about e^±88, and so is unknown.
_UNDERFLOW, _OVERFLOW = -30, 40

_LARGEST_LOG_GAIN = 25  # its square must stay in that range too

_TRAINING_BY_ORDER, _MOST_TRAINING = 8, 240  # rounds; more left the error as it was
_CHEAP_ORDER = 12  # up to here, a whole training takes about a second
_ALL_ZERO = "every sample was zero, though the coupling is not"


@dataclass(frozen=True)
class DiagramSampler(Sampler):
    """A sampler of the diagrams in one graph."""

    graph: Graph
    real: bool  # whether the integral is known to be real

    first_training: ClassVar[int] = 60  # rounds; a flow then has converged at low orders

    @abstractmethod
    def log_scale(self, task: Task, tuning: Tuning, xp: Any) -> Any:
        """The log of the factor left out of the sums (grid, channels); `xp` is NumPy or JAX."""

    def log_unit(self, task: Task, xp: ModuleType) -> Numbers:
        """The log of the factor that takes a result to the user's units; here of a Σ(τ)."""
        unit, zero, _ = task.units
        return 2 * xp.log(unit) - zero / unit * task.grid[:, None]

    def training_rounds(self, samples: int | None) -> int:
        full = min(self.first_training + _TRAINING_BY_ORDER * self.graph.order, _MOST_TRAINING)
        if samples is None:
            return full
        return min(full, max(full // 4, samples // (STREAMS * self.lanes)))

    @property
    def training_batch(self) -> int:
        """Where sampling costs more than learning, a large one saves a fifth of the variance."""
        return SMALL_BATCH * (8 if self.graph.order > _CHEAP_ORDER else 1)

    def is_costly(self, task: Task) -> bool:
        return self.graph.order > _CHEAP_ORDER or task.model.orbitals > 1

    @abstractmethod
    def default_samples(self, grid_size: int, orbitals: int) -> int:
        """A second or two of one core, and at high orders the fewest samples worth having."""

    @property
    def edges(self) -> int:
        """The products that one sweep takes."""
        return sum(layer.link.size for layer in self.graph.layers)

    def amplification(self, task: Task, xp: ModuleType) -> Numbers:
        """Of the energies' rounding. τ itself is rounded, and the zero of energy multiplies it."""
        scale = task.energy_scale + task.units.blur
        return task.grid * (scale + xp.abs(task.units.zero / task.units.unit))

    def refuse(self, estimate: Estimate, task: Task) -> None:
        super().refuse(estimate, task)
        for row, channel in np.argwhere(estimate.failures[Failure.OUT_OF_RANGE])[:1]:
            log_size = estimate.log_size[row, channel]
            at, advice = self._back_in_range(task, task.grid[row], log_size)
            raise InputError(
                f"at {at:g}, {Failure.OUT_OF_RANGE}: it is about 1e{log_size / math.log(10):+.0f}. "
                f"Rescale the coupling: order n is proportional to its n-th power{advice}"
            )

    def _back_in_range(self, task: Task, point: Any, log_size: float) -> tuple[Any, str]:
        """The point of the grid in the user's units, and further advice."""
        tau = point / task.units.unit
        return tau, (
            f". In imaginary time, adding c = {log_size / tau:.4g} to the electron's energy "
            "(e0 or mu) also brings it near one: a shift c multiplies it by exp(-c tau)"
        )

    def _scaled(
        self,
        task: Task,
        tuning: Tuning,
        replicas: Numbers,
        size: Numbers,
        failures: Any,
        eps: float,
        xp: ModuleType,
    ) -> Estimate:
        """In the user's units, from replicas and the integral of |F| in the kernel's own."""
        order, mean = self.graph.order, replicas.mean(0)
        # Rounding that no average removes: of the parameters, and of constants in the kernel.
        relative = eps / 2 * (2 * order + self.amplification(task, xp))[:, None]
        rounding = (relative + order / 2 * task.resolution.error) * size
        log_scale = self.log_scale(task, tuning, xp) + self.log_unit(task, xp)
        log_size = xp.log(xp.where(size > 0, size, 1)) + log_scale
        span = np.finfo(size.dtype)
        # The error, some digits below the value, must be in range as well.
        outside = (log_size > np.log(span.max) - 4) | (log_size < np.log(span.tiny / eps))
        is_finite = xp.isfinite(mean).reshape(*size.shape, -1).all(-1) & xp.isfinite(size)
        failures = {
            **failures,
            Failure.UNRESOLVED: xp.asarray(task.resolution.failed),
            Failure.OUT_OF_RANGE: (size > 0) & outside,
            Failure.NOT_FINITE: ~is_finite,
            _ALL_ZERO: (size[:, :1] == 0) & (task.coupling > 0),
        }
        failures = {name: xp.broadcast_to(failed, size.shape) for name, failed in failures.items()}
        root = xp.where(size > 0, xp.exp(log_scale / 2), 1)  # the whole factor may overflow
        if mean.ndim > size.ndim:  # a matrix's entries share these
            size, root, rounding = (
                x[..., None, None] + xp.zeros(mean.shape) for x in (size, root, rounding)
            )
        real = xp.real(mean) if self.real else xp.abs(mean)
        return Estimate(
            mean * root * root,
            standard_error(replicas, rounding, xp) * root * root,
            replicas * root[None] * root[None],
            failures,
            rounding * root * root,
            xp.where(size > 0, xp.clip(real / xp.where(size > 0, size, 1), -1, 1), 1),
            log_size,
            {},
            xp.ones_like(size.sum()),
        )

    def _coordinates(self, task: Task) -> int:
        return self.graph.lines * coordinates_per_line(task.model)

    def _regain(self, log_gain: Array, magnitude: Array) -> Array:
        """The gain that brings `magnitude` to one, or a stride back from under- or overflow."""
        finite = jnp.where(magnitude > 0, jnp.log(magnitude), _UNDERFLOW)
        excess = jnp.where(jnp.isfinite(magnitude), finite, _OVERFLOW)
        corrected = log_gain - excess / (self.graph.order - 1)
        return jnp.clip(corrected, -_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN)
