"""The samplers' blocks as an accelerator would get them, for compiling without running."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import polaron_jax as pj
from polaron_jax.evaluate.graph import whole_order
from polaron_jax.models.base import prepare
from polaron_jax.sampling.base import STREAMS, Sampler, Task, begin, run_block
from polaron_jax.sampling.choice import METHODS, choose_sampler

KINDS = (*METHODS, "frequency", "derivatives")
PAPER = pj.BLFSSH(t=0.25, omega=0.8, g=1.0, e0=-0.3)
H100_BYTES = 60 << 30  # the share of its 80 GB that JAX takes


class Block(NamedTuple):
    sampler: Sampler
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def accelerator_block(kind: str, order: int) -> Block:
    grid: Any = np.ones(5 if kind == "derivatives" else 1, np.float32)
    graph = whole_order(order, kind not in METHODS)
    sampler = choose_sampler(kind, graph, True, len(grid), np.float32, device_bytes=H100_BYTES)
    model, p = prepare(PAPER, math.pi, np.float32)
    one: Any = np.float32(1)
    key: Any = np.zeros(2, np.uint32)
    task = Task(key, model, p, grid * p, one, one, one, p)
    tuning, states = jax.eval_shape(partial(begin, sampler), task)
    streams, span = np.arange(STREAMS, dtype=np.uint32), np.zeros(3, np.uint32)
    arguments = task, tuning._replace(optimiser=None), states, streams, span
    return Block(sampler, partial(run_block, sampler), arguments)
