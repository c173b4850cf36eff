"""Counting and listing the diagrams of an order."""

from collections.abc import Iterator

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, check_order
from polaron_jax.diagrams import counting, generator
from polaron_jax.diagrams.diagram import Diagram, from_words
from polaron_jax.diagrams.dyck import check_listable

_SOURCES: dict[str, generator.Source] = {
    "self-energy": generator.self_energies,
    "scba": generator.scba,
    "vertex": generator.vertices,
    "green": generator.green_functions,
    "polarization": generator.polarizations,
}
KINDS = tuple(_SOURCES)


def check(order: int, kind: str, finite_density: bool) -> tuple[int, bool]:
    half = check_order(order, limits.COUNTED_ORDER) // 2
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    # SCBA diagrams have no loops at any density, and polarization diagrams always have one.
    return half, bool(finite_density) or kind == "polarization"


def count_diagrams(order: int, kind: str = "self-energy", *, finite_density: bool = False) -> int:
    """The exact number, from formulas.

    `kind` is "self-energy", "scba", "vertex", "green" or "polarization". `finite_density` adds
    the diagrams with fermion loops (no tadpoles); "polarization" implies it.
    """
    return counting.count(kind, *check(order, kind, finite_density))


def iter_diagrams(
    order: int, kind: str = "self-energy", *, finite_density: bool = False
) -> Iterator[Diagram]:
    """Each diagram once, lazily."""
    arguments = check(order, kind, finite_density)
    name = "self-energy" if kind == "scba" else kind
    return (from_words(name, piece.electron, piece.loops) for piece in _SOURCES[kind](*arguments))


def list_diagrams(
    order: int, kind: str = "self-energy", *, finite_density: bool = False
) -> list[Diagram]:
    """`iter_diagrams` as a list; one too large to hold is refused at once."""
    check_listable(count_diagrams(order, kind, finite_density=finite_density), f"order {order}")
    return list(iter_diagrams(order, kind, finite_density=finite_density))


def pairings(order: int) -> np.ndarray:
    """All irreducible self-energy diagrams as integers (diagrams, order / 2, 2).

    A row holds each line's two vertices, with the lines in order of emission.
    """
    count = count_diagrams(order)
    check_listable(count, f"order {order}")
    labels = (piece.electron for piece in generator.self_energies(order // 2, False))
    words = np.fromiter(labels, np.dtype((np.int8, order)), count)
    tensor = np.argsort(words, axis=1, kind="stable").astype(np.int32).reshape(count, -1, 2)
    return np.take_along_axis(tensor, np.argsort(tensor[:, :, :1], axis=1), axis=1)
