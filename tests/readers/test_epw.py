"""EPW's files: LiF against the reference reader, and a tight-binding crystal of our own."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import DATA, ROOT, assert_covers

import polaron_jax as pj
from polaron_jax.constants import BOHR, RYDBERG
from polaron_jax.models.geometry import geometry_of
from polaron_jax.probing.crystal_lattice import CrystalLattice

SLOW = pytest.mark.slow
VALUES = json.loads((DATA / "epw.json").read_text())
HOLE, ELECTRON = ROOT / "examples" / "lif-hole", ROOT / "examples" / "lif-electron"
pytestmark = pytest.mark.filterwarnings("error::polaron_jax.ModelWarning")
CASES = [(name, way) for name in VALUES for way in ("recentred", "as_epw")]
QUICK_CASES = ("lif-hole", "as_epw"), ("lif-electron", "recentred")


def lif(name, way, **options):
    return pj.read_epw(
        ROOT / "examples" / name, hole=name == "lif-hole", recentre=way == "recentred", **options
    )


def summary(crystal, k=(0.1, 0.4, -0.3), q=(0.5, -0.2, 0.15)):
    """What no gauge changes. NumPy spares a compilation for each crystal."""
    tables, (k, q) = crystal.tables, np.array([k, q]) @ crystal.lattice.T
    phonon, patterns = tables.modes(q, np)
    vertex = tables.matrix(patterns.T @ tables.deformation(q, np), k[None], (k + q)[None], np)
    return np.linalg.eigvalsh(tables.hamiltonian(k, np)), phonon, np.sum(np.abs(vertex) ** 2)


@pytest.mark.parametrize("name, way", CASES)
def test_bands_phonons_and_vertex(name, way):
    crystal = lif(name, way)
    assert crystal.degeneracy == crystal.orbitals and not crystal.edge.any()
    for point in VALUES[name][way]["points"]:
        electron, phonon, square = summary(crystal, point["k"], point["q"])
        np.testing.assert_allclose(
            np.r_[electron, phonon], point["electron"] + point["phonon"], atol=0.01
        )
        assert square == pytest.approx(point["vertex_squared"], rel=3e-3)


@pytest.mark.parametrize(
    "name, way, rung",
    [
        pytest.param(*case, rung, marks=[] if rung == 0 and case in QUICK_CASES else SLOW)
        for case in CASES
        for rung in range(3)
    ],
)
def test_the_adiabatic_polaron_on_each_lattice(name, way, rung):
    row = VALUES[name][way]["lattices"][rung]
    crystal = lif(name, way, sites=row["sites"])
    polaron = pj.adiabatic(crystal)
    assert polaron.energy == pytest.approx(row["adiabatic"], abs=0.2)
    assert polaron.localised == (row["phonons"] > 0)
    assert CrystalLattice(crystal.tables, geometry_of(crystal)).second_order(
        crystal.sites
    ) == pytest.approx(row["second_order"], abs=0.5)


def test_the_commands_on_the_hole(cli):
    crystal = f"--epw {HOLE} --hole --sites 3"
    assert cli(f"adiabatic {crystal} --out a.xsf --plot a.png")[0] == 0
    lines = Path("a.xsf").read_text().splitlines()
    start = lines.index("BEGIN_DATAGRID_3D_density")
    grid = np.array(" ".join(lines[start + 6 : -2]).split(), float).reshape(
        [int(n) for n in lines[start + 1].split()][::-1]
    )
    atoms = np.loadtxt(lines[8 : 8 + 54])
    assert grid[1:, 1:, 1:].mean() * abs(np.linalg.det(np.loadtxt(lines[3:6]))) == pytest.approx(
        1, rel=0.01
    )
    assert set(atoms[:, 0]) == {3, 9} and 0.05 < np.abs(atoms[:, 4:]).max() < 0.6

    point = VALUES["lif-hole"]["recentred"]["points"][1]
    row = json.loads(
        cli(f"bands {crystal} --p {' '.join(map(str, point['k']))} --json --plot b.png")[1]
    )["results"][0]
    assert row["electron"] == pytest.approx(point["electron"], abs=0.01)

    status, out, _ = cli(f"energy {crystal} --samples 6e4 --out e.nc")
    (pole,) = pj.load("e.nc").results
    assert status == 0 and "variational bound" in out and pole.converged and pole.method == "field"
    assert pole.second_order > pole.adiabatic > pole.bound > pole.energy.mean
    assert_covers(pole.energy, -891.5, 2, 0.1)


@SLOW
def test_the_field_and_the_population_agree_on_the_electron():
    crystal = pj.read_epw(ELECTRON, sites=4)
    # A step in so wide a band is dear, and the default budget leaves the phonon number too noisy.
    field = pj.quasiparticle(0, crystal, 0, method="field", samples=390_000)
    other = pj.quasiparticle(0, crystal, 0, method="population")
    print(field, other, sep="\n")
    assert field.converged and other.converged and other.energy.error < 0.2
    assert_covers(field.energy, other.energy.mean, 1, other.energy.error + other.energy.truncation)


@SLOW
def test_sigma_and_a_spectrum_at_a_temperature():
    crystal = pj.read_epw(ELECTRON, sites=4)
    sigma = pj.sigma_omega(0, crystal, 0, -0.01 + 0.01j, 2, 2**15)
    assert abs(sigma.mean.real + 51.34) < 4 * sigma.error.real + 0.02 < 2
    spectrum = pj.spectrum(
        0, crystal, 0, np.linspace(-300, 300, 61), eta=30, temperature=20, order=4
    )
    assert spectrum.converged and -70 < spectrum.peak < -50


# A skewed cell with two atoms and two orbitals, none at the origin. Lengths are in alat.
ALAT, GRID = 7.0, (5, 6, 5)
LATTICE = np.array([[1, 0, 0], [0.3, 0.9, 0], [0.2, -0.25, 1.1]])
ATOMS, CENTRES = (
    np.array([[0.1, 0, 0.2], [0.5, 0.45, 0.6]]),
    np.array([[0.15, 0.1, 0.2], [0.5, 0.4, 0.55]]),
)
MASSES, HOME, STEPS = np.array([9000.0, 20000.0]), np.zeros(3, int), np.eye(3, dtype=int)
# Each term is (the cell, the entries, the value); its adjoint is added.
HOPPINGS = [
    (step, (a, a), 0.03 * (a + 1) * np.exp(0.4j * (i == 0)))
    for i, step in enumerate(STEPS)
    for a in (0, 1)
] + [(HOME, (0, 1), 0.02), (HOME, (1, 1), 0.2)]
COUPLINGS = [
    (HOME, 0, HOME, 0, 0, 0.05),
    (STEPS[1], 4, STEPS[1], 0, 0, 0.03),
    (HOME, 5, HOME, 0, 1, 0.02j),
]


def hamiltonian(k):
    half = np.zeros((2, 2), complex)
    for cell, entry, value in HOPPINGS:
        half[entry] += value * np.exp(1j * k @ cell)
    return half + half.conj().T


def springs(q):
    pull = sum(np.exp(1j * q @ cell) for cell in (HOME, *-STEPS))
    return np.kron([[4, -pull], [-np.conj(pull), 4]], np.diag([0.02, 0.03, 0.05]))


def deformation(k, q):
    found = np.zeros((6, 2, 2), complex)
    for atom, x, cell, a, b, value in COUPLINGS:
        found[x, a, b] += value * np.exp(1j * (q @ atom + k @ cell))
        found[x, b, a] += np.conj(value) * np.exp(1j * (q @ (atom - cell) - k @ cell))
    return found


def wigner_seitz(starts, ends):
    """By brute force, in EPW's order."""
    box = np.array(list(itertools.product(range(-6, 7), repeat=3)))
    images = np.array(list(itertools.product(range(-2, 3), repeat=3))) * GRID
    ties = []
    for start, end in itertools.product(starts, ends):
        squares = (((box[:, None] - images) @ LATTICE + end - start) ** 2).sum(-1)
        nearest = squares < squares.min(1, keepdims=True) + 1e-6
        ties.append(nearest.sum(1) * nearest[:, 62])
    return box[list(dict.fromkeys(i for each in ties for i in np.flatnonzero(each)))]


