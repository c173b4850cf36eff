"""The adiabatic polaron on one lattice: an electron in the well of classical ions.

The energy E[ψ] = ⟨h⟩ - Σ_qν |⟨V_qν⟩|² / ω_qν is that of Landau and Pekar (Zh. Eksp. Teor. Fiz. 18,
419, 1948), and its minimum solves the polaron equations of Sio, Verdi, Poncé and Giustino
(Phys. Rev. B 99, 235139, 2019).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped
from scipy.optimize import minimize

from polaron_jax.models.cells import cells_of, index_of, momenta_of
from polaron_jax.probing.lattice import Lattice
from polaron_jax.probing.supercell import Supercell

_STEPS = 400
_SETTLED = 1e-7  # of the energy in the phonons: what one more step may gain
_UNSETTLED = 1e-4  # of the same: what the remaining slope may be worth in a converged state
_EVEN = 0.3  # of the cells: a state that fills more is a wave, and no polaron
_NARROW = 0.4  # in cells, the radius of a start on one site or bond
_SEARCH_SITES = {1: 16, 2: 8, 3: 4}  # on which every start is tried
_WIDE_START_CELLS = 4096
_VALLEYS = 4  # in which a wide polaron is sought
_MANY_TERMS, _ROUGH = 64, 1e-2  # with more, the search is without this share of Σ|V|²/ω
_POLISHING_STEPS = 6  # with the whole vertex, and more if a state has not settled by then
_CARRIED = 3  # different minima that go on from there to a larger lattice


class State(NamedTuple):
    energy: float
    elastic: float  # the energy in the phonons
    phonons: float
    wave: Shaped[np.ndarray, "*shape orbitals"]
    field: Shaped[np.ndarray, "q branches"]
    settled: bool

    @property
    def eigenvalue(self) -> float:
        return self.energy - self.elastic

    @property
    def localised(self) -> bool:
        density = (np.abs(self.wave) ** 2).sum(-1)
        return bool(1 / (density**2).sum() < max(_EVEN, 1.9 / density.size) * density.size)


def as_numbers(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).ravel().view(float)


def relax(cell: Supercell, start: np.ndarray, steps: int = _STEPS) -> State:
    """The minimum that lies nearest to `start`."""
    start = (start.real if cell.is_real else start + 0j).reshape(cell.cells, cell.orbitals, 1)
    floor, phonon = cell.levels.min(), cell.phonon[..., None]

    def measure(wave: np.ndarray) -> tuple[State, np.ndarray]:
        field = -2 * cell.force(wave, wave) / phonon
        occupation = np.abs(field) ** 2 / (4 * cell.cells)
        applied = cell.kinetic(wave) - floor * wave + cell.scattered(cell.potential(field), wave)
        level, elastic = np.vdot(wave, applied).real, float((phonon * occupation).sum())
        arrays = wave.reshape(*cell.shape, -1), field[..., 0]
        return State(
            level + elastic, elastic, occupation.sum(), *arrays, True
        ), applied - level * wave

    # Steps are shortened where the band is high, so that a wide polaron needs no more of them.
    unit = max(measure(start / np.linalg.norm(start))[0].elastic, 1e-6 * cell.phonon.max())
    stiffness = np.sqrt(1 + (cell.levels[:, :1, None] - floor) / (2 * unit))

    def filtered(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        result = cell.to_cells(cell.to_momenta(values) * factor)
        return result.real if cell.is_real else result

    def wave_of(numbers: np.ndarray) -> np.ndarray:
        return filtered(numbers.view(start.dtype).reshape(start.shape), 1 / stiffness)

    def with_slope(numbers: np.ndarray) -> tuple[float, np.ndarray]:
        wave = wave_of(numbers)
        norm = np.linalg.norm(wave)
        state, residual = measure(wave / norm)
        return state.energy / unit, as_numbers(filtered(residual, 2 / (norm * unit * stiffness)))

    first = as_numbers(filtered(start / np.linalg.norm(start), stiffness))
    options = {"maxiter": steps, "ftol": _SETTLED / 10, "gtol": 0}
    found = minimize(with_slope, first, jac=True, method="L-BFGS-B", options=options)
    wave = wave_of(found.x)
    state = measure(wave / np.linalg.norm(wave))[0]
    slope = np.linalg.norm(found.jac) * np.linalg.norm(wave)
    # A wave binds next to nothing, and is judged against a phonon's energy.
    allowed = _UNSETTLED * (1 if state.localised else max(1, 0.1 * cell.phonon.max() / unit))
    return state._replace(energy=state.energy + floor, settled=slope**2 < allowed)


def orientations(orbitals: int) -> np.ndarray:
    """Each orbital, and sums and differences of neighbouring ones; of three, a cube's 13 axes."""
    one = np.eye(orbitals)
    vectors = [
        *one,
        *(one[a] + sign * one[a - 1] for a in range(orbitals < 3, orbitals) for sign in (1, -1)),
    ]
    if orbitals == 3:
        vectors += [np.array([1, y, z]) for y in (1, -1) for z in (1, -1)]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def valleys(cell: Supercell) -> list[tuple[int, int]]:
    """The momentum and band of the lowest minima, one of each depth, that a well could reach."""
    cells, levels = cells_of(cell.shape), cell.levels
    steps = (
        np.vstack([np.eye(len(cell.shape), dtype=int)] * 2)
        * np.repeat([1, -1], len(cell.shape))[:, None]
    )
    is_minimum = (levels[:, None] <= levels[index_of(cells[:, None] + steps, cell.shape)]).all(1)
    deepest = (cell.strength / cell.phonon).sum() / cell.cells * cell.orbitals
    places = np.argwhere(is_minimum & (levels <= levels.min() + deepest))
    depths = np.round((levels[tuple(places.T)] - levels.min()) / (1e-3 * deepest + 1e-30))
    return [(at, band) for at, band in places[np.unique(depths, return_index=True)[1][:_VALLEYS]]]


