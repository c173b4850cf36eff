"""A spectrum from the cumulant."""

from dataclasses import replace

import numpy as np

from polaron_jax.methods.call import Call, delivered
from polaron_jax.methods.cumulant.fourth import fourth_order
from polaron_jax.methods.cumulant.sampler import LineSampler, Start
from polaron_jax.methods.cumulant.transform import Transform, spectral
from polaron_jax.methods.lines import Line, polaron_line
from polaron_jax.models.base import coordinates_per_line
from polaron_jax.probing import flexural
from polaron_jax.probing.extent import extent
from polaron_jax.randomness import Purpose
from polaron_jax.results.statistics import pseudo_values, standard_error
from polaron_jax.results.types import Spectrum
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.outcome import Outcome
from polaron_jax.runtime.request import Request
from polaron_jax.runtime.stopping import Goal, Report
from polaron_jax.sampling.base import Task
from polaron_jax.sampling.batches import power_of_two
from polaron_jax.sampling.estimates import Estimate
from polaron_jax.tolerances import CURVE_TOLERANCE

_FINENESS = 8  # bins in η
_BINS = 1 << 10, 1 << 14  # the fewest and the most
_GOAL = 0.003  # of the summed error, at which a default run ends
_MOST_SAMPLES = 1 << 24  # of a default run
_WIDEST_FOURTH = 1024  # times η: the range of energies up to which the fourth order is affordable
_MOST_PHONONS = 1  # beyond which the satellites of a moving polaron are misplaced


def set_up(call: Call) -> tuple[LineSampler, Task, Transform]:
    request, model, eta = (
        call.request,
        call.request.hamiltonian,
        float(call.eta) / call.request.units.unit,
    )
    (energies, vectors), span = (
        np.linalg.eigh(request.preview.one_phonon.bare),
        extent(request.preview.one_phonon),
    )
    reach = 2 * (span.high - span.low) + 32 * eta
    bins = power_of_two(4 * _FINENESS * reach / eta, *_BINS)
    transform = Transform(energies, 2 * reach / bins, eta)
    on_cpu = 2048 // min(request.model.cost, 4)
    width = request.batch._replace(cost=1).width(
        4096 * request.model.cost, on_cpu, 2**20, "of lines"
    )
    lanes = width["lanes"]
    steps = np.r_[1 / lanes, np.sqrt([2, 3, 5])][: coordinates_per_line(model), None]
    parts = energies, vectors, transform.spacing, steps * np.arange(lanes) % 1
    start = Start(
        *(
            np.asarray(x, np.result_type(request.dtype, 1j if np.iscomplexobj(x) else 1.0))
            for x in parts
        )
    )
    task = request.bare_task(Purpose.CUMULANT, 0, start)._replace(model=model, p=request.momentum)
    return LineSampler(**width, bins=bins), task, transform


