"""Sheets of diagrams, each beside its Dyck path."""

import itertools
import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, as_path
from polaron_jax.diagrams import markup
from polaron_jax.diagrams.diagram import Diagram
from polaron_jax.diagrams.layout import Picture, path_picture
from polaron_jax.storage import replace_atomically

if TYPE_CHECKING:  # Matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INCHES = 0.36  # between two vertices
_GAP = 0.7

Group = tuple[Picture | None, list[Picture]]


def draw_diagrams(
    diagrams: Iterable[Diagram], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a sheet as .png, .svg or .pdf, or as TikZ in .tex or .tikz.

    Diagrams are grouped beside their Dyck path, or by their number of loops if they have any.
    A .tex file is a whole document; a .tikz file is for `\\input`.
    """
    from polaron_jax.plots import style  # matplotlib is slow to import

    path = as_path(path)
    style.check_figure_path(path, "draw", overwrite, (*style.FORMATS, ".tex", ".tikz"))
    chosen = list(itertools.islice(diagrams, limits.DRAWN_DIAGRAMS + 1))
    if not 1 <= len(chosen) <= limits.DRAWN_DIAGRAMS:
        raise InputError(f"draw: a sheet holds from 1 to {limits.DRAWN_DIAGRAMS} diagrams")
    if not all(isinstance(diagram, Diagram) for diagram in chosen):
        raise InputError("draw: diagrams must be Diagram objects, as list_diagrams gives them")
    if path.suffix.lower() in style.FORMATS:
        style.save_figure(sheet(group(chosen)), path)
        return
    text = _tikz_sheet(group(chosen), whole_document=path.suffix.lower() == ".tex")
    replace_atomically(path, lambda file: file.write(text.encode()))


def group(diagrams: Iterable[Diagram]) -> list[Group]:
    groups: dict[tuple[int, tuple[int, ...]], list[Picture]] = {}
    for diagram in diagrams:
        key = diagram.loops, () if diagram.loops else diagram.dyck_path
        groups.setdefault(key, []).append(diagram._picture())
    return [(path_picture(key[1]) if key[1] else None, groups[key]) for key in sorted(groups)]


def _tikz_sheet(groups: list[Group], whole_document: bool) -> str:
    rows = (
        "\\noindent\n" + "\\quad\n".join(markup.to_tikz(p) for p in [path, *pictures] if p)
        for path, pictures in groups
    )
    body = "{\\raggedright\\lineskip=8pt\n" + "\n\\par\\bigskip\n".join(rows) + "\n\\par}\n"
    if not whole_document:
        return body
    preamble = "\\documentclass{article}\n\\usepackage{tikz}\n\\pagestyle{empty}\n"
    return f"{preamble}\\begin{{document}}\n{body}\\end{{document}}\n"


def _width(picture: Picture) -> float:
    low, high = picture.bounds()
    return (high - low).real


def sheet(groups: list[Group]) -> "Figure":
    from matplotlib.figure import Figure

    margin = max((_width(path) + 1.5 * _GAP for path, _ in groups if path), default=0)
    cell = max(_width(picture) for _, pictures in groups for picture in pictures) + _GAP
    counts = [len(pictures) for _, pictures in groups]
    columns = min(max(counts), max(6, math.ceil(0.7 * math.sqrt(sum(counts)))))
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    top, width = 0.0, margin + columns * cell
    for path, pictures in groups:
        if top:
            axes.plot([0, width - _GAP], [top, top], color="0.85", lw=0.6)
        if path:  # on the baseline of the first row, unless it is taller
            tallest = max(picture.bounds()[1].imag for picture in pictures[:columns])
            top -= max(path.bounds()[1].imag - tallest, 0)
            _paint(axes, path, complex(0, top - _GAP / 2 - tallest))
        top = _paint_rows(axes, pictures, columns, complex(margin, top), cell)
    return _framed(figure, width, 0, top)


def table_of_pictures(headings: dict[str, int], rows: dict[str, list[list[Picture]]]) -> "Figure":
    """`headings` give the number of pictures that fit side by side under each."""
    from matplotlib.figure import Figure

    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    cells = [
        max(_width(p) for row in rows.values() for p in row[i]) + _GAP for i in range(len(headings))
    ]
    lefts = np.cumsum(
        [3, *(cell * count + _GAP for cell, count in zip(cells, headings.values(), strict=True))]
    )
    for heading, left in zip(headings, lefts, strict=False):
        axes.text(left, 0.5, heading, size=20)
    top = 0.0
    for label, row in rows.items():
        axes.plot([0, lefts[-1]], [top, top], color="0.6", lw=0.8)
        axes.text(0, top - 1.2, label, size=20)
        bottoms = []
        for pictures, count, left, cell in zip(row, headings.values(), lefts, cells, strict=False):
            bottoms.append(_paint_rows(axes, pictures, count, complex(left, top), cell))
        top = min(bottoms)
    return _framed(figure, lefts[-1], 1.6, top)


def _paint_rows(
    axes: "Axes", pictures: list[Picture], columns: int, corner: complex, cell: float
) -> float:
    """Fills rows from the upper left `corner`, and returns where they end."""
    top = corner.imag
    for first in range(0, len(pictures), columns):
        row = pictures[first : first + columns]
        boxes = [picture.bounds() for picture in row]
        baseline = top - _GAP / 2 - max(high.imag for _, high in boxes)
        for column, (picture, (low, _)) in enumerate(zip(row, boxes, strict=True)):
            _paint(axes, picture, complex(corner.real + column * cell - low.real, baseline))
        top = baseline + min(low.imag for low, _ in boxes) - _GAP / 2
    return top


def _framed(figure: "Figure", right: float, top: float, bottom: float) -> "Figure":
    figure.axes[0].set(xlim=(-_GAP, right), ylim=(bottom, top), aspect="equal")
    figure.axes[0].set_axis_off()
    figure.set_size_inches(_INCHES * (right + _GAP), _INCHES * (top - bottom))
    return figure


def _paint(axes: "Axes", picture: Picture, origin: complex = 0) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline

    def xy(points: Any) -> np.ndarray:
        shifted = np.asarray(points) + origin
        return np.stack([shifted.real, shifted.imag], -1)

    def add(outlines: list[Outline], **style: Any) -> None:
        if outlines:  # `add_artist` skips the slow search for data limits
            axes.add_artist(PathPatch(Outline.make_compound_path(*outlines), **style))

    def curve(points: list[complex]) -> Outline:
        return Outline(xy(points), [Outline.MOVETO] + [Outline.CURVE4] * (len(points) - 1))

    add([Outline(xy(polygon)) for polygon in picture.shaded], fc=markup.SHADE_COLOUR, lw=0)
    dashes = {"ec": markup.PHONON_COLOUR, "ls": (0, (3, 1.7))}
    add([curve(points) for points in picture.phonons], fill=False, lw=1.1, **dashes)
    solid = [Outline(xy(line)) for line in picture.electrons]
    solid += [Outline.circle(tuple(xy(centre)), radius) for centre, radius in picture.circles]
    add(solid, fill=False, ec="black", lw=1.2)
    filled = [Outline(xy(arrow)) for arrow in picture.arrows]
    filled += [Outline.circle(tuple(xy(dot)), markup.DOT_RADIUS) for dot in picture.dots]
    add(filled, fc="black", lw=0)
