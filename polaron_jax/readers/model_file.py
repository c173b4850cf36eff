"""`read_model`: a tight-binding crystal from a TOML file, whose form docs/model-files.md gives."""

import hashlib
import os
from collections import defaultdict
from typing import Any

import numpy as np

from polaron_jax import limits
from polaron_jax.checks import as_path, check_integer
from polaron_jax.models.cells import momenta_of
from polaron_jax.models.tight_binding import Series, TightBinding, series_of
from polaron_jax.readers.model_geometry import cell_of, centre_of, frame_of
from polaron_jax.readers.toml_entries import Entry, load

_FURTHEST = 5  # cells, that a hopping or a coupling may span
_TYPED = 1e-4  # the relative rounding of a number that is typed
# Of a coupling, over g²/ω; Huang and Rhys's factor once it is multiplied by ω.
_MEASURES = {"relaxation": 1, "reorganisation": 2, "reorganization": 2, "huang_rhys": 1}


def read_model(path: str | os.PathLike[str], *, sites: int | None = None) -> TightBinding:
    """A crystal with hoppings, phonon modes and their couplings, in meV and Å.

    With `sites`, it is a periodic lattice of that many cells on each axis.
    """
    file = load(as_path(path))
    file.allow("name", "lattice", "length_unit", "hole", "orbital", "hopping", "mode", "coupling")
    if sites is not None:
        check_integer("sites", sites, 1, limits.SITES)
    if not isinstance(is_hole := file.get("hole", False), bool):
        raise file.mistake("hole", f"must be true or false, not {is_hole!r}")
    frame = frame_of(file)
    dim, orbitals = frame.dim, file.tables("orbital", "name", "position", "cartesian", "energy")
    orbitals = orbitals or [Entry({}, file.place, None)]
    modes = file.tables("mode", "name", "energy", "dispersion")
    names, mode_names = (
        _names(file, "orbital", orbitals, limits.ORBITALS),
        _names(file, "mode", modes, limits.BRANCHES),
    )
    centres = np.array([centre_of(x, frame, len(orbitals) == 1) for x in orbitals])
    phonons = _phonons(modes, dim)
    band = _band(file, orbitals, names, dim)
    coupling = _coupling(file, names, mode_names, phonons.amplitudes[0], dim)
    if is_hole:  # a missing electron has the opposite energy, and hops the other way
        band, coupling = (
            x._replace(amplitudes=-x.amplitudes) for x in (_conjugate(band), _conjugate(coupling))
        )
    tables = frame.lattice, centres, band, phonons, coupling
    numbers = [
        np.ravel(x) for table in tables for x in (table if isinstance(table, Series) else [table])
    ]
    digest = hashlib.sha256(" ".join(f"{x + 0:.9g}" for x in np.concatenate(numbers)).encode())
    source = {"title": str(file.get("name", "model")), "crystal": digest.hexdigest()[:16]}
    return TightBinding(*tables, sites, source, is_hole)  # type: ignore[arg-type]


def _conjugate(series: Series) -> Series:
    """Of the amplitudes in real space, which for a Hermitian H is its transpose."""
    return series._replace(amplitudes=series.amplitudes.conj())


def _names(file: Entry, key: str, entries: list[Entry], most: int) -> list[str]:
    """Without a name, an entry goes by its number."""
    if not 1 <= len(entries) <= most:
        raise file.mistake(key, f"has {len(entries)} entries; there may be 1 to {most}")
    names = [str(entry.get("name", number)) for number, entry in enumerate(entries, 1)]
    for index, name in enumerate(names):
        if name in names[:index]:
            raise entries[index].mistake(
                "name", f"{name!r} is already that of {key} {names.index(name) + 1}"
            )
    return names


def _cell(entry: Entry, key: str, dim: int) -> np.ndarray:
    cell = cell_of(entry, key, dim)
    if np.abs(cell).max() > _FURTHEST:
        raise entry.mistake(key, f"is past the limit of {_FURTHEST} cells")
    return cell


