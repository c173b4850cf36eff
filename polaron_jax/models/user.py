"""Models made of a user's own three functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer, is_traced
from polaron_jax.models.base import Model
from polaron_jax.models.lattice import check_lattice
from polaron_jax.models.spaces import BrillouinZone

_ARGUMENTS = {"electron": ("k",), "phonon": ("q",), "vertex": ("k", "q")}


class LatticeModel(Model):
    """A lattice model from three JAX functions of momenta of shape `(dim,)`, periodic in 2π.

    `electron(k)` and `phonon(q)` are real; `vertex(k, q)` may be complex. With several
    `branches`, `phonon` and `vertex` return one entry for each. The functions may close over
    traced values. The arguments of a `jax.tree_util.Partial` are the model's leaves, and change
    without recompiling.
    """

    parameters = ("functions",)

    def __init__(
        self,
        electron: Callable[[Array], Any],
        phonon: Callable[[Array], Any],
        vertex: Callable[[Array, Array], Any],
        dim: int = 1,
        sites: int | None = None,
        *,
        branches: int = 1,
    ) -> None:
        check_lattice(dim, sites)
        self.dim, self.sites = dim, sites
        self.branches = check_integer("branches", branches, 1, limits.BRANCHES)
        self.functions: dict[str, Partial] = {}
        given: dict[str, Any] = {"electron": electron, "phonon": phonon, "vertex": vertex}
        for name, function in given.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, not {function!r}")
            self.functions[name] = function if isinstance(function, Partial) else Partial(function)

    @property
    def space(self) -> BrillouinZone:
        return BrillouinZone(self.sites)

    @property
    def vertex_depends_on_k(self) -> bool:
        program = self.functions["vertex"].func
        return not isinstance(program, _Program) or program.reads(-2)

    def electron(self, k: Array) -> Array:
        return self._call("electron", k)

    def phonon(self, q: Array) -> Array:
        return self._call("phonon", q)

    def vertex(self, k: Array, q: Array) -> Array:
        return self._call("vertex", k, q)

    def _call(self, name: str, *momenta: Array) -> Array:
        value = jnp.asarray(self.functions[name](*momenta))
        shape = () if name == "electron" or self.branches == 1 else (self.branches,)
        if value.shape != shape and (shape or value.size != 1):
            hint = "" if name == "electron" else " (for several phonon branches, pass branches=)"
            raise InputError(
                f"{_signature(name)} returned shape {value.shape}; for momenta of shape "
                f"({self.dim},) it must return {f'shape {shape}' if shape else 'one number'}{hint}"
            )
        dtype = jnp.result_type(momenta[0], 1j if jnp.iscomplexobj(value) else 1.0)
        if name != "vertex" and jnp.iscomplexobj(value):
            raise InputError(f"{_signature(name)} returned a complex number; energies are real")
        return value.reshape(shape).astype(dtype)

    def prepared(self, dtype: Any) -> Model:
        """Turns what the functions close over into leaves, so that gradients can be steered."""
        model = jax.tree.map(lambda leaf: leaf, self)
        model.functions = {name: self._trace(name, dtype) for name in _ARGUMENTS}
        with jax.ensure_compile_time_eval():
            frozen = jax.lax.stop_gradient(model)
            if not is_traced(frozen):
                frozen._check_values()
        return model

    def _trace(self, name: str, dtype: Any) -> Partial:
        leaves, structure = jax.tree.flatten(self)
        leaves = [jnp.asarray(leaf) for leaf in leaves]

        def call(leaves: list[Array], *momenta: Array) -> Array:
            return jax.tree.unflatten(structure, leaves)._call(name, *momenta)

        momenta = [jax.ShapeDtypeStruct((self.dim,), dtype) for _ in _ARGUMENTS[name]]
        try:
            closed = jax.make_jaxpr(call)(leaves, *momenta)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{_signature(name)} failed on momenta of shape ({self.dim},); it must be written "
                f"with jax.numpy. {type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error
        program = _Program(self.functions[name].func, str(closed.jaxpr), closed.jaxpr)
        return Partial(program, list(closed.consts), leaves)

    def _probe(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The functions' values on fixed momenta (argument, point, dim) spread over the zone."""
        irrationals = np.sqrt([2, 3, 5, 7, 11, 13])[: 2 * self.dim].reshape(2, 1, self.dim)
        turns = np.arange(1, 513)[:, None] * irrationals % 1 - 0.5
        if self.sites is not None:
            turns[1] = np.round(turns[1] * self.sites) / self.sites
        k, q = jnp.asarray(2 * np.pi * turns)
        return 2 * np.pi * turns, jax.device_get(_evaluate(self, k, q))

    def _check_values(self) -> None:
        momenta, values = self._probe()
        for name, value in values.items():
            bad = np.nonzero(~np.isfinite(value))[0]
            if len(bad):
                where = ", ".join(
                    f"{symbol} = {momenta['kq'.index(symbol), bad[0]].round(4)}"
                    for symbol in _ARGUMENTS[name]
                )
                raise InputError(
                    f"{_signature(name)} returned {value[bad[0]]} at {where}; "
                    "NaN and infinity cannot be integrated"
                )

    def describe(self) -> dict[str, Any]:
        # Functions cannot be stored, so a few of their values stand for them.
        values = np.concatenate([np.ravel(value[:8]) for value in self._probe()[1].values()])
        return {
            "model": "lattice",
            "dim": self.dim,
            "sites": self.sites,
            "branches": self.branches,
            "fingerprint": np.concatenate([values.real, values.imag]).tolist(),
        }


@jax.jit
def _evaluate(model: Model, k: Array, q: Array) -> dict[str, Array]:
    return {
        "electron": jax.vmap(model.electron)(k),
        "phonon": jax.vmap(model.phonon)(q),
        "vertex": jax.vmap(model.vertex)(k, q),
    }


def _signature(name: str) -> str:
    return f"{name}({', '.join(_ARGUMENTS[name])})"


@dataclass(frozen=True)
class _Program:
    """A traced function. Its text is compared too, since a global that it reads may change."""

    function: Callable[..., Any]
    text: str
    jaxpr: Any = field(compare=False)

    def reads(self, argument: int) -> bool:
        used = [variable for equation in self.jaxpr.eqns for variable in equation.invars]
        return any(v is self.jaxpr.invars[argument] for v in (*used, *self.jaxpr.outvars))

    def __call__(self, constants: list[Array], leaves: list[Array], *momenta: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *leaves, *momenta)[0]
