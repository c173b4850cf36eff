"""The library inside a caller's JAX code."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from reference import (
    PAPER,
    ROOT,
    assert_agrees,
    assert_covers,
    assert_keeps_all_digits,
    check,
    exact,
)

import polaron_jax as pj
from kernels.blocks import KINDS, SET_UP, accelerator_block, set_up_program
from polaron_jax.observables.sigma import first_time_run
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.request import checked_request


def test_import_changes_nothing():
    code = (
        "import jax; before = dict(jax.config.values); import polaron_jax as pj; "
        "from jax._src import xla_bridge; pj.Holstein(1, 1, 1); "
        "assert all(jax.config.values[k] == v for k, v in before.items()); "
        "assert not xla_bridge.backends_are_initialized()"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_new_numbers_do_not_recompile_and_a_seed_repeats(caplog):
    first = pj.sigma_tau(jax.random.key(5), PAPER, np.pi, 5.0, samples=2**14)
    with jax.log_compiles():
        other = pj.sigma_tau(6, pj.BLFSSH(0.3, 1, 2, 0), 1, 7.0, samples=2**15)
    assert "Compiling" not in caplog.text
    assert other.mean != first.mean
    assert pj.sigma_tau(jax.random.key(5), PAPER, np.pi, 5.0, samples=2**14).mean == first.mean


def second_order_in_time(t, omega, g, p, tau):
    """The optical BLF-SSH model's Σ⁽²⁾, by a quadrature that converges exponentially."""
    k = 2 * jnp.pi * jnp.arange(64) / 64
    return jnp.mean(
        (g * (jnp.sin(k) - jnp.sin(p))) ** 2 * jnp.exp(-tau * (omega - 2 * t * jnp.cos(k)))
    )


def test_gradients_in_time():
    def sampled(t, omega, g, p, tau):
        model = pj.BLFSSH(t, omega, g, phonons="optical")
        return pj.sigma_tau(jax.random.key(0), model, p, tau, 2, samples=2**16).mean

    at, every = (0.7, 1.2, 0.9, 0.6, 1.5), tuple(range(5))
    found, expected = (jax.jit(jax.grad(f, every))(*at) for f in (sampled, second_order_in_time))
    np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.slow
def test_gradients_in_frequency_through_a_users_closure():
    def sampled(g, p, omega):
        model = pj.LatticeModel(
            lambda k: -2 * jnp.cos(k), lambda q: 1.0, lambda k, q: g * (jnp.sin(k + q) - jnp.sin(k))
        )
        return pj.sigma_omega(0, model, p, omega, 4, samples=2**18).mean

    def by_quadrature(g, p, omega):
        a, b = jnp.meshgrid(*[2 * jnp.pi * jnp.arange(48) / 48] * 2)
        s = [jnp.sin(p + q) for q in (0, a, a + b, b)]
        one, two, other = (
            1 / (omega - n + 2 * jnp.cos(p + q)) for n, q in ((1, a), (2, a + b), (1, b))
        )
        start = (s[1] - s[0]) * (s[2] - s[1]) * one * two
        return g**4 * jnp.mean(
            start * ((s[2] - s[1]) * (s[1] - s[0]) * one + (s[2] - s[3]) * (s[3] - s[0]) * other)
        )

    found, expected = (jax.grad(f, (0, 1, 2))(0.8, 0.5, -2.0) for f in (sampled, by_quadrature))
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_frequency_under_jit_and_vmap_reports_the_continuum():
    def sigma(omega):
        return pj.sigma_omega(0, pj.Holstein(1, 1, 1), 0, omega, 2, samples=2**15)

    omega = np.array([-2.5, -4.0, 0.0])
    result = jax.jit(jax.vmap(sigma))(omega)
    assert_agrees(result.mean[:2], result.error[:2], -1 / np.sqrt((omega[:2] - 1) ** 2 - 4), 1e-4)
    assert np.isnan(result.mean[2]) and result.converged.tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["integrated", "grouped", "separate"])
def test_time_under_jit_and_vmap(method):
    run = jax.vmap(lambda key, tau: pj.sigma_tau(key, PAPER, np.pi, tau, 6, method, 2**19))
    result = jax.jit(run)(jax.random.split(jax.random.key(0)), jnp.array([5.0, 25.0]))
    check(result, [exact(PAPER, 6, tau=tau) for tau in (5, 25)], 1e-2)


