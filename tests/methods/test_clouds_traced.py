"""The clouds under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ROOT
from tables import named_table, random_table

import polaron_jax as pj


def numbers(model, p=0, **options):
    x = pj.quasiparticle(0, model, p, **options)
    return jnp.array([x.energy.mean, x.weight.mean, x.mass.mean, x.phonons.mean, x.binding])


def breathing(g):
    return pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]), lambda q: 1.0, lambda k, q: 2 * g * jnp.sin(q[0] / 2)
    )


@pytest.mark.parametrize("make", [lambda g: pj.Holstein(1, 1, g), breathing])
def test_the_same_numbers(make):
    couplings = [0.0, 0.5, 1.5]
    found = jax.jit(jax.vmap(lambda g: pj.quasiparticle(0, make(g), 0.2)))(jnp.array(couplings))
    assert found.method == "clouds" and found.converged.all()
    for index, g in enumerate(couplings):
        plain = pj.quasiparticle(0, make(g), 0.2)
        for name in "energy", "weight", "mass", "phonons":
            part = jax.tree.map(lambda x, i=index: x[i], getattr(found, name))
            assert (
                abs(part.mean - getattr(plain, name).mean)
                <= part.truncation
                < 1e-5 * (1 + abs(part.mean))
            )
        np.testing.assert_allclose(found.displacement[index], plain.displacement, atol=1e-5)


@pytest.mark.parametrize(
    "table, p, band",
    [
        (named_table("bond", 5, 0.7, 2), [0.0, 0], 0),  # whose changes break its symmetry
        (named_table("peierls", 3, 1), [0.0], 0),
        (named_table("holstein", 1, 2), [0.3], 1),
        (random_table(5, 0.4, 1), [0.2], 0),
    ],
    ids=["symmetric", "nodes", "excited", "complex"],
)
def test_gradients_in_every_leaf_and_p(table, p, band, x64):
    random, step = np.random.default_rng(0), 3e-4
    options = {"band": band, "rel_error": 1e-9, "direction": np.eye(len(p))[0]}
    start = table, np.array(p)
    change = jax.tree.map(
        lambda x: x * 0 + random.normal() * (1 + 0.5j if np.iscomplexobj(x) else 1), start
    )
    slopes = jax.jvp(lambda *x: numbers(*x, **options), start, change)[1]
    ahead, behind = (
        numbers(*jax.tree.map(lambda x, dx, s=s: x + s * dx, start, change), **options)
        for s in (step, -step)
    )
    np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), rtol=3e-4, atol=2e-5)


def test_a_term_that_is_zero_has_a_gradient():
    def listed(g):
        couplings = [pj.Coupling(1), pj.Coupling(g, mode_cell=(1,))]
        return pj.TightBinding([pj.Hopping(-1, (1,))], [pj.Mode(1)], couplings)

    def written(g):
        return pj.LatticeModel(
            lambda k: -2 * jnp.cos(k[0]), lambda q: 1.0, lambda k, q: 1 + g * jnp.exp(1j * q[0])
        )

    cloud = pj.quasiparticle(0, pj.Holstein(1, 1, 1), 0).displacement[:, 0]
    for make in listed, written:
        slope = jax.jit(jax.grad(lambda g, make=make: numbers(make(g))[0]))(0.0)
        assert slope == pytest.approx(cloud[len(cloud) // 2 + 1], rel=1e-5) and slope < -0.1


def test_a_files_model_has_gradients():
    """Scaling every energy scales the polaron's, and leaves the other numbers alone."""
    model = pj.read_model(ROOT / "examples/herringbone.toml")
    slopes = jax.jit(jax.jacrev(lambda x: numbers(x, x.edge, rel_error=1e-6)))(model)
    scaled = sum(jax.tree.leaves(jax.tree.map(lambda x, slope: x * slope, model, slopes)))
    values = numbers(model, model.edge, rel_error=1e-6)
    np.testing.assert_allclose(scaled, values * np.array([1, 0, 0, 0, 1]), rtol=1e-4, atol=1e-4)


def test_numbers_that_make_no_table_are_not_converged():
    def kinked(a):
        def vertex(k, q):
            return 0.5 + jnp.maximum(a - 2, 0) * jnp.abs(q[0])

        return pj.LatticeModel(lambda k: -2 * jnp.cos(k[0]), lambda q: 1.0, vertex)

    for make in kinked, lambda a: pj.Holstein(1, 2 - a, 0.5):
        found = jax.vmap(lambda a, make=make: pj.quasiparticle(0, make(a), 0))(jnp.array([1.0, 3]))
        assert found.converged.tolist() == [True, False] and np.isnan(found.energy.mean[1])


def test_second_derivatives_are_refused():
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.hessian(lambda g: numbers(pj.Holstein(1, 1, g))[0])(0.5)
