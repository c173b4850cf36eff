"""A user's functions in double precision, whatever that of the program around them."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polaron_jax.checks import InputError, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.formulas import hidden_numbers
from polaron_jax.models.identity import PROBES
from polaron_jax.models.user import LatticeModel
from polaron_jax.xla.options import at_once


def all_values(model: Model, momenta: Any) -> list[Any]:
    k, q, matrix = momenta[:, : model.dim], momenta[:, -model.dim :], (model.orbitals,) * 2
    return [
        jax.vmap(model.electron)(k).reshape(-1, *matrix),
        jax.vmap(model.phonon)(q).reshape(-1, model.branches),
        jax.vmap(model.vertex)(k, q).reshape(-1, model.branches, *matrix),
    ]


def in_64_bits(model: LatticeModel) -> Model | None:
    """None if its functions insist on 32.

    Nothing of this trace may stay in JAX's caches, where a later one in 32 bits would find the
    user's arrays in the wrong precision. So they are copied, and inner `jit`s are passed through.
    """
    copied = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, model)
    with jax.enable_x64(True), jax.disable_jit(), suppress(InputError):
        return copied.prepared(np.dtype(float))
    return None


def with_stand_ins(model: Model) -> Any:
    """For the numbers that a trace hides. They are generic, so that no term happens to be zero."""
    random = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: random.uniform(0.5, 1.5, x.shape).astype(x.dtype) if is_traced(x) else x, model
    )


def precision_of(model: Any) -> float:
    """A number that just fills 32 bits has been rounded to them."""
    programs = [function.func.jaxpr for function in model.functions.values()]
    leaves = jax.tree.leaves((model, [hidden_numbers(program) for program in programs]))
    leaves = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
    numbers = np.concatenate([np.zeros(0), *(np.asarray(x).ravel() for x in leaves)])
    digits = np.frexp(np.r_[numbers.real, numbers.imag].astype(float))[0]
    is_rounded = (digits * 2**24 % 1 == 0) & (digits * 2**16 % 1 != 0)
    return float(np.finfo(np.float32 if is_rounded.any() else float).eps)


def sampled(model: Model, function: int, momenta: np.ndarray) -> np.ndarray:
    rows = np.tile(momenta, 2 * model.dim // momenta.shape[1])
    batches = np.resize(rows, (-(-len(rows) // PROBES), PROBES, rows.shape[1]))
    with jax.enable_x64(True):
        found = [np.asarray(at_once(all_values)(model, x)[function]) for x in batches]
    return np.concatenate(found)[: len(rows)]
