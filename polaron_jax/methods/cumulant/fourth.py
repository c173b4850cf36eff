"""The cumulant's fourth order, which measures what the second leaves out.

Two lines have the energies a and c alone, and b together. Were they independent, b would be a + c
and each would keep its vertex; the square of the second order sums exactly that. So the fourth
order is the rainbow and the crossed diagram, less their independent forms, point by point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from polaron_jax.evaluate.tables import lines_at
from polaron_jax.models.base import Model, coordinates_per_line
from polaron_jax.runtime.request import Request
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.options import quick_jit

_SETS, _POINTS = 8, 2048  # independent sets of pairs of lines


def _two_lines(model: Model, p: Array, points: Array, z: Array) -> Array:
    """G's cumulant part (frequencies, sets), with z counted from the bare energy."""
    batched, lines = model.batched(), lines_at(model, points, jnp.ones((), p.dtype))
    bare = tuple(jnp.broadcast_to(x, lines.energy.shape) for x in batched.encode(tuple(p)))
    other = jax.tree.map(lambda x: x[::-1], lines)
    alone = batched.add(bare, lines.momentum)
    together = batched.add(alone, other.momentum)

    def tables() -> tuple[Array, ...]:
        first = batched.vertex(bare, lines.momentum, alone, lines.branch) * lines.factor
        second = batched.vertex(alone, other.momentum, together, other.branch) * other.factor
        gaps = batched.electron(alone) + lines.energy - model.electron(p)
        both = batched.electron(together)[0] + lines.energy.sum(0) - model.electron(p)
        return gaps, both, first * second, jnp.abs(first[0] * first[1]) ** 2

    (a, c), b, (one_way, other_way), independent = stored(tables)
    rainbow, crossed = jnp.abs(one_way) ** 2, (one_way * other_way.conj()).real

    def at(z: Array) -> Array:
        same, swapped = 1 / (z - a) ** 2, 1 / ((z - a) * (z - c))
        terms = (rainbow * same + crossed * swapped) / (z - b)
        terms -= independent * (same + swapped) / (z - a - c)
        return terms.reshape(_SETS, -1).mean(1) / z**2

    return lax.map(at, z)


def fourth_order(request: Request, reach: float, eta: float, times: np.ndarray) -> np.ndarray:
    """(sets, times), with the factor exp(-ηt). Its poles lie within `reach` of the bare energy."""
    from scipy.stats import qmc  # slow to import

    rows, count = 2 * coordinates_per_line(request.hamiltonian), 2 ** int(np.log2(8 * reach / eta))
    sets = [qmc.Sobol(rows, seed=seed).random(_POINTS) for seed in range(_SETS)]
    points = np.concatenate(sets).T.clip(1e-6, 1 - 1e-6).astype(request.dtype)
    frequency, spacing = np.linspace(-reach, reach, count, retstep=True)
    z = (frequency + 1j * eta).astype(np.result_type(request.dtype, 1j))
    found = np.asarray(quick_jit(_two_lines, 0)(*request.frozen, points, z))
    return 1j * spacing / (2 * np.pi) * found.T @ np.exp(-1j * np.outer(frequency, times))
