"""Models as lists of terms, and functions that turn out to be such."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_covers
from tables import named_table, random_table

import polaron_jax as pj
from kernels import with_orbitals
from polaron_jax.models.identity import probe_momenta, values_at
from polaron_jax.probing.tabulate import table_of

HOP, MODE, LOCAL = pj.Hopping(-1, (1,)), pj.Mode(1), pj.Coupling(0.5)


def chain(vertex, phonon=lambda q: 1.0, electron=lambda k: -2 * jnp.cos(k[0])):
    return pj.LatticeModel(electron, phonon, vertex)


def as_functions(x):
    sizes = {"branches": x.branches, "orbitals": x.orbitals}
    return pj.LatticeModel(x.electron, x.phonon, x.vertex, x.dim, x.sites, **sizes)


@pytest.mark.parametrize(
    "model",
    [
        pj.Holstein(0.7, 1.1, 0.4, -0.3, dim=3),
        pj.BLFSSH(0.7, 1.1, 0.4, phonons="optical"),
        as_functions(random_table(5, 1, 2)),
        chain(lambda k, q: 0.3 * jnp.cos(k[0] + 7 * q[0]), lambda q: 2 + jnp.sin(q[0])),
    ],
    ids=["holstein", "blfssh", "random", "far"],
)
def test_a_models_table_is_its_three_functions(model, x64):
    momenta = probe_momenta(model, 16)
    summed = values_at(table_of(model).table, *momenta)
    for name, values in values_at(model.prepared(np.dtype(float)), *momenta).items():
        np.testing.assert_allclose(summed[name], values, atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        chain(lambda k, q: 0.5 / jnp.sqrt(2.05 - 2 * jnp.cos(q[0]))),
        chain(lambda k, q: 0.5, lambda q: jnp.abs(jnp.sin(q[0] / 2))),
        chain(lambda k, q: 0.5, electron=lambda k: k[0] ** 2),
        chain(lambda k, q: 1 + 1e-3 * jnp.cos(32 * q[0])),  # which a scan takes for a constant
        chain(lambda k, q: 1 + jnp.exp(-(((q[0] - 1) / 1e-4) ** 2))),
        chain(lambda k, q: jnp.log(q[0])),
    ],
)
def test_functions_whose_series_does_not_end_stay_functions(model):
    assert table_of(model, in_any_basis=True) is None


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("is_traced_before", [False, True])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_users_arrays_serve_in_both_precisions(wrap, is_traced_before, shape):
    """JAX keeps its copy of an array in the precision that it first saw it in."""
    g, k = np.full(shape, 0.7), jnp.ones(1)
    vertex = wrap(lambda k, q: (g * jnp.cos(0 * q[0])).mean())
    earlier = jax.make_jaxpr(vertex)(k, k) if is_traced_before else None
    found, exact = (
        pj.quasiparticle(0, x, 0).energy for x in (chain(vertex), pj.Holstein(1, 1, 0.7))
    )
    assert abs(found.mean - exact.mean) <= found.truncation < (1e-5 if earlier else 1e-8)
    assert jax.jit(lambda k: g * vertex(k, k))(k) == pytest.approx(0.49)


def test_a_subclass_that_overrides_a_function_has_its_own_terms():
    class Doubled(pj.Holstein):
        def vertex(self, k, q):
            return 2 * super().vertex(k, q)

    assert pj.quasiparticle(0, Doubled(1, 1, 0.5), 0).energy.mean == pytest.approx(
        -2.46968472393, abs=1e-8
    )


def test_a_basis_that_depends_on_k_is_undone():
    """Holstein's chain with two sites in a cell."""
    functions = with_orbitals.electron, lambda q: jnp.ones(2), with_orbitals.vertex
    found = pj.quasiparticle(0, pj.LatticeModel(*functions, branches=2, orbitals=2), 0)
    assert found.method == "clouds" and abs(found.energy.mean + 2.46968472393) < 1e-8
    assert (found.weight.mean, found.mass.mean) == pytest.approx((0.738435, 1.35049), rel=1e-5)


def test_the_leaves_are_the_energies():
    table = pj.TightBinding([HOP], [pj.Mode(2, [(0.25, (1,))])], [pj.Coupling(0.5j, cell=(1,))])
    assert jax.tree.leaves(table) == [-1, 2, 0.25, 0.5j]
    doubled = jax.tree.map(lambda x: 2 * x, table)
    assert doubled.phonon(0.0) == 5 and doubled.describe() != table.describe()


def test_an_orbitals_own_level_counts_once():
    table = pj.TightBinding([pj.Hopping(0.3, None), HOP], [MODE], [LOCAL])
    assert (table.electron(0.0), table.vertex(0.0, 1.0)) == pytest.approx((-1.7, 0.5))


