"""Sheets, quadrupoles, lifc and both sides of a gap, against what EPW itself printed.

The vertices in data/epw are rounded to 12 to 20 bits, so that they pack well.
bn-hole-slab is a run with dipole_sh, which EPW has read again as that of an isolated slab.
"""

import json
import shutil
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from crystals import LIF, RUNS, SHEET, at, squares
from reference import ROOT

import polaron_jax as pj
from polaron_jax.constants import RYDBERG
from polaron_jax.readers.epw import crystal as reader
from polaron_jax.readers.epw import dipoles, files
from polaron_jax.readers.epw.extras import read_constants
from polaron_jax.readers.epw.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:.*(flexural|poles)")
FOLDERS = [
    SHEET,
    *(
        RUNS / x
        for x in ("bn-hole-quadrupole", "bn-hole-slab", "sic-hole-quadrupole", "sic-hole-lifc")
    ),
]


@pytest.mark.parametrize(
    "folder",
    [*FOLDERS, pytest.param(RUNS / "si-hole", marks=pytest.mark.slow)],
    ids=lambda folder: folder.name,
)
def test_epws_own_numbers_and_their_recentring(folder):
    crystal = pj.read_epw(folder, hole=True, recentre=False)
    assert crystal.dim == (2 if "bn" in folder.name else 3)
    for point in json.loads((folder / "printed.json").read_text()):
        levels, phonon, _ = at(crystal, point["k"], point["q"])
        is_stable = np.array(point["phonon"]) > 0
        assert np.ptp(levels[::-1] + point["electron"]) < 0.2
        np.testing.assert_allclose(
            phonon[is_stable], np.array(point["phonon"])[is_stable], atol=0.1
        )
        np.testing.assert_allclose(
            squares(crystal, point["k"], point["q"]), point["vertex_squared"], rtol=0.01
        )
    step = 1 / 4 if crystal.dim == 2 else 1 / 3
    coarse = [step, 2 * step, 0], [step, 0, 0]
    both = crystal, pj.read_epw(folder, hole=True)
    as_epw, recentred = (squares(x, *coarse) @ at(x, *coarse)[1] for x in both)  # free of the modes
    assert recentred == pytest.approx(as_epw, rel=5e-3)


def test_a_stack_of_slabs_is_refused(tmp_path):
    file = shutil.copytree(RUNS / "bn-hole-slab", tmp_path / "run") / "crystal.fmt"
    file.write_text(file.read_text().replace(" T\n", " F\n"))
    with pytest.raises(pj.InputError, match="not covered for a periodic stack"):
        pj.read_epw(file.parent, hole=True)


