"""Trains `polaron_jax/sampling/continuum_flow.npz`, in a minute.

In the units of `Continuum` Fröhlich polarons at rest weigh their momenta much alike, so one long
training serves them better than a short one each. It is only a density to sample from: any other
gives the same results, with other errors.
"""

from dataclasses import dataclass

import numpy as np

import polaron_jax as pj
from polaron_jax.evaluate.graph import whole_order
from polaron_jax.methods.series.frequency import FrequencySampler
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.request import checked_request
from polaron_jax.runtime.session import Session
from polaron_jax.runtime.stopping import Goal
from polaron_jax.sampling.flow import CONTINUUM_FILE, CONTINUUM_ORDER

ROUNDS = 4000
FREQUENCIES = -0.2, -0.7, -1.2  # in phonon energies: where the series finds its poles


@dataclass(frozen=True)
class _Patient(FrequencySampler):
    def training_rounds(self, samples: int | None) -> int:
        return ROUNDS


if __name__ == "__main__":
    request = checked_request(0, pj.Frohlich(1), 0, CONTINUUM_ORDER)
    sampler = _Patient(128, False, whole_order(CONTINUUM_ORDER, True), True)
    task = request.task(np.array(FREQUENCIES, request.dtype), 0)
    outcome = Run(sampler, task, Session(None, True), "training").finish(Budget(), Goal(1))
    weights = {name: x.astype(np.float16) for name, x in outcome.proposal._asdict().items()}
    np.savez(CONTINUUM_FILE, **weights)
