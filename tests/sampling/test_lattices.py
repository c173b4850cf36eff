import numpy as np
import pytest

from kernels.chain_lattice_search import typical_integrand
from kernels.lattice_search import search
from polaron_jax.sampling import lattices

KEY = np.array([1, 2], np.uint32)


def points(first, lanes):
    return lattices.lattice(
        KEY, np.uint32(0), np.uint32(first), lattices.generating_vector(3), lanes, np.float64
    )


def test_batches_continue_one_rule(x64):
    np.testing.assert_array_equal(np.hstack([points(0, 64), points(64, 64)]), points(0, 128))
    np.testing.assert_allclose(np.diff(np.sort(points(0, 128))), 1 / 128)


def test_the_maps_density_is_that_of_its_points(x64):
    centres = np.array([[0.3, -0.2, 0.0], [0.1, 0.0, -0.4]])
    x, density = lattices.draw(centres, points(0, 4096))
    moments = np.exp(2j * np.pi * x)
    np.testing.assert_allclose(moments.mean(1), centres[0] + 1j * centres[1], atol=1e-12)
    np.testing.assert_allclose((moments / density).mean(1), 0, atol=1e-12)


@pytest.mark.slow
def test_the_generator_is_as_good_as_its_search_finds():
    """Rounding decides between equally good candidates, so the vectors themselves may differ."""

    def error(vector):
        x = np.outer(vector[:8], np.arange(2**14)) % 2**14 / 2**14
        return np.prod(0.84 / (1.16 - 0.8 * np.cos(2 * np.pi * x)), 0).mean() - 1

    assert 0 < error(lattices.GENERATOR.astype(int)) < 2 * error(np.array(search()))


@pytest.mark.parametrize("lines", lattices.CHAIN_GENERATORS)
def test_a_chains_rule_beats_the_general_one_on_a_grouped_sum(lines):
    """All modes of this integrand are positive, so the lower result is the nearer."""
    integrand = typical_integrand(lines)

    def result(for_chain):
        vector = lattices.generating_vector(lines + 1, for_chain)[:lines].astype(int)
        return integrand(np.outer(vector, np.arange(2**17)) % 2**17 / 2**17).mean(dtype=float)

    assert result(True) < result(False)
