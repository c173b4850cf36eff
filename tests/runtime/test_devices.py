import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
