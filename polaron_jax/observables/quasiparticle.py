"""The polaron's energy, weight and mass at one momentum."""

import math
import os
import time
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from polaron_jax.checks import ConvergenceWarning, InputError, check_finite
from polaron_jax.models.base import Model
from polaron_jax.observables.dyson import Band, Poles, Window, solve
from polaron_jax.observables.request import Request
from polaron_jax.observables.truncation import has_settled, resum
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.devices import from_first_host
from polaron_jax.runtime.driver import Outcome, Precision, Run
from polaron_jax.runtime.results import Quasiparticle, Resummed
from polaron_jax.runtime.session import Interrupted, Session, library_session
from polaron_jax.sampling.base import STREAMS
from polaron_jax.sampling.choice import default_samples
from polaron_jax.sampling.estimates import Estimate

_NODES = np.cos(np.pi * (np.arange(5) + 0.5) / 5)
_PURPOSE = 4  # of its random numbers, after those of the self-energies
_PILOTS = 6
_PILOT_SAMPLES = 1 << 15
_WIDEST = 1.2  # of the final window, in log(threshold - ω)


def quasiparticle(
    key: Any,
    model: Model,
    p: ArrayLike,
    order: int = 12,
    samples: int | None = None,
    *,
    seconds: float | None = None,
    rel_error: float | None = None,
    direction: ArrayLike | None = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Quasiparticle:
    """The lowest solution of E = electron(p) + Σ(p, E), with Σ resummed from orders up to `order`.

    The mass is taken along `direction`: by default that of p, or the first axis at p = 0.
    `rel_error` refers to the energy. The other arguments are those of `sigma_tau`. The search for
    the pole runs on the host; for gradients, use `sigma_omega` with `pade`.
    """
    budget = Budget(samples, seconds, rel_error)
    request = Request(key, model, p, order, chains=chains)
    if request.traced:
        raise InputError(
            "quasiparticle searches for its pole on the host, and cannot run under jit, vmap or "
            "grad; there, use sigma_omega with pade"
        )
    search = _Search(request, _unit_vector(direction, request))
    identity = request.identity(observable="quasiparticle", direction=search.direction.tolist())
    with library_session(checkpoint, identity, progress) as session:
        result, interrupted = search.run(session, budget)
        for message in result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if interrupted:
            raise Interrupted(result)
    return result


def _unit_vector(direction: ArrayLike | None, request: Request) -> np.ndarray:
    p = np.asarray(request.momentum, float)
    if direction is None:
        direction = p if p.any() else np.eye(len(p))[0]
    vector = np.ravel(np.asarray(check_finite("direction", direction), float))
    if vector.shape != p.shape or not vector.any():
        raise InputError(f"direction must be a non-zero vector with {len(p)} component(s)")
    return vector / np.linalg.norm(vector)


@jax.jit
def _bare_band(model: Model, p: jax.Array, direction: jax.Array) -> tuple[jax.Array, ...]:
    def with_slope(p: jax.Array) -> Any:
        return jax.jvp(model.electron, (p,), (direction,))

    (energy, slope), (_, curvature) = jax.jvp(with_slope, (p,), (direction,))
    return energy, slope, curvature


class _Search:
    """Short pilot runs narrow a window of frequencies around the pole; the main run samples it."""

    def __init__(self, request: Request, direction: np.ndarray) -> None:
        self.request, self.direction = request, direction
        band = _bare_band(request.ready, request.momentum, direction.astype(request.dtype))
        self.band = Band(*map(float, from_first_host(band)))
        self.threshold, self.coupling, self.scale = map(float, from_first_host(request.survey))
        self.rounding = float(np.finfo(request.dtype).eps) * self.scale
        self.sampler = request.sampler("derivatives", _NODES)
        self.nearest = math.log(2e-4 * (self.scale + self.coupling) or 1)
        self.runs = 0

    def run(self, session: Session, budget: Budget) -> tuple[Quasiparticle, bool]:
        if self.coupling == 0:
            values = (self.band.energy, self.rounding), (1, 0), (1, 0)
            return self._result([self._constant(*value) for value in values], None, []), False
        window, outcome = self._locate(session)
        if window is not None:
            budget = budget.or_samples(default_samples(self.sampler, len(_NODES)))
            poles, outcome = self._sample(session, window, budget, pilot=False)
            parts = self._resum(poles)
            if parts:
                return self._result(
                    parts, outcome, self._doubts(parts, outcome)
                ), outcome.interrupted
        doubt = f"no pole was found below the threshold {self.threshold:.6g}"
        return self._result(
            [self._constant(np.nan, np.nan)] * 3, outcome, [doubt]
        ), outcome.interrupted

    def _locate(self, session: Session) -> tuple[Window | None, Outcome]:
        # The pole lies below both the bare energy and the threshold.
        gap = max(self.threshold - self.band.energy, 0)
        low = max(math.log(gap) - 0.1, self.nearest) if gap else self.nearest
        high = math.log(gap + self.coupling * math.sqrt(self.request.order))
        window = Window(max(low, high - 4), max(high, low) + 0.2)
        for _ in range(_PILOTS):
            poles, outcome = self._sample(session, window, Budget(_PILOT_SAMPLES), pilot=True)
            if outcome.interrupted:
                raise Interrupted
            found = poles.u[0]
            if not len(found) or found[-1] == np.inf:
                window = Window(window.high - 0.5, window.high + 1.5)
            elif found[-1] == -np.inf:
                if window.low <= low:
                    break
                window = Window(max(low, window.low - 3), window.low + 0.5)
            else:
                # Higher orders, which the pilot's noise may hide, move the pole further down.
                hidden = self.request.order // 2 - len(found)
                last_step = found[-1] - max(found[-2:][0], window.low)
                margin = 0.1 + 0.02 * window.width**2
                top = found[-1] + margin + min(hidden * last_step, 0.5)
                settled = window.width < 2.5
                window = Window(max(found.min() - margin, top - _WIDEST - margin), top)
                if settled:
                    return window, outcome
        return None, outcome

    def _sample(
        self, session: Session, window: Window, budget: Budget, pilot: bool
    ) -> tuple[Poles, Outcome]:
        dtype = self.request.dtype
        grid = (self.threshold - np.exp(window.at(_NODES))).astype(dtype)
        self.runs += 1
        direction = (0 * self.direction if pilot else self.direction).astype(dtype)
        task = self.request.task(grid, _PURPOSE, self.runs, direction)
        distances = self.threshold - grid.astype(float)

        def poles_of(estimate: Estimate) -> Poles:
            return solve(estimate, distances, window, self.threshold, self.band)

        def precision(estimate: Estimate) -> Precision:
            energy = (self._resum(poles_of(estimate)) or [self._constant(0, 0)])[0]
            return Precision(abs(energy.mean), energy.error, energy.rounding, self.scale)

        where = ", ".join(f"{component:g}" for component in np.asarray(self.request.momentum))
        run = Run(self.sampler, task, session, f"{'pilot' if pilot else 'energy'}, p = {where}")
        outcome = run.finish(budget, precision if budget.rel_error else None, pilot)
        return poles_of(outcome.estimate), outcome

    def _resum(self, poles: Poles) -> list[Resummed]:
        inside = np.flatnonzero(np.isfinite(poles.u).all(0))
        if not len(inside):
            return []
        poles = Poles(*(values[:, : inside[-1] + 1] for values in poles))
        with np.errstate(all="ignore"):  # orders without a pole are NaN
            return resum(poles, self.band.energy, self.request.order // 2, self.rounding)

    def _doubts(self, parts: list[Resummed], outcome: Outcome) -> list[str]:
        doubts = [outcome.shortfall] if outcome.shortfall else []
        used = _order_used(parts[0]) // 2
        doubts += [cause for cause, at in outcome.estimate.failures.items() if at[:, :used].any()]
        if has_settled(parts[0], parts[1], self.band.energy):
            return doubts
        cause = "the coupling is too strong for this order"
        if self.band.energy > self.threshold:
            cause = (
                f"the bare electron lies in the continuum, so no pole may lie below it, or {cause}"
            )
        if 2 * used < self.request.order:
            cause += f"; noise hides the orders above {2 * used}, which more samples would show"
        return [*doubts, f"the resummed series has not settled: {cause}"]

    def _constant(self, value: float, error: float) -> Resummed:
        value, error = float(value), float(error)
        values, errors = (np.full(self.request.order // 2, x) for x in (value, error))
        replicas = np.full(STREAMS, value)
        return Resummed(value, error, 0 * error, error, values, errors, errors, replicas)

    def _result(
        self, parts: list[Resummed], outcome: Outcome | None, doubts: list[str]
    ) -> Quasiparticle:
        request, p = self.request, np.ravel(np.asarray(self.request.p, float))
        where = ", ".join(f"{component:g}" for component in p)
        messages = [f"the quasiparticle at p = {where} has not converged: {d}" for d in doubts]
        energy, weight, mass = parts
        if not doubts and not np.isfinite(mass.mean):
            messages.append(f"the mass at p = {where} is undefined, since the band is flat")
        elapsed = time.perf_counter() - request.started
        return Quasiparticle(
            energy,
            weight,
            mass,
            converged=not doubts,
            p=p,
            direction=self.direction,
            bare_energy=self.band.energy,
            threshold=self.threshold,
            order=request.order,
            orders=tuple(range(2, request.order + 1, 2)),
            order_used=_order_used(energy),
            samples=outcome.samples if outcome else 0,
            sampling_seconds=outcome.sampling_seconds if outcome else 0.0,
            setup_seconds=elapsed - (outcome.fresh_seconds if outcome else 0),
            warnings=tuple(messages),
            origin=request.origin(),
        )


def _order_used(energy: Resummed) -> int:
    return 2 * int(np.flatnonzero(np.isfinite(energy.by_order)).max(initial=-1) + 1)
