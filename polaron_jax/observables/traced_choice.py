"""The choice of `choice.py` between the series and the population, under `jit` and `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from polaron_jax.methods.gradient import Change, Slope
from polaron_jax.methods.population import traced as population
from polaron_jax.methods.problem import Finding, Problem
from polaron_jax.methods.series import traced as series
from polaron_jax.methods.staging import Options, Staged, Verdict, on_host
from polaron_jax.observables.choice import (
    is_contested,
    is_enough,
    is_precise,
    is_strong,
    with_orders,
)
from polaron_jax.probing.one_phonon import one_phonon
from polaron_jax.runtime.budget import Budget

_UNKNOWN = Slope(
    "under jit or vmap the population may answer, which has a gradient only for the energy; for "
    "that of the weight, the mass or the phonon number, name method='series'"
)


def when_staged(problem: Problem, options: Options) -> Staged:
    """Under `vmap` both methods run for the whole batch, if any of its members needs them."""

    def skips_series(problem: Problem, states: Any) -> bool:
        return is_strong(problem, lambda: states)

    def series_stands(problem: Problem, verdict: Verdict) -> bool:
        finding = Finding("series", verdict.parts, [], None, band=verdict.band)
        return verdict.converged and is_enough(problem, finding, Budget(options.samples))

    def series_is_better(problem: Problem, first: Verdict, second: Verdict) -> bool:
        is_fine = first.converged and is_precise(problem, first.parts)[0]
        return is_fine and not second.converged and not is_contested(problem, first.parts)

    is_skipped = on_host(skips_series, False, problem, one_phonon(*problem.request.frozen))
    first = series.when_staged(problem, options, is_skipped)
    stands = on_host(series_stands, False, problem, first.verdict)
    second = _unless(stands, lambda: population.when_staged(problem, options))
    stands |= on_host(series_is_better, False, problem, first.verdict, second.verdict)

    def of_energy(change: Change, fixed: Any) -> Array:
        stands, of_first, of_second = fixed
        rules: Any = first.of_energy.rule, second.of_energy.rule
        return lax.cond(
            stands, lambda: rules[0](change, of_first), lambda: rules[1](change, of_second)
        )

    verdict = _with_orders(second.verdict, first.verdict)
    return Staged(
        "series or population",
        jax.tree.map(lambda a, b: jnp.where(stands, a, b), first.verdict, verdict),
        jnp.where(stands, first.samples, second.samples),
        Slope(of_energy, (stands, first.of_energy.fixed, second.of_energy.fixed)),
        _UNKNOWN,
    )


def _unless(is_needless: Array, run: Any) -> Staged:
    """With zeros for its arrays where it is needless."""
    traced: list[Staged] = []

    @jax.jit
    def arrays() -> Any:
        traced.append(run())
        return traced[0].verdict, 1.0 * traced[0].samples, traced[0].of_energy.fixed

    shapes = arrays.eval_shape()
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    verdict, samples, fixed = lax.cond(is_needless, lambda: zeros, arrays)
    slope = Slope(traced[0].of_energy.rule, fixed)
    return traced[0]._replace(verdict=verdict, samples=samples, of_energy=slope)


def _with_orders(whole: Verdict, series: Verdict) -> Verdict:
    return whole._replace(
        parts=with_orders(whole.parts, series.parts), order_used=series.order_used
    )
