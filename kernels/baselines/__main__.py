"""One run of a prototype, as JSON: `python kernels/baselines CASE SEED`."""

import json
import sys
import time
from pathlib import Path

import numpy as np

case, seed = sys.argv[1], int(sys.argv[2])


def projected(model, phis, ds, step, steps, lag, walkers, terms):
    import field

    bound, phis = field.mix(*model, phis, ds)
    began = time.perf_counter()
    options = dict(energy=bound, step=step, steps=steps, walkers=walkers, terms=terms, seed=seed)
    mean, error, _ = field.project(*model, phis, ds, lags=[round(lag / step)], **options)
    return mean[0], error[0], time.perf_counter() - began


if case == "jahn_teller":
    import field

    model = field.chain(8, -np.eye(2), 1, [np.diag([2.0, -2]), 2 - 2 * np.eye(2)])
    starts = [np.kron(np.eye(8)[0], [np.cos(x), np.sin(x)]) for x in np.pi * np.arange(8) / 8]
    states = [each for start in starts for each in field.translated(*field.relax(*model, start)[1:], 8)]
    found = projected(model, *map(np.array, zip(*states)), 0.04, 3000, 4, 512, 3)
elif case == "lif":
    import field
    import field_epw
    import read

    data = read.recentre(read.read(Path(__file__).parents[2] / "examples" / "lif-hole"), (4, 4, 4))
    model = field_epw.real_space(data, 4)
    axes = [np.subtract(a, 1) for a in np.ndindex(3, 3, 3) if a > (1, 1, 1)]
    starts = [np.kron(np.eye(64)[0], a / np.linalg.norm(a)) for a in axes]
    _, phis, ds = map(np.array, zip(*[field.relax(*model, start, steps=6) for start in starts]))
    mean, error, seconds = projected(model, phis, ds, 1.0, 800, 40, 64, 8)
    found = 1000 * mean, 1000 * error, seconds
elif case in ("chain", "rubrene"):
    import dynamics

    model, temperature, duration, cells, per_step, eta = dynamics.holstein(1, 1, 1), 1, 30, 24, 0.45, 0.15
    if case == "rubrene":  # in units of the hopping: six modes merged, and two classical
        unit = 0.123984 / 83
        omegas = np.array([84, 214.1, 631.7, 1002.1, 1205.6, 1351.2, 1364, 1535.3, 1594]) * unit
        squares = np.array([77.8, 29.5, 39.7, 39.7, 27.5, 131.7, 23.4, 63.6, 155.6]) * unit * omegas
        omegas = np.r_[omegas[:3], squares[3:].sum() / (squares / omegas)[3:].sum()]
        terms = tuple(((0,), b, (0,), float(x**0.5)) for b, x in enumerate([*squares[:3], squares[3:].sum()]))
        model = dynamics.Lattice(model.hops, tuple(omegas.tolist()), terms, (0, 1))
        temperature, duration, cells, eta = 25.852 / 83, 40, 48, 0
    values, seconds = [], 0
    for depth in (3, 4):  # in the same fields; their difference is its truncation
        clouds = dynamics.Clouds(model, (cells,), depth, per_step)
        keys = dynamics.jax.random.split(dynamics.jax.random.key(seed), 9)
        run = lambda key: [np.array(x) for x in dynamics.correlator(clouds, key, temperature, 8, 0.1, 10 * duration)]
        run(keys[0])
        began = time.perf_counter()
        weights, curves = zip(*map(run, keys[1:]))
        seconds += time.perf_counter() - began
        each = np.trapezoid(np.real(curves) * np.exp(-eta * 0.1 * np.arange(10 * duration + 1)), dx=0.1) / temperature
        values.append(np.average(each, weights=weights))
    found = values[1], np.hypot(each.std() / 7**0.5, values[1] - values[0]), seconds
else:
    import path

    alpha, temperature = map(float, case.split(","))
    clocks = []
    for rounds in (20, 20, 1020):  # the difference leaves the compilation and the warm-up out
        began = time.perf_counter()
        mean, error = path.correlator(alpha, 1 / temperature, 16, rounds=rounds, seed=seed)
        clocks.append(time.perf_counter() - began)
    found = mean[0], error[0], clocks[2] - clocks[1]
print(json.dumps(dict(zip(("mean", "error", "sampling_seconds"), map(float, found)))))
