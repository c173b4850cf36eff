"""The current correlator and the mobility, against published values and closed forms."""

import json
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
from reference import assert_agrees
from scipy.integrate import quad

import polaron_jax as pj
from polaron_jax.constants import KELVIN, KINETIC, MOBILITY
from polaron_jax.methods.path.boltzmann import boltzmann_mobility
from polaron_jax.methods.path.medium import medium_of
from polaron_jax.models.crystal import octant

SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*the data allow any mobility")
# Mishchenko, Pollet, Prokof'ev, Kumar, Maslov and Nagaosa, Phys. Rev. Lett. 123, 076601 (2019).
PUBLISHED = [
    (2.5, 1, (0.259772, 0.115046, 0.0666268, 0.0443202), 0.314),
    (2.5, 0.5, (), 0.39),
    (2.5, 0.25, (), 1.36),
    (6, 1, (), 0.026),
    (6, 0.5, (0.743874, 0.499588), 0.052),
    (6, 0.25, (), 0.18),
]
GAAS = {"mass": 0.067, "omega": 35.4, "eps_inf": 10.9, "eps_0": 12.9}


def assert_is_published(result, correlator, mobility):
    count = len(correlator)
    miss = np.abs(result.correlator[:count] - correlator)
    allowed = np.minimum(4 * result.correlator_error + result.correlator_truncation, 3e-4)[:count]
    assert np.all(miss <= allowed)
    assert result.low < mobility < result.high


def test_the_command_with_its_files_and_a_checkpoint(cli):
    line = "mobility --model frohlich --alpha 2.5 --temperature 1"
    cli(f"{line} --samples 2e4 --checkpoint c")
    resumed, whole = (
        json.loads(cli(f"{line} --samples 6e4 --json {x}")[1])["results"][0]
        for x in ("--checkpoint c --out a.nc", "--plot a.png")
    )
    assert resumed["correlator"] == whole["correlator"]
    assert resumed["correlator_error"][0] < 1e-3 and not resumed["converged"]
    assert 3 < resumed["high"] / resumed["low"] < 5  # which is why
    assert cli(f"{line} --samples 2e5 --seed 1 --out b.nc --out b.csv")[0] == 0
    (merged,) = pj.merge("a.nc", "b.nc").results
    assert merged.correlator_error[0] < resumed["correlator_error"][0]
    assert_is_published(merged, *PUBLISHED[0][2:])
    assert np.all(merged.conductivity_low <= merged.conductivity)


@SLOW
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Both published values lie 3 or 4 × 10⁻⁴ above ours, with 16, 24 or 48 modes alike. "
    "The cause is not known.",
)
def test_the_published_correlator_at_a_quarter_of_the_phonons_energy():
    result = pj.mobility(0, pj.Frohlich(2.5), 0.25, samples=2**20)
    assert_is_published(result, (0.425854, 0.25441), 1.36)


@SLOW
@pytest.mark.parametrize("alpha, temperature, correlator, mobility", PUBLISHED)
def test_published_values(alpha, temperature, correlator, mobility):
    result = pj.mobility(0, pj.Frohlich(alpha), temperature, samples=2**20 if correlator else None)
    print(
        result,
        result.correlator[:4],
        result.correlator_error[:4],
        result.correlator_truncation[:4],
        result.sampling_seconds,
    )
    assert_is_published(result, correlator, mobility)


@SLOW
def test_a_default_run_ends_when_more_would_not_narrow_its_range():
    perovskite = pj.PolarCrystal(mass=0.12, omega=[4, 8, 12, 17], eps_star=[60, 30, 12, 25])
    default = pj.mobility(0, perovskite, "300K")
    longer = pj.mobility(0, perovskite, "300K", samples=8 * default.samples)
    print(default, longer, default.sampling_seconds)
    assert np.log(default.high / default.low) < 1.1 * np.log(longer.high / longer.low)
    assert default.samples <= 2**18


def first_order(crystal, beta, matsubara, axis):
    """C = Γ / ω² from the vertex itself, with the integral over |q| done by hand."""
    directions, weights = octant(24)
    masses = np.broadcast_to(crystal.mass, 3) / (2 * KINETIC)
    squares = (
        np.abs(jax.vmap(crystal.vertex)(directions, directions)).reshape(len(weights), -1) ** 2
    )
    angular = (
        weights
        * directions[:, axis] ** 2
        / masses[axis]
        * (directions**2 @ (1 / masses)) ** -1.5
        @ squares
    )

    def integrand(u):
        omega = np.ravel(crystal.omega)
        line = np.cosh(omega * (beta / 2 - u)) / np.sinh(omega * beta / 2) @ angular
        return (1 - np.cos(matsubara * u)) * line * (u * (1 - u / beta)) ** -1.5

    return 2 * quad(integrand, 0, beta / 2)[0] * (np.pi / 2) ** 0.5 / (2 * np.pi**2) / matsubara**2


