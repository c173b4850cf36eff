"""The exact values of data/values.json, as models and grids."""

import json
from pathlib import Path

import numpy as np

import polaron_jax as pj

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ROWS = json.loads((DATA / "values.json").read_text())
PAPER = pj.BLFSSH(t=0.25, omega=0.8, g=1.0, e0=-0.3)


def model_of(row):
    shared = {name: row[name] for name in ("t", "omega", "g", "e0", "sites") if name in row}
    if row["model"] == "holstein":
        return pj.Holstein(**shared, dim=row["dim"])
    return pj.BLFSSH(**shared, phonons=row["phonons"])


def exact(model, order, **where):
    """The value for `tau=` or `frequency=`, and optionally `p=`."""
    if "frequency" in where:
        where["frequency"] = [where["frequency"].real, where["frequency"].imag]
    rows = [row for row in ROWS if row["order"] == order and model_of(row) == model]
    value = next(row for row in rows if where.items() <= row.items())["value"]
    return complex(*value) if isinstance(value, list) else value


def assert_keeps_all_digits(program):
    """By default, a GPU would keep three in a product of matrices. `program` is StableHLO."""
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert [line for line in products if "HIGHEST" not in line] == []


def assert_agrees(mean, error, value, precision, uncertainty=0):
    """Within four standard errors, which are themselves below `precision` of the value."""
    mean, error, value = np.asarray(mean), np.asarray(error), np.asarray(value)
    for part in (np.real, np.imag):
        allowed = 4 * np.hypot(part(error), uncertainty)
        assert np.all(np.abs(part(mean - value)) <= allowed), (mean, error, value)
    assert np.all(np.abs(error) <= precision * np.abs(value)), (mean, error, value)


def check(result, value, precision, uncertainty=0):
    assert np.all(result.converged)
    assert_agrees(result.mean, result.error, value, precision, uncertainty)


def assert_covers(part, value, precision, uncertainty=0):
    """A part of a quasiparticle: within its own uncertainty, and within `precision`."""
    miss = abs(part.mean - value)
    assert miss <= 4 * np.hypot(part.error, uncertainty) + part.truncation, (part, value)
    assert miss <= precision and part.error <= precision, (part, value)
