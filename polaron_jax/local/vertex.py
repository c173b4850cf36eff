"""The local vertex function Γ(z - omega, z).

"self-energy" solves Σ = g²GΓ for it, and "ward" takes the Ward identity's finite difference of
Σ. The two agree with each other, and with the diagrams, when G₀ is a simple pole.
"""

import itertools
from collections import Counter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, check_finite, check_order
from polaron_jax.diagrams.dyck import check_listable
from polaron_jax.diagrams.listing import count_diagrams, iter_diagrams
from polaron_jax.local.depth import check_local, check_result, ladder
from polaron_jax.local.fractions import reduced_orders, reduced_sigma, times_powers
from polaron_jax.local.propagators import Propagator, as_complex

_METHODS = ("self-energy", "ward", "diagrams")


def _check_transfer(method: str, methods: tuple[str, ...], transfer: Any, omega: Any) -> Any:
    if method not in methods:
        raise InputError(f"method must be one of {', '.join(methods)}, not {method!r}")
    if transfer is None:
        return omega
    if method == "self-energy":
        raise InputError("transfer is fixed at omega in method 'self-energy'; use 'ward'")
    number = check_finite("transfer", transfer, real=False)
    if method == "ward" and number is not None and (number == 0).any():
        raise InputError("transfer must not be zero in the Ward identity's finite difference")
    return transfer


def local_vertex(
    propagator: Propagator,
    frequency: ArrayLike,
    g: ArrayLike,
    omega: ArrayLike,
    method: str = "self-energy",
    *,
    transfer: ArrayLike | None = None,
    depth: int | None = None,
) -> Array:
    """The full Γ(z - transfer, z), by `method` "self-energy" or "ward".

    `transfer` is `omega` unless given.
    """
    z = check_local(propagator, frequency, g, omega)
    shift = _check_transfer(method, _METHODS[:2], transfer, omega)
    here, below = reduced_sigma(propagator, jnp.stack([z, z - shift]), g, omega, "exact", depth)
    if method == "ward":
        return 1 + g * g * (below - here) / shift
    return check_result(here * (1 / propagator(z - shift) - g * g * below))


def local_vertex_orders(
    propagator: Propagator,
    frequency: ArrayLike,
    g: ArrayLike,
    omega: ArrayLike,
    order: int,
    method: str = "self-energy",
    *,
    transfer: ArrayLike | None = None,
) -> Array:
    """The terms of Γ - 1 of orders 2, 4, …, `order`, on a last axis.

    Besides the methods of `local_vertex`, "diagrams" adds up the generated vertex diagrams.
    """
    z = check_local(propagator, frequency, g, omega)
    shift = _check_transfer(method, _METHODS, transfer, omega)
    half = check_order(order, limits.EXPANDED_ORDER) // 2
    if method == "diagrams":
        check_listable(count_diagrams(order, "vertex"), f"order {order}")
        table = jnp.concatenate([propagator(ladder(at, omega, half)) for at in (z, z - shift)])
        terms = [_sum_diagrams(table, lines, half + 1) for lines in range(1, half + 1)]
        return times_powers(jnp.stack(terms, -1), g, 2)
    here, below = reduced_orders(propagator, jnp.stack([z, z - shift]), omega, half + 1, "exact")
    if method == "ward":
        return times_powers((below - here)[..., :-1] / shift, g, 2)
    inverse = 1 / propagator(z - shift)
    terms = [
        here[..., k] * inverse - (here[..., :k] * below[..., :k][..., ::-1]).sum(-1)
        for k in range(1, half + 1)
    ]
    return times_powers(jnp.stack(terms, -1), g, 2)


def _sum_diagrams(table: Array, lines: int, shifted: int) -> Array:
    """Row h of `table` is G₀ under h lines; row `shifted` + h is that under the leg as well."""
    products: Counter[tuple[int, ...]] = Counter()
    for diagram in iter_diagrams(2 * lines, "vertex"):
        heights, (leg,) = list(itertools.accumulate(diagram.dyck_path[:-1])), diagram.legs
        products[tuple(sorted([shifted + h for h in heights[:leg]] + heights[leg - 1 :]))] += 1
    counts = np.array(list(products.values()), float).reshape((-1,) + (1,) * (table.ndim - 1))
    return (counts * table[np.array(list(products))].prod(1)).sum(0)


def ward_insertions(frequency: ArrayLike, energies: ArrayLike, transfer: ArrayLike) -> Array:
    """A product of poles 1/(z - E) with a leg inserted into each in turn, on a last axis.

    By the identity in the paper's appendix, `transfer` times their sum is the product at
    z - transfer minus the product at z.
    """
    check_finite("energies", energies)
    check_finite("transfer", transfer, real=False)
    gaps = jnp.subtract.outer(as_complex(frequency), jnp.atleast_1d(jnp.asarray(energies)))
    before = jnp.cumprod(1 / gaps, -1)
    after = jnp.cumprod(1 / (gaps - jnp.asarray(transfer))[..., ::-1], -1)[..., ::-1]
    return check_result(before * after)
