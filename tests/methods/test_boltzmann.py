import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from reference import ROOT

import polaron_jax as pj
from polaron_jax.methods.path.boltzmann import boltzmann_mobility
from polaron_jax.methods.path.medium import medium_of

SLOW = pytest.mark.slow


def boltzmann(model, temperature, seed=0, **options):
    return pj.mobility(seed, model, temperature, method="boltzmann", **options)


def assert_near(result, exact, most):
    print(result, exact)
    assert result.converged and result.approximation == "Boltzmann's equation"
    assert abs(result.mean - exact) < min(4 * result.error + result.truncation, most * exact)
    assert result.error + result.truncation < 2 * most * exact


def by_quadrature(band, coupling, omega, temperature, dim=1):
    """A vertex [f(k) + f(k')] / 2 with even f forgets the direction, so SERTA is exact."""
    points, bins = {1: (4_000_000, 8000), 2: (2000, 1000)}[dim]
    axis = 2 * np.pi * (np.arange(points) + 0.5) / points
    k, step = np.reshape(np.meshgrid(*[axis] * dim), (dim, -1)), 1e-5 * np.eye(dim)[:, :1]
    energy, f = band(k, np), coupling(k, np) + 0 * k[0]
    velocity = (band(k + step, np) - band(k - step, np)) / 2e-5
    edges, n = np.linspace(energy.min(), energy.max(), bins + 1), 1 / np.expm1(omega / temperature)
    moments = [np.histogram(energy, edges, weights=f**p)[0] / np.diff(edges) for p in range(3)]
    rate = 0
    for gain, occupation in (omega, n), (-omega, n + 1):
        m = [np.interp(energy + gain, (edges[1:] + edges[:-1]) / 2, x) for x in moments]
        m = np.array(m) * (edges[0] < energy + gain) * (energy + gain < edges[-1])
        rate += np.pi / 2 * occupation * (f * f * m[0] + 2 * f * m[1] + m[2]) / len(energy)
    return np.average(velocity**2 / rate, weights=np.exp(-energy / temperature)) / temperature


def with_band(band, coupling, omega, dim):
    def vertex(k, q):
        return (coupling(k, jnp) + coupling(k + q, jnp)) / 2

    return pj.LatticeModel(lambda k: band(k, jnp), lambda q: omega, vertex, dim=dim)


@pytest.mark.parametrize(
    "dim, omega, temperature", [(1, 0.05, 0.1), pytest.param(2, 0.2, 0.2, marks=SLOW)]
)
def test_two_valleys_that_scatter_differently(dim, omega, temperature):
    def band(k, xp):
        return -2 * xp.cos(2 * k[0]) - 2 * xp.cos(k[1:]).sum(0)

    def coupling(k, xp):
        return 0.02 + 0.015 * xp.cos(k[0])

    budget = {"samples": 2**19} if dim == 1 else {}
    result = boltzmann(with_band(band, coupling, omega, dim), temperature, **budget)
    assert_near(result, by_quadrature(band, coupling, omega, temperature, dim), 0.015)


def test_a_band_that_nothing_scatters_is_refused():
    model = pj.LatticeModel(
        lambda k: jnp.diag(jnp.array([0, 130]) - 200 * jnp.cos(k[0])),
        lambda q: 20,
        lambda k, q: jnp.diag(jnp.array([8, 0])),
        orbitals=2,
    )
    with pytest.raises(pj.InputError, match="never scatter.*infinite"):
        pj.mobility(0, model, 25.85)


@SLOW
def test_an_acoustic_chain_against_its_exact_collisions():
    """In one dimension each carrier has few partners, which a root finder gives."""
    temperature, nodes = 0.2585, np.linspace(0, np.pi, 62)
    model = pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]),
        lambda q: 0.2 * (1 - jnp.cos(q[0])),
        lambda k, q: 0.05 * (1 - jnp.exp(1j * q[0])),
    )

    def hats(k):
        return np.sign(k) * np.maximum(1 - abs(abs(k) - nodes[1:-1]) / nodes[1], 0)

    matrix, drive, norm, ends = 0, 0, 0, np.linspace(-np.pi, np.pi, 20001)
    for k in np.pi * (np.arange(1500) + 0.5) / 1500:
        weight = np.exp(2 * np.cos(k) / temperature)
        drive, norm = drive + 2 * np.sin(k) * weight * hats(k), norm + weight
        miss = 2 * (np.cos(k) - np.cos(ends)) - 0.2 * (1 - np.cos(ends - k))
        for i in np.flatnonzero(miss[1:] * miss[:-1] < 0):
            slope = (miss[i + 1] - miss[i]) / (ends[1] - ends[0])
            if abs(q := ends[i] - miss[i] / slope - k) > 2e-3:
                square = 0.005 * (1 - np.cos(q)) / np.expm1(0.2 * (1 - np.cos(q)) / temperature)
                change = hats(k + q) - hats(k)
                matrix += weight * square / abs(slope) * np.outer(change, change)
    exact = drive @ np.linalg.solve(matrix, drive) / norm / temperature
    assert_near(boltzmann(model, temperature), exact, 0.04)


