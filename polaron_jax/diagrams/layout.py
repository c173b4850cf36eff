"""Where a diagram's lines go on the page, whatever the file format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

Pair = tuple[int, int]


@dataclass
class Picture:
    """Points are complex numbers; neighbouring vertices lie about one unit apart."""

    electrons: list[list[complex]] = field(default_factory=list)  # polylines
    circles: list[tuple[complex, float]] = field(default_factory=list)
    phonons: list[list[complex]] = field(default_factory=list)  # chains of cubic Bézier curves
    arrows: list[list[complex]] = field(default_factory=list)  # filled triangles
    dots: list[complex] = field(default_factory=list)
    shaded: list[list[complex]] = field(default_factory=list)  # polygons

    def bounds(self, margin: float = 0.2) -> tuple[complex, complex]:
        corners = [c + sign * r * (1 + 1j) for c, r in self.circles for sign in (-1, 1)]
        curves = [_trace(curve).ravel() for curve in self.phonons]
        points = np.concatenate([corners, *self.electrons, *self.shaded, *curves])
        low = complex(points.real.min(), points.imag.min())
        high = complex(points.real.max(), points.imag.max())
        return low - margin * (1 + 1j), high + margin * (1 + 1j)

    def add_arrow(self, at: complex, direction: complex) -> None:
        self.arrows.append([at + direction * z for z in (0.13, -0.1 + 0.085j, -0.1 - 0.085j)])


def _trace(curve: Sequence[complex]) -> np.ndarray:
    t = np.linspace(0, 1, 13)[:, None]
    a, b, c, d = (np.array(curve[i:][::3][: len(curve) // 3]) for i in range(4))
    return (1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * b + t * c) + t**3 * d


def path_picture(path: Sequence[int]) -> Picture:
    heights = np.cumsum([0, *path])
    points = [0.5 * complex(x, height) for x, height in enumerate(heights)]
    return Picture(electrons=[points], shaded=[points])


def lay_out(
    electron: int,
    loops: Sequence[Sequence[int]],
    lines: Sequence[Pair],
    legs: Sequence[int],
    stubs: bool,
) -> Picture:
    """The open line runs along the axis. Its phonons are arcs, below it if loops lie above."""
    owner = np.array([-1] * electron + [i for i, loop in enumerate(loops) for _ in loop])
    links = [(a, b) for a, b in lines if owner[a] != owner[b]]
    # Each loop needs room of its own.
    spacing = max(1, 1.2 * (len(loops) + 1) / max(electron - 1, 1)) if loops else 1
    position = np.arange(len(owner)) * (spacing + 0j)
    outward = np.full(len(owner), 1j)
    picture = Picture()
    if electron:
        ends = [-1 + 0j, *position[:electron], position[electron - 1] + 1]
        ends = ends if stubs else ends[1:-1]
        picture.electrons.append([ends[0], ends[-1]])
        for start, end in zip(ends, ends[1:], strict=False):
            picture.add_arrow((start + end) / 2, 1)
    if loops:
        _place_loops(picture, loops, links, legs, position, outward)

    for a, b in lines:
        start, end, length = position[a], position[b], abs(position[b] - position[a])
        if b < electron:
            picture.phonons.append(_arc(start, end, (-0.35 if loops else 0.42) * length))
            continue
        # Within a loop, a line is a chord.
        reach = 0.45 * length if owner[a] != owner[b] else -0.33 * length
        picture.phonons.append([start, start + reach * outward[a], end + reach * outward[b], end])
    for leg in legs:
        direction = -1j if leg < electron else outward[leg]
        picture.phonons.append([position[leg] + direction * s for s in (0, 0.3, 0.6, 0.9)])
    picture.dots = list(position)
    return picture


def _arc(start: complex, end: complex, height: float) -> list[complex]:
    """Half an ellipse."""
    up, across, top = 0.5523j * height, 0.5523 * (end - start) / 2, (start + end) / 2 + 1j * height
    return [start, start + up, top - across, top, top + across, end + up, end]


def _angles(loop: Sequence[int], outer: set[int]) -> np.ndarray:
    """Vertices with a line that leaves the loop are spread evenly, and the others between."""
    marks = [index for index, vertex in enumerate(loop) if vertex in outer] + [len(loop)]
    return np.interp(np.arange(len(loop) + 1), marks, np.linspace(0, 2 * np.pi, len(marks)))


def _place_loops(
    picture: Picture,
    loops: Sequence[Sequence[int]],
    links: Sequence[Pair],
    legs: Sequence[int],
    position: np.ndarray,
    outward: np.ndarray,
) -> None:
    """Moves one loop at a time to where its links are shortest and leave it most squarely."""
    electron = loops[0][0]
    outer = {vertex for link in links for vertex in link} | set(legs)
    radii = [np.clip(0.6 / np.diff(_angles(loop, outer)).min(), 0.5, 1.4) for loop in loops]
    radii = [max(radius, 0.3 + 0.11 * len(loop)) for radius, loop in zip(radii, loops, strict=True)]
    width = position[electron - 1].real if electron else 0
    x, y = np.meshgrid(np.linspace(-4, 4, 33) + width / 2, np.linspace(-4, 4, 33))
    turn, sense = (grid.ravel() for grid in np.meshgrid(np.arange(24) * np.pi / 12, [-1, 1]))
    chosen: dict[int, tuple[complex, float, int]] = {}
    placed = set(range(electron))
    for index in list(range(len(loops))) * (3 if len(loops) > 1 else 1):
        loop, radius = loops[index], radii[index]
        centres = (x + 1j * y).ravel()[:, None]
        if electron:
            centres = centres[centres.imag[:, 0] > radius + 0.6]
        normals = np.exp(1j * (turn + sense * _angles(loop, outer)[:-1, None]))
        cost = 0.02 * np.abs(centres - width / 2) ** 2 + 0 * turn
        for other, (centre, *_) in chosen.items():
            gap = np.abs(centres - centre) - radius - radii[other]
            cost += (other != index) * 40 * np.maximum(0.8 - gap, 0)
        for a, b in [*links, *(link[::-1] for link in links)]:
            if a in loop and b in placed:
                step = position[b] - (centres + radius * normals[a - loop[0]])
                along = step / np.maximum(np.abs(step), 1e-9)
                cost += 0.3 * (np.abs(step) - 1) ** 2
                cost += 3 * (1 - (along / normals[a - loop[0]]).real) ** 2
                cost += (0.5 if b < electron else 3) * (1 + (along / outward[b]).real) ** 2
        sides = zip(legs, (-1, 1) if len(legs) > 1 else (1j,), strict=False)
        for leg, side in sides:
            if leg in loop:
                cost += 2 * (1 - (normals[leg - loop[0]] / side).real)
            elif leg in placed and leg >= electron:
                cost += 40 * np.maximum(
                    radius + 0.6 - abs(centres - position[leg] - outward[leg]), 0
                )
        row, column = np.unravel_index(np.argmin(cost.round(9)), cost.shape)
        chosen[index] = centres[row, 0], turn[column], sense[column]
        outward[list(loop)] = normals[:, column]
        position[list(loop)] = centres[row, 0] + radius * normals[:, column]
        placed.update(loop)

    for index, (centre, start, direction) in chosen.items():
        picture.circles.append((centre, radii[index]))
        angles = _angles(loops[index], outer)
        for normal in np.exp(1j * (start + direction * (angles[1:] + angles[:-1]) / 2)):
            picture.add_arrow(centre + radii[index] * normal, 1j * direction * normal)
