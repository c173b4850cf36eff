"""Spinors in two valleys, by each method.

One orbital of LiF gets a spin that turns from cell to cell about a skew axis. That moves the two
spins' valleys apart, and changes no physics.
"""

import shutil

import numpy as np
import pytest
from reference import ROOT
from scipy.linalg import expm

import polaron_jax as pj
from polaron_jax.readers.epw.cells import cells_from_file
from polaron_jax.readers.epw.files import read_matrices, vertex_cells

SLOW = pytest.mark.slow
LIF, TURN = ROOT / "examples/lif-hole", np.array([2 * np.pi / 3, 0, 0])
AXIS = np.array([[0.6, 0.48 - 0.64j], [0.48 + 0.64j, -0.6]])
pytestmark = pytest.mark.filterwarnings("ignore::polaron_jax.ModelWarning")


def write_run(folder, spins, width):
    """The band is `width` times as wide, which weakens the coupling."""
    shutil.copytree(LIF, folder)
    matrices, cells = read_matrices(LIF / "epwdata.fmt"), cells_from_file(LIF / "wigner.fmt")[0]
    turns = np.array([expm(1j * (x @ TURN) * AXIS) for x in cells.vectors])
    turns = turns if spins == 2 else np.ones((len(turns), 1, 1))
    vertex = np.array(list(vertex_cells(LIF / "lif.epmatwp", matrices)))[..., :1, :1] * turns
    vertex.mT.astype(complex).tofile(folder / "lif.epmatwp")

    lines = (LIF / "epwdata.fmt").read_text().splitlines()
    hopping = (width * matrices.hopping[:, :1, :1] * turns).transpose(1, 2, 0).ravel()
    lines[1] = " ".join([str(spins), *lines[1].split()[1:]])
    lines[3 : 3 + matrices.hopping.size] = [f"({z.real:.16e},{z.imag:.16e})" for z in hopping]
    (folder / "epwdata.fmt").write_text("\n".join(lines))

    lines = (LIF / "crystal.fmt").read_text().splitlines()
    at = [line.strip() for line in lines].index("F")
    lines[2], lines[at] = "2.0 0", "FT"[spins - 1]
    lines[at + 2] = " ".join(lines[at + 2].split()[:3] * spins)
    (folder / "crystal.fmt").write_text("\n".join(lines))
    return folder


@pytest.fixture
def both(tmp_path):
    def read(width, **options):
        folders = [write_run(tmp_path / str(spins), spins, width) for spins in (1, 2)]
        return [pj.read_epw(folder, hole=True, **options) for folder in folders]

    return read


def assert_alike(a, b, most):
    """Their truncations are the same."""
    print(a, b)
    assert abs(a.mean - b.mean) < 4 * np.hypot(a.error, b.error)
    assert b.error < most * abs(b.mean)


def test_classical_ions(both):
    plain, spinor = both(1, sites=3)
    assert spinor.orbitals == 2 and len(spinor.valleys) == 2 * len(plain.valleys)
    first, second = map(pj.adiabatic, (plain, spinor))
    assert first.localised and second.energy == pytest.approx(first.energy, rel=1e-4)


@SLOW
@pytest.mark.filterwarnings("ignore::polaron_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"order": 4},
        {"method": "population", "samples": 2**21},
        {"method": "field", "samples": 2**18},
    ],
)
def test_the_polaron(both, options):
    plain, spinor = (pj.quasiparticle(0, x, x.edge, **options) for x in both(8, sites=3))
    assert_alike(plain.energy, spinor.energy, 0.04)


@SLOW
@pytest.mark.parametrize("method", ["dynamics", "ritz", "cumulant"])
def test_a_spectrum_is_that_of_both_spins(both, method):
    plain, spinor = both(8, sites=3)
    options = {
        "frequency": np.linspace(-400, 900, 53),
        "eta": 80,
        "temperature": 10,
        "method": method,
    }
    step = np.linalg.solve(plain.lattice, TURN)
    parts = [pj.spectrum(0, plain, plain.edge + side * step, **options) for side in (1, -1)]
    whole = pj.spectrum(0, spinor, plain.edge, **options)
    assert np.abs(whole.mean - parts[0].mean - parts[1].mean).sum() < 0.03 * whole.mean.sum()


@SLOW
def test_boltzmanns_mobility(both):
    assert_alike(*(pj.mobility(0, x, "300K", samples=2**19) for x in both(8)), 0.06)
