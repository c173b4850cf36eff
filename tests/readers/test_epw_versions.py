"""The layouts of other versions and of spin-polarised runs, made from those of 7.5.

printed-by-older.json is what EPW of Quantum ESPRESSO 7.2 printed from the old layout.
"""

import json
import shutil

import numpy as np
import pytest
from crystals import LIF, RUNS, at, squares

import polaron_jax as pj

SIC, POINT = RUNS / "sic-hole-quadrupole", ([0.11, 0.23, 0.05], [0.1, -0.06, 0.04])


def rewrite(path, change):
    path.write_text("\n".join(change(path.read_text().splitlines())) + "\n")


def assert_same(folder, original, **options):
    found, expected = pj.read_epw(folder, hole=True, **options), pj.read_epw(original, hole=True)
    np.testing.assert_allclose(squares(found, *POINT), squares(expected, *POINT), rtol=1e-6)


@pytest.fixture
def old_run(tmp_path):
    folder = shutil.copytree(SIC, tmp_path / "run")
    (folder / "wigner.fmt").unlink()
    rewrite(folder / "crystal.fmt", lambda x: [*x[:2], "8.0", *x[3:11], x[12]])
    rewrite(folder / "vmedata.fmt", lambda x: x[::2])
    return folder


def test_an_old_run_with_quadrupoles_needs_its_version_and_then_gives_epws_numbers(old_run):
    with pytest.raises(pj.InputError, match="--qe-version"):
        pj.read_epw(old_run, hole=True)
    crystal = pj.read_epw(old_run, hole=True, recentre=False, version="7.2")
    for x in json.loads((SIC / "printed-by-older.json").read_text())["7.2"]:
        np.testing.assert_allclose(squares(crystal, x["k"], x["q"]), x["vertex_squared"], rtol=3e-3)


def test_the_constant_that_a_version_takes_off_each_atom_changes_no_phonon(old_run):
    before = at(pj.read_epw(old_run, hole=True, version="7.0"), *POINT)[1]

    def softened(lines):
        orbitals, hops, _, cells, _ = map(int, lines[1].split())
        first = len(lines) - 36 * cells
        values = [complex(*map(float, x.strip(" ()").split(","))) for x in lines[first:]]
        home = np.argmax(np.real(values[:cells]))
        for entry in 0, 1, 6, 7:  # xx, xy, yx and yy of the first atom
            values[entry * cells + home] -= 0.005
        return lines[:first] + [f"({z.real:.17E},{z.imag:.17E})" for z in values]

    rewrite(old_run / "epwdata.fmt", softened)
    after = at(pj.read_epw(old_run, hole=True, version="7.0"), *POINT)[1]
    np.testing.assert_allclose(after, before, atol=1e-3)


def test_the_line_for_hubbards_u_changes_nothing(tmp_path):
    folder = shutil.copytree(SIC, tmp_path / "run")
    rewrite(folder / "crystal.fmt", lambda x: [*x, " T"])
    assert_same(folder, SIC)


def test_the_channel_of_a_spin_polarised_run_is_asked_for_and_read(tmp_path):
    folder = shutil.copytree(LIF, tmp_path / "run")
    rewrite(folder / "crystal.fmt", lambda x: [y.replace("10.00000", "9.000000") for y in x])
    with pytest.raises(pj.InputError, match="odd number.*--spin"):
        pj.read_epw(folder, hole=True)
    for name in "crystal", "epwdata", "wigner":
        shutil.copy(folder / f"{name}.fmt", folder / f"{name}.down.fmt")
    shutil.copy(folder / "lif.epmatwp", folder / "lif.down.epmatwp")
    (2 * np.fromfile(folder / "lif.epmatwp")).tofile(folder / "lif.epmatwp")
    with pytest.raises(pj.InputError, match="lsda.*--spin"):
        pj.read_epw(folder, hole=True)
    assert_same(folder, LIF, spin="down")
    up, down = (squares(pj.read_epw(folder, hole=True, spin=x), *POINT) for x in ("up", "down"))
    assert up[0] > 2 * down[0]


def test_soft_phonons_couple_on_an_infinite_lattice():
    """A piezoelectric |V|² grows as 1/q, also far below 0.6 meV."""
    crystal, q = pj.read_epw(SIC, hole=True), np.array([1, 0.4, -0.2])
    soft, softer = (at(crystal, POINT[0], size * q) for size in (4e-4, 2e-4))
    assert soft[1][2] < 0.1
    ratio = np.sum(abs(softer[2][:3]) ** 2) / np.sum(abs(soft[2][:3]) ** 2)
    assert ratio == pytest.approx(2, rel=0.05)
