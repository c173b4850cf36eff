"""One Feynman diagram, in a numbering that makes equal diagrams compare equal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polaron_jax.checks import InputError
from polaron_jax.diagrams.layout import Picture, lay_out
from polaron_jax.diagrams.markup import to_svg, to_tikz

# A word lists the phonon label at each vertex along a fermion line. External legs are negative.
Word = tuple[int, ...]
LEG, SECOND_LEG = -1, -2


@dataclass(frozen=True)
class Diagram:
    """Vertices are numbered along the open electron line, and then around each fermion loop."""

    kind: str  # "self-energy", "vertex", "green" or "polarization"
    lines: tuple[tuple[int, int], ...]  # the two vertices of each phonon line
    electron: tuple[int, ...]  # the vertices on the open line, in its direction
    fermion_loops: tuple[tuple[int, ...], ...]  # those on each loop, in its direction
    legs: tuple[int, ...]  # those with an external phonon

    @property
    def order(self) -> int:
        """The power of the coupling; a vertex diagram's leg does not count."""
        return 2 * len(self.lines) + 2 * (self.kind == "polarization")

    @property
    def loops(self) -> int:
        return len(self.fermion_loops)

    @property
    def sign(self) -> int:
        return (-1) ** self.loops

    @property
    def crossing(self) -> bool:
        """Whether two phonon lines cross above the open electron line."""
        above = [line for line in self.lines if line[1] < len(self.electron)]
        return any(a < c < b < d for a, b in above for c, d in above)

    @property
    def dyck_path(self) -> tuple[int, ...]:
        """+1 where a line starts and -1 where one ends, skipping a leg."""
        if self.loops:
            raise InputError("a diagram with fermion loops has no Dyck path")
        starts = {start for start, _ in self.lines}
        return tuple(1 if v in starts else -1 for v in self.electron if v not in self.legs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """The diagram's row of the pairing tensor."""
        if self.loops or self.legs:
            raise InputError("diagrams: only polaron diagrams without loops or legs are pairings")
        return np.array(self.lines, dtype or np.int32)

    def _picture(self) -> Picture:
        stubs = self.kind in ("vertex", "green")
        return lay_out(len(self.electron), self.fermion_loops, self.lines, self.legs, stubs)

    def tikz(self) -> str:
        """A `tikzpicture` that needs no TikZ library."""
        return to_tikz(self._picture())

    def _repr_svg_(self) -> str:
        return to_svg(self._picture())


def from_words(kind: str, electron: Word, loops: tuple[Word, ...]) -> Diagram:
    """Loops are numbered as they are reached, each from the vertex where it is entered."""
    labels, unseen = list(electron), list(loops)
    numbered: list[tuple[int, ...]] = []

    def enter(label: int) -> None:
        for loop in unseen:
            if label in loop:
                unseen.remove(loop)
                numbered.append(tuple(range(len(labels), len(labels) + len(loop))))
                labels.extend(loop[loop.index(label) :] + loop[: loop.index(label)])
                return

    if not electron:
        enter(LEG)
    first: dict[int, int] = {}
    lines = []
    for vertex, label in enumerate(labels):  # grows as loops are entered
        if label in first:
            lines.append((first[label], vertex))
            continue
        first[label] = vertex
        if unseen:
            enter(label)
    legs = tuple(first[leg] for leg in (LEG, SECOND_LEG) if leg in first)
    return Diagram(kind, tuple(sorted(lines)), tuple(range(len(electron))), tuple(numbered), legs)