def write_run(folder, use_ws):
    def on_cells(function, cells):
        momenta = 2 * np.pi * np.array(list(np.ndindex(GRID))) / GRID
        return np.tensordot(
            np.exp(-1j * cells @ momenta.T), [function(k) for k in momenta], 1
        ) / len(momenta)

    def text(*rows):
        return "".join(" ".join(map(str, np.ravel(row))) + "\n" for row in rows)

    centres, atoms = (CENTRES, ATOMS) if use_ws else np.zeros((2, 1, 3))
    k, q, g = (
        wigner_seitz(centres, centres),
        wigner_seitz(atoms, atoms),
        wigner_seitz(centres, atoms),
    )
    head = 2, 6, 8.0, LATTICE, np.linalg.inv(LATTICE).T, np.linalg.det(ALAT * LATTICE), ALAT, ATOMS
    (folder / "crystal.fmt").write_text(
        text(*head, [*MASSES, 0, 0], [1, 2], "F", "F", CENTRES, 0.0)
    )
    tables = np.concatenate(
        [
            on_cells(f, cells).transpose(1, 2, 0).ravel()
            for f, cells in ((hamiltonian, k), (springs, q))
        ]
    )
    pairs = (f"({z.real:.17E},{z.imag:.17E})" for z in tables)
    (folder / "epwdata.fmt").write_text(
        text(-0.3, [2, len(k), 6, len(q), len(g)], np.zeros(27), *pairs)
    )
    vertex = np.zeros((len(g), 6, len(k), 2, 2), complex)
    for atom, x, cell, a, b, value in COUPLINGS:
        for at, to, entry, z in (
            (atom, cell, (b, a), value),
            (atom - cell, -cell, (a, b), np.conj(value)),
        ):
            vertex[np.ix_(~((g - at) % GRID).any(1), [x], ~((k - to) % GRID).any(1)) + entry] += z
    (folder / "out").mkdir()
    (folder / "out" / "x.epmatwp").write_bytes(vertex.tobytes() + b"an earlier run's tail")
    grids = ", ".join(f"n{kind}{axis + 1}={n}" for kind in "kq" for axis, n in enumerate(GRID))
    (folder / "epw.in").write_text(
        f"&INPUTEPW\n outdir='./out/' ! nk1 = 9\n {grids}\n use_ws = .{use_ws}.\n/\n"
    )


