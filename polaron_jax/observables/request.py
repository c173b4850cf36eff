"""The checked input that every observable starts from."""

import copy
import hashlib
import json
import math
import time
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax import limits
from polaron_jax.checks import (
    InputError,
    check_finite,
    check_integer,
    check_order,
    check_positive,
    is_traced,
    warn_of_model,
)
from polaron_jax.diagrams.tensor import check_pairings
from polaron_jax.evaluate.graph import Graph, from_pairings, whole_order
from polaron_jax.models.base import Model, has_complex_vertex, prepare
from polaron_jax.models.kinks import with_kinks
from polaron_jax.models.peaks import Resolution, focused
from polaron_jax.models.spaces import BrillouinZone
from polaron_jax.models.survey import Survey, survey
from polaron_jax.models.thermal import at_temperature
from polaron_jax.models.units import Units, in_natural_units
from polaron_jax.models.user import LatticeModel
from polaron_jax.randomness import threefry
from polaron_jax.results.types import Origin
from polaron_jax.runtime.devices import quick_jit
from polaron_jax.runtime.session import resumes_format_1
from polaron_jax.sampling.base import DiagramSampler, Task
from polaron_jax.sampling.choice import (
    Accelerator,
    accelerator_bytes,
    chain_rule_wins,
    choose_sampler,
    lattice_rule_wins,
)

_traced_survey = jax.jit(survey, static_argnums=0)


