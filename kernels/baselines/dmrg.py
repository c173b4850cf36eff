"""C(t) of Holstein's chain at t = omega = g = T = 1 by Renormalizer's finite-temperature DMRG.

It needs an environment of its own:  pip install "numpy<2" renormalizer
Usage: dmrg.py SITES BOND_DIMENSION DURATION
"""

import json
import logging
import sys
import time

from renormalizer.model import HolsteinModel, Mol, Phonon
from renormalizer.transport.kubo import TransportKubo
from renormalizer.utils import CompressConfig, CompressCriteria, EvolveConfig, EvolveMethod, Quantity

LEVELS, STEP = 10, 0.25
logging.disable(logging.INFO)
sites, bond, duration = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
began = time.perf_counter()
phonon = Phonon.simple_phonon(Quantity(1), Quantity(2**0.5), LEVELS)  # g = omega^1.5 x / sqrt 2
model = HolsteinModel([Mol(Quantity(0), [phonon])] * sites, Quantity(-1), 3, periodic=True)
job = TransportKubo(
    model,
    Quantity(1),
    insteps=5,
    compress_config=CompressConfig(CompressCriteria.fixed, max_bonddim=bond),
    ievolve_config=EvolveConfig(EvolveMethod.tdvp_ps),
    evolve_config=EvolveConfig(EvolveMethod.tdvp_ps),
)
cooled = time.perf_counter()
job.evolve(nsteps=round(duration / STEP), evolve_time=duration)
print(json.dumps({
    "times": job.evolve_times_array.tolist(),
    "current": [[x.real, x.imag] for x in job.auto_corr],
    "cooling_seconds": cooled - began,
    "seconds": time.perf_counter() - cooled,
}))