@pytest.mark.parametrize("use_ws", [False, True])
@pytest.mark.parametrize("recentre", [False, True])
def test_a_skewed_crystal_without_wigner_fmt(tmp_path, use_ws, recentre):
    write_run(tmp_path, use_ws)
    crystal, (k, q) = (
        pj.read_epw(tmp_path, recentre=recentre),
        np.array([[0.3, -1, 2], [1.1, 0.4, -2.5]]),
    )
    to_cartesian = np.linalg.inv(BOHR * ALAT * LATTICE)
    edge = np.array([np.pi - 0.4, np.pi, np.pi])
    np.testing.assert_allclose(np.cos(crystal.lattice @ crystal.edge - edge), 1, atol=1e-5)
    roots = np.sqrt(MASSES.repeat(3))
    squares, modes = np.linalg.eigh(springs(q) / np.outer(roots, roots))
    vertex = np.tensordot((modes / roots[:, None] / (4 * squares) ** 0.25).T, deformation(k, q), 1)
    levels = np.linalg.eigvalsh(hamiltonian(k)) - np.linalg.eigvalsh(hamiltonian(edge))[0]
    expected = RYDBERG * levels, RYDBERG * squares**0.5, np.sum(np.abs(RYDBERG * vertex) ** 2)
    for found, value in zip(
        summary(crystal, to_cartesian @ k, to_cartesian @ q), expected, strict=True
    ):
        np.testing.assert_allclose(found, value, rtol=1e-4)


def edit(name, change):
    return lambda folder: (folder / name).write_bytes(change((folder / name).read_bytes()))


def remove(*names):
    return lambda folder: [(folder / name).unlink() for name in names]


READ_QUADRUPOLES = "Program EPW v.6.0 starts\n Quadrupole tensor is correctly read:\n"


def dangling(folder):
    (folder / "lif.epmatwp").unlink()
    (folder / "lif.epmatwp").symlink_to("nowhere")


def scaled_springs(factor, start=3 + 9 * 93):
    def change(data):
        lines = data.splitlines()
        pairs = (factor * np.array(line.strip(b" ()").split(b","), float) for line in lines[start:])
        return b"\n".join(lines[:start] + [b"(%e,%e)" % tuple(pair) for pair in pairs])

    return edit("epwdata.fmt", change)


