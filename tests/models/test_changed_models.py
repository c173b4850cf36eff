"""A model that has changed is never taken for the old one, and a table is read as it is meant."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_covers, check

import polaron_jax as pj
from polaron_jax.runtime.request import checked_request

X = np.linspace(-np.pi, np.pi, 400_001)


def band(k):
    return -2 * jnp.cos(k[0])


def sigma(vertex, seed=0, **options):
    return pj.sigma_omega(seed, pj.LatticeModel(band, lambda q: 1.0, vertex), 0, -3.0, 2, **options)


def second_order(vertex, phonon=1):
    return np.trapezoid(vertex**2 / (-3 - phonon + 2 * np.cos(X)), X) / (2 * np.pi)


def test_a_change_between_the_fingerprints_points(tmp_path):
    def bump(height):
        return lambda k, q: 1 + height * jnp.exp(-((q[0] / 0.05) ** 2))

    first = sigma(bump(1), samples=2**14, checkpoint=tmp_path / "c")
    with pytest.raises(pj.InputError, match="not the same"):
        sigma(bump(3), samples=2**14, checkpoint=tmp_path / "c")
    with pytest.raises(pj.InputError, match="not the same"):
        pj.merge(
            first,
            dataclasses.replace(
                first,
                origin=checked_request(
                    1, pj.LatticeModel(band, lambda q: 1.0, bump(3)), 0, 2
                ).origin(),
            ),
        )
    assert sigma(bump(1), samples=2**14, checkpoint=tmp_path / "c").mean == first.mean


def test_a_subclass_is_run_as_it_is_written():
    class Dispersive(pj.Holstein):
        def phonon(self, q):
            return self.omega + 0.5 * jnp.cos(q[0])

    check(
        pj.sigma_omega(0, Dispersive(1, 1, 1), 0, -3.0, 2),
        second_order(1, 1 + 0.5 * np.cos(X)),
        1e-4,
    )


def test_an_array_inside_an_inner_jit():
    def vertex(k, q):
        return jax.jit(lambda q: (table * jnp.cos(jnp.arange(2) * q[0])).sum())(q)

    for table in np.array([[1.0, 0], [2, 0]]):
        check(sigma(vertex), second_order(table[0]), 1e-4)


def test_a_peak_on_the_zones_edge():
    def peak(q, xp):
        return 1 + 100 * xp.exp(-((2 * xp.cos(q / 2) / 5e-4) ** 2))

    result = sigma(lambda k, q: peak(q[0], jnp))
    assert abs(result.mean - second_order(peak(X, np))) < 2e-5 and result.error < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"order": 4, "samples": 2**14},
        *(
            pytest.param({"method": m}, marks=pytest.mark.slow)
            for m in (None, "population", "field")
        ),
    ],
)
def test_the_pole_is_compared_with_its_own_band(options):
    def bands(k):
        return jnp.diag(jnp.array([-2 * jnp.cos(k[0]), -1 - jnp.cos(k[0]) - 0.01]))

    model = pj.LatticeModel(bands, lambda q: 1.0, lambda k, q: np.diag([0.35, 0.1]), orbitals=2)
    pole = pj.quasiparticle(0, model, 0, **options)
    assert pole.bare_energy == pytest.approx(-2) and pole.bare_curvature == pytest.approx(2)
    assert_covers(pole.mass, 1.0335, 0.02, 1e-4)


K = 2 * np.pi * np.arange(8) / 8
HOP = -np.exp(0.5j * K) - 0.6 * np.exp(-0.5j * K)
BOTH_ENDS = np.linspace(-np.pi, np.pi, 17, dtype=np.float32)


@pytest.mark.parametrize(
    "values, start, cause",
    [
        (np.array([[0 * HOP, HOP], [HOP.conj(), 0 * HOP]]).transpose(2, 0, 1), 0, "not periodic"),
        (-2 * np.cos(BOTH_ENDS), BOTH_ENDS[0], "both ends"),
        *((np.abs(np.sin(np.pi * np.arange(n) / n)), 0, "kink") for n in (8, 33, 256)),
        (np.abs(np.sin(2 * np.pi * np.arange(18) / 18)), 0, "kink"),
    ],
)
def test_a_table_that_rings_is_warned_of(values, start, cause):
    with pytest.warns(pj.ModelWarning, match=cause):
        pj.interpolate(values, 1, start=start)


@pytest.mark.filterwarnings("error")
def test_a_smooth_table_is_not():
    for k in (2 * np.pi * np.arange(n, dtype=np.float32) / n for n in (12, 31, 1000)):
        values = np.sqrt(1 + 0.5 * np.cos(k)) + np.sin(2 * k)
        assert pj.interpolate(values)(k[3]) == pytest.approx(values[3], abs=1e-5)
    with pytest.raises(pj.InputError, match="start must be"):
        pj.interpolate(np.ones((4, 4, 4)), start=[0, 0])


def test_a_uniaxial_crystal(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("name,omega,mass,eps_inf_x,eps_inf_y,eps_inf_z,eps_0\nX,50,0.3,4,4,6,9\n")
    crystal = pj.PolarCrystal(mass=0.3 * np.eye(3), omega=50, eps_inf=np.diag([4, 4, 6]), eps_0=9)
    # The mean of 1 / (4 + 2 cos²θ) is an arctangent.
    screening = np.arctan(0.5**0.5) / 8**0.5 - 1 / 9
    alike = pj.PolarCrystal(mass=0.3, omega=50, eps_star=1 / screening)
    assert pj.read_materials(table)["X"].alpha == pytest.approx(alike.alpha)
    found, expected = (pj.sigma_omega(0, x, 0, -10.0, 2, 2**16) for x in (crystal, alike))
    check(found, expected.mean, 1e-3, expected.error)
    with pytest.raises(pj.InputError, match="must be diagonal"):
        pj.PolarCrystal(mass=1, omega=50, eps_inf=4 + np.eye(3), eps_0=9)
