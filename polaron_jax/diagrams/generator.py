"""The paper's four steps, which give every diagram once.

1. List the Dyck paths. 2. Turn each into its SCBA diagram. 3. Replace the vertex that ends each
line by a vertex diagram of a lower order. 4. By the Ward identity, get the vertex diagrams of
this order by inserting a leg into each fermion segment of the self-energy diagrams.

At finite density, step 3 also dresses each line with a chain of phonon self-energies, which are
bubbles of two dressed propagators and one dressed vertex.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from polaron_jax.diagrams.diagram import LEG, SECOND_LEG, Word
from polaron_jax.diagrams.dyck import absorb, dyck_paths

_KEPT_LINES = 4  # pieces up to this size are used often, and are few enough to keep


class Piece(NamedTuple):
    """A diagram whose internal lines have the labels 0 to `labels` - 1."""

    electron: Word
    loops: tuple[Word, ...]
    labels: int


# Of half the order, and whether there are fermion loops.
Source = Callable[[int, bool], Iterable[Any]]
_BARE_VERTEX = Piece((LEG,), (), 0)


class _Assembly:
    """Joins pieces, giving each its own labels."""

    def __init__(self) -> None:
        self.loops: list[Word] = []
        self.labels = 0

    def new_line(self) -> int:
        self.labels += 1
        return self.labels - 1

    def add(self, piece: Piece, leg: int = LEG, second_leg: int = SECOND_LEG) -> Word:
        """Takes in the piece's loops, and returns its electron line."""
        # The legs' negative labels index this list from its end.
        rename = [*range(self.labels, self.labels + piece.labels), second_leg, leg].__getitem__
        self.labels += piece.labels
        self.loops += (tuple(map(rename, loop)) for loop in piece.loops)
        return tuple(map(rename, piece.electron))

    def piece(self, electron: Iterable[int]) -> Piece:
        word = tuple(electron)
        return Piece(word, tuple(self.loops), self.labels)


def scba(half: int, _: bool = False) -> Iterator[Piece]:
    return (Piece(absorb(path, [-1] * half), (), half) for path in dyck_paths(2 * half))


def self_energies(half: int, loops: bool) -> Iterator[Piece]:
    for lines in range(half, 0, -1):
        slots: list[Source] = [vertices] * lines + [_phonon_chains] * (lines if loops else 0)
        for skeleton in scba(lines):
            for parts in _fillings(slots, half - lines, loops):
                yield _dress(skeleton.electron, parts[:lines], parts[lines:])


def _dress(skeleton: Word, ends: Sequence[Piece], chains: Sequence[Sequence[Piece]]) -> Piece:
    assembly = _Assembly()
    word: list[int] = []
    loose: dict[int, int] = {}
    for line in skeleton:
        if line in loose:
            word += assembly.add(ends[line], loose[line])
            continue
        label = assembly.new_line()
        word.append(label)
        for bubble in chains[line] if chains else ():
            before, label = label, assembly.new_line()
            assembly.add(bubble, before, label)
        loose[line] = label
    return assembly.piece(word)


def vertices(half: int, loops: bool) -> Iterator[Piece]:
    if half == 0:
        yield _BARE_VERTEX
        return
    for electron, closed, labels in self_energies(half, loops):
        for at in range(1, len(electron)):
            yield Piece((*electron[:at], LEG, *electron[at:]), closed, labels)
        for index, loop in enumerate(closed):
            for at in range(len(loop)):
                opened = (*loop[:at], LEG, *loop[at:])
                yield Piece(electron, (*closed[:index], opened, *closed[index + 1 :]), labels)


def green_functions(half: int, loops: bool) -> Iterator[Piece]:
    for chain in _chains(self_energies, half, loops):
        assembly = _Assembly()
        yield assembly.piece(label for piece in chain for label in assembly.add(piece))


def polarizations(half: int, loops: bool) -> Iterator[Piece]:
    slots: list[Source] = [green_functions, vertices, green_functions]
    for there, vertex, back in _fillings(slots, half - 1, loops):
        assembly = _Assembly()
        loop = (LEG, *assembly.add(there), *assembly.add(vertex, SECOND_LEG), *assembly.add(back))
        assembly.loops.append(loop)
        yield assembly.piece(())


def _phonon_chains(half: int, loops: bool) -> Iterator[tuple[Piece, ...]]:
    return _chains(polarizations, half, loops)


def _chains(source: Source, half: int, loops: bool) -> Iterator[tuple[Piece, ...]]:
    """The terms of a Dyson series."""
    if half == 0:
        yield ()
    for first in range(half, 0, -1):
        for piece in _pieces(source, first, loops):
            yield from ((piece, *rest) for rest in _chains(source, half - first, loops))


def _fillings(slots: Sequence[Source], half: int, loops: bool) -> Iterator[list[Any]]:
    """Every way to take one piece for each slot, with orders that add up."""
    bare = [_kept(source, 0, loops)[0] for source in slots]
    for chosen in itertools.combinations_with_replacement(range(len(slots)), half):
        sizes = Counter(chosen)
        sources = [partial(_pieces, slots[slot], size, loops) for slot, size in sizes.items()]
        for pieces in _product(sources):
            filled = dict(zip(sizes, pieces, strict=True))
            yield [filled.get(slot, piece) for slot, piece in enumerate(bare)]


def _product(sources: Sequence[Callable[[], Iterable[Any]]]) -> Iterator[tuple[Any, ...]]:
    """Unlike `itertools.product`, this stores none of its factors."""
    if not sources:
        yield ()
        return
    for first in sources[0]():
        yield from ((first, *rest) for rest in _product(sources[1:]))


def _pieces(source: Source, half: int, loops: bool) -> Iterable[Any]:
    return _kept(source, half, loops) if half <= _KEPT_LINES else source(half, loops)


@cache
def _kept(source: Source, half: int, loops: bool) -> tuple[Any, ...]:
    return tuple(source(half, loops))