class _Terms:
    """Adds each term's Hermitian partner, and refuses one that is given again."""

    def __init__(self, components: int, shape: tuple[int, ...]) -> None:
        self.sums: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros(shape, complex))
        self.sums[(0,) * components] *= 0  # so that it comes first
        self.given: dict[Any, Entry] = {}

    def add(self, entry: Entry, amplitude: complex, term: Any, partner: Any) -> None:
        """Each of the two is a cell and an index."""
        term, partner = ((tuple(cell.tolist()), index) for cell, index in (term, partner))
        if term in self.given:
            earlier = self.given[term].place.rpartition(", ")[2]
            raise entry.mistake(
                "it", f"repeats {earlier} or its Hermitian partner, which is implied"
            )
        if term == partner and amplitude.imag:
            raise entry.mistake("energy", "must be real on an orbital's own density")
        for (cell, index), value in {term: amplitude, partner: amplitude.conjugate()}.items():
            self.given[cell, index] = entry
            self.sums[cell][index] += value


def _band(file: Entry, orbitals: list[Entry], names: list[str], dim: int) -> Series:
    terms, origin = _Terms(dim, (len(names),) * 2), np.zeros(dim, int)
    for a, entry in enumerate(orbitals):
        terms.add(entry, entry.energy("energy", 0.0), *[(origin, (a, a))] * 2)
    for entry in file.tables("hopping", "from", "to", "cell", "energy"):
        b, a, cell = (
            entry.choice("from", names),
            entry.choice("to", names),
            _cell(entry, "cell", dim),
        )
        if a == b and not cell.any():
            raise entry.mistake(
                "cell", "is zero, so this leads nowhere; an orbital has its own energy"
            )
        terms.add(entry, entry.energy("energy", real=False), (-cell, (a, b)), (cell, (b, a)))
    return series_of(terms.sums)


def _phonons(modes: list[Entry], dim: int) -> Series:
    terms, origin = _Terms(dim, (len(modes),)), np.zeros(dim, int)
    for index, mode in enumerate(modes):
        terms.add(mode, mode.energy("energy"), *[(origin, index)] * 2)
        for entry in mode.tables("dispersion", "cell", "energy"):
            cell = _cell(entry, "cell", dim)
            terms.add(entry, entry.energy("energy"), (cell, index), (-cell, index))
    series = series_of(terms.sums)
    energies = series.at(momenta_of((24,) * dim)).real
    for index, (mode, own) in enumerate(zip(modes, energies.T, strict=True)):
        # An acoustic mode's numbers, rounded as they are typed, may miss its zero at Γ by a little.
        is_acoustic = abs(own[0]) < _TYPED * own.max()
        series.amplitudes[0, index] -= own[0] * is_acoustic
        if (lowest := own.min() - own[0] * is_acoustic) < -1e-9 * own.max() or not own.max() > 0:
            raise mode.mistake(
                "energy", f"must be positive, or zero where it is acoustic, not {lowest:.4g} meV"
            )
    return series


def _strength(entry: Entry, phonon: float) -> complex:
    """g, from whichever of its four measures is given."""
    given = [key for key in ("energy", *_MEASURES) if key in entry.values]
    if len(given) != 1:
        raise entry.mistake(
            "it",
            "needs either energy, which is g; relaxation, which is g²/ω; reorganisation, which is "
            "2g²/ω; or huang_rhys, which is (g/ω)²",
        )
    if (key := given[0]) == "energy":
        return entry.energy(key, real=False)
    size = entry.array(key, ()).item() * phonon if key == "huang_rhys" else entry.energy(key)
    if size < 0:
        raise entry.mistake(key, "must not be negative; for a sign, give g as energy")
    return (size / _MEASURES[key] * phonon) ** 0.5


def _coupling(
    file: Entry, names: list[str], modes: list[str], energies: np.ndarray, dim: int
) -> Series:
    terms = _Terms(2 * dim, (len(modes), len(names), len(names)))
    keys = "mode", "orbital", "from", "to", "cell", "mode_cell", "energy", *_MEASURES
    for entry in file.tables("coupling", *keys):
        mode, cell, place = entry.choice("mode", modes), *(_cell(entry, x, dim) for x in keys[4:6])
        is_bond = bool(entry.values.keys() & {"from", "to", "cell"})
        if is_bond and "orbital" in entry.values:
            raise entry.mistake("orbital", "is for a local coupling; a bond has from, to and cell")
        b, a = (entry.choice(key if is_bond else "orbital", names) for key in ("from", "to"))
        g = _strength(entry, energies[mode])
        there, back = np.r_[-cell, place - cell], np.r_[cell, place]
        terms.add(entry, g, (there, (mode, a, b)), (back, (mode, b, a)))
    return series_of(terms.sums)