@SLOW
@pytest.mark.parametrize("omega, temperature", [(1, 0.5), (0.3, 2)])
def test_a_chain_against_quadrature(omega, temperature):
    result = boltzmann(pj.Holstein(1, omega, 0.1), temperature)
    exact = by_quadrature(lambda k, xp: -2 * xp.cos(k[0]), lambda k, xp: 0.1, omega, temperature)
    assert_near(result, exact, 0.01)
    assert result.relaxation_time_tensor[0, 0] == pytest.approx(result.mean, rel=0.02)


@SLOW
@pytest.mark.parametrize("temperature", [0.25, 2])
def test_frohlich_against_the_deterministic_solver(temperature):
    model = pj.Frohlich(0.05)
    exact = boltzmann_mobility(medium_of(model, np.eye(3)[0]), 1 / temperature)
    assert_near(boltzmann(model, temperature), exact, 0.01)


@SLOW
def test_a_sheared_lattice_gives_the_sheared_tensor():
    def model(shear):
        def electron(k):
            return -2 * jnp.cos(k[0]) - jnp.cos(k[1] + shear * k[0])

        return pj.LatticeModel(electron, lambda q: 0.7, lambda k, q: 0.2, dim=2)

    plain, sheared = (boltzmann(model(shear), 0.5, samples=2**19) for shear in (0, 1))
    turn = np.array([[1, 1], [0, 1]])
    assert plain.tensor[0, 0] > 2 * plain.tensor[1, 1] and plain.error < 0.01 * plain.mean
    np.testing.assert_allclose(sheared.tensor, turn @ plain.tensor @ turn.T, rtol=0.04)


def test_it_warns_outside_its_range_and_flags_carriers_that_never_scatter():
    with pytest.warns(pj.ModelWarning, match="nears the wavelength"):
        assert boltzmann(pj.Holstein(1, 1, 1), 1, samples=2**16).converged
    with pytest.warns(pj.ConvergenceWarning, match="never scatter"):
        few = boltzmann(pj.Holstein(1, 2.3, 0.1), 0.2, samples=2**16)  # one in 20,000
    assert not few.converged and few.mean == np.inf


def test_the_default_falls_back_on_it_and_its_result_is_saved(cli):
    line = "mobility --model holstein --t 1 --omega 1 --g 0.003 --temperature 0.5 1 --samples 6e4"
    status, out, _ = cli(f"{line} --json --out a.nc --out a.csv --plot a.png")
    rows = json.loads(out)["results"]
    assert status == 0 and rows[0]["method"] == "boltzmann"
    assert json.loads(cli("show a.nc --json")[1])["results"] == rows
    cli(f"{line} --seed 1 --out b.nc")
    table = cli("merge a.nc b.nc")[1]
    assert "Boltzmann's equation" in table and "e a^2 / hbar" in table


@SLOW
def test_real_time_agrees_at_weak_coupling():
    result = pj.mobility(0, pj.Holstein(1, 0.7, 0.3, dim=2), 1)
    assert result.method == "dynamics" and result.error < 0.03 * result.mean
    assert result.mean == pytest.approx(result.boltzmann, rel=0.1)


@SLOW
def test_the_electron_of_lif_is_isotropic():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ModelWarning)
        result = pj.mobility(0, pj.read_epw(ROOT / "examples/lif-electron"), "300K")
    assert result.converged and result.error < 0.03 * result.mean
    assert (abs(result.tensor - result.mean * np.eye(3)) < 6 * result.tensor_error.max()).all()


@SLOW
def test_error_bars_are_true_over_40_seeds():
    model = pj.Frohlich(0.05)
    exact = boltzmann_mobility(medium_of(model, np.eye(3)[0]), 1)
    found = [boltzmann(model, 1, seed, samples=2**17) for seed in range(40)]
    pulls = np.array([(x.mean - exact) / (x.error + x.truncation) for x in found])
    print(pulls.mean(), pulls.std())
    assert abs(pulls.mean()) < 0.5 and 0.7 < pulls.std() < 1.3


@pytest.mark.parametrize("temperature", [0.25, 0.7])
def test_the_rate_against_the_energy_is_frohlichs(temperature):
    alpha, n = 0.05, 1 / np.expm1(1 / temperature)
    result = boltzmann(pj.Frohlich(alpha), temperature, rel_error=0.01)
    energy, found = result.energies, result.rates
    absorbed, emitted = (np.arcsinh(np.sqrt(np.maximum(energy - x, 0))) for x in (0, 1))
    exact = 2 * alpha * (n * absorbed + (n + 1) * emitted) / np.sqrt(energy)
    # A point averages over its neighbours, which shows beside the step at one phonon's energy.
    compared = np.isfinite(found) & (abs(energy - 1) > 0.1)
    assert compared.sum() > 12 and np.median((result.rates_error / found)[compared]) < 0.05
    assert (abs(found - exact) < 4 * result.rates_error)[compared].all()
