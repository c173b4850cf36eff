"""Diagrams from Wick's theorem, poles from exact diagonalisation: none of the package's code."""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def matchings(vertices):
    if not vertices:
        yield ()
        return
    first, *rest = vertices
    for partner in rest:
        for others in matchings([v for v in rest if v != partner]):
            yield ((first, partner), *others)


def is_irreducible(lines, vertices):
    return all(any(a <= cut < b for a, b in lines) for cut in range(vertices - 1))


def _component(start, edges):
    seen = {start}
    while grown := {v for edge in edges if not seen.isdisjoint(edge) for v in edge} - seen:
        seen |= grown
    return seen


def signature(root, following, partner, legs):
    """The same for two diagrams if and only if they differ by a renaming of vertices."""
    names = [root]
    for vertex in names:
        for neighbour in (following.get(vertex), partner.get(vertex)):
            if neighbour is not None and neighbour not in names:
                names.append(neighbour)
    number = {vertex: index for index, vertex in enumerate(names)}
    links = tuple((number.get(following.get(v)), number.get(partner.get(v))) for v in names)
    return links, tuple(number.get(leg) for leg in legs)


def _partitions(total, largest):
    if total == 0:
        yield ()
    for size in range(min(total, largest), 1, -1):
        yield from ((size, *rest) for rest in _partitions(total - size, size))


def wick(kind, order):
    """Signatures and signs of the contractions that are connected and have no line to cut.

    Up to renaming, the fermion contractions are an open line and loops of given lengths; the
    phonons are contracted in every way.
    """
    count = order + (kind == "vertex")
    leg_count = {"self-energy": 0, "vertex": 1, "polarization": 2}[kind]
    found = {}
    for open_length in [0] if kind == "polarization" else range(2, count + 1):
        for lengths in _partitions(count - open_length, count):
            following = {v: v + 1 for v in range(open_length - 1)}
            starts = itertools.accumulate(lengths, initial=open_length)
            for start, length in zip(starts, lengths, strict=False):
                following.update({start + i: start + (i + 1) % length for i in range(length)})
            for legs in itertools.permutations(range(count), leg_count):
                root = 0 if open_length else legs[0]
                for lines in matchings([v for v in range(count) if v not in legs]):
                    partner = dict(lines) | {b: a for a, b in lines}
                    key = signature(root, following, partner, legs)
                    if len(key[0]) == count and key not in found:
                        edges = [*following.items(), *lines]
                        cuts = (edges[:i] + edges[i + 1 :] for i in range(len(edges)))
                        whole = all(len(_component(root, rest)) == count for rest in cuts)
                        found[key] = (-1) ** len(lengths) if whole else None
    return {key: sign for key, sign in found.items() if sign}


def holstein_ring(t, omega, g, sites, p, phonons=18):
    """The lowest energy at total momentum p, and its weight."""
    states = [n for n in itertools.product(range(phonons + 1), repeat=sites) if sum(n) <= phonons]
    index = {state: i for i, state in enumerate(states)}
    q = 2 * np.pi * np.arange(sites) / sites
    entries = {}
    for i, state in enumerate(states):
        entries[i, i] = -2 * t * np.cos(p + q @ state) + omega * sum(state)
        for mode, n in enumerate(state):
            if (j := index.get((*state[:mode], n + 1, *state[mode + 1 :]))) is not None:
                entries[i, j] = entries[j, i] = g * np.sqrt((n + 1) / sites)
    matrix = scipy.sparse.csr_array((list(entries.values()), tuple(zip(*entries, strict=True))))
    start = np.ones(len(states))
    energy, vector = scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=start)
    return energy[0], vector[0, 0] ** 2


def scba_spectrum(row, depth=14):
    """A row of data/spectra.json from the non-crossing diagrams alone, by iteration on a grid."""
    k = 2 * np.pi * np.arange(128 // row["dim"] ** 2) / (128 // row["dim"] ** 2)
    band = -2 * sum(np.cos(np.meshgrid(*[k] * row["dim"]))).ravel()
    shifts = row["omega"] * np.arange(-depth, depth + 1)
    z = (np.array(row["frequency"]) + 1j * row["eta"] + shifts[:, None])[..., None]
    n = 1 / np.expm1(row["omega"] / row["temperature"]) if row["temperature"] else 0
    sigma = np.zeros((*z.shape[:2], len(band)), complex)
    for _ in range(60):
        green = np.pad(1 / (z - band - sigma), ((1, 1), (0, 0), (0, 0)))
        inner = row["g"] ** 2 * ((n + 1) * green[:-2] + n * green[2:])
        if row["model"] == "peierls":
            sigma = inner @ (np.sin(k[:, None]) - np.sin(k)) ** 2 / len(k)
        else:
            sigma = inner.mean(-1, keepdims=True)
    at = np.abs(k - row["p"][0]).argmin() if row["model"] == "peierls" else 0
    return -(1 / (z[depth, :, 0] + 2 * np.cos(row["p"]).sum() - sigma[depth, :, at])).imag / np.pi
