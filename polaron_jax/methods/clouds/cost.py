"""The seconds and bytes that a search takes on an ordinary core.

They are counted and not measured, so that where a search stops is the same on any machine.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polaron_jax.methods.clouds.links import Links, Targets
from polaron_jax.methods.clouds.space import Space

_ROUND, _ENTRY, _IMAGE = 4e-4, 1.4e-7, 5e-9  # a selection; an entry of H, and each image of that
_STEP, _NUMBER = 2.5e-5, 1.5e-9  # a product with H; each real number in it, and of its vectors
_VECTORS = 5
_ENTRY_BYTES, _CLOUD_BYTES = 80, 600  # with the earlier rungs, and half as much again if complex


@dataclass
class Meter:
    report: Callable[[str], None] = lambda _: None
    note: str = ""  # which it adds to its reports
    deadline: float = math.inf  # on the clock, past which it raises `TimeoutError`
    seconds: float = 0
    memory: float = 0  # of the last selection

    def add(self, space: Space, links: Links, targets: Targets, steps: int) -> None:
        entries, size = targets.matrix.nnz, links.matrix.shape[0]
        is_complex = np.iscomplexobj(links.matrix.data)
        numbers = (1 + is_complex) * (links.matrix.nnz + _VECTORS * size)
        self.seconds += _ROUND + entries * (_ENTRY + _IMAGE * len(space.group.is_odd))
        self.seconds += steps * (_STEP + _NUMBER * numbers)
        self.memory = (1 + is_complex / 2) * (_ENTRY_BYTES * entries + _CLOUD_BYTES * size)
        self.report(f"{size:,} clouds{self.note}")
        if time.perf_counter() > self.deadline:
            raise TimeoutError