def answer(call: Call) -> Spectrum:
    request, budget, grid = call.request, call.budget, call.request.grid
    (sampler, task, transform), frequency = set_up(call), request.units.inward(grid.ravel())

    def report(so_far: Outcome) -> Report:
        replicas = transform.replicas(so_far.estimate, frequency[:: 1 + len(frequency) // 256])
        size = np.abs(replicas.mean(0)).sum()
        return Report(size, standard_error(replicas, 0).sum(), useful=_GOAL * size)

    asked = {"eta": float(call.eta), "frequency": grid.ravel().tolist(), "method": "cumulant"}
    with call.request.session(observable="spectrum", **asked) as session:
        session.enter("cumulant")
        goal = Goal(sampler.widening * _MOST_SAMPLES // min(request.model.cost, 16), report)
        outcome = Run(sampler, task, session, f"cumulant, {request.where}").finish(budget, goal)
        omitted = (
            None
            if outcome.interrupted
            else _omitted(request, transform, outcome.estimate, frequency)
        )
        result = _as_spectrum(call, transform, outcome)
        caveat = _caveat(request, result, omitted)
        if omitted is not None:
            result = replace(result, truncation=result.truncation + omitted.reshape(grid.shape)[()])
        result = replace(
            result, warnings=(*result.warnings, *filter(None, [caveat]), *request.notes)
        )
        return delivered(result, outcome, caveat)


def _omitted(
    request: Request, transform: Transform, estimate: Estimate, frequency: np.ndarray
) -> np.ndarray | None:
    """The size of what the fourth order adds to A. None for matrices, or where noise hides it."""
    lines, eta = estimate.mean, transform.eta
    reach = transform.spacing * lines.shape[-1] / 2
    if request.model.orbitals > 1 or reach > _WIDEST_FOURTH * eta:
        return None
    changes = transform.change(
        lines, fourth_order(request, reach, eta, transform.times(lines)), frequency
    )
    size, noise = np.abs(changes.mean(0)), standard_error(changes, 0)
    whole = spectral(transform.green(lines[None], frequency)).sum()
    is_resolved = noise.sum() < max(size.sum() / 3, _GOAL * whole)
    return size / request.units.unit if is_resolved else None


def _caveat(request: Request, result: Spectrum, omitted: np.ndarray | None) -> str:
    rough = f"the cumulant is rough at {request.where}"
    if omitted is not None:
        share = omitted.sum() / np.abs(result.mean).sum()
        return f"{rough}: its fourth order would change it by {share:.0%}" * bool(
            share > CURVE_TOLERANCE
        )
    phonons = max(request.preview.phonons, request.preview.one_phonon.rough_phonons())
    return (
        f"{rough}: with about {phonons:.2g} phonons in the polaron, its satellites are misplaced"
    ) * bool(phonons > _MOST_PHONONS and np.ptp(request.preview.one_phonon.levels()[0]) > 0)


def _as_spectrum(call: Call, transform: Transform, outcome: Outcome) -> Spectrum:
    request, units, grid, estimate = (
        call.request,
        call.request.units,
        call.request.grid,
        outcome.estimate,
    )
    frequency, (energies, vectors) = (
        units.inward(grid.ravel()),
        np.linalg.eigh(request.preview.one_phonon.bare),
    )
    green = transform.jackknifed(estimate, frequency)
    values, truncation = spectral(green), transform.truncation(estimate.mean, frequency)
    replicas = pseudo_values(values[0], values[1:])
    reach = transform.spacing * estimate.mean.shape[-1] / 2 + units.blur
    rounding = np.abs(values[0]) * 4 * np.finfo(request.dtype).eps * reach / transform.eta
    error = standard_error(replicas, rounding)
    by_band = (frequency + 1j * transform.eta)[:, None] - energies - 1 / green
    sigma = np.einsum("an,swn,bn->swab", vectors, by_band, vectors.conj())
    shift, by_cut = 0.0, np.zeros_like(truncation)
    if flexural.is_warm_sheet(request.model, request.temperature):
        shift = flexural.shift_by_halving(request.preview.one_phonon, units.unit, transform.eta)
        cut, halved = (transform.green(estimate.mean[None], frequency + x) for x in (0, shift))
        by_cut = np.abs(spectral(halved) - spectral(cut))[0]
    truncation = truncation + by_cut
    share = (error + truncation).sum() / np.abs(values[0]).sum()
    advice = "use a larger eta"
    if by_cut.sum() > truncation.sum() / 2 > error.sum():
        advice = flexural.endless_shift(units.unit * shift)
    doubt = (
        outcome.shortfall
        if share <= CURVE_TOLERANCE
        else f"it is uncertain by {share:.0%}; {advice}"
    )
    line, matrix = _line(call, transform, estimate), vectors.shape * (len(vectors) > 1)

    def shaped(x: np.ndarray, power: int, own: tuple[int, ...] = ()) -> np.ndarray:
        return (x.reshape(grid.shape + own) * units.unit**power)[()]

    return Spectrum(
        mean=shaped(values[0], -1),
        error=shaped(error, -1),
        truncation=shaped(truncation, -1),
        rounding=shaped(rounding, -1),
        replicas=shaped(replicas.T, -1, (-1,)),
        sigma=shaped(sigma[0], 1, matrix),
        sigma_error=shaped(standard_error(pseudo_values(sigma[0], sigma[1:]), 0), 1, matrix),
        converged=not doubt,
        frequency=grid[()],
        eta=float(call.eta),
        temperature=float(request.temperature),
        p=call.request.p,
        bare_energies=units.outward(energies),
        peak=float(units.outward(line.peak)),
        width=units.unit * line.width,
        samples=outcome.samples,
        method="cumulant",
        approximation="second-order cumulant",
        warnings=(f"the spectrum at {request.where} has not converged: {doubt}",) * bool(doubt),
        **call.provenance(outcome),
    )


def _line(call: Call, transform: Transform, estimate: Estimate) -> Line:
    """Near the lowest band's energy at second order."""
    lines, states = estimate.mean[0], call.request.preview.one_phonon
    gaps = transform.spacing * (np.arange(len(lines) - 2) - (len(lines) - 3) / 2)
    resolvent = lines[:-2] @ (1 / (gaps + 1j * transform.eta / 2))

    def curve(frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        replicas = transform.replicas(estimate, frequency)
        return replicas.mean(0), standard_error(replicas, 0)

    energy = transform.energies[0] - resolvent.real - lines[-2]
    return polaron_line(
        curve,
        energy,
        transform.eta,
        np.abs(states.phonon).mean(),
        abs(resolvent.imag) + transform.eta,
    )
