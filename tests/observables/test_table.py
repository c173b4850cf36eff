"""A new method is one module, and one line in the table. This file is such a module."""

import json

import numpy as np
import pytest
from toy import Uniforms

import polaron_jax as pj
from polaron_jax.methods.call import TooCostly, delivered
from polaron_jax.observables import table
from polaron_jax.results.types import mobility_fields
from polaron_jax.runtime.driver import Run
from polaron_jax.runtime.stopping import Goal


def answer(call):
    if call.request.temperature > 10:
        raise TooCostly("is too hot")
    with call.request.session(method="toy") as session:
        run = Run(Uniforms(64, False), call.request.bare_task(99, 0, ()), session, "toy")
        outcome = run.finish(call.budget, Goal(2**14))
        fields = mobility_fields("", *outcome.estimate[:2], 0.0) | call.provenance(outcome)
        result = pj.Mobility(**fields, method="toy", converged=True, samples=outcome.samples)
        return delivered(result, outcome)


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    method = table.Method("mobility", "toy", __name__, "any model", bool)
    monkeypatch.setattr(table, "METHODS", [method, *table.METHODS])


def test_it_runs_from_the_library_and_from_a_command_with_a_checkpoint(cli):
    result = pj.mobility(0, pj.Holstein(1, 1, 1), 1)
    assert result.method == "toy" and abs(result.mean - 0.5) < 4 * result.error < 0.02
    line = "mobility --model holstein --t 1 --omega 1 --g 1 --temperature 1 --method toy"
    cli(f"{line} --samples 4096 --checkpoint c")
    (row,) = json.loads(cli(f"{line} --checkpoint c --json --out a.nc")[1])["results"]
    assert row["mean"] == result.mean == pj.load("a.nc").mean[0]


def test_each_refusal_is_told():
    with pytest.raises(pj.InputError, match="'toy' is too hot"):
        pj.mobility(0, pj.Holstein(1, 1, 1), 20, method="toy")
    with pytest.raises(pj.InputError, match="'path' takes no eta.*'boltzmann' takes no eta"):
        pj.mobility(0, pj.Frohlich(1), 1, np.zeros(1), eta=0.1)