@pytest.mark.slow
def test_strict_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        result = pj.sigma_tau(0, pj.Holstein(1, 1, 1), 0, 2.0, 2)
    check(result, np.exp(-2) * scipy.special.i0(4), 1e-4)


def test_what_cannot_be_transformed_says_so():
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda g: pj.sigma_tau(0, pj.Holstein(1, 1, g), 0, 1.0, 2, "grouped", 99).mean)(
            1.0
        )
    with pytest.raises(pj.InputError, match="fixed number of samples"):
        jax.jit(lambda tau: pj.sigma_tau(0, PAPER, 0, tau, seconds=1))(1.0)
    with pytest.raises(pj.InputError, match="fixed number of samples"):
        jax.jit(lambda p: pj.quasiparticle(0, PAPER, p, seconds=1))(1.0)


@pytest.mark.parametrize(
    "name", [*KINDS, *(pytest.param(n, marks=pytest.mark.slow) for n in SET_UP)]
)
def test_programs_export_for_cuda_without_host_callbacks_or_unordered_sums(name):
    function, arguments = (
        accelerator_block(name, 6)[1:] if name in KINDS else set_up_program(name, 6)
    )
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.multiply" in text
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send"))
    assert_keeps_all_digits(text)
    # A GPU adds to one place in any order, which only whole numbers can bear.
    scatters = re.findall(r'"stablehlo.scatter"(?!.*unique_indices = true).*\n(.*)', text)
    assert all("i32>" in operands for operands in scatters)
    assert scatters or name not in ("boltzmann", "cumulant")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["integrated", "grouped", "separate"])
def test_the_accelerators_code_is_right_on_the_cpu(method, monkeypatch):
    monkeypatch.setattr("polaron_jax.sampling.batches.accelerator_bytes", lambda: 1 << 30)
    result = pj.sigma_tau(0, PAPER, np.pi, 25.0, 6, method, 2**19, chains=2048)
    check(result, exact(PAPER, 6, tau=25), 1e-2)


@pytest.mark.slow
def test_the_accelerators_energies_and_spectra_are_right_on_the_cpu(monkeypatch):
    monkeypatch.setattr("polaron_jax.sampling.batches.accelerator_bytes", lambda: 1 << 30)
    model, short = pj.Holstein(1, 1, 1), {"chains": 4096, "samples": 2**17}
    for method in ("series", "population"):
        assert_covers(pj.quasiparticle(0, model, 0, method=method, **short).energy, -2.469685, 2e-3)
    assert pj.spectrum(0, model, 0, -2.4, eta=0.2, order=12, **short).peak == pytest.approx(
        -2.469685, abs=1e-3
    )


def test_an_accelerators_warm_up_follows_the_budget():
    sampler = accelerator_block("integrated", 6).sampler.fitted(500_000)
    assert (
        sampler.samples_per_round * sampler.warm_up_rounds(sampler.training_rounds(None)) <= 10**6
    )


@pytest.mark.parametrize("method, chains", [("integrated", 2**19), ("grouped", 2**17)])
def test_the_main_job_fills_an_accelerator_for_as_many_rounds(method, chains, monkeypatch):
    def default_run(memory):
        monkeypatch.setattr("polaron_jax.sampling.batches.accelerator_bytes", lambda: memory)
        run = first_time_run(PAPER, np.pi, 5.0, 6, method, None, Budget())
        return 32 * run.sampler.lanes, run.sampler.default_samples(
            1, 1
        ) / run.sampler.samples_per_round

    assert default_run(60 << 30) == (chains, default_run(None)[1])


@pytest.mark.slow
def test_a_wider_batch_ends_a_default_run_at_a_smaller_error(monkeypatch):
    def error(memory):
        monkeypatch.setattr("polaron_jax.sampling.batches.accelerator_bytes", lambda: memory)
        return pj.mobility(0, pj.Holstein(1, 1, 0.1), 0.5, method="boltzmann").error

    assert error(60 << 30) < 0.7 * error(None)


def test_a_batch_shares_an_accelerators_memory(monkeypatch):
    monkeypatch.setattr("polaron_jax.sampling.batches.accelerator_bytes", lambda: 600)
    shares = []

    def note(g, p):
        shares.append(checked_request(0, pj.Holstein(1, 1, g), p, 2).batch.device.bytes)
        return g

    jax.vmap(jax.vmap(note, (0, None)), (None, 0))(jnp.ones(2), jnp.ones(3))
    assert shares == [100]
