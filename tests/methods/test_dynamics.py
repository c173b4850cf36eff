import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import DATA, ROOT, assert_keeps_all_digits
from scipy.special import i0, i1
from scipy.stats import poisson

import polaron_jax as pj

SLOW = pytest.mark.slow
CASES = json.loads((DATA / "dynamics.json").read_text())
RINGS, CHAINS = CASES[:3], CASES[3:]
SPECTRA = json.loads((DATA / "spectra.json").read_text())


def chain(omega, g, bond=0, sites=None):
    def vertex(k, q):
        return g + bond * (1 - jnp.exp(1j * q)) * (jnp.exp(1j * k) + jnp.exp(-1j * (k + q)))

    return pj.LatticeModel(lambda k: -2 * jnp.cos(k), lambda q: omega, vertex, sites=sites)


def model_of(case):
    return chain(case["omega"], case["g"], case["bond"], case.get("sites"))


def assert_near(mean, uncertainty, exact, most, known_to=0):
    miss, quoted = (np.sum(x) / np.abs(exact).sum() for x in (abs(mean - exact), uncertainty))
    print(f"miss {miss:.4f}, quoted {quoted:.4f}")
    assert miss < most and miss - known_to < quoted < 4 * most


def assert_spectrum(result, exact, most, known_to=0):
    assert result.converged and result.method == "dynamics" and not result.approximation
    assert_near(result.mean, 2 * result.error + result.truncation, exact, most, known_to)


def some_slow(cases, quick):
    return [case if i == quick else pytest.param(case, marks=SLOW) for i, case in enumerate(cases)]


@SLOW
@pytest.mark.parametrize("case", RINGS)
def test_spectra_of_rings_against_diagonalisation(case):
    model, (temperature, eta) = model_of(case), (case["temperature"], case["eta"])
    a = pj.spectrum(0, model, 0, case["frequency"], eta=eta, temperature=temperature)
    assert_spectrum(a, case["spectrum"], 0.03)


@SLOW
@pytest.mark.parametrize("case", RINGS)
def test_mobilities_of_rings_against_diagonalisation(case):
    mu = pj.mobility(0, model_of(case), case["temperature"], eta=case["eta"])
    assert mu.converged and mu.high - mu.mean == pytest.approx(2 * mu.error + mu.truncation)
    assert_near(mu.mean, 3 * mu.error + mu.truncation, case["mobility"], 0.03)
    curves = mu.current, 2 * abs(mu.current_error) + mu.current_truncation
    found = (np.interp(case["times"], mu.times, curve) for curve in curves)
    assert_near(*found, np.array(case["current"]) @ [1, 1j], 0.03)


@SLOW
@pytest.mark.parametrize("case", CHAINS)
def test_chains_against_the_prototype(case):
    mu = pj.mobility(0, model_of(case), case["temperature"], eta=case["eta"])
    assert mu.converged and mu.error < 0.03 * mu.mean
    assert abs(mu.mean - case["mobility"]) < 2 * np.hypot(mu.error, case["error"]) + mu.truncation


@SLOW
def test_the_drafts_more_than_halve_the_error_of_a_round():
    """Without them it is 3.3%."""
    case = CHAINS[1]
    mu = pj.mobility(0, model_of(case), case["temperature"], eta=case["eta"], samples=64)
    assert mu.samples == 64 and mu.error < 0.016 * mu.mean
    assert abs(mu.mean - case["mobility"]) < 3 * np.hypot(mu.error, case["error"])


@SLOW
def test_one_round_checks_a_cubic_lattice_along_every_axis():
    """Half of this lattice is too short, which an axis that was never cut would not show."""
    mu = pj.mobility(0, pj.Holstein(1, 2, 1.5, dim=3), 2, eta=0.5, samples=1)
    values, errors, truncations, *_ = mu.principal
    assert mu.converged and np.ptp(values) < 5 * errors.max() < 0.05 * mu.mean
    assert 0.02 * mu.mean < truncations.min() and truncations.max() < 0.1 * mu.mean


