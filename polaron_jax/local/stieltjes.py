"""Stieltjes-Rogers polynomials: weighted sums over Dyck paths."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer

Coefficients = Callable[[int], Any] | Sequence[Any]


def stieltjes_rogers(k: int, a: Coefficients, b: Coefficients) -> Any:
    """The paper's R₂ₖ: the coefficient of g²ᵏ in 1 / (1 - a₁b₂g² / (1 - a₂b₃g² / …)).

    `a` and `b` are functions of the index, or sequences in which `a[r]` is aᵣ. Only sums and
    products are taken, so integers stay exact, and arrays or symbols work too.
    """
    return polynomials(check_integer("k", k, 0, limits.COUNTED_ORDER // 2), a, b)[-1]


def polynomials(k: int, a: Coefficients, b: Coefficients) -> list[Any]:
    """R₀ to R₂ₖ, by walking all paths at once."""
    weights = [_entry("a", a, r) * _entry("b", b, r + 1) for r in range(1, k + 1)]
    heights: dict[int, Any] = {0: 1}
    returns = [1]
    for step in range(1, 2 * k + 1):
        before, heights = heights, {}
        for height in range(step % 2, min(step, 2 * k - step) + 1, 2):
            heights[height] = before.get(height - 1, 0)
            if height + 1 in before:
                heights[height] = heights[height] + weights[height] * before[height + 1]
        if step % 2 == 0:
            returns.append(heights[0])
    return returns


def _entry(name: str, coefficients: Coefficients, index: int) -> Any:
    if callable(coefficients):
        return coefficients(index)
    if index >= len(coefficients):
        raise InputError(f"{name} needs an entry {name}[{index}], but has {len(coefficients)}")
    return coefficients[index]


def stieltjes_rogers_terms(k: int) -> dict[tuple[int, ...], int]:
    """R₂ₖ written out: the integer coefficient of (a₁b₂)^m₀ (a₂b₃)^m₁ …, keyed by (m₀, m₁, …)."""
    if check_integer("k", k, 0, limits.LISTED_DIAGRAMS.bit_length()) == 0:
        return {(): 1}
    terms = {}
    for count in range(k):
        for cuts in itertools.combinations(range(1, k), count):
            powers = tuple(end - start for start, end in itertools.pairwise((0, *cuts, k)))
            pairs = itertools.pairwise(powers)
            terms[powers] = math.prod(math.comb(m + above - 1, m - 1) for m, above in pairs)
    return terms
