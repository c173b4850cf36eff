"""A supercell and its guide as the real arrays that a step reads.

A complex wave function is held as twice the orbitals, its real parts first. With x = ω Δτ, the
field's vertex is scaled by the root of tanh(x/2) / (x/2). That makes the displaced oscillator
exact, and leaves the energy an error of order Δτ⁴.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float
from scipy.special import ive

from polaron_jax.arrays import Numbers
from polaron_jax.methods.field.gauge import opposite_momenta
from polaron_jax.methods.field.guide import Guide
from polaron_jax.methods.field.transforms import kernel_of
from polaron_jax.models.cells import cells_of, index_of
from polaron_jax.probing.supercell import Supercell

_WIDEST_STENCIL = 16  # hoppings from one orbital; more are cheaper as a convolution
_NEGLIGIBLE = 1e-6  # of the largest hopping
MOST_TERMS = 96  # of Chebyshev's series
_LONGEST_REACH = 300  # Δτ times the spectrum's width, which that many terms cover
_MOST_CANCELLATION = 5  # the log of the factor by which the terms may exceed their sum
_SERIES_ERROR = 1e-6  # of a step's factor for the ground state
_TRIAL_FIELDS = 6


class Stencil(NamedTuple):
    """A sparse matrix, with the same number of entries in each row: arrays (entries, rows)."""

    column: Numbers
    value: Numbers
    source: Any = None  # where the potential that multiplies it lies


class Tables(NamedTuple):
    """Energies are mapped so that the electron's spectrum lies between -1 and 1."""

    hopping: Stencil | None
    band: Any  # in its place, the kernel of a convolution
    coupling: Stencil
    potential: Any  # the kernel from the field
    series: Numbers  # Chebyshev's coefficients of exp(-Δτ h)
    terms: Any  # how many of them count
    log_gain: Any  # what a step's factor has been divided by
    decay: Float[Numbers, "branches q"]  # exp(-ω Δτ)
    spread: Numbers  # of the field's move
    pull: Float[Numbers, "branches*q states"]  # d exp(ω Δτ / 2), in Hartley's space
    rising: Any  # the kernels of the overlaps with d exp(±ω Δτ / 2)
    falling: Any
    rising_offset: Float[Any, "states"]
    falling_offset: Any
    falling_count: Numbers  # Σ d² exp(-ω Δτ)
    bra: Any  # the kernel of the overlaps with φ
    ket: Any  # and that which sums the φ
    shares: Float[Numbers, "states"]  # of the walkers that start in each


class Discretisation(NamedTuple):
    step: float  # Δτ
    low: float  # the electron's spectrum in any likely field lies between these
    high: float
    level: float  # the electron's usual lowest one
    energy: float  # near the polaron's
    is_complex: bool

    @property
    def rounding(self) -> float:
        """Of an energy, over the precision. The series' terms are larger than their sum."""
        return np.exp(self.step * (self.level - self.low)) / self.step + self.high - self.low


def discretise(cell: Supercell, guide: Guide, step: float) -> Discretisation:
    """With a shorter step, if the series would be too long or lose too many digits."""
    random, weights = np.random.default_rng(0), np.sum(np.abs(guide.waves) ** 2, (0, 1))
    deepest = np.argmax((guide.shifts**2).sum((0, 1)) * (weights > weights.max() / 100))
    size, ends = cell.cells * cell.orbitals, []
    for _ in range(_TRIAL_FIELDS):
        field = 2 * guide.shifts[..., deepest, None] + random.normal(size=(*cell.phonon.shape, 1))
        potential = cell.potential(cell.to_momenta(field))

        def hamiltonian(flat: np.ndarray, potential: np.ndarray = potential) -> np.ndarray:
            wave = flat.reshape(cell.cells, cell.orbitals, 1)
            return (cell.kinetic(wave) + cell.scattered(potential, wave)).ravel()

        ends.append(_extremes(hamiltonian, random.normal(size=size).astype(guide.waves.dtype)))
    low, high = np.min(ends), np.max(ends)
    margin = 1.5 * np.sqrt(cell.strength.sum() / cell.cells)  # deviations of the potential
    low, high, level = low - margin, high + margin, np.mean(ends, 0)[0]
    step = min(step, _LONGEST_REACH / (high - low), _MOST_CANCELLATION / (level - low))
    return Discretisation(step, low, high, level, guide.energy, not cell.is_real)