@pytest.mark.parametrize("row", some_slow(SPECTRA, 4))
def test_infinite_lattices_against_diagonalisation(row):
    model = pj.Holstein(1, row["omega"], row["g"], dim=row["dim"])
    if row["model"] == "peierls":
        model = pj.BLFSSH(1, row["omega"], row["g"], phonons="optical")
    given = {name: row[name] for name in ("p", "frequency", "eta", "temperature")}
    assert_spectrum(pj.spectrum(0, model, **given), row["values"], 0.02, row["change"])


def test_without_hopping_a_line_is_at_every_number_of_phonons():
    g, n = 0.9, 1 / np.expm1(1 / 0.6)
    frequency, (emitted, absorbed) = np.linspace(-4, 5, 181), np.indices((20, 20)).reshape(2, -1)
    weights = poisson.pmf(emitted, g * g * (n + 1)) * poisson.pmf(absorbed, g * g * n)
    exact = 0.1 / np.pi / ((frequency[:, None] + g * g - emitted + absorbed) ** 2 + 0.01) @ weights
    result = pj.spectrum(0, pj.Holstein(0, 1, g), 0, frequency, eta=0.1, temperature=0.6)
    assert_spectrum(result, exact, 0.02)
    # The line without phonons, and not the lower one that absorbs one. It has no width.
    assert result.peak == pytest.approx(-g * g, abs=0.01) and result.width < 0.02


def test_strong_coupling_at_zero_temperature_has_the_polarons_line_and_the_moments():
    frequency = np.r_[np.linspace(-12, 14, 1500), 1e4]
    result = pj.spectrum(0, pj.Holstein(1, 1, 2), 0, frequency, eta=0.2)
    assert result.converged and result.peak == pytest.approx(-4.380, abs=2e-3)
    tails = 0.2 / np.pi * (1 / 10 + 1 / 16)
    assert np.trapezoid(result.mean[:-1], frequency[:-1]) == pytest.approx(1 - tails, abs=2e-3)
    assert (result.sigma[-1] * 1e4).real == pytest.approx(4, rel=0.01)
    assert pickle.loads(pickle.dumps(result)).peak == result.peak


@SLOW
def test_dispersive_phonons_against_the_ritz_method():
    model = pj.LatticeModel(
        lambda k: -2 * jnp.cos(k),
        lambda q: 1 + 0.3 * jnp.cos(q + 0.4),
        lambda k, q: 0.6 + 0.25 * jnp.exp(1j * q),
    )
    given = 0, model, 0.7, np.linspace(-3.5, 2.5, 121)
    ritz = pj.spectrum(*given, eta=0.25, order=12, samples=2**17)
    known_to = (ritz.error + ritz.truncation).sum() / ritz.mean.sum()
    assert_spectrum(pj.spectrum(*given, eta=0.25), ritz.mean, 0.01, known_to)


def folded(omega, g):
    """Holstein's chain with two sites in its cell."""

    def electron(k):
        hop = -1 - jnp.exp(-1j * k[0])
        return jnp.array([[0, hop], [hop.conj(), 0]])

    vertex = g * np.eye(2)[:, None] * np.eye(2)[..., None]
    sizes = {"branches": 2, "orbitals": 2, "centres": [[0], [0.5]]}
    return pj.LatticeModel(electron, lambda q: jnp.full(2, omega), lambda k, q: vertex, **sizes)


def test_a_folded_cell_has_the_plain_spectrum():
    frequency = np.linspace(-4, 4, 81)
    plain = [
        pj.spectrum(0, pj.Holstein(1, 1, 0.8), p, frequency, eta=0.3) for p in (0.3, 0.3 + np.pi)
    ]
    result = pj.spectrum(0, folded(1.0, 0.8), 0.6, frequency, eta=0.3)
    assert_spectrum(result, plain[0].mean + plain[1].mean, 0.01, 0.003)


