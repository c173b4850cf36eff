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
from polaron_jax.readers.toml_entries import Entry, load

_FURTHEST = 5  # cells, that a hopping or a coupling may span


def read_model(path: str | os.PathLike[str], *, sites: int | None = None) -> TightBinding:
    """A crystal with hoppings, phonon modes and their couplings, in meV and Å.

    With `sites`, it is a periodic lattice of that many cells on each axis.
    """
    file = load(as_path(path))
    file.allow("name", "lattice", "hole", "orbital", "hopping", "mode", "coupling")
    if sites is not None:
        check_integer("sites", sites, 1, limits.SITES)
    if not isinstance(is_hole := file.get("hole", False), bool):
        raise file.mistake("hole", f"must be true or false, not {is_hole!r}")
    lattice = _lattice(file)
    dim = len(lattice)
    orbitals = file.tables("orbital", "name", "position", "energy") or [Entry({}, file.place, None)]
    modes = file.tables("mode", "name", "energy", "dispersion")
    names, mode_names = (
        _names(file, "orbital", orbitals, limits.ORBITALS),
        _names(file, "mode", modes, limits.BRANCHES),
    )
    origin = [0] * dim if len(orbitals) == 1 else None
    positions = [x.array("position", (dim,), origin or x.get("position")) for x in orbitals]
    phonons = _phonons(modes, dim)
    band = _band(file, orbitals, names, dim)
    coupling = _coupling(file, names, mode_names, phonons.amplitudes[0], dim)
    if is_hole:  # a missing electron has the opposite energy, and hops the other way
        band, coupling = (
            x._replace(amplitudes=-x.amplitudes) for x in (_conjugate(band), _conjugate(coupling))
        )
    tables = lattice, np.array(positions) @ lattice, band, phonons, coupling
    numbers = [
        np.ravel(x) for table in tables for x in (table if isinstance(table, Series) else [table])
    ]
    digest = hashlib.sha256(" ".join(f"{x + 0:.9g}" for x in np.concatenate(numbers)).encode())
    source = {"title": str(file.get("name", "model")), "crystal": digest.hexdigest()[:16]}
    return TightBinding(*tables, sites, source)  # type: ignore[arg-type]


def _conjugate(series: Series) -> Series:
    """Of the amplitudes in real space, which for a Hermitian H is its transpose."""
    return series._replace(amplitudes=series.amplitudes.conj())


def _lattice(file: Entry) -> np.ndarray:
    given = file.get("lattice")
    dim = len(given) if isinstance(given, list) else 1
    if not 1 <= dim <= 3:
        raise file.mistake("lattice", f"must hold one, two or three vectors, not {dim}")
    lattice = file.array("lattice", (dim, dim))
    if not abs(np.linalg.det(lattice)) > 1e-6 * np.linalg.norm(lattice, axis=1).prod():
        raise file.mistake("lattice", "has vectors that are zero or parallel")
    return lattice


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
    cell = entry.array(key, (dim,), [0] * dim, whole=True)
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
    for mode, lowest in zip(modes, series.at(momenta_of((24,) * dim)).real.min(0), strict=True):
        if lowest <= 0:
            raise mode.mistake(
                "energy", f"must be positive at every momentum, and falls to {lowest:.4g} meV"
            )
    return series


def _coupling(
    file: Entry, names: list[str], modes: list[str], energies: np.ndarray, dim: int
) -> Series:
    terms = _Terms(2 * dim, (len(modes), len(names), len(names)))
    keys = "mode", "orbital", "from", "to", "cell", "mode_cell", "energy", "relaxation"
    for entry in file.tables("coupling", *keys):
        mode, cell, place = entry.choice("mode", modes), *(_cell(entry, x, dim) for x in keys[4:6])
        is_bond = bool(entry.values.keys() & {"from", "to", "cell"})
        if is_bond and "orbital" in entry.values:
            raise entry.mistake("orbital", "is for a local coupling; a bond has from, to and cell")
        b, a = (entry.choice(key if is_bond else "orbital", names) for key in ("from", "to"))
        if ("energy" in entry.values) == ("relaxation" in entry.values):
            raise entry.mistake(
                "it", "needs either energy, which is g, or relaxation, which is g²/ω"
            )
        if (relaxation := entry.energy("relaxation", 0.0)) < 0:
            raise entry.mistake("relaxation", "must not be negative; for a sign, give g as energy")
        g = entry.energy("energy", (relaxation * energies[mode]) ** 0.5, real=False)
        there, back = np.r_[-cell, place - cell], np.r_[cell, place]
        terms.add(entry, g, (there, (mode, a, b)), (back, (mode, b, a)))
    return series_of(terms.sums)
