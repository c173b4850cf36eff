"""The grouped integrand of the paper's case, given to `vegas`. Prints JSON like the commands.

It gets our fast kernel, a smooth map onto ordered times, and its adaptation free of charge.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gvar
import jax
import jax.numpy as jnp
import numpy as np
import vegas
from jax import Array

from kernels.blocks import PAPER
from polaron_jax.evaluate.graph import whole_order
from polaron_jax.evaluate.sweep import sweep_times
from polaron_jax.evaluate.tables import lines_at, tabulate
from polaron_jax.probing.lowering import prepare
from polaron_jax.xla.fusion import stored

BATCH, LANES = 1 << 13, 128
ADAPTATIONS = 10


def grouped(order: int, tau: Array, x: Array) -> Array:
    """At points (coordinates, batch) of the cube: the momenta, and then the inner times."""
    model, p = prepare(PAPER, math.pi, np.float32)
    graph, one = whole_order(order), jnp.float32(1)

    def durations(x: Array) -> Array:
        left, steps = tau, []
        for index, u in enumerate(x):
            steps.append(-left * jnp.expm1(jnp.log(u) / (len(x) - index)))
            left = left - steps[-1]
        return jnp.stack([*steps, left])

    def chunk(x: Array) -> Array:
        energy, vertex = tabulate(graph, model, p, lines_at(model, x[: order // 2], one))
        return sweep_times(graph, energy, vertex, stored(lambda: durations(x[order // 2 :])), one)

    return jax.lax.map(chunk, x.reshape(len(x), -1, LANES).swapaxes(0, 1)).ravel()


def integrate(kernel: Callable[..., Array], order: int, tau: float, seconds: float) -> Any:
    @vegas.rbatchintegrand
    def integrand(x: np.ndarray) -> np.ndarray:
        count = x.shape[1]
        padded = np.full((len(x), count + -count % BATCH), 0.5, np.float32)
        padded[:, :count] = x
        parts = [kernel(tau, part) for part in np.split(padded, padded.shape[1] // BATCH, axis=1)]
        simplex = tau ** (order - 2) / math.factorial(order - 2)
        return np.concatenate(parts)[:count].astype(float) * simplex

    points = 2**19 if order <= 6 else 2**17 if order <= 16 else 2**15
    cube = [[0, 1]] * (order // 2 + order - 2)
    integrator = vegas.Integrator(cube, neval=points, min_neval_batch=4 * BATCH - 1000)
    integrator(integrand, nitn=ADAPTATIONS)
    estimates: list[Any] = []
    start, samples = time.perf_counter(), 0
    while time.perf_counter() - start < seconds:
        result = integrator(integrand, nitn=1, adapt=False)  # frozen, and so unbiased
        estimates.append(result.itn_results[0])
        samples += int(result.sum_neval)
    spent, mean = time.perf_counter() - start, np.mean(estimates)
    row = {"order": order, "tau": tau, "method": "vegas", "mean": mean.mean, "error": mean.sdev}
    return {**row, "samples": samples, "sampling_seconds": spent, "converged": True}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, required=True)
    parser.add_argument("--tau", type=float, nargs="+", required=True)
    parser.add_argument("--seconds", type=float, required=True)
    args = parser.parse_args()
    gvar.ranseed(1)
    compiled = jax.jit(partial(grouped, args.order))
    print(
        json.dumps(
            {"results": [integrate(compiled, args.order, t, args.seconds) for t in args.tau]}
        )
    )
