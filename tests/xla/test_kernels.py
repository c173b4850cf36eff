"""Forms that are written for the compiler, against the plain ones."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import polaron_jax as pj
from polaron_jax.models.scalar import Outline
from polaron_jax.xla import fusion, matrices, trigonometry
from polaron_jax.xla.histogram import gathered, histogram
from polaron_jax.xla.programs import CachedProgram


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sines_and_angles(dtype, x64):
    x = np.linspace(-9, 9, 20001, dtype=dtype)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(trigonometry.sine(x), np.sin(x.astype(float)), atol=12 * eps, rtol=0)
    tangent = np.sinh(x)
    found = trigonometry.angle(np.ones_like(x), tangent)
    np.testing.assert_allclose(found, np.arctan(tangent.astype(float)), rtol=4 * eps)


def layers(x):
    for _ in range(3):
        x = fusion.stored(lambda x=x: x[::-1] * x + 1)
    return x


@pytest.mark.parametrize("jit", [jax.jit, lambda f: CachedProgram("layers", f, 0).jitted])
def test_stored_layers_stay_apart(jit, monkeypatch):
    """Were a new XLA to inline them, every sweep on a CPU would be a hundred times slower."""
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    x = expected = np.arange(8, dtype=np.float32)
    for _ in range(3):
        expected = expected[::-1] * expected + 1
    x = jax.device_put(x, jax.devices("cpu")[0])
    program = jit(lambda x: jax.jvp(layers, (x,), (x,))).lower(x).compile()
    assert len(re.findall(r" (call|conditional)\(", program.as_text())) >= 3
    np.testing.assert_allclose(program(x)[0], expected, rtol=1e-6)


def test_a_histogram_keeps_small_bins_and_needs_no_order():
    rng = np.random.default_rng(0)
    index = rng.integers(0, 7, 4096)
    weights = (rng.uniform(-0.2, 1, 4096) * 10.0**-index).astype(np.float32)
    found = histogram(index, weights, 8)
    np.testing.assert_allclose(found, np.bincount(index, weights, 8), rtol=1e-5)
    np.testing.assert_allclose(histogram(index[::-1], weights[::-1], 8), found, rtol=1e-5)
    assert not histogram(index, 0 * weights, 8).any()
    assert np.isnan(histogram(index, np.r_[np.nan, weights[1:]], 8)).any()
    slope = jax.grad(lambda table: gathered(table, index) @ weights)(jnp.ones(8))
    np.testing.assert_allclose(slope, found, rtol=1e-5)


def positive_matrix(size):
    factor = np.random.default_rng(size).normal(size=(size, size, 2)) @ [1, 1j]
    return factor @ factor.conj().T + np.eye(size)


def test_a_positive_system_is_solved():
    matrix, vector = positive_matrix(20).real, np.arange(20.0)
    found = matrices.solve_positive(jnp.asarray(matrix), jnp.asarray(vector))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_an_outlines_band_is_a_mean_of_the_bands(size):
    matrix = positive_matrix(size)
    resolvent = 1 / (np.linalg.eigvalsh(matrix) + 2)
    found = Outline(pj.Frohlich(1), -2.0).band_of(jnp.asarray(matrix))
    assert found == pytest.approx(resolvent.sum() / (resolvent**2).sum() - 2, rel=1e-5)