def test_a_slabs_phonons_lose_their_poles():
    """EPW prints 209i and 492 meV at these momenta."""
    slab, gaussian = (pj.read_epw(x, hole=True) for x in (RUNS / "bn-hole-slab", SHEET))
    for q in ([-2 / 31, 11 / 31, 0], [-2 / 31, 0.36, 0]):
        np.testing.assert_allclose(at(slab, q, q)[1], at(gaussian, q, q)[1], atol=2)
    q = np.array([0.3, -0.2], np.float32)
    in_jax = slab.prepared(np.float32).far.potential(jnp.asarray(q), jnp)
    np.testing.assert_allclose(in_jax, slab.tables.far.potential(q, np), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("sites, by_epw", [(9, -2.736), (12, -1.535)])
def test_the_adiabatic_hole_of_a_sheet_against_epws_plrn(sites, by_epw):
    polaron = pj.adiabatic(pj.read_epw(SHEET, hole=True, sites=sites, recentre=False))
    assert polaron.energy == pytest.approx(by_epw, rel=0.01)
    assert any("buckle" in text for text in polaron.warnings) == (sites == 12)


def test_collisions_take_the_same_vertex():
    crystal = pj.read_epw(RUNS / "bn-hole-quadrupole", hole=True, recentre=False)
    k, q = np.array([[0.11, 0.23], [0.1, -0.06]])
    before, after = np.random.default_rng(0).normal(size=(2, 3, 2)) @ [1, 1j]
    expected = after.conj() @ at(crystal, k, q)[2] @ before
    arrays = 2 * np.pi * k[None], before[None], 2 * np.pi * q[None, None], after[None, None]
    tables = crystal.prepared(np.float32)
    found = tables.directed().absorptions(tables, *arrays)[1][0, 0]
    np.testing.assert_allclose(abs(found), abs(expected), rtol=2e-3, atol=0.5)


def test_a_sheet_warns_of_its_flexural_branch_and_is_drawn_as_a_layer(cli):
    with pytest.warns(pj.ModelWarning, match="flexural"):
        assert len(pj.read_epw(SHEET, hole=True).valleys) == 2
    line = f"adiabatic --epw {SHEET} --hole --sites 6 3 --elements B N --out a.xsf --plot a.png"
    assert cli(line)[0] == 0
    with open("a.xsf") as file:
        lines = file.read().splitlines()
    assert "SLAB" in lines and set(np.loadtxt(lines[8 : 8 + 36])[:, 0]) == {5, 7}
    assert cli(f"bands --epw {SHEET} --hole --plot b.png")[0] == 0


def test_a_sheet_without_its_input_asks_for_system_2d(tmp_path):
    folder = shutil.copytree(SHEET, tmp_path / "run")
    (folder / "epw.in").unlink()
    with pytest.raises(pj.InputError, match="give system_2d"):
        pj.read_epw(folder, hole=True)
    assert pj.read_epw(folder, hole=True, system_2d="gaussian", lpolar=True).dim == 2


@pytest.mark.parametrize("hole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_carrier_keeps_to_its_side_of_the_gap(hole, monkeypatch):
    crystal = pj.read_epw(RUNS / "sic-both", hole=hole)
    assert crystal.orbitals == 4 and len(crystal.valleys) == (1 if hole else 3)
    assert np.linalg.norm(crystal.edge) == pytest.approx(0 if hole else 1.441, abs=0.05)
    monkeypatch.setattr(reader, "carriers_bands", lambda *_: 8)
    whole, (k, q) = (
        pj.read_epw(RUNS / "sic-both", hole=hole),
        np.array([[0.11, 0.23, 0.05], [1 / 3, 0, 0]]),
    )
    states = [
        np.linalg.eigh(whole.tables.hamiltonian(2 * np.pi * x, np))[1][:, 4:] for x in (k, k + q)
    ]
    levels, _, vertex = at(whole, k, q)
    assert np.ptp(at(crystal, k, q)[0] - levels[4:]) < 0.5
    expected = np.sum(np.abs(states[1].conj().T @ vertex @ states[0]) ** 2)
    assert squares(crystal, k, q).sum() == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder, hole", [(RUNS / "si-hole", True), (RUNS / "sic-both", False), (SHEET, True)]
)
def test_the_default_converges_near_second_order(folder, hole, request):
    crystal = pj.read_epw(folder, hole=hole)
    result = pj.quasiparticle(0, crystal, crystal.edge)
    print(result, result.second_order)
    energy, second = result.energy, result.second_order
    assert result.converged and energy.error < 0.007 * -second
    assert abs(energy.mean - second) < 0.06 * -second + 2 * energy.error
    if folder == SHEET:
        reason = "The energy lies within one error of the edge of the 6%"
        request.applymarker(pytest.mark.xfail(raises=AssertionError, reason=reason))
    assert energy.mean == pytest.approx(second, rel=0.06)


def test_a_carrier_that_cannot_exist_is_refused():
    with pytest.raises(pj.InputError, match="bands are full"):
        pj.read_epw(LIF)
    with pytest.raises(pj.InputError, match="bands are empty"):
        pj.read_epw(ROOT / "examples/lif-electron", hole=True)


def test_q2rs_xml_and_its_crystal_sum_rule(tmp_path):
    text = read_constants(RUNS / "sic-hole-lifc", Options(asr_typ="simple"), 2)
    springs = text.springs + 1e-3 * np.random.default_rng(0).normal(size=text.springs.shape)

    def tag(name, values):
        return f"<{name}>{' '.join(map(str, np.ravel(values, 'F')))}</{name}>"

    parts = [
        tag("EPSILON", text.epsilon),
        tag("MESH_NQ1_NQ2_NQ3", [3] * 3),
        tag("alpha_ewald", 1.7),
    ]
    parts += [tag(f"Z_AT_.{a + 1}", text.charges[3 * a : 3 * a + 3].T) for a in (0, 1)]
    for a, b, *cell in np.ndindex(2, 2, 3, 3, 3):
        name = "s_s1_m1_m2_m3." + ".".join(str(i + 1) for i in (a, b, *cell))
        parts.append(tag(name, [tag("IFC", springs[*cell, a, :, b])]))
    (tmp_path / "ifc.q2r.xml").write_text(f"<Root>{''.join(parts)}</Root>")
    simple, crystal = (
        read_constants(tmp_path, Options(asr_typ=x), 2) for x in ("simple", "crystal")
    )
    np.testing.assert_allclose(simple.springs[1:], springs[1:])
    np.testing.assert_allclose(simple.charges, text.charges, atol=1e-12)
    assert simple.ewald == 1.7 and abs(crystal.springs.sum((0, 1, 2, 5))).max() < 1e-9
    # An orthogonal projection: what it takes off is normal to constants that obey both rules.
    assert abs(np.vdot(springs - crystal.springs, text.springs)) < 1e-7


def test_the_input_decides_among_stale_files_and_scripts(tmp_path):
    folder = shutil.copytree(LIF, tmp_path / "run")
    (folder / "tmp").mkdir()
    vertex = np.fromfile(folder / "lif.epmatwp")
    (folder / "lif.epmatwp").rename(folder / "tmp/lif.epmatwp")
    (vertex / 2).tofile(folder / "old.epmatwp")
    text = (folder / "epw.in").read_text().replace("'./'", "'./tmp'")
    (folder / "epw.in").write_text(text)
    (folder / "job.sh").write_text(
        "cat > x <<END\n&inputepw\n nk1 = $N, nk2 = $N, nk3 = $N\n/\nEND"
    )
    (folder / "coarser.in").write_text("&inputepw\n nq1 = 2, nq2 = 2, nq3 = 2\n/\n")
    (folder / "scf.in").write_text("ATOMIC_SPECIES\nLi 6.941 Li.upf\nF 18.9984 F.upf\n")
    found, original = (pj.read_epw(x, hole=True) for x in (folder, LIF))
    assert found.source == original.source and set(found.elements) == {"Li", "F"}


def test_the_adiabatic_energy_does_not_depend_on_where_the_valley_lies():
    crystal, shift = pj.read_epw(LIF, hole=True, sites=3), np.array([np.pi, 0, 0])
    tables = crystal.tables
    moved = replace(
        tables,
        edge=tables.edge + shift,
        hopping=tables.hopping * np.cos(tables.hopping_cells @ shift)[:, None, None],
        table=tables.table * np.cos(tables.offset @ shift),
    )
    assert pj.adiabatic(replace(crystal, tables=moved)).energy == pytest.approx(
        pj.adiabatic(crystal).energy, abs=0.05
    )


def test_an_axis_with_one_phonon_momentum_keeps_one_image():
    matrices = files.read_matrices(LIF / "epwdata.fmt")
    structure = files.read_structure(LIF / "crystal.fmt", matrices)
    moments = dipoles.Moments(matrices.charges, matrices.epsilon, None)
    far, q = (
        dipoles.long_range_of(structure, moments, Options(), (1, 1, 1), 1),
        np.array([0.3, -0.2, 0.5]),
    )
    lattice = structure.alat * structure.lattice
    k = np.linalg.solve(lattice, q)
    screened = k @ matrices.epsilon @ k
    size = (
        8
        * np.pi
        / abs(np.linalg.det(lattice))
        * np.exp(-screened * (structure.alat / 4 / np.pi) ** 2)
        / screened
    )
    expected = size * abs(matrices.charges @ k) * RYDBERG**1.5 / np.sqrt(structure.masses.repeat(3))
    np.testing.assert_allclose(abs(far.potential(q, np)[:, 0]), expected, rtol=1e-9, atol=1e-9)
