"""The exact values of data/values.json, as models and grids."""

import json
from pathlib import Path

import polaron_jax as pj

ROWS = json.loads((Path(__file__).parent / "data" / "values.json").read_text())
PAPER = pj.BLFSSH(t=0.25, omega=0.8, g=1.0, e0=-0.3)


def model_of(row):
    shared = {name: row[name] for name in ("t", "omega", "g", "e0", "sites") if name in row}
    if row["model"] == "holstein":
        return pj.Holstein(**shared, dim=row["dim"])
    return pj.BLFSSH(**shared, phonons=row["phonons"])
