"""Boxes that cover the momenta up to an energy, finer where the band is low and steep."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from polaron_jax.models.cells import cells_of

BOXES = 1 << 14  # at most, and after padding
_FIRST_GRID = {1: 256, 2: 32, 3: 16}
_SPLITS = 12  # of a box's side, at most

Band = Callable[[np.ndarray], np.ndarray]


class Boxes(NamedTuple):
    centre: Shaped[np.ndarray, "boxes dim"]
    side: Shaped[np.ndarray, "boxes"]
    lowest: np.ndarray  # the least energy that each may hold


def _measured(band: Band, centre: np.ndarray, side: np.ndarray) -> tuple[Boxes, np.ndarray]:
    """And how far the band may vary from each centre."""
    axes = np.eye(centre.shape[1])
    faces = np.vstack([0 * axes[0], axes / 2, -axes / 2])
    energies = band(centre[:, None] + side[:, None, None] * faces)
    steps = np.abs(energies[:, 1:] - energies[:, :1]).reshape(len(side), 2, -1)
    spread = steps.max(1).sum(1)
    return Boxes(centre, side, energies[:, 0] - spread), spread


def boxes_below(band: Band, dim: int, top: float, temperature: float, is_periodic: bool) -> Boxes:
    """`band` is the lowest, counted from its minimum. A continuum has that at the origin."""
    size = 2 * np.pi
    if not is_periodic:
        directions, sizes = cells_of((5,) * dim)[1:], 2.0 ** np.arange(-20, 20, 0.25)
        surface = directions / np.abs(directions).max(1, keepdims=True) / 2
        size = 1.2 * sizes[np.argmax(band(sizes[:, None, None] * surface).min(1) > top)]
    count, corners = _FIRST_GRID[dim], cells_of((2,) * dim) / 2 + 1 / 4
    centre = (cells_of((count,) * dim) + 0.5) * size / count
    boxes, spread = _measured(band, centre, np.full(len(centre), size / count))
    for _ in range(_SPLITS):
        is_reached = boxes.lowest < top
        boxes, spread = Boxes(*(x[is_reached] for x in boxes)), spread[is_reached]
        coarseness = spread / (temperature + np.maximum(boxes.lowest, 0))
        room = min((BOXES - len(spread)) // len(corners), int((coarseness > 0.2).sum()))
        if room <= 0:
            break
        split, kept = np.split(np.argsort(-coarseness, kind="stable"), [(room + 1) // 2])
        inner = boxes.centre[split, None] + boxes.side[split, None, None] * corners
        new, theirs = _measured(
            band, inner.reshape(-1, dim), boxes.side[split].repeat(len(corners)) / 2
        )
        boxes = Boxes(*(np.concatenate([x[kept], y]) for x, y in zip(boxes, new, strict=True)))
        spread = np.r_[spread[kept], theirs]
    rising = np.argsort(boxes.lowest, kind="stable")
    return Boxes(*(x[rising] for x in boxes._replace(lowest=np.maximum(boxes.lowest, 0))))
