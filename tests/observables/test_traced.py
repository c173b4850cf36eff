"""Each question inside a caller's `jit`, `vmap` and `grad`, as the README's table promises."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import holstein_ring
from reference import ROOT, assert_covers, assert_keeps_all_digits

import polaron_jax as pj
from polaron_jax.observables.table import METHODS

SLOW = pytest.mark.slow
EITHER = pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=SLOW)])


def ring(g, t=1.0):
    return pj.Holstein(t, 1, g, sites=4)


def exact_slopes(g, t, p):
    """Of E, Z, m*/m and the phonon number (rows), by g, t and p."""

    def parts(g, t, p):
        def energy(omega=1.0, step=0.0):
            return holstein_ring(t, omega, g, 4, p + step, 9)[0]

        curvature = (energy(step=0.01) - 2 * energy() + energy(step=-0.01)) / 0.01**2
        phonons = (energy(1.001) - energy(0.999)) / 0.002
        return np.r_[holstein_ring(t, 1, g, 4, p, 9), 2 * t * np.cos(p) / curvature, phonons]

    at = np.array([g, t, p])
    return np.transpose([(parts(*at + h) - parts(*at - h)) / 0.02 for h in 0.01 * np.eye(3)])


def test_the_series_has_the_clouds_gradient_of_every_part():
    def parts(g, t, p, **options):
        x = pj.quasiparticle(0, pj.Holstein(t, 1, g), p, **options)
        return jnp.stack([x.weight.mean, x.mass.mean, x.phonons.mean])

    at = np.array([0.25, 1.0, 0.3])
    found = jax.jacrev(partial(parts, order=4, samples=2**13), (0, 1, 2))(*at)
    by_clouds = [(parts(*at + h) - parts(*at - h)) / 0.02 for h in 0.01 * np.eye(3)]
    np.testing.assert_allclose(found, by_clouds, 0.02, 3e-4)


@SLOW
@EITHER
def test_the_series_has_the_gradient_of_every_part_on_a_ring(transform):
    def parts(g, t, p):
        x = pj.quasiparticle(0, ring(g, t), p, 6, 2**16)
        return jnp.stack([x.weight.mean, x.mass.mean, x.phonons.mean])

    found = transform(jax.jacrev(parts, (0, 1, 2)))(0.4, 1.0, 0.3)
    np.testing.assert_allclose(np.transpose(found), exact_slopes(0.4, 1, 0.3)[1:], 0.02, 3e-4)


@SLOW
def test_a_folded_cell_has_the_plain_gradient_of_its_mass():
    def mass(g):
        def electron(k):
            hop = -(1 + jnp.exp(-1j * k[0]))
            return jnp.array([[0, hop], [hop.conj(), 0]])

        sites = jnp.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1.0]]])
        model = pj.LatticeModel(
            electron, lambda q: jnp.ones(2), lambda k, q: g * sites, 1, 2, branches=2, orbitals=2
        )
        return pj.quasiparticle(0, model, 0.6, 6, 2**18).mass.mean

    assert jax.grad(mass)(0.4) == pytest.approx(exact_slopes(0.4, 1, 0.3)[2, 0], rel=0.05)


@EITHER
def test_a_gradient_that_a_method_lacks_is_an_error(transform):
    def weight(g):
        return pj.quasiparticle(0, pj.Holstein(1, 1, g), 0, samples=2**18).weight.mean

    with pytest.raises(TypeError, match="population has a gradient only for the energy"):
        transform(jax.grad(weight))(2.0)


@SLOW
def test_under_vmap_the_default_is_the_population():
    def energy(g):
        result = pj.quasiparticle(0, ring(g), 0)
        return result.energy.mean, result

    couplings = [0.5, 1.5, 2.0]
    scan = jax.jit(jax.vmap(jax.grad(energy, has_aux=True)))
    assert_keeps_all_digits(scan.lower(jnp.array(couplings)).as_text())
    slopes, result = scan(jnp.array(couplings))
    assert result.converged.all() and result.method == "population"
    for i, g in enumerate(couplings):
        assert_covers(
            jax.tree.map(lambda x, i=i: x[i], result.energy), holstein_ring(1, 1, g, 4, 0)[0], 2e-3
        )
        assert slopes[i] == pytest.approx(
            np.diff([holstein_ring(1, 1, g + h, 4, 0)[0] for h in (-0.01, 0.01)])[0] / 0.02,
            rel=0.02,
        )


@SLOW
def test_a_traced_scan_from_no_coupling_against_frohlichs_expansion():
    alpha = np.array([0, 0.01, 0.2])
    found = jax.jit(jax.vmap(lambda x: pj.quasiparticle(0, pj.Frohlich(x), 0)))(alpha)
    assert found.converged.all() and found.weight.mean[0] == found.mass.mean[0] == 1
    miss = found.energy.mean + alpha + 0.0159196 * alpha**2 + 0.000806 * alpha**3
    assert (abs(miss) <= 4 * found.energy.error + 2e-7).all() and found.energy.error.max() < 1e-5


@SLOW
def test_a_traced_population_whose_mass_is_only_a_bound():
    options = {"method": "population", "samples": 2**18}
    found = jax.jit(lambda g: pj.quasiparticle(0, pj.Holstein(1, 1, g), 0, **options))(3.0)
    assert np.isinf(found.mass.error)
    assert_covers(found.energy, -9.118785, 0.02)


@SLOW
@pytest.mark.parametrize("sites", [4, None])
def test_the_field_with_given_sizes(sites):
    def pole(g, **options):
        model = pj.Holstein(1, 1, g, sites=sites)
        return pj.quasiparticle(0, model, 0, samples=2**22, **options)

    sizes, couplings = pole(1.7, method="field").sizes, [2**0.5, 2.0]
    result = jax.jit(jax.vmap(lambda g: pole(g, sizes=sizes)))(jnp.array(couplings))
    assert result.converged.all()
    on_ring = [holstein_ring(1, 1, g, 4, 0)[0] for g in couplings]
    for i, exact in enumerate(on_ring if sites else [-2.998828, -4.379726]):
        assert_covers(jax.tree.map(lambda x, i=i: x[i], result.energy), exact, 2e-3)
    with pytest.raises(pj.InputError, match="needs sizes"):
        jax.jit(lambda g: pole(g, method="field"))(1.5)


def test_classical_ions_under_every_transformation():
    def model(t, omega, g):
        return pj.BLFSSH(t, omega, g, phonons="optical", sites=20)

    def energy(*numbers):
        result = pj.adiabatic(model(*numbers))
        return result.energy, result

    scan = jax.jit(jax.vmap(jax.grad(energy, (0, 1, 2), has_aux=True), (None, None, 0)))
    slopes, result = scan(1.0, 0.8, jnp.array([1.6, 2.0]))
    assert result.converged.all() and result.localised.all()
    for i, at in enumerate(np.array([[1, 0.8, 1.6], [1, 0.8, 2.0]])):
        assert result.energy[i] == pytest.approx(energy(*at)[0], abs=1e-5)
        differences = [(energy(*at + h)[0] - energy(*at - h)[0]) / 0.01 for h in 0.005 * np.eye(3)]
        np.testing.assert_allclose(np.array(slopes)[:, i], differences, rtol=3e-3)
    with pytest.raises(TypeError, match="only for its energy"):
        jax.grad(lambda g: energy(1.0, 0.8, g)[1].phonons)(1.0)
    with pytest.warns(RuntimeWarning, match="NaN: .* only for its energy"):
        assert np.isnan(jax.jacfwd(lambda g: energy(1.0, 0.8, g)[1].phonons)(1.0))


def test_classical_ions_on_an_infinite_lattice_with_given_sizes():
    def energy(t, g, sizes=(8, 12)):
        result = pj.adiabatic(pj.Holstein(t, 1, g, dim=2), sizes=sizes)
        return result.energy, result

    scan = jax.jit(jax.vmap(jax.grad(energy, (0, 1), has_aux=True), (None, 0)))
    assert_keeps_all_digits(scan.lower(1.0, jnp.array([1.0, 4.0])).as_text())
    slopes, result = scan(1.0, jnp.array([1.0, 4.0]))
    assert result.converged.all() and result.localised.tolist() == [False, True]
    # The band's bottom, and the small polaron's -g²/ω - 2ωt²/g² to second order in t.
    np.testing.assert_allclose(result.energy, [-4, -16 - 2 / 16], atol=5e-3)
    np.testing.assert_allclose(slopes, [[-4, -4 / 16], [0, -8 + 4 / 64]], atol=0.01)
    assert result.energy[1] == pytest.approx(energy(1.0, 4.0, None)[0], abs=1e-4)
    for sizes in None, (8,), (12, 8):
        with pytest.raises(pj.InputError, match="two or more growing"):
            jax.jit(lambda g, sizes=sizes: energy(1.0, g, sizes))(1.0)


@pytest.mark.parametrize("method", [x for x in METHODS if not x.traced], ids=lambda x: x.name)
def test_the_other_methods_say_that_they_cannot_be_traced(method):
    def ask(alpha):
        if method.question == "spectrum":
            return pj.spectrum(0, pj.Frohlich(alpha), 0, 0.0, eta=0.1, method=method.name).mean
        return pj.mobility(0, pj.Frohlich(alpha), 1, method=method.name).mean

    with pytest.raises(pj.InputError, match="cannot run under jit"):
        jax.jit(ask)(1.0)


def test_the_readme_names_the_methods_that_can_be_traced():
    lines = (ROOT / "README.md").read_text().splitlines()
    (row,) = (line for line in lines if line.startswith("| Under `jit`"))
    questions = dict.fromkeys(x.question for x in METHODS)
    cells = [", ".join(x.name for x in METHODS if x.question == q and x.traced) for q in questions]
    assert row.endswith(f"| {' | '.join(cells)} |")


def test_a_subclass_needs_only_public_names():
    @dataclass(frozen=True)
    class Ring(pj.Model):
        g: float
        parameters, dim, sites = ("g",), 1, 4

        def electron(self, k):
            return -2 * jnp.cos(k[0])

        def phonon(self, q):
            return 1.0

        def vertex(self, k, q):
            return self.g

    energy = pj.quasiparticle(0, Ring(0.25), 0.3, 4, 2**14).energy
    assert_covers(energy, holstein_ring(1, 1, 0.25, 4, 0.3, 8)[0], 1e-4)