def packet(
    cell: Supercell,
    radius: float,
    centre: np.ndarray | float = 0,
    orbital: np.ndarray | None = None,
    valley: Any = None,
) -> np.ndarray:
    """A Gaussian in a valley, by default the lowest, and in the band's orbital there."""
    (at, band), cells = valley or (cell.levels[:, 0].argmin(), 0), cells_of(cell.shape)
    if orbital is None:
        orbital = np.linalg.eigh(cell.band[at])[1][:, band]
        orbital = orbital / orbital[np.abs(orbital).argmax()]
    exponent = -((cells - centre) ** 2).sum(1) / (2 * radius**2)
    envelope = np.exp(exponent + 1j * cells @ momenta_of(cell.shape)[at])
    wave = envelope[:, None] * orbital
    # A little disorder lets the state leave a saddle point, on which symmetry would keep it.
    noise = np.random.default_rng(0).normal(size=wave.shape) * np.abs(envelope)[:, None]
    return wave + 0.03 * noise * np.isfinite(radius)


def narrow_starts(cell: Supercell) -> list[np.ndarray]:
    """On a site in each orientation, and on the bonds in the band's lowest orbital."""
    bonds = [np.array(b) / 2 for b in np.ndindex((2,) * len(cell.shape)) if any(b)]
    starts = [packet(cell, _NARROW, 0, orbital) for orbital in orientations(cell.orbitals)]
    return starts + [packet(cell, _NARROW, bond) for bond in bonds]


def embedded(wave: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Values (*smaller shape, ...) around the origin of a larger lattice."""
    own = wave.shape[: len(shape)]
    larger = np.zeros((math.prod(shape), *wave.shape[len(shape) :]), wave.dtype)
    larger[index_of(cells_of(own), shape)] = wave.reshape(-1, *larger.shape[1:])
    return larger


def centred(wave: np.ndarray) -> np.ndarray:
    """With its densest cell at the origin."""
    density = (np.abs(wave) ** 2).sum(-1)
    peak = np.unravel_index(density.argmax(), density.shape)
    return np.roll(wave, np.negative(peak), tuple(range(density.ndim)))


def search_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(size, _SEARCH_SITES[len(shape)]) for size in shape)


def local_minima(
    lattice: Lattice, cell: Supercell, earlier: list[State] | None = None, afresh: bool = False
) -> list[State]:
    """The different minima, lowest first. `earlier` are those of a smaller lattice.

    With `afresh`, the starts on sites and bonds are tried all the same.
    """
    search = search_shape(cell.shape)
    if earlier is None and search != cell.shape:
        earlier = local_minima(lattice, lattice.supercell(search, cell.p))
        afresh |= min(search) < lattice.resolving  # that lattice has seen another model
    if earlier is None:
        starts = narrow_starts(cell)
    else:
        kept = [state for state in earlier if state.localised][:_CARRIED]
        starts = [embedded(centred(state.wave), cell.shape) for state in kept]
        starts += narrow_starts(cell) if afresh else []
    # On a large lattice a wide start is slow, and finds only what a smaller lattice has found.
    is_known = earlier and earlier[0].localised and cell.cells > _WIDE_START_CELLS
    starts += [
        packet(cell, radius) for radius in (np.inf, max(cell.shape) / 8)[: 1 if is_known else 2]
    ]
    if not is_known:  # a valley just above the lowest may bind more
        starts += [packet(cell, max(cell.shape) / 8, valley=x) for x in valleys(cell)[1:]]
    if len(cell.terms.row) <= _MANY_TERMS:
        return _distinct(lattice, cell, starts)
    rough = cell.pruned(_ROUGH)
    lowest, *others = _distinct(lattice, rough, starts, _STEPS // 8)
    found = [lowest, *[state for state in others if state.localised][:_CARRIED]]
    for each, steps in (rough, _STEPS), (cell, _POLISHING_STEPS):
        waves = [state.wave for state in found]
        # The band's own wave is left if all of them turn out not to be allowed.
        found = _distinct(lattice, each, waves, steps) or [relax(each, packet(each, np.inf))]
    return sorted((x if x.settled else relax(cell, x.wave) for x in found), key=lambda x: x.energy)


def _distinct(
    lattice: Lattice, cell: Supercell, starts: list[np.ndarray], steps: int = _STEPS
) -> list[State]:
    found: list[State] = []
    for state in sorted(
        (relax(cell, start, steps) for start in starts), key=lambda state: state.energy
    ):
        resolution = _UNSETTLED * max(state.elastic, 1e-2 * cell.phonon.max())
        is_new = not found or state.energy - found[-1].energy > resolution
        if is_new and (not state.localised or lattice.allows(cell, state.field)):
            found.append(state)
    return found


def trapped_phonons(lattice: Lattice) -> float:
    """Of a small polaron, if that is the lowest state on the lattice of the search."""
    shape = search_shape(lattice.sites or (max(_SEARCH_SITES.values()),) * lattice.dim)
    lowest = local_minima(lattice, lattice.supercell(shape, lattice.twist(shape)))[0]
    return lowest.phonons * lowest.localised
