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
