import math

import jax
import numpy as np
import pytest
from brute_force import holstein_ring
from reference import assert_covers

import polaron_jax as pj


def test_pade_is_exact_for_a_rational_function(x64):
    terms = [2 * 0.9**k + 3 * (-1.5) ** k for k in range(4)]  # diverges, as a sum
    assert pj.pade(terms) == pytest.approx(2 / (1 - 0.9) + 3 / (1 + 1.5))
    assert pj.pade([0.0, 0.0, 0.0]) == 0
    assert pj.pade([1, 0.5, 0.25, 0.125]) == 2


def test_holstein(tmp_path, without_clouds):
    result = pj.quasiparticle(0, pj.Holstein(1, 1, 1), 0)
    assert result.converged
    assert_covers(result.energy, -2.469684723933, 1e-4)
    assert_covers(result.weight, 0.73844, 1e-3)
    assert_covers(result.mass, 1.3505, 5e-3)
    assert_covers(result.phonons, 0.319412, 1e-3)
    assert result.method == "series"
    assert (np.diff(result.energy.by_order) < 0).all()

    pj.save(tmp_path / "pole.nc", result)
    np.testing.assert_equal(vars(pj.load(tmp_path / "pole.nc").results[0].mass), vars(result.mass))
    (merged,) = pj.merge(tmp_path / "pole.nc", pj.quasiparticle(1, pj.Holstein(1, 1, 1), 0)).results
    assert_covers(merged.energy, -2.469684723933, 1e-4)
    assert merged.samples == 2 * result.samples


def test_stronger_coupling_is_covered_or_reported():
    result = pj.quasiparticle(0, pj.Holstein(1, 1, math.sqrt(2)), 0, 12)
    assert_covers(result.energy, -2.998828186867, 5e-3)
    with pytest.warns(pj.ConvergenceWarning, match="too strong"):
        result = pj.quasiparticle(0, pj.Holstein(1, 1, 3), 0, 12, samples=2**15)
    assert not result.converged and repr(result).startswith("Quasiparticle(not converged")


@pytest.mark.parametrize("g", [0, 1e-6])
def test_free_electron(g):
    result = pj.quasiparticle(0, pj.Holstein(1, 1, g), 0.3, samples=2**13)
    for part, value in ((result.energy, -2 * math.cos(0.3)), (result.weight, 1), (result.mass, 1)):
        assert part.mean == pytest.approx(value, abs=1e-6) and part.error < 1e-6


@pytest.mark.slow
def test_atomic_limit():
    with pytest.warns(pj.ConvergenceWarning, match="band is flat"):
        result = pj.quasiparticle(0, pj.Holstein(0, 1, 0.8), 0)
    assert_covers(result.energy, -0.64, 1e-3)
    assert_covers(result.weight, math.exp(-0.64), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("g, p", [(0.4, 0.5), (1, 0.5), (1, 1.1), (1.3, 0.3), (0.7, 2.5)])
def test_moving_polaron_against_diagonalisation(g, p):
    (left, _), (energy, weight), (right, _) = (
        holstein_ring(1, 1, g, 4, p + h) for h in (-1e-3, 0, 1e-3)
    )
    result = pj.quasiparticle(0, pj.Holstein(1, 1, g, sites=4), p)
    assert_covers(result.energy, energy, 2e-3)
    assert_covers(result.weight, weight, 5e-3)
    mass = 2 * math.cos(p) * 1e-6 / (left - 2 * energy + right)
    in_continuum = result.bare_energy > result.threshold  # there, the curvature is a small rest
    assert_covers(result.mass, mass, (0.1 if in_continuum else 0.03) * abs(mass))


@pytest.mark.slow
def test_optical_ssh(without_clouds):
    result = pj.quasiparticle(0, pj.BLFSSH(1, 3, math.sqrt(3), phonons="optical"), 0)
    assert_covers(result.energy, -2.335378, 1e-4)
    assert result.weight.mean == pytest.approx(0.92163, abs=5e-5)


@pytest.mark.slow
def test_frohlich():
    result = pj.quasiparticle(0, pj.Frohlich(1), np.zeros(3))
    assert_covers(result.energy, -1.0168, 1e-3)
    assert result.mass.mean == pytest.approx(1 + 1 / 6 + 0.02362763, abs=0.01)
    for alpha in (0.1, 1):
        with pytest.warns(pj.ConvergenceWarning, match="no pole"):
            assert not pj.quasiparticle(0, pj.Frohlich(alpha), [3, 0, 0], samples=2**15).converged


@pytest.mark.slow
def test_a_default_run_stretches_until_noise_no_longer_hides_its_last_order(monkeypatch):
    # A quarter of the usual budget, with which the noise does hide it.
    sampler = "polaron_jax.methods.series.frequency.FrequencySampler"
    monkeypatch.setattr(f"{sampler}.default_samples", lambda *_: 2**15)
    alpha, at_rest = 0.75, np.zeros(3)
    fixed = pj.quasiparticle(0, pj.Frohlich(alpha), at_rest, 12, 2**15)
    assert fixed.order_used == 10
    result = pj.quasiparticle(0, pj.Frohlich(alpha), at_rest)
    assert (result.method, result.order_used, result.samples) == ("series", 12, 2 * fixed.samples)
    assert_covers(result.energy, -alpha - 0.01591962 * alpha**2 - 0.00080607 * alpha**3, 5e-4)


@pytest.mark.slow
def test_error_bars_are_true_over_40_seeds():
    def solve(seed, samples):
        return pj.quasiparticle(seed, pj.Holstein(1, 1, 0.5), 0.4, 6, samples)

    results = [solve(seed, 2**14) for seed in range(40)]
    with jax.enable_x64(True):
        precise = solve(40, 2**18)
    for name in ("energy", "weight", "mass"):
        parts = [getattr(result, name) for result in results]
        mean, error, rounding = np.array([(x.mean, x.error, x.rounding) for x in parts]).T
        # Rounding is much the same for every seed: it shows against 64 bits, and not as scatter.
        statistical = np.sqrt(error**2 - rounding**2)
        assert 0.7 < np.std((mean - mean.mean()) / statistical, ddof=1) < 1.3, name
        assert (abs(mean - getattr(precise, name).mean) < 4 * error).all(), name
        assert error.max() < 1e-5
