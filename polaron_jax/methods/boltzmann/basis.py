"""The functions in which the carriers' response is sought.

Each is a *cell* of states, times one component of an arrow. There are three kinds of cell:

- A hat function of the energy in one *pocket*, which is a valley of one band, times the velocity.
  So a clean valley can carry more of the current than a dirty one.
- A hat for all pockets, times the momentum from the nearest valley.
- A *patch* of momenta in one pocket, times the velocity and the pocket's lifetime at that energy.
  Patches find what else the rate depends on, such as the direction.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Integer

from polaron_jax.arrays import Numbers
from polaron_jax.methods.boltzmann.valleys import Boxes
from polaron_jax.models.cells import band_minima

THERMAL_RANGE = 12  # times T, up to which carriers count
_FUNCTIONS = 204  # with hats, unless that would leave too few of them
_FEWEST_HATS, _MOST_HATS = {1: 48, 2: 28, 3: 17}, 80
_OWN_HATS = {1: 8, 2: 4, 3: 3}  # pockets that have them; the others share, and differ by patches
PATCHES = {1: 32, 2: 64, 3: 48}
FEWER_PATCHES = 4  # times, in the basis that they are compared with


class Basis(NamedTuple):
    nodes: Float[Numbers, "pockets+1 hats"]  # the energies at which hats peak; last, those for all
    pocket: Integer[Numbers, "boxes bands"]
    patch: Integer[Numbers, "boxes bands"]
    parent: Integer[Numbers, "patches"]  # among the fewer patches
    valleys: Float[Numbers, "valleys dim"]  # of the lowest band; none in a continuum


class States(NamedTuple):
    """The first axis runs over the states."""

    k: Array
    pocket: Array
    patch: Array
    energy: Array  # above the edge
    vector: Float[Array, "states orbitals"]
    velocity: Float[Array, "states dim"]  # Cartesian
    share: Array  # of the zone


def cells_at(basis: Basis, states: States) -> Array:
    """(states, cells): the hats of each pocket, those for all, and the patches."""
    count, hats = basis.nodes.shape
    steps = jnp.arange(hats, dtype=states.energy.dtype)
    place = jax.vmap(lambda nodes: jnp.interp(states.energy, nodes, steps))(basis.nodes).T
    is_in = (states.pocket[:, None] == np.arange(count)[None]) | (np.arange(count) == count - 1)
    values = is_in[..., None] * jnp.maximum(1 - jnp.abs(place[..., None] - steps[None, None]), 0)
    patches = states.patch[:, None] == np.arange(len(basis.parent))[None]
    return jnp.concatenate([values.reshape(len(values), -1), patches.astype(values.dtype)], 1)


def functions_at(basis: Basis, lifetimes: Array, states: States, cells: Array) -> Array:
    """(states, cells × dim). `lifetimes` belong to the pockets' hats."""
    own, shared, patches = jnp.split(cells, [lifetimes.size, basis.nodes.size], 1)
    momentum = states.k
    if len(basis.valleys):
        nearest = jnp.cos(states.k[:, None] - basis.valleys[None]).sum(-1).argmax(1)
        momentum = jnp.sin(states.k - basis.valleys[nearest])
    drift = (own * lifetimes.ravel()[None]).sum(1, keepdims=True) * states.velocity
    pairs = (own, states.velocity), (shared, momentum), (patches, drift)
    values = jnp.concatenate([x[:, :, None] * arrow[:, None] for x, arrow in pairs], 1)
    return values.reshape(len(values), -1)


class _Pocket(NamedTuple):
    band: int
    k: np.ndarray
    bottom: float
    top: float  # of its band


Levels = Callable[[np.ndarray], np.ndarray]  # the bands (..., bands) above the edge, at k