@pytest.mark.parametrize(
    "damage, cause",
    [
        (remove("crystal.fmt"), "crystal.fmt is missing"),
        (remove("lif.epmatwp"), "lif.epmatwp is missing"),
        (remove("wigner.fmt", "epw.in"), "no wigner.fmt"),
        *(
            (edit(name, lambda x: x[: len(x) // 2]), f"{name} is cut")
            for name in ("lif.epmatwp", "epwdata.fmt", "crystal.fmt", "wigner.fmt")
        ),
        (lambda folder: shutil.copy(ELECTRON / "wigner.fmt", folder), "same run"),
        (lambda folder: shutil.copy(ELECTRON / "crystal.fmt", folder), "crystal.fmt is cut"),
        (edit("lif.epmatwp", lambda x: x[16 * 1001 :] + x), "not Hermitian"),
        (edit("lif.epmatwp", lambda x: bytes(len(x))), "only zeros"),
        (edit("lif.epmatwp", lambda x: x[: 9 * len(x) // 10].ljust(len(x), b"\0")), "of zeros"),
        (lambda folder: (folder / "quadrupole.fmt").touch(), "quadrupole.fmt is cut"),
        (lambda folder: (folder / "epw.out").write_text(READ_QUADRUPOLES), "has used quadrupoles"),
        (edit("epw.in", lambda x: x.replace(b"elph", b"shortrange")), "shortrange is not"),
        (
            edit("epw.in", lambda x: x.replace(b"elph", b"system_2d='slab', e")),
            "'slab' is not covered",
        ),
        (edit("epwdata.fmt", lambda x: x + b" 3000000000*0.0"), "past the limit"),
        (edit("crystal.fmt", lambda x: x.replace(b"10.00000", b"9.000000", 1)), "metal"),
        (dangling, "lif.epmatwp is missing"),
        (scaled_springs(0), "ifc.q2r is missing"),
        (scaled_springs(-1), "imaginary"),
    ],
)
def test_a_bad_folder_is_refused_with_its_cause(tmp_path, damage, cause):
    damage(shutil.copytree(HOLE, tmp_path / "run"))
    with pytest.raises(pj.InputError, match=cause):
        pj.read_epw(tmp_path / "run", hole=True)


@pytest.mark.parametrize("source", [HOLE, ELECTRON])
@pytest.mark.parametrize("missing", ["wigner.fmt", "epw.in"])
def test_what_one_file_lacks_comes_from_another(tmp_path, source, missing):
    folder = shutil.copytree(source, tmp_path / "run")
    remove(missing)(folder)
    if missing == "epw.in":
        with pytest.raises(pj.InputError, match="give lpolar"):
            pj.read_epw(folder, hole=source == HOLE)
    given = {"lpolar": True} if missing == "epw.in" else {}
    found = summary(pj.read_epw(folder, hole=source == HOLE, **given))
    np.testing.assert_allclose(
        np.hstack(found), np.hstack(summary(pj.read_epw(source, hole=source == HOLE))), rtol=1e-6
    )


def test_hoppings_that_do_not_die_away_are_warned_of(tmp_path):
    def flattened(data):
        lines = data.splitlines()
        return b"\n".join(lines[:3] + [b"(1e-3,0)"] * (9 * 93) + lines[3 + 9 * 93 :])

    edit("epwdata.fmt", flattened)(shutil.copytree(HOLE, tmp_path / "run"))
    with pytest.warns(pj.ModelWarning, match="hopping does not die away"):
        pj.read_epw(tmp_path / "run", hole=True)


def test_own_atom_springs_need_not_be_symmetric(tmp_path):
    def skewed(data):
        lines, first = data.splitlines(), 3 + 9 * 93
        own = max(
            range(93), key=lambda cell: float(lines[first + cell].strip(b" (").split(b",")[0])
        )
        for entry, value in (1, 0.02), (6, -0.02):  # xy and yx of the first atom
            lines[first + 93 * entry + own] = b"(%e,0)" % value
        return b"\n".join(lines)

    edit("epwdata.fmt", skewed)(shutil.copytree(HOLE, tmp_path / "run"))
    found, plain = (summary(pj.read_epw(x, hole=True))[1] for x in (tmp_path / "run", HOLE))
    np.testing.assert_allclose(found, plain, atol=0.01)


def test_flags_stand_in_for_the_input_and_wigner_fmt(cli):
    remove("wigner.fmt", "epw.in")(shutil.copytree(HOLE, Path("run")))
    line = "bands --epw run --hole --p 0 --q-grid 4 --no-use-ws --lpolar --k-grid"
    assert cli(f"{line} 4")[0] == 0 and "more points" in cli(f"{line} 400")[2]
