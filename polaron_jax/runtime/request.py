"""The checked input that every observable starts from."""

import copy
import hashlib
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax import limits
from polaron_jax.checks import (
    InputError,
    check_one_positive,
    check_order,
    is_traced,
    warn_of_model,
    widen,
)
from polaron_jax.diagrams.tensor import check_pairings
from polaron_jax.evaluate.graph import Graph, from_pairings, whole_order
from polaron_jax.models.base import Model, has_complex_vertex
from polaron_jax.models.geometry import Geometry, geometry_of
from polaron_jax.models.hamiltonian import Hamiltonian
from polaron_jax.models.table import Table
from polaron_jax.models.user import as_written
from polaron_jax.probing.endless import refuse_endless_well
from polaron_jax.probing.lowering import lowered, mistakes, prepare
from polaron_jax.probing.one_phonon import OnePhonon, one_phonon
from polaron_jax.probing.peaks import Resolution
from polaron_jax.probing.survey import Survey, survey
from polaron_jax.probing.tabulate import table_of
from polaron_jax.probing.units import Units
from polaron_jax.randomness import threefry
from polaron_jax.results.shared import as_typed
from polaron_jax.results.types import Origin
from polaron_jax.runtime.arguments import as_temperature, key_words, origin_of, place_of
from polaron_jax.runtime.devices import from_first_host
from polaron_jax.runtime.formats import CURRENT
from polaron_jax.runtime.progress import Progress
from polaron_jax.runtime.session import features_for, interruptible, is_signalled
from polaron_jax.sampling.base import Task
from polaron_jax.sampling.batches import Accelerator, Batch, accelerator_bytes
from polaron_jax.xla.options import quick_jit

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
    eta: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        self.order = check_order(self.order, limits.SAMPLED_ORDER)
        self.dtype = np.dtype(jnp.result_type(float))
        self.model = as_written(self.model)
        self.checked, self.momentum = prepare(self.model, self.p, self.dtype)
        self.p = (
            self.p
            if sum(map(np.size, jax.tree.leaves(self.p))) == self.model.dim
            else np.zeros(self.model.dim)
        )
        self.temperature = as_temperature(self.temperature, self.model)
        check_one_positive("temperature", self.temperature, or_zero=True)
        self.is_warm = is_traced(self.temperature) or bool(self.temperature > 0)
        self.notes = mistakes(self.checked)
        for note in self.notes:
            warn_of_model(note)
        self.notes += self.model.notes
        self.features = CURRENT if self.is_warm else features_for(self.checkpoint)
        self.hamiltonian, self.units, self.resolution = (
            Hamiltonian(self.checked),
            Units(),
            Resolution(),
        )
        if self.features.adapts_model:
            temperature = self.temperature if self.is_warm else None
            with Progress("preparing the model", self.progress):
                self.hamiltonian, self.units, self.resolution = lowered(
                    self.model,
                    self.checked,
                    self.dtype,
                    temperature,
                    self.for_mass,
                    lambda: self.table,
                )
        self.words = key_words(self.key)
        if self.diagrams is not None:
            self.diagrams = check_pairings(self.diagrams, self.order)
        if not self.traced:  # off any device that the caller has put them on
            self.hamiltonian, self.momentum = jax.device_get((self.hamiltonian, self.momentum))
        self.staged  # noqa: B018  (settled here, outside any trace of our own)

    @property
    def given_momentum(self) -> Any:
        """In the user's coordinates, where `momentum` is in the kernels'."""
        return (
            jnp.asarray(self.p, self.dtype).ravel()
            if self.traced
            else np.asarray(self.p, self.dtype).ravel()
        )

    @cached_property
    def traced(self) -> bool:
        """Whether the call is under `jit`, `vmap` or `grad`."""
        return _is_traced_here((self.words, self.hamiltonian, self.momentum, self.grid, self.eta))

    @cached_property
    def staged(self) -> bool:
        """Whether it is under `jit` or `vmap`, which hide the numbers themselves."""
        return _is_traced_here((self.words, self.frozen))

    @cached_property
    def frozen(self) -> tuple[Hamiltonian, Any]:
        """The model and p without tangents: plain numbers, unless the call is staged."""
        physics = self.hamiltonian, self.momentum
        return jax.lax.stop_gradient(physics) if self.traced else physics

    def without_tangents(self) -> "Request":
        """Under `grad` alone, the same request in plain numbers."""
        plain = copy.copy(self)
        # A function may close over tangents, which only its checked model has as leaves.
        model = self.checked if self.model.is_probed else self.model
        plain.model, plain.traced = jax.lax.stop_gradient(model), False
        plain.hamiltonian = self.frozen[0]
        plain.p, plain.momentum = jax.lax.stop_gradient(self.given_momentum), self.frozen[1]
        return plain

    def with_source(self, source: Model) -> "Request":
        """With another form of its model, in the kernels' units."""
        other = copy.copy(self)
        other.hamiltonian = replace(self.hamiltonian, source=source)
        other.frozen = other.hamiltonian, other.momentum
        return other

    @property
    def is_checkable(self) -> bool:
        """Whether its modes and bands are a user's own, and known, and so can be checked."""
        return (self.checked.is_probed or isinstance(self.checked, Table)) and not self.traced

    def require_ground_state(self, needs_weight: bool) -> None:
        if self.is_checkable:
            refuse_endless_well(self.checked, needs_weight)

    @property
    def warmth(self) -> str:
        return f"T = {as_typed(self.temperature, self.model.has_units)}"

    @property
    def where(self) -> str:
        return place_of(self.p)

    def graph(self, lower_orders: bool = False) -> Graph:
        if self.diagrams is None:
            return whole_order(self.order, lower_orders)
        return from_pairings(self.diagrams)

    def is_real(self, graph: Graph) -> bool:
        """Whether the sum of the graph's diagrams is known to be real."""
        is_mirrored = graph.mirror_symmetric and self.hamiltonian.orbitals == 1
        return is_mirrored or not has_complex_vertex(self.hamiltonian, self.momentum)

    @property
    def batch(self) -> Batch:
        """A traced call runs on one device, and shares it with the rest of a caller's batch."""
        memory, device = accelerator_bytes(), None
        if memory and self.traced:
            device = Accelerator(memory // _batch_size((self.words, self.frozen, self.grid)), 1)
        elif memory:
            device = Accelerator(memory, jax.device_count())
        return Batch(self.chains, device, self.dtype.itemsize, self.model.cost)

    def fitted(self, sampler: Any, samples: int | None) -> Any:
        """To the user's budget, unless they have chosen the batch too."""
        return sampler if self.chains else sampler.fitted(samples)

    @cached_property
    def survey(self) -> Survey:
        if self.traced:
            return _traced_survey(self.order // 2, *self.frozen)
        return jax.device_get(quick_jit(survey)(self.order // 2, *self.frozen))

    @cached_property
    def one_phonon(self) -> OnePhonon:
        return widen(from_first_host(quick_jit(one_phonon, 0)(*self.frozen)))

    @cached_property
    def cold_states(self) -> OnePhonon:
        """`one_phonon` without the thermal phonons."""
        states = quick_jit(one_phonon, 0)(self.hamiltonian.cold, self.momentum)
        return widen(from_first_host(states))

    @cached_property
    def geometry(self) -> Geometry:
        return geometry_of(self.model)

    @cached_property
    def lattice(self) -> Any:
        """The model in real space."""
        from polaron_jax.probing.adiabatic import lattice_of  # SciPy is slow to import

        model = self.frozen[0]
        if self.model.is_probed and self.table:
            model = Hamiltonian(self.table.rescaled(self.units.unit, self.units.zero))
        return lattice_of(model, self.geometry, lambda: self.one_phonon)

    @cached_property
    def table(self) -> Table | None:
        """The terms of a model that is given by functions, if it has any and they are known."""
        found = self.model.is_probed and not is_traced(self.checked) and table_of(self.model)
        return found.table if found else None

    @cached_property
    def is_weak_crystal(self) -> bool:
        """Costly, and with less than a phonon at second order: short searches do for it."""
        return (
            self.model.is_crystal
            and self.features.weak_crystals
            and not self.staged
            and self.one_phonon.rough_phonons() < 1
        )

    @cached_property
    def adiabatic(self) -> Any:
        from polaron_jax.probing.adiabatic import solve_adiabatic

        # A weakly coupled crystal's polaron would be wider than any lattice that its vertex allows.
        is_weak = self.is_weak_crystal and not self.lattice.sites
        with interruptible():
            return solve_adiabatic(self.lattice, is_weak)

    @cached_property
    def phonons(self) -> float:
        """Roughly those of the cold polaron: at second order, or if it is self-trapped."""
        from polaron_jax.probing.localisation import trapped_phonons

        count = self.cold_states.rough_phonons()
        if self.model.space.is_periodic and not is_signalled():
            with interruptible(), suppress(InputError):  # of a model without a form in real space
                return max(count, trapped_phonons(self.lattice))
        return count

    def _key(self, purpose: int, part: Any) -> Any:
        """Tasks of different `purpose` or `part` have independent random numbers."""
        xp = jnp if self.traced else np
        words = xp.asarray(self.words)[:, None]
        return xp.concatenate(threefry(words, xp.uint32(int(purpose)), xp.uint32(part)))

    def task(self, grid: Any, purpose: int, part: Any = 0, direction: Any = None) -> Task:
        threshold, coupling, energy_scale, _ = self.survey
        physics = (
            self.hamiltonian,
            self.momentum,
            grid,
            threshold,
            coupling,
            energy_scale,
            direction,
        )
        return Task(self._key(purpose, part), *physics, None, self.units, self.resolution)

    def bare_task(self, purpose: int, part: int, start: Any) -> Task:
        """For a method whose `start` holds all of the physics, so that models share its program."""
        nothing: Any = np.zeros(1, self.dtype)
        key, model = self._key(purpose, part), cast(Hamiltonian, None)
        return Task(key, model, nothing, nothing, nothing, nothing, nothing, None, start)

    def origin(self, **more: Any) -> Origin:
        if self.is_warm:
            more["temperature"] = float(self.temperature)
        if self.diagrams is not None:
            digest = hashlib.sha256(np.unique(self.diagrams, axis=0).tobytes()).hexdigest()
            more["diagrams"] = f"{len(self.diagrams)} with SHA-256 {digest[:16]}"
        return origin_of(self.model, self.words, **more)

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


def _is_traced_here(tree: Any) -> bool:
    """Inside `jit` even constants are staged out, which placing one shows."""
    return is_traced((tree, jax.device_put(np.float32(0))))


def _batch_size(tree: Any) -> int:
    """Of the `vmap`s around this call. A `jit` between them and us hides theirs."""
    sizes = []

    @jax.custom_batching.custom_vmap
    def count(leaves: list[Any]) -> Any:
        return jnp.zeros(())

    @count.def_vmap
    def count_one(size: int, _: Any, leaves: list[Any]) -> Any:
        sizes.append(size)
        return count(leaves), False

    count(jax.lax.stop_gradient([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)]))
    return math.prod(sizes)
