"""The local self-energy of the Holstein model, as continued fractions and order by order.

After Cini and D'Andrea (1988), and Ciuchi, de Pasquale, Fratini and Feinberg (1997).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, check_order
from polaron_jax.local.depth import check_local, check_result, converge, ladder
from polaron_jax.local.propagators import Propagator, bethe_propagator
from polaron_jax.local.stieltjes import polynomials


def _multiplicity(kind: str) -> Callable[[Any], Any]:
    """Of the r-th level: the number of open lines that an absorption may end."""
    if kind not in ("exact", "scba"):
        raise InputError(f"kind must be 'exact' or 'scba', not {kind!r}")
    return lambda r: r if kind == "exact" else 0 * r + 1


@jax.jit
def _fraction(numerators: Array, propagators: Array) -> Array:
    """n₁ / (1/G₁ - n₂ / (1/G₂ - …)), over the first axis."""

    def level(tail: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        numerator, propagator = given
        return numerator * propagator / (1 - propagator * tail), None

    start = jnp.zeros_like(propagators[0])
    return lax.scan(level, start, (numerators, propagators), reverse=True)[0]


def reduced_sigma(
    propagator: Propagator, z: Array, g: Any, omega: Any, kind: str, depth: int | None
) -> Array:
    """Σ / g², which is finite at g = 0."""
    multiplicity = _multiplicity(kind)

    def cut_at(depth: int) -> Array:
        numerators = (g * g * multiplicity(jnp.arange(1.0, depth + 1))).at[0].set(1)
        return _fraction(numerators, propagator(ladder(z, omega, depth)[1:]).astype(z.dtype))

    return converge(cut_at, z, depth)


def local_sigma(
    propagator: Propagator,
    frequency: ArrayLike,
    g: ArrayLike,
    omega: ArrayLike,
    kind: str = "exact",
    *,
    depth: int | None = None,
) -> Array:
    """The paper's continued fraction with all vertex corrections ("exact") or none ("scba").

    Both are what they say for `atomic_propagator`. On a band, "exact" is the momentum-average
    approximation, and the non-crossing sum is `band_scba`.
    """
    z = check_local(propagator, frequency, g, omega)
    return reduced_sigma(propagator, z, g, omega, kind, depth) * g * g


def reduced_orders(propagator: Propagator, z: Array, omega: Any, half: int, kind: str) -> Array:
    """Σ⁽ⁿ⁾ / gⁿ for n = 2 to 2 `half`, on a last axis."""
    multiplicity = _multiplicity(kind)
    a = list(propagator(ladder(z, omega, half)).astype(z.dtype))
    terms = polynomials(half - 1, a, lambda r: multiplicity(r) * a[r])
    return jnp.stack([a[1] * term for term in terms], -1)


def times_powers(terms: Array, g: Any, lowest: int) -> Array:
    powers = [g ** (lowest + 2 * k) for k in range(terms.shape[-1])]
    return check_result(terms * jnp.broadcast_to(jnp.array(powers, float), terms.shape))


def local_sigma_orders(
    propagator: Propagator,
    frequency: ArrayLike,
    g: ArrayLike,
    omega: ArrayLike,
    order: int,
    kind: str = "exact",
) -> Array:
    """The terms of `local_sigma` of orders 2, 4, …, `order`, on a last axis."""
    z = check_local(propagator, frequency, g, omega)
    half = check_order(order, limits.EXPANDED_ORDER) // 2
    return times_powers(reduced_orders(propagator, z, omega, half, kind), g, 2)


def sigma_from_vertex(
    propagator: Propagator,
    frequency: ArrayLike,
    g: ArrayLike,
    omega: ArrayLike,
    vertex: Callable[[Array], Array],
    *,
    depth: int | None = None,
) -> Array:
    """The general continued fraction, for any `vertex(z)` = Γ(z - omega, z)."""
    z = check_local(propagator, frequency, g, omega)

    def cut_at(depth: int) -> Array:
        steps = ladder(z, omega, depth)
        numerators = jnp.broadcast_to(g * g * vertex(steps[:-1]), steps[1:].shape)
        return _fraction(numerators.astype(z.dtype), propagator(steps[1:]).astype(z.dtype))

    return converge(cut_at, z, depth)


def band_scba(
    propagator: Propagator,
    frequency: ArrayLike,
    g: ArrayLike,
    omega: ArrayLike,
    *,
    depth: int | None = None,
) -> Array:
    """The sum of non-crossing diagrams on a band: Σ(z) = g² G₀(z - omega - Σ(z - omega))."""
    z = check_local(propagator, frequency, g, omega)

    def level(sigma: Array, below: Array) -> tuple[Array, None]:
        return jnp.asarray(g * g * propagator(below - sigma), z.dtype), None

    def cut_at(depth: int) -> Array:
        return lax.scan(level, jnp.zeros_like(z), ladder(z, omega, depth)[1:], reverse=True)[0]

    return converge(cut_at, z, depth)


def bethe_dmft(
    frequency: ArrayLike, t: ArrayLike, g: ArrayLike, omega: ArrayLike, *, depth: int | None = None
) -> Array:
    """The self-consistent Σ of dynamical mean-field theory, on the band from -2t to 2t.

    Σ(z) needs the Weiss field only at z - omega and below. So climbing that ladder from the
    bottom solves the self-consistency, with no iteration.
    """
    z = check_local(bethe_propagator(t), frequency, g, omega)
    return converge(lambda d: _climb(ladder(z, omega, d)[1:], t, g), z, depth, limits.DMFT_DEPTH)


@jax.jit
def _climb(steps: Array, t: Array, g: Array) -> Array:
    phonons = jnp.arange(1, len(steps) + 1).reshape((-1,) + (1,) * (steps.ndim - 1))

    def level(tails: Array, z: Array) -> tuple[Array, None]:
        """`tails[r]` is the fraction at z from its level r + 1 on; `tails[0]` is Σ(z)."""
        weiss = z - t * t * bethe_propagator(t)(z - tails[0])
        return phonons * g * g / (weiss[None] - jnp.roll(tails, -1, 0).at[-1].set(0)), None

    return lax.scan(level, jnp.zeros_like(steps), steps, reverse=True)[0][0]