@pytest.mark.parametrize(
    "crystal",
    [
        {"mass": 0.1, "omega": [20, 50, 35], "eps_star": [4e3, 2e3, np.inf]},
        pytest.param(
            {
                "mass": (0.05, 0.1, 0.4),
                "omega": 40,
                "eps_inf": (5, 5, 9),
                "eps_0": (5.02, 5.02, 9.03),
            },
            marks=SLOW,
        ),
    ],
)
def test_weak_coupling_is_first_order_and_boltzmann(crystal):
    crystal = pj.PolarCrystal(**crystal)
    result = pj.mobility(0, crystal, 50.0, samples=2**17, direction=[0, 0, 1])
    expected = [first_order(crystal, 1 / 50, x, 2) for x in result.matsubara[:3]]
    assert_agrees(
        result.correlator[:3],
        result.correlator_error[:3],
        expected,
        3e-3,
        5e-4 * np.array(expected),
    )
    assert result.converged and result.low < result.boltzmann < result.high < 1.1 * result.low


def boltzmann(crystal, temperature, direction=(1, 0, 0)):
    medium = medium_of(crystal, np.array(direction))
    return boltzmann_mobility(medium, medium.energy_unit / temperature) * medium.mobility_unit


def test_boltzmanns_equation():
    found = [boltzmann(pj.Frohlich(1), temperature) for temperature in (0.25, 0.5, 1, 2)]
    np.testing.assert_allclose(found, [30.09, 3.022, 0.9225, 0.5366], rtol=3e-4)
    for change in ({}, {"mass": (0.067, 0.067, 0.06701)}):
        assert boltzmann(pj.PolarCrystal(**GAAS | change), 300 * KELVIN) == pytest.approx(
            9519, rel=5e-4
        )


def test_cold_electrons_with_an_anisotropic_mass_only_absorb():
    """Each is at rest, absorbs at the rate 2 α ω n, and forgets its velocity as it emits again."""
    crystal, temperature = pj.PolarCrystal(**GAAS | {"mass": (0.1, 0.1, 0.5)}), 35.4 / 300
    rate = 2 * crystal.alpha * 35.4 * np.exp(-300)
    for direction, mass in (((1, 0, 0), 0.1), ((0, 0, 1), 0.5)):
        assert boltzmann(crystal, temperature, direction) == pytest.approx(
            MOBILITY / mass / rate, rel=0.02
        )


def test_a_table_gains_mobilities_where_it_can(cli):
    Path("t.csv").write_text(
        "name,eps_inf,eps_0,omega,mass,a (Å)\nGaAs,10.9,12.9,35.4,0.067,5.65\n"
    )
    status, out, _ = cli(
        "materials t.csv --temperature 300K --order 6 --samples 1e4 --json --out r.csv --out r.nc"
    )
    (row,) = json.loads(out)["results"]
    assert status == 0 and row["mobility"]["low"] < 9519 < row["mobility"]["high"]
    assert "mobility_boltzmann" in Path("r.csv").read_text() and "cm2/Vs" in cli("show r.nc")[1]
    with h5py.File("r.nc") as file:
        assert [file[name].attrs["units"] for name in ("energy_error", "mobility")] == [
            "meV",
            "cm2/(V s)",
        ]


@pytest.mark.parametrize(
    "model, temperature, cause",
    [
        (pj.Holstein(1, 1, 1), 1, "takes Frohlich"),
        (pj.PolarCrystal(luttinger=(1, 0.3, 0.5), omega=50, eps_inf=3, eps_0=9), 25, "degenerate"),
        (pj.Frohlich(0), 1, "infinite"),
        (pj.Frohlich(1), 0, "temperature must be positive"),
        (pj.Frohlich(1), 1e-4, "temperature must lie"),
    ],
)
def test_what_has_no_mobility_is_named(model, temperature, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.mobility(0, model, temperature, method="path")


@SLOW
def test_error_bars_are_true_over_40_seeds():
    found = [pj.mobility(seed, pj.Frohlich(2.5), 1, samples=2**15) for seed in range(40)]
    errors = np.array([np.hypot(x.correlator_error[0], x.correlator_truncation[0]) for x in found])
    pulls = np.array([x.correlator[0] - 0.259772 for x in found]) / errors
    print(pulls.mean(), pulls.std(), errors.mean())
    assert abs(pulls.mean()) < 0.5 and 0.7 < pulls.std() < 1.3 and errors.max() < 3e-4
