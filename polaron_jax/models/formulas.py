"""A user's function once it is traced, and what its operations tell."""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

# Operations that keep a function analytic, short of a division by zero.
_SMOOTH = {
    *("add", "add_any", "sub", "mul", "div", "neg", "integer_pow", "square", "sin", "cos", "exp"),
    *("tanh", "complex", "real", "imag", "conj", "reduce_sum", "reduce_prod", "dot_general"),
    *("slice", "squeeze", "reshape", "transpose", "broadcast_in_dim", "concatenate", "stack"),
    *("unstack", "split", "pad", "iota", "convert_element_type", "copy", "jit"),
}


@dataclass(frozen=True)
class TracedFunction:
    """It is known by its digest, so that the same formulas share their compiled code."""

    digest: str
    # The function itself, if it has derivatives or operations that the digest cannot see into.
    opaque: Callable[..., Any] | None
    jaxpr: Jaxpr = field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], jaxpr: Jaxpr) -> "TracedFunction":
        names = {equation.primitive.name for equation in _equations(jaxpr)}
        is_opaque = any(
            "custom" in name or "call" in name or not hasattr(lax, f"{name}_p")
            for name in names - _SMOOTH
        )
        return cls(digest_of(jaxpr), function if is_opaque else None, jaxpr)

    def reads(self, argument: int) -> bool:
        used = [variable for equation in self.jaxpr.eqns for variable in equation.invars]
        return any(v is self.jaxpr.invars[argument] for v in (*used, *self.jaxpr.outvars))

    @property
    def is_analytic(self) -> bool:
        return all(equation.primitive.name in _SMOOTH for equation in _equations(self.jaxpr))

    def __call__(self, constants: list[Array], leaves: list[Array], *momenta: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *leaves, *momenta)[0]


def _inner_programs(equation: JaxprEqn) -> list[Any]:
    values = jax.tree.leaves(list(equation.params.values()))
    return [getattr(value, "jaxpr", value) for value in values if hasattr(value, "eqns")]


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from _equations(inner)


def hidden_numbers(jaxpr: Jaxpr) -> list[Any]:
    """Its literals, and the constants of the programs inside it."""
    hidden = []
    for equation in _equations(jaxpr):
        hidden += [x.val for x in equation.invars if isinstance(x, Literal)]
        hidden += [
            getattr(x, "consts", []) for x in jax.tree.leaves(list(equation.params.values()))
        ]
    return hidden


def digest_of(jaxpr: Jaxpr, constants: Any = (), exact: bool = True) -> str:
    """Of a program, the given `constants`, and every number that is hidden inside it.

    Unless `exact`, digits that differ from one machine to the next are left out.
    """
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr)).encode())
    for leaf in jax.tree.leaves((constants, hidden_numbers(jaxpr))):
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        if not exact and values.dtype.kind in "fc":
            parts = np.stack([values.real, values.imag]).astype(np.float32)
            noise = 1e-12 * np.abs(parts[np.isfinite(parts)]).max(initial=0)
            values = np.where(np.abs(parts) <= noise, 0, parts)
        digest.update(values.tobytes())
    return digest.hexdigest()


def index_past_the_end(jaxpr: Any, constants: Any = ()) -> tuple[int, int] | None:
    """A fixed index that JAX would silently clamp, and the size of its axis."""
    if not any(e.primitive.name in ("dynamic_slice", "gather") for e in _equations(jaxpr)):
        return None
    pairs = zip(jaxpr.constvars, constants, strict=False)
    known = {name: x for name, x in pairs if not isinstance(x, jax.core.Tracer)}
    for equation in jaxpr.eqns:
        given = [x.val if isinstance(x, Literal) else known.get(x) for x in equation.invars]
        for index, size in _fixed_indices(equation, given):
            if np.any(outside := (index < 0) | (index >= size)):
                first = int(index[outside].ravel()[0])
                return first - size * (first < 0), size  # JAX has wrapped a negative one
        if inners := _inner_programs(equation):
            if found := next(filter(None, map(index_past_the_end, inners)), None):
                return found
        elif all(x is not None for x in given) and equation.outvars[0].aval.dtype.kind in "bi":
            with jax.ensure_compile_time_eval():
                results = equation.primitive.bind(*given, **equation.params)
            known.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
    return None


def _fixed_indices(equation: Any, given: list[Any]) -> Iterator[tuple[np.ndarray, int]]:
    name = equation.primitive.name
    if name == "dynamic_slice":
        for start, size in zip(given[1:], equation.invars[0].aval.shape, strict=False):
            if start is not None:
                yield np.asarray(start), size
    elif name == "gather" and given[1] is not None and "PROMISE" in str(equation.params["mode"]):
        for column, axis in enumerate(equation.params["dimension_numbers"].start_index_map):
            yield np.asarray(given[1])[..., column], equation.invars[0].aval.shape[axis]