@pytest.mark.parametrize(
    "terms, message",
    [
        (([HOP, pj.Hopping(-1, (-1,))], [MODE], []), r"hoppings\[1\] repeats hoppings\[0\]"),
        (([HOP], [MODE], [LOCAL, LOCAL]), r"couplings\[1\] repeats couplings\[0\]"),
        (([HOP, pj.Hopping(-1, (0, 1))], [MODE], []), r"hoppings\[1\].cell must hold"),
        (([pj.Hopping(-1, (0.5,))], [MODE], []), r"hoppings\[0\].cell must hold a whole"),
        (([pj.Hopping(-1, (99,))], [MODE], []), r"hoppings\[0\].cell .* limit"),
        (([pj.Hopping(1j, (0,))], [MODE], []), r"hoppings\[0\] .* must be real"),
        (([pj.Hopping(np.nan, (1,))], [MODE], []), r"hoppings\[0\]: its energy must be finite"),
        (([pj.Hopping("1", (1,))], [MODE], []), r"hoppings\[0\]: its energy must be a number"),
        (([pj.Hopping(-1, (1,), to=-1)], [MODE], []), r"hoppings\[0\].to must be at least 0"),
        (([HOP], [MODE], [pj.Coupling(1, 1)]), r"couplings\[0\].mode is 1, but modes count"),
        (([HOP], [MODE], [pj.Coupling([1, 2])]), r"couplings\[0\]: its energy must be one"),
        (([HOP], [MODE, pj.Mode(-1)], []), r"modes\[1\]: its energy must be positive"),
        (([HOP], [pj.Mode(1, [(0.6, (1,))])], []), r"modes\[0\]: its energy must be positive"),
        (([HOP], [pj.Mode(1, (0.1, (1,)))], []), r"modes\[0\].dispersion must list pairs"),
        (([HOP], [LOCAL], [MODE]), r"modes\[0\] must be a Mode"),
        ((HOP, [MODE], []), "hoppings must be a list"),
        (([HOP], [], []), "number of modes"),
    ],
)
def test_a_bad_table_names_the_term(terms, message):
    with pytest.raises(pj.InputError, match=message):
        pj.TightBinding(*terms)


def test_far_terms_keep_their_reach_in_every_method():
    """Without hopping along it, a far mode is as good as a near one."""
    couplings = [pj.Coupling(1.5, mode_cell=(0, 0, 8)), pj.Coupling(-1.5, mode_cell=(0, 0, -8))]
    far = pj.TightBinding([pj.Hopping(-1, (9, 0, 0))], [pj.Mode(4)], couplings)
    exact = pj.quasiparticle(0, pj.Holstein(1, 4, 1.5 * 2**0.5), 0).energy.mean
    assert pj.quasiparticle(0, far, 0).energy.mean == pytest.approx(exact, abs=1e-7)
    near = pj.TightBinding([pj.Hopping(-1, (1, 0, 0))], far.modes, couplings, sites=20)
    ring = pj.Holstein(1, 4, 1.5 * 2**0.5, sites=20)
    assert pj.adiabatic(near).energy == pytest.approx(pj.adiabatic(ring).energy, abs=1e-5)
    line = pj.spectrum(0, far, 0, np.linspace(-3.5, -2.5, 101), eta=0.1, method="dynamics")
    assert line.peak == pytest.approx(exact, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["population", "field"])
def test_the_samplers_take_a_table(method):
    table = named_table("jahn_teller", 1, 0.8)
    found = pj.quasiparticle(0, table, 0, method=method, samples=2**21)
    assert_covers(found.energy, pj.quasiparticle(0, table, 0).energy.mean, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["series", "population", "field"])
def test_the_samplers_gradient_in_a_table(method):
    def energy(g, method):
        table, budget = (
            named_table("peierls", 3, g),
            {"samples": 2**20} if method == "field" else {},
        )
        return pj.quasiparticle(0, table, 0.3, method=method, **budget).energy.mean

    slope = float(jax.grad(energy)(1.0, "clouds"))
    assert jax.grad(energy)(1.0, method) == pytest.approx(slope, rel=0.05)


@pytest.mark.slow
def test_real_time_has_gradients_in_a_table():
    def line(model, **options):
        return pj.spectrum(0, model, 0, [-2.5, -2.2], eta=0.3, **options)

    def slope(make):
        sizes = line(make(0.6)).sizes
        return float(jax.jit(jax.grad(lambda g: line(make(g), sizes=sizes).mean[0]))(0.6))

    expected = slope(lambda g: pj.BLFSSH(1, 1, g, phonons="optical"))
    assert slope(lambda g: named_table("peierls", 1, g)) == pytest.approx(expected, rel=0.01)
    assert abs(expected) > 0.01