def _extremes(apply: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
    """The lowest and highest eigenvalue, roughly, from a short Krylov space."""
    basis, images = [vector / np.linalg.norm(vector)], []
    for _ in range(min(len(vector), 20)):
        images.append(apply(basis[-1]))
        basis = list(np.linalg.qr(np.array([*basis, images[-1]]).T)[0].T)
    space = np.array(basis[: len(images)])
    return np.linalg.eigvalsh(space.conj() @ np.array([apply(x) for x in space]).T)[[0, -1]]


def _in_real_form(matrices: np.ndarray, cell: Supercell, is_complex: bool) -> np.ndarray:
    """The transform (q, outputs, inputs) of a complex kernel, as that of a real one."""
    if not is_complex:
        return matrices
    other = matrices[opposite_momenta(cell.shape)].conj()
    real, imaginary = (matrices + other) / 2, (matrices - other) / 2j
    return np.block([[real, -imaginary], [imaginary, real]])


def _stencil(cell: Supercell, entries: list[tuple[Any, ...]], is_complex: bool) -> Stencil:
    """Each entry is (a, b, δ, value, term, the offset of the term's cell)."""
    count, cells = cell.orbitals, cells_of(cell.shape)
    rows: list[list[Any]] = [[] for _ in range(count * (1 + is_complex))]
    for a, b, offset, value, term, home in entries:
        column = index_of(cells + offset, cell.shape)
        source = term * cell.cells + index_of(cells + home, cell.shape)
        block = np.array([[value.real, -value.imag], [value.imag, value.real]])
        for i, j in np.ndindex((1 + is_complex,) * 2):
            if abs(block[i, j]) > _NEGLIGIBLE * abs(value):
                place = (b + j * count) * cell.cells + column
                rows[a + i * count].append((place, np.full(cell.cells, block[i, j]), source))
    width, nothing = max(1, *map(len, rows)), (np.zeros(cell.cells),) * 3
    table = np.array([row + [nothing] * (width - len(row)) for row in rows])
    column, value, source = table.transpose(2, 1, 0, 3).reshape(3, width, -1)
    return Stencil(column.astype(np.int32), value, source.astype(np.int32))


def _hopping(cell: Supercell, band: np.ndarray, is_complex: bool) -> Stencil:
    amplitudes, offsets = cell.hopping(band), cells_of(cell.shape)
    places = np.argwhere(np.abs(amplitudes) > _NEGLIGIBLE * np.abs(amplitudes).max())
    entries = [(a, b, offsets[at], amplitudes[at, a, b], 0, 0) for at, a, b in places]
    return _stencil(cell, entries, is_complex)._replace(source=None)


def has_short_hopping(cell: Supercell, grid: Discretisation) -> bool:
    amplitudes = cell.hopping(
        cell.band - np.trace(cell.band.mean(0)) / cell.orbitals * np.eye(cell.orbitals)
    )
    counts = (np.abs(amplitudes) > _NEGLIGIBLE * (grid.high - grid.low) / 8).sum((0, 2))
    return bool(counts.max() < _WIDEST_STENCIL)


def _coupling(cell: Supercell, twist: np.ndarray, is_complex: bool) -> Stencil:
    (offset, a, b), factor, term, home = cell.terms._replace(factor=cell.factors).halves()
    halves = zip(a, b, offset, factor * np.exp(-offset @ twist), term, home, strict=True)
    entries = sorted(halves, key=lambda half: half[-2])
    return _stencil(cell, entries, is_complex)


def _series(grid: Discretisation) -> tuple[np.ndarray, int, float]:
    reach = grid.step * (grid.high - grid.low) / 2
    orders = np.arange(MOST_TERMS)
    series = ive(orders, reach) * (-1.0) ** orders * np.where(orders, 2, 1)
    log_gain = grid.step * (grid.energy - grid.low)
    terms = int(
        (np.abs(series) * np.exp(grid.step * (grid.level - grid.low)) > _SERIES_ERROR).sum()
    )
    return series, max(terms + terms % 2, 4), log_gain


def tabulate_field(
    cell: Supercell,
    guide: Guide,
    grid: Discretisation,
    short: bool,
    twist: np.ndarray | None = None,
) -> Tables:
    """An imaginary `twist` iκ of p must be in the cell's band already."""
    centre, radius = (grid.high + grid.low) / 2, (grid.high - grid.low) / 2
    band = (cell.band - centre * np.eye(cell.orbitals)) / radius
    half = cell.phonon * grid.step / 2
    potential = cell.coupling * np.sqrt(np.tanh(half) / half)[:, None] / radius
    shifts, waves = cell.to_momenta(guide.shifts), cell.to_momenta(guide.waves)
    rising, falling = (shifts * np.exp(sign * half)[..., None] for sign in (1, -1))
    count, rising_count, falling_count = (
        (np.abs(x) ** 2).sum((0, 1)) / cell.cells for x in (shifts, rising, falling)
    )
    pull = (rising.real - rising.imag).swapaxes(0, 1) / cell.cells**0.5
    norms = np.sum(np.abs(guide.waves) ** 2, (0, 1))
    series, terms, log_gain = _series(grid)
    twist = np.zeros(len(cell.shape)) if twist is None else twist
    return Tables(
        hopping=_hopping(cell, band, grid.is_complex) if short else None,
        band=None if short else kernel_of(_in_real_form(band, cell, grid.is_complex)),
        coupling=_coupling(cell, twist, grid.is_complex),
        potential=kernel_of(potential),
        series=series,
        terms=np.int32(terms),
        log_gain=log_gain,
        decay=np.exp(-2 * half).T,
        spread=np.sqrt(-np.expm1(-4 * half)).T,
        pull=pull.reshape(-1, len(norms)),
        rising=kernel_of(rising.conj().mT),
        falling=kernel_of(falling.conj().mT),
        rising_offset=(count + rising_count) / 2,
        falling_offset=(count + falling_count) / 2,
        falling_count=falling_count,
        bra=kernel_of(_in_real_form(waves.conj().mT, cell, grid.is_complex)),
        ket=kernel_of(_in_real_form(waves, cell, grid.is_complex)[..., : len(norms)]),
        shares=norms / norms.sum(),
    )


def stacked(variants: list[Tables], dtype: DTypeLike) -> Tables:
    """On a new first axis. A variant with fewer entries or terms is padded with zeros."""

    def joined(*leaves: Any) -> np.ndarray:
        shape = np.max([np.shape(leaf) for leaf in leaves], 0).astype(int)
        padded = [
            np.pad(x, [(0, n) for n in shape - np.shape(x)]) if len(shape) else x for x in leaves
        ]
        return np.array(padded, dtype if np.asarray(leaves[0]).dtype.kind == "f" else np.int32)

    return jax.tree.map(joined, *variants)
