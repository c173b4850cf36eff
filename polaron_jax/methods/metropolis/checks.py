"""Whether the chains can be trusted."""

from types import ModuleType
from typing import Any

from polaron_jax.arrays import Numbers
from polaron_jax.results.statistics import ratio_replicas
from polaron_jax.sampling.estimates import Sums, Totals

# Broad points near the threshold find a peak that training missed. S must hit its diagram too.
FEWEST_DEEP_POINTS = {"grouped": 30, "separate": 500}

DRIFT_LIMIT = 5.0  # standard errors between the early and the late part of a run


def sigma_replicas(sums: Sums) -> Numbers:
    """One for each chain."""
    return ratio_replicas(sums["value"].ravel(), sums["norm"].ravel())


def chain_checks(
    method: str, burn_in: int, totals: Totals, early: Totals | None, samples: Any, xp: ModuleType
) -> tuple[Any, Any, dict[str, Any]]:
    """Each move's acceptance, the autocorrelation time, and where each check failed."""
    sums = totals.sums
    rates = sums["accepted"].sum(0) / xp.maximum(sums["proposed"].sum(0), 1)
    replicas = sigma_replicas(sums)
    ratio, norm = replicas.mean(), sums["norm"].sum() / samples
    squares, products, norms = sums["moments"].sum(0) / samples
    one_update = (squares - 2 * ratio.real * products + xp.abs(ratio) ** 2 * norms) / norm**2
    varies = one_update > 1e-5 * xp.abs(ratio) ** 2
    time = samples * replicas.var(ddof=1) / len(replicas) / xp.where(varies, one_update, 1)
    time = xp.where(varies, time, 1)
    fewest_deep = FEWEST_DEEP_POINTS[method]
    failures = {
        "the autocorrelation time is too long for the burn-in; try method 'integrated'": (
            4 * time > burn_in
        ),
        "the chains hardly move; try method 'integrated'": rates[0] < 4 / burn_in,
        "at this tau the chains may miss narrow peaks; use more samples or method 'integrated'": (
            (sums["deep"].sum() < fewest_deep) & (squares > 0)
        ),
    }
    if early is not None:
        late = {name: sums[name] - early.sums[name] for name in ("value", "norm")}
        drift = sigma_replicas(late) - sigma_replicas(early.sums)
        noise = xp.sqrt(drift.var(ddof=1) / len(drift)) + 1e-5 * xp.abs(ratio)
        failures["the early and late parts of the run disagree; use more samples"] = (
            xp.abs(drift.mean()) > DRIFT_LIMIT * noise
        )
    return rates, time, failures