@dataclass
class Request:
    key: Any
    model: Model
    p: Any
    order: int
    diagrams: Any = None
    chains: int | None = None
    grid: Any = None
    checkpoint: Any = None
    for_mass: bool = False
    temperature: Any = 0

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        self.order = check_order(self.order, limits.SAMPLED_ORDER)
        self.dtype = np.dtype(jnp.result_type(float))
        self.prepared, self.momentum = prepare(self.model, self.p, self.dtype)
        check_positive("temperature", self.temperature, or_zero=True)
        if np.ndim(self.temperature):
            raise InputError("temperature must be one number")
        self.is_warm = is_traced(self.temperature) or bool(self.temperature > 0)
        self.notes = self.prepared.mistakes()
        for note in self.notes:
            warn_of_model(note)
        self.ready, self.units, self.resolution = self.prepared, Units(), Resolution()
        self.as_released = resumes_format_1(self.checkpoint) and not self.is_warm
        if not self.as_released:
            self._adapt()
        self.words = _key_words(self.key)
        if self.diagrams is not None:
            self.diagrams = check_pairings(self.diagrams, self.order)
        # Inside `jit` even constants are staged out, as the sum below shows.
        constant = jax.lax.add(np.float32(0), np.float32(0))
        self.traced = is_traced((self.words, self.ready, self.momentum, self.grid, constant))
        if not self.traced:  # off any device that the caller has put them on
            self.ready, self.momentum = jax.device_get((self.ready, self.momentum))
        self.frozen = self.ready, self.momentum
        if self.traced:  # outside `jit` and `vmap`, this unwraps what `grad` traces
            self.frozen = jax.lax.stop_gradient(self.frozen)
        self.staged = is_traced((self.words, self.frozen, constant))

    def _adapt(self) -> None:
        """`ready` becomes the model as the kernels want it."""
        self.ready, self.units = in_natural_units(self.model, self.prepared, self.dtype)
        if self.is_warm:
            temperature = self.temperature / self.units.unit
            self.ready, self.resolution = at_temperature(self.ready, temperature, self.dtype)
        elif self.prepared.may_have_peaks:
            self.ready, self.resolution = focused(self.ready, self.dtype)
        if self.for_mass:
            self.ready = with_kinks(self.ready)

    def without_tangents(self) -> "Request":
        """Under `grad` alone, the same request in plain numbers."""
        plain = copy.copy(self)
        # A function may close over tangents, which only its prepared model has as leaves.
        model = self.prepared if isinstance(self.model, LatticeModel) else self.model
        plain.model, plain.traced = jax.lax.stop_gradient(model), False
        plain.ready, plain.momentum = self.frozen
        plain.p = plain.momentum
        return plain

    @property
    def where(self) -> str:
        return "p = " + ", ".join(f"{component:g}" for component in np.ravel(self.p))

    def graph(self, lower_orders: bool = False) -> Graph:
        if self.diagrams is None:
            return whole_order(self.order, lower_orders)
        return from_pairings(self.diagrams)

    def sampler(
        self, kind: str, grid: Any, distance: Any = None, is_long: bool = False
    ) -> DiagramSampler:
        """`distance`, if it is known, is that of the grid from the continuum, or 1 / τ."""
        graph = self.graph(lower_orders=kind in ("frequency", "derivatives"))
        orbitals = self.ready.orbitals
        real = graph.mirror_symmetric and orbitals == 1
        real = real or not has_complex_vertex(self.ready, self.momentum)
        real = real and not jnp.iscomplexobj(grid)
        smooth = chain_rule = False
        if distance is not None and (sharpness := self._sharpness(distance)) is not None:
            lines, dim = graph.lines, self.ready.dim
            smooth = lattice_rule_wins(kind, lines * dim, sharpness, self._is_simple())
            chain_rule = is_long and not smooth and chain_rule_wins(lines, dim, sharpness)
        settings = self.dtype, self.chains, self.device, orbitals, smooth, chain_rule
        return choose_sampler(kind, graph, real, len(grid), *settings)

    def _sharpness(self, distance: float) -> float | None:
        """The band's width over `distance`, or None where no lattice rule can serve."""
        model = self.ready
        if (
            self.as_released
            or self.staged
            or model.branches > 1
            or type(model.space) is not BrillouinZone
        ):
            return None
        width = None if model.space.sites else self.prepared.smooth_width()
        if width is None or distance <= 0:
            return None
        return float(width / self.units.unit / distance)

    def _is_simple(self) -> bool:
        return not self.ready.vertex_depends_on_k and bool(
            self.survey.bare <= self.survey.threshold
        )

    @property
    def device(self) -> Accelerator | None:
        """A traced call runs on one device, and shares it with the rest of a caller's batch."""
        memory = accelerator_bytes()
        if memory is None or not self.traced:
            return memory and Accelerator(memory, jax.device_count())  # type: ignore[return-value]
        return Accelerator(memory // _batch_size((self.words, self.frozen, self.grid)), 1)

    @cached_property
    def survey(self) -> Survey:
        if self.traced:
            return _traced_survey(self.order // 2, *self.frozen)
        return jax.device_get(quick_jit(survey)(self.order // 2, *self.frozen))

    def task(self, grid: Any, purpose: int, part: Any = 0, direction: Any = None) -> Task:
        """Tasks of different `purpose` or `part` have independent random numbers."""
        xp = jnp if self.traced else np
        words = xp.asarray(self.words)[:, None]
        key = xp.concatenate(threefry(words, xp.uint32(purpose), xp.uint32(part)))
        return Task(
            key,
            self.ready,
            self.momentum,
            grid,
            *self.survey[:3],
            direction,
            None,
            self.units,
            self.resolution,
        )

    def origin(self) -> Origin:
        physics = self.model.describe()
        if self.is_warm:
            physics["temperature"] = float(self.temperature)
        if self.diagrams is not None:
            digest = hashlib.sha256(np.unique(self.diagrams, axis=0).tobytes()).hexdigest()
            physics["diagrams"] = f"{len(self.diagrams)} with SHA-256 {digest[:16]}"
        high, low = (int(word) for word in np.asarray(self.words))
        text = json.dumps(physics, default=int)
        return Origin(text, (high << 32 | low,), jax.default_backend(), 8 * self.dtype.itemsize)

    def identity(self, **more: Any) -> dict[str, Any]:
        """All that a checkpoint must agree on."""
        origin = self.origin()
        return {
            **origin.parameters,
            "p": np.ravel(np.asarray(self.p, float)).tolist(),
            "order": self.order,
            "seed": origin.seeds[0],
            "precision": origin.precision,
            "chains": self.chains,
            **more,
        }


def _batch_size(tree: Any) -> int:
    """Of the `vmap`s around this call. A `jit` between them and us hides theirs."""
    sizes = {}
    for leaf in jax.tree.leaves(tree):
        while isinstance(leaf, jax.core.Tracer):
            tracer: Any = leaf
            leaf = getattr(tracer, "val", getattr(tracer, "primal", None))
            if isinstance(axis := getattr(tracer, "batch_dim", None), int):
                sizes[id(tracer._trace)] = tracer.val.shape[axis]
    return math.prod(sizes.values())


def _key_words(key: Any) -> Any:
    if isinstance(key, Integral):
        return np.array(divmod(check_integer("seed", key, 0, 2**63 - 1), 2**32), np.uint32)
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise InputError(f"key must be one key, not {key.shape}; batch with jax.vmap")
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,):
        return key
    raise InputError(f"key must be a JAX random key or an integer seed, not {key!r}")


def as_grid(name: str, value: Any, *, real: bool) -> Any:
    """Times or frequencies as an array: of NumPy doubles, unless they are traced."""
    numbers = check_finite(name, value, real=real)
    grid = jnp.asarray(value) if is_traced(value) or numbers is None else numbers
    if not 1 <= grid.size <= limits.GRID_POINTS:
        raise InputError(
            f"{name} has {grid.size} values; it needs at least one, and the limit is "
            f"{limits.GRID_POINTS}"
        )
    if is_traced(grid):
        return grid.astype(jnp.result_type(grid, float))
    return grid.astype(np.result_type(grid, float))
