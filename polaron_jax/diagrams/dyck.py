"""Dyck paths: tuples of steps, +1 where a phonon is emitted and -1 where one is absorbed."""

import itertools
import math
from collections.abc import Iterator, Sequence

from polaron_jax import limits
from polaron_jax.checks import InputError, check_order
from polaron_jax.diagrams.diagram import Diagram, from_words

Path = tuple[int, ...]


def dyck_paths(order: int) -> Iterator[Path]:
    """Lazily, the paths of `order` steps that touch zero only at their ends."""
    return _paths(check_order(order, limits.COUNTED_ORDER))


def _paths(order: int) -> Iterator[Path]:
    pending: list[tuple[Path, int]] = [((1,), 1)]
    while pending:
        path, height = pending.pop()
        if len(path) + height == order:
            yield path + (-1,) * height
            continue
        pending.append(((*path, 1), height + 1))
        if height > 1:
            pending.append(((*path, -1), height - 1))


def check_path(path: Sequence[int]) -> Path:
    steps = tuple(path)
    if not steps or any(step not in (1, -1) for step in steps):
        raise InputError(f"path must be a sequence of steps +1 and -1, not {path!r}")
    *inner, end = itertools.accumulate(steps)
    if end or min(inner) < 1:
        raise InputError(f"path must stay above zero and return to it at its end, unlike {steps}")
    return tuple(int(step) for step in steps)


def absorb(path: Path, choices: Sequence[int]) -> tuple[int, ...]:
    """The line at each vertex, if each down step ends the open line that `choices` indexes."""
    word, open_lines, choice = [], [], iter(choices)
    emitted = 0
    for step in path:
        if step > 0:
            open_lines.append(emitted)
            emitted += 1
        word.append(open_lines[-1] if step > 0 else open_lines.pop(next(choice)))
    return tuple(word)


def scba_diagram(path: Sequence[int]) -> Diagram:
    """The one non-crossing diagram of a path. `Diagram.dyck_path` is the inverse."""
    steps = check_path(path)
    return from_words("self-energy", absorb(steps, [-1] * len(steps)), ())


def diagrams_of_path(path: Sequence[int]) -> list[Diagram]:
    """All self-energy diagrams with as many phonons above each segment as the path is high."""
    steps = check_path(path)
    heights = zip(steps, itertools.accumulate(steps), strict=True)
    open_lines = [height + 1 for step, height in heights if step < 0]
    check_listable(math.prod(open_lines), "this path")
    choices = itertools.product(*(range(count - 1, -1, -1) for count in open_lines))
    return [from_words("self-energy", absorb(steps, choice), ()) for choice in choices]


def check_listable(count: int, what: str, limit: int = limits.LISTED_DIAGRAMS) -> None:
    if count > limit:
        size = f"{count:,}" if count < 10**21 else f"about 10^{math.log10(count):.0f}"
        raise InputError(
            f"{what} has {size} diagrams, past the limit of {limit:,}; "
            "count them, or iterate over them lazily"
        )
