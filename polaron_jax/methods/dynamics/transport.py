"""The mobility from the current's correlator, by Kubo's formula."""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.methods.call import Call
from polaron_jax.methods.dynamics.reading import Reading, read
from polaron_jax.methods.dynamics.running import Found, Observable, question_of, run
from polaron_jax.methods.dynamics.tables import STILL
from polaron_jax.results.types import Mobility, mobility_fields
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.sampling.estimates import Estimate


def answer(call: Call) -> Mobility:
    request = call.request
    if request.model.space.sites and call.eta is None:
        raise InputError(
            "a finite lattice needs eta: its levels are sharp, so its current never dies"
        )

    if not request.traced and call.sizes is None and _has_no_current(call):
        return _at_rest(call)

    def asked() -> dict[str, Any]:
        eta = call.eta and float(call.eta)
        return {"observable": "mobility", "direction": call.direction.tolist(), "eta": eta}

    where = "" if request.traced else f" at {request.warmth}"
    headline = partial(_conductivity, np.zeros(1))
    result = partial(_as_mobility, call, request.preview.geometry.mobility_unit)
    return run(call, Observable(f"mobility{where}", asked, call.direction, headline, result))


def _has_no_current(call: Call) -> bool:
    """Whether nothing hops along the direction, by itself or with a phonon's help."""
    lattice = question_of(call, call.direction).lattice
    links = lattice.hops, lattice.couplings.links
    return all(np.abs(lattice.distances(x, call.direction)).max() < STILL for x in links)


def _at_rest(call: Call) -> Mobility:
    frequency = call.frequencies(call.request.temperature)
    nothing = np.zeros(np.shape(frequency))[()]
    return Mobility(
        **mobility_fields("", 0.0, 0.0, 0.0),
        **mobility_fields("conductivity", nothing, nothing, nothing),
        frequency=frequency[()],
        temperature=float(call.request.temperature),
        eta=float(call.eta or 0),
        direction=call.direction,
        method="dynamics",
        converged=True,
        warnings=tuple(call.request.notes),
        **call.provenance(Outcome(Estimate(None, None, None, {}))),
    )


def _conductivity(frequency: np.ndarray, found: Found) -> Reading:
    """(2/ω) tanh(ω/2T) ∫ cos(ωt) exp(-ηt) Re C dt. Past the reach of the steps it is zero."""
    xp, plan, question = found.xp, found.plan, found.question
    times, x = plan.step * np.arange(plan.times), frequency / (2 * question.temperature)
    # The trapezoid rule, with Euler and Maclaurin's term for the cusp of exp(-η|t|).
    first = 1 / 2 - question.eta * plan.step / 12
    weights = plan.step * xp.where(times > 0, xp.exp(-question.eta * times), first)
    thermal = xp.where(x == 0, 1, xp.tanh(x) / xp.where(x == 0, 1, x)) / question.temperature
    thermal = thermal * (xp.abs(frequency) * plan.step < np.pi)
    kernel = weights[:, None] * xp.cos(xp.outer(times, frequency)) * thermal[None]

    def transform(signals: np.ndarray, taper: np.ndarray) -> np.ndarray:
        return signals[..., 0, 0].real @ (taper[:, None] * kernel)

    return read(found.estimate, plan, transform, xp)


def _with_midpoints(c: np.ndarray, xp: ModuleType) -> np.ndarray:
    """Of six-point polynomials along the last axis, so that users may join the points by lines."""
    wide = xp.concatenate([c[:, 2:0:-1].conj(), c], 1)  # C(-t) = C(t)*
    count = c.shape[1] - 3
    between = sum(
        x / 256 * wide[:, i : i + count] for i, x in enumerate((3, -25, 150, 150, -25, 3))
    )
    return xp.stack([c[:, :count], between], -1).reshape(len(c), -1)


def _as_mobility(call: Call, unit: float, found: Found, direct: Reading, **shared: Any) -> Mobility:
    xp, plan, energy, first = found.xp, found.plan, found.units.unit, found.plan.question
    highest = np.ptp(first.levels) + 3 * first.coupling_size + 2 * first.mean_phonon(1)
    frequency = call.frequencies(highest * energy)
    optical = _conductivity(xp.ravel(frequency) / energy, found)

    def correlator(signals: np.ndarray, _: np.ndarray) -> np.ndarray:
        return _with_midpoints(_with_midpoints(signals[..., 0, 0], xp), xp) * energy**2

    current = read(found.estimate, plan, correlator, xp)

    def fields(name: str, reading: Reading, shape: tuple[int, ...]) -> dict[str, Any]:
        parts = reading.mean, reading.error, reading.truncation(xp)
        return mobility_fields(name, *((unit * x).reshape(shape)[()] for x in parts))

    return Mobility(
        **fields("", direct, ()),
        **fields("conductivity", optical, np.shape(frequency)),
        frequency=frequency[()],
        times=plan.step / energy / 4 * np.arange(len(current.mean)),
        current=current.mean,
        current_error=current.error,
        current_truncation=current.truncation(xp),
        temperature=call.request.temperature * 1.0,
        eta=0.0 if call.eta is None else call.eta * 1.0,
        direction=call.direction,
        method="dynamics",
        **shared,
    )
