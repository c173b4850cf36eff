"""The function that users call."""

import os
import warnings
from typing import Any

from jax.typing import ArrayLike

from polaron_jax.checks import ConvergenceWarning, InputError
from polaron_jax.models.base import Model
from polaron_jax.observables.quasiparticle.problem import conclude, pose
from polaron_jax.observables.quasiparticle.series import by_series
from polaron_jax.observables.request import Request
from polaron_jax.results.types import Quasiparticle
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.session import Interrupted, library_session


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
    problem = pose(request, direction)
    identity = request.identity(observable="quasiparticle", direction=problem.direction.tolist())
    with library_session(checkpoint, identity, progress) as session:
        finding = by_series(problem, session, budget)
        result = conclude(problem, finding)
        for message in result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if finding.outcome and finding.outcome.interrupted:
            raise Interrupted(result)
    return result
