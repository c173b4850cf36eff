"""The phonon field, against exact diagonalisation and against the population."""

import dataclasses
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import DATA, assert_covers

import polaron_jax as pj
from experiments.jahn_teller import jahn_teller
from polaron_jax.methods.field.transforms import hartley

SLOW = pytest.mark.slow
SIGNS = json.loads((DATA / "signs.json").read_text())


def model_of(row):
    if row["model"] == "peierls":
        return pj.BLFSSH(1, row["omega"], row["g"], phonons="optical")
    if row["model"] == "jahn_teller":
        return jahn_teller(row["g"])
    spin = 2 * row["spin_orbit"] * np.array([[0, -1j], [1j, 0]])
    return pj.LatticeModel(
        lambda k: -2 * jnp.cos(k[0]) * np.eye(2) + jnp.sin(k[0]) * spin,
        lambda q: row["omega"],
        lambda k, q: row["g"] * np.eye(2),
        orbitals=2,
    )


def two_sites(g, omega=1.0, levels=40):
    """The energy, Z and phonons of a Holstein dimer at p = 0, whose ring doubles its hopping."""
    n, lower = np.arange(levels), np.diag(np.sqrt(np.arange(1, levels)), 1)
    energies, states = np.linalg.eigh(
        np.diag(omega * n - 2 * (-1.0) ** n) + g / 2**0.5 * (lower + lower.T)
    )
    uniform, density = g**2 / (2 * omega**2), states[:, 0] ** 2
    return energies[0] - omega * uniform, density[0] * np.exp(-uniform), density @ n + uniform


def test_a_dimer_with_its_gradient_files_and_a_checkpoint(tmp_path):
    def run(g, seed=0, samples=2**21, **options):
        return pj.quasiparticle(
            seed, pj.Holstein(1, 1, g, sites=2), 0, None, samples, method="field", **options
        )

    run(1.5, samples=2**20, checkpoint=tmp_path / "c")
    resumed = run(1.5, checkpoint=tmp_path / "c")
    assert resumed.energy.mean == run(1.5).energy.mean
    pj.save(tmp_path / "a.nc", resumed)
    (merged,) = pj.merge(tmp_path / "a.nc", run(1.5, 1)).results
    assert (
        merged.converged and merged.method == "field" and merged.energy.mean < merged.bound + 1e-4
    )
    for part, value, precision in zip(
        (merged.energy, merged.weight, merged.phonons),
        two_sites(1.5),
        (3e-4, 5e-3, 0.02),
        strict=True,
    ):
        assert_covers(part, value, precision)
    slope = (two_sites(1.501)[0] - two_sites(1.499)[0]) / 0.002
    assert jax.grad(lambda g: run(g, samples=2**20).energy.mean)(1.5) == pytest.approx(
        slope, rel=0.01
    )


def test_the_default_takes_the_field_where_diagrams_cancel():
    row = SIGNS[4]
    result = pj.quasiparticle(
        0, dataclasses.replace(model_of(row), sites=12), row["p"], samples=2**21
    )
    assert result.converged and result.method == "field" and 0.3 < result.sign < 1
    assert_covers(result.energy, row["energy"], 3e-3, row["change"])
    assert_covers(result.phonons, row["phonons"], 0.1)


@pytest.mark.parametrize(
    "model, cause",
    [
        (pj.Frohlich(1), "takes a lattice"),
        (
            pj.LatticeModel(
                lambda k: -2 * jnp.cos(k[0]), lambda q: 1.0, lambda k, q: 1 + jnp.sin(q[0])
            ),
            "displacements",
        ),
        (
            pj.LatticeModel(
                lambda k: -2 * jnp.cos(k[0]), lambda q: 1.0, lambda k, q: jnp.sin(k[0] / 2)
            ),
            "no short form",
        ),
    ],
)
def test_what_the_field_cannot_take_is_named(model, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.quasiparticle(0, model, 0, method="field")


@pytest.mark.parametrize("shape", [(5,), (6, 5), (7, 6, 8)])
def test_hartleys_transform_in_each_of_its_forms(shape):
    values = np.random.default_rng(0).normal(size=(2, *shape, 4)).astype(np.float32)
    spectrum = np.fft.fftn(values, axes=range(1, 1 + len(shape)), norm="ortho").reshape(2, -1, 4)
    found = jax.jit(hartley, static_argnums=1)(values.reshape(2, -1, 4), shape)
    np.testing.assert_allclose(found, spectrum.real - spectrum.imag, atol=1e-5)


@SLOW
@pytest.mark.parametrize("row", SIGNS, ids=lambda row: f"{row['model']}-{row['g']:.2f}")
@pytest.mark.parametrize("method", [None, "field", "clouds"])
def test_every_polaron_with_signs(row, method, without_clouds):
    result = pj.quasiparticle(0, model_of(row), row["p"], method=method)
    print(result.method, result, result.energy.mean - row["energy"], result.sampling_seconds)
    assert result.converged
    assert_covers(result.energy, row["energy"], 2e-3, row["change"])
    assert_covers(result.weight, row["weight"], 0.01, 10 * row["change"])
    assert_covers(result.phonons, row["phonons"], 0.05 * row["phonons"], 10 * row["change"])


@SLOW
@pytest.mark.parametrize("dim, omega, g, p", [(1, 1, 2, 2.0), (2, 2, 3, 0), (3, 2, 3.6, 0)])
def test_the_field_and_the_population_agree(dim, omega, g, p):
    field, other = (
        pj.quasiparticle(0, pj.Holstein(1, omega, g, dim=dim), p, method=m)
        for m in ("field", "population")
    )
    print(field, other, sep="\n")
    assert field.converged and other.converged
    for name, precision in (("energy", 3e-3), ("weight", 0.01), ("phonons", 0.1)):
        part = getattr(other, name)
        assert_covers(getattr(field, name), part.mean, precision, part.error + part.truncation)


@SLOW
@pytest.mark.parametrize("signs", [False, True])
def test_error_bars_are_true_over_40_seeds(signs):
    model, p, exact = pj.Holstein(1, 1, 2, sites=12), 0, -4.379726
    if signs:
        model, p, exact = (
            dataclasses.replace(model_of(SIGNS[3]), sites=16),
            SIGNS[3]["p"],
            SIGNS[3]["energy"],
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ConvergenceWarning)
        found = [
            pj.quasiparticle(seed, model, p, samples=2**20, method="field").energy
            for seed in range(40)
        ]
    pulls = np.array([(x.mean - exact) / np.hypot(x.error, x.truncation) for x in found])
    print(pulls.mean(), pulls.std(), np.median([(x.error, x.truncation) for x in found], 0))
    assert abs(pulls.mean()) < 0.5 and 0.7 < pulls.std() < 1.3 and found[0].error < 5e-3


def test_a_stiff_branch_without_a_vertex_changes_nothing():
    def model(stiff):
        parts = lambda q: jnp.array([1.0, stiff]), lambda k, q: jnp.array([1.0, 0.0])  # noqa: E731
        return pj.LatticeModel(lambda k: -2 * jnp.cos(k), *parts, sites=2, branches=2)

    soft, stiff = (
        pj.quasiparticle(0, model(x), 0, method="field", samples=2**17) for x in (1.0, 300.0)
    )
    assert stiff.converged and stiff.energy.error < 0.01
    assert stiff.energy.mean == pytest.approx(soft.energy.mean, abs=3 * soft.energy.error)
