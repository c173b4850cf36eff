import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ROOT

import polaron_jax as pj
from polaron_jax.xla.options import compiler_options

FUNCTIONS = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arctanh"),
    *("exp", "expm1", "log", "log1p", "sqrt", "cbrt"),
)


@pytest.mark.parametrize("optimised", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_our_compiler_options_keep_elementary_functions_right(x64, optimised, dtype):
    """XLA's faults depend on the processor: with AVX-512, wide vectors turn arctan into zero."""

    def evaluate(x):
        return {name: 2 * getattr(jnp, name)(x) for name in FUNCTIONS}

    x = np.linspace(0.05, 0.95, 1024, dtype=dtype)
    found = jax.jit(evaluate, compiler_options=compiler_options(True, optimised))(x)
    for name in FUNCTIONS:
        expected = 2 * getattr(np, name)(x)
        np.testing.assert_allclose(found[name], expected, 200 * np.finfo(dtype).eps, err_msg=name)


@pytest.mark.parametrize("bits", [32, pytest.param(64, marks=pytest.mark.slow)])
def test_a_users_program_gets_the_same_numbers_from_threads(bits):
    """Those of a Metropolis run, whose chains pass from block to block."""
    code = (
        f"import jax, polaron_jax as pj\nwith jax.enable_x64({bits == 64}):\n"
        "    print(pj.sigma_tau(0, pj.Holstein(1, 1, 1), 0, 2.0, 2, 'grouped', 2**19).mean)"
    )
    environment = {k: x for k, x in os.environ.items() if k != "JAX_NUM_CPU_DEVICES"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    with jax.enable_x64(bits == 64):
        alone = pj.sigma_tau(0, pj.Holstein(1, 1, 1), 0, 2.0, 2, "grouped", 2**19)
    assert float(printed) == pytest.approx(alone.mean, abs=1e-3 * alone.error)
