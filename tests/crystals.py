"""A crystal's numbers in NumPy, which spares a compilation for each."""

import numpy as np
from reference import DATA, ROOT

LIF, SHEET, RUNS = ROOT / "examples/lif-hole", ROOT / "examples/hbn-hole", DATA / "epw"


def at(crystal, k, q):
    """The bands, the phonons and the vertex (branches, a, b), for crystal coordinates."""
    tables, (k, q) = crystal.tables, 2 * np.pi * np.array([k, q])[:, : crystal.dim]
    phonon, patterns = tables.modes(q, np)
    vertex = tables.matrix(patterns.T @ tables.deformation(q, np), k[None], (k + q)[None], np)
    return np.linalg.eigvalsh(tables.hamiltonian(k, np)), phonon, vertex


def squares(crystal, k, q):
    return (np.abs(at(crystal, k, q)[2]) ** 2).sum((1, 2))