@SLOW
def test_a_folded_cell_has_the_plain_mobility():
    case = CHAINS[0]
    mu = pj.mobility(0, folded(1.0, case["g"]), 1, eta=case["eta"])
    assert 4 * mu.error < 0.05  # its cell is twice as long
    assert (
        abs(4 * mu.mean - case["mobility"])
        < 2 * np.hypot(4 * mu.error, case["error"]) + 4 * mu.truncation
    )


@SLOW
def test_the_two_identities():
    g, temperature, frequency = 0.7, 2, np.linspace(0, 14, 561)
    mu = pj.mobility(0, pj.Holstein(1, 1, g), temperature, frequency, samples=2**10)
    assert mu.converged and mu.error < 0.03 * mu.mean
    # μ = -2 ∫ t Im C dt. A window w on that side is the window (t w)' on the other.
    t, window = mu.times, np.exp(-((mu.times / 4) ** 2))
    by_real = np.trapezoid(np.gradient(t * window, t) * mu.current.real, t) / temperature
    assert -2 * np.trapezoid(t * window * mu.current.imag, t) == pytest.approx(by_real, rel=0.1)
    # ∫ μ dω is -π/2 times the kinetic energy, here to first order in the field's variance.
    variance = g**2 / np.tanh(1 / 2 / temperature)
    kinetic = 2 * i1(1) / i0(1) * (1 - variance / temperature**2 / 6)
    assert np.trapezoid(mu.conductivity, frequency) == pytest.approx(np.pi / 2 * kinetic, rel=0.04)


@SLOW
def test_the_warm_hole_of_lif_against_a_plain_classical_field():
    row = json.loads((DATA / "warm_hole.json").read_text())
    crystal = pj.read_epw(ROOT / "examples/lif-hole", hole=True, sites=3)
    result = pj.spectrum(0, crystal, 0, row["frequency"], eta=50, temperature="300K")
    assert_spectrum(result, row["spectrum"], 0.04)


@SLOW
def test_forward_scattering_does_not_pass_as_converged():
    """Every basis drains the current with its phonons, and gives a third of Boltzmann's value."""
    model = pj.LatticeModel(
        lambda k: -2 * jnp.cos(k),
        lambda q: 0.5 + 0.05 * jnp.cos(q),
        lambda k, q: 0.45 * (1 + jnp.cos(q)) ** 2 / 4,
    )
    with pytest.warns(pj.ConvergenceWarning, match="no room for"):
        assert not pj.mobility(0, model, 0.7, method="dynamics").converged


@SLOW
def test_error_bars_are_true_over_40_seeds():
    case = RINGS[2]
    model, options = model_of(case), {"eta": case["eta"], "samples": 1024}
    found = [pj.mobility(seed, model, case["temperature"], **options) for seed in range(40)]
    pulls = np.array([(x.mean - case["mobility"]) / (x.error + x.truncation) for x in found])
    print(pulls.mean(), pulls.std())
    assert abs(pulls.mean()) < 0.5 and 0.7 < pulls.std() < 1.3