def basis_for(
    levels: Levels, boxes: Boxes, temperature: float, phonon: float, is_periodic: bool
) -> Basis:
    """`phonon` is the energy of the one that scatters most."""
    dim, energies = boxes.centre.shape[1], levels(boxes.centre)
    pockets = _pockets(levels, energies, dim, temperature, is_periodic)
    # A band that no carrier reaches goes with the pocket of the band below.
    home, apart = np.zeros(energies.shape, int), np.zeros((*energies.shape, dim))
    for band in range(energies.shape[1]):
        last = max(x.band for x in pockets if x.band <= band)
        own = np.array([i for i, x in enumerate(pockets) if x.band == last])
        offsets = boxes.centre[:, None] - np.array([pockets[i].k for i in own])
        offsets -= 2 * np.pi * np.round(offsets / (2 * np.pi)) * is_periodic
        nearest = (offsets**2).sum(-1).argmin(1)
        home[:, band], apart[:, band] = own[nearest], offsets[np.arange(len(nearest)), nearest]
    group = _grouped(pockets, _OWN_HATS[dim], temperature)
    weights = boxes.side[:, None] ** dim * np.exp(-energies / (1.5 * temperature))
    first = home if len(pockets) <= PATCHES[dim] // FEWER_PATCHES else group[home]
    patch, parent = _patches(apart.reshape(-1, dim), weights.ravel() + 1e-300, first.ravel())

    members = [[x for x, at in zip(pockets, group, strict=True) if at == i] for i in set(group)]
    hats = int(np.clip(_FUNCTIONS // (dim * (len(members) + 1)), _FEWEST_HATS[dim], _MOST_HATS))
    nodes = [_nodes(each, pockets, temperature, phonon, hats) for each in (*members, pockets)]
    valleys = np.array([x.k for x in pockets if x.band == 0 and is_periodic]).reshape(-1, dim)
    return Basis(np.array(nodes), group[home], patch.reshape(home.shape), parent, valleys)


def _pockets(
    levels: Levels, energies: np.ndarray, dim: int, temperature: float, is_periodic: bool
) -> list[_Pocket]:
    """Those that carriers reach, the lowest first."""
    reach, found = THERMAL_RANGE * temperature, []
    for band in np.flatnonzero(energies.min(0) < reach).tolist():
        if not is_periodic:
            found.append(_Pocket(band, np.zeros(dim), energies[:, band].min(), math.inf))
            continue

        def alone(k: np.ndarray, band: int = band) -> np.ndarray:
            return levels(k)[:, band, None, None]

        top = -band_minima(lambda k, alone=alone: -alone(k), dim)[0].energy  # type: ignore[misc]
        minima = band_minima(alone, dim, reach - energies[:, band].min())
        found += [_Pocket(band, k, bottom, top) for k, bottom in minima]
    return sorted(found, key=lambda x: (round(x.bottom / temperature, 2), x.band))


def _grouped(pockets: list[_Pocket], most: int, temperature: float) -> np.ndarray:
    """If they are too many, a band's valleys of equal depth share their hats, as do the highest."""
    if len(pockets) <= most:
        return np.arange(len(pockets))
    kinds = [(x.band, round(x.bottom / temperature, 1)) for x in pockets]
    return np.minimum([list(dict.fromkeys(kinds)).index(kind) for kind in kinds], most - 1)


def _nodes(
    own: list[_Pocket], pockets: list[_Pocket], temperature: float, phonon: float, count: int
) -> np.ndarray:
    """Dense above the bottom, and beside the lowest energies at which the rate jumps.

    It jumps where the strongest phonon can first, or last, take a carrier into some pocket.
    """
    bottom, top = min(x.bottom for x in own), max(x.top for x in own)
    scale = min(temperature, max((top - bottom) / THERMAL_RANGE, 1e-6 * temperature))
    ends = {(round(x.bottom / scale, 2) * scale, 1) for x in pockets} | {
        (x.top, -1) for x in pockets
    }
    jumps = sorted((x + step, side) for x, side in ends for step in (phonon, -phonon))
    jumps = [(x, side) for x, side in jumps if bottom + 0.01 * scale < x < top]
    reached = sum(x < bottom + THERMAL_RANGE * scale for x, _ in jumps)
    jumps = jumps[: int(np.clip(reached, 1, min(count // 7 - 1, 4)))]
    ladder = THERMAL_RANGE * scale * np.linspace(0, 1, (count + 1) // (1 + len(jumps)) - 2) ** 2.5
    across = -np.array([0.02 * scale, 0.3 * min(scale, phonon)])  # the first clears the Gaussian
    nodes = np.concatenate([bottom + ladder, *(x + y * np.r_[ladder, across] for x, y in jumps)])
    nodes = np.r_[nodes, np.full(count - len(nodes), bottom + 2 * phonon)]
    return np.sort(np.clip(nodes, bottom, top)) + 1e-4 * scale * np.arange(count)  # so they rise


def _patches(k: np.ndarray, weights: np.ndarray, first: np.ndarray) -> tuple[Any, Any]:
    """From the labels `first`, the heaviest patch is halved again and again, where it is widest.

    Returns each state's patch, and each patch's parent from when they were fewer.
    """
    patch, count = first.copy(), PATCHES[k.shape[1]]

    def spread(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.average(k[inside], 0, weights[inside])
        return mean, np.average((k[inside] - mean) ** 2, 0, weights[inside]) + 1e-30

    whole = {label: spread(first == label)[1] for label in np.unique(first)}
    parent = np.arange(count)
    for new in range(first.max() + 1, count):
        is_divisible = np.bincount(patch, minlength=count) > 1
        heaviest = (np.bincount(patch, weights, count) * is_divisible).argmax()
        inside = patch == heaviest
        mean, variance = spread(inside)
        axis = (variance / whole[first[inside.argmax()]]).argmax()
        patch[inside & (k[:, axis] > mean[axis])] = new
        parent[new] = new if new < count // FEWER_PATCHES else parent[heaviest]
    return patch, parent