@SLOW
def test_given_sizes_run_under_jit_vmap_and_grad():
    frequency, options = (
        np.linspace(-3, 1, 9),
        {"eta": 1.0, "temperature": 0.7, "samples": 32, "chains": 32},
    )
    first = pj.spectrum(0, pj.Holstein(1, 1, 0.6, sites=4), 0, frequency, **options)

    def height(g):
        model = pj.Holstein(1, 1, g, sites=4)
        result = pj.spectrum(0, model, 0, frequency, sizes=first.sizes, **options)
        return result.mean[2], result.converged

    couplings = jnp.array([0.59, 0.6, 0.61])
    scan = jax.jit(jax.vmap(jax.value_and_grad(height, has_aux=True))).lower(couplings)
    assert_keeps_all_digits(scan.as_text())
    (values, converged), slopes = scan.compile()(couplings)
    assert converged.all() and values[1] == pytest.approx(first.mean[2], rel=1e-4)
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 0.02, rel=5e-3)
    with pytest.raises(pj.InputError, match="differ in sites"):
        pj.spectrum(0, pj.Holstein(1, 1, 0.6), 0, frequency, sizes=first.sizes, **options)
    with pytest.raises(pj.InputError, match="needs sizes"):
        jax.jit(lambda g: pj.spectrum(0, pj.Holstein(1, 1, g), 0, frequency, eta=1).mean)(1.0)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"model": pj.Holstein(1, 1, 1, sites=4)}, "a finite lattice needs eta"),
        ({"model": pj.Holstein(1, 1, 1e-3)}, "past its limit"),
        ({"model": pj.Frohlich(1)}, "takes a lattice model"),
        ({"method": "kubo"}, "method must be one of"),
        ({"eta": 0}, "eta must be positive"),
        ({"temperature": "300K"}, "no unit of its own"),
        ({"direction": [1, 0]}, "1 component"),
    ],
)
def test_bad_input_is_named(change, cause):
    given = {"key": 0, "model": pj.Holstein(1, 1, 1), "temperature": 1, "method": "dynamics"}
    with pytest.raises(pj.InputError, match=cause):
        pj.mobility(**given | change)


def test_the_command_with_its_files_against_diagonalisation(cli):
    """The ring couples on its sites and on its bonds."""
    case, bond = RINGS[2], "{cell = [1], mode_cell = [%d], energy = %g}"
    Path("m.toml").write_text(
        'unit = "meV"\nlattice = [[1]]\nhopping = [{cell = [1], energy = -1}]\n'
        "mode = [{energy = 0.5}]\n"
        f"coupling = [{{energy = 0.6}}, {bond % (0, 0.2)}, {bond % (1, -0.2)}]"
    )
    line = "mobility --file m.toml --sites 3 --eta 0.25 --temperature 0.5 --chains 256"
    cli(f"{line} --samples 1 --checkpoint c")
    status, out, _ = cli(f"{line} --samples 512 --checkpoint c --json --out a.nc --plot a.png")
    rows = json.loads(out)["results"]
    assert status == 0 and rows[0]["method"] == "dynamics" and rows[0]["samples"] == 512
    assert (
        json.loads(cli(f"{line} --samples 512 --json")[1])["results"][0]["mean"] == rows[0]["mean"]
    )
    assert json.loads(cli("show a.nc --json")[1])["results"] == rows

    cli(f"{line} --samples 512 --seed 1 --out b.nc")
    assert "cm2/Vs" in cli("merge a.nc b.nc --out c.nc --out c.csv")[1]
    a, b, both = (pj.load(f"{name}.nc").results[0] for name in "abc")
    assert both.mean == pytest.approx((a.mean + b.mean) / 2)
    assert both.error == pytest.approx(np.hypot(a.error, b.error) / 2)

    unit = 1.519267e15 * 1e-16  # e Å² / ħ, in cm²/Vs
    assert_near(both.mean, 3 * both.error + both.truncation, unit * case["mobility"], 0.05)
    curves = both.current, 2 * abs(both.current_error) + both.current_truncation
    found = (np.interp(case["times"], both.times, curve) for curve in curves)
    assert_near(*found, np.array(case["current"]) @ [1, 1j], 0.05)


@SLOW
def test_the_accelerators_code_is_right_on_the_cpu(monkeypatch):
    monkeypatch.setattr("polaron_jax.sampling.batches.accelerator_bytes", lambda: 1 << 30)
    case, options = RINGS[1], {"chains": 256, "samples": 2**11}
    a = pj.spectrum(
        0,
        model_of(case),
        0,
        case["frequency"],
        eta=case["eta"],
        temperature=case["temperature"],
        **options,
    )
    assert_spectrum(a, case["spectrum"], 0.03)
