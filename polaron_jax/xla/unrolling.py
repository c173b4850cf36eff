"""A function of one momentum, evaluated on a batch in a form that XLA vectorises.

`vmap` would keep its matrix products, its sums over short axes and its complex numbers, and XLA
vectorises none of these on the CPU, nor its own sine. Here each small array becomes a real and an
imaginary array with the batch's axes last, and each sum is spelt out.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from polaron_jax.xla.entries import Entry
from polaron_jax.xla.fusion import stored
from polaron_jax.xla.trigonometry import cosine, sine

_LONGEST_SUM = 256  # terms; more would take too long to compile
_COSTLY = "sin", "cos", "exp", "sqrt", "dot_general"
_ELEMENTWISE = {
    *("abs", "sign", "sqrt", "rsqrt", "cbrt", "pow", "exp", "expm1", "log", "log1p", "logistic"),
    *("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "erf", "sin", "cos"),
    *("max", "min", "rem", "floor", "ceil", "round", "clamp", "select_n", "is_finite"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "integer_pow", "div"),
    *("convert_element_type", "stop_gradient", "copy"),
}


class _Unsupported(Exception):
    """The function is left to `vmap`."""


def _elementwise(equation: Any, *entries: Entry) -> Entry:
    name, first, last = equation.primitive.name, entries[0], entries[-1]
    types = [variable.aval.dtype for variable in (*equation.invars, *equation.outvars)]
    was_complex, is_complex = (np.dtype(types[i]).kind == "c" for i in (0, -1))
    rules: dict[str, Callable[[], Entry]] = {
        "add": lambda: first + last,
        "add_any": lambda: first + last,
        "sub": lambda: first + -last,
        "mul": lambda: first * last,
        "square": lambda: first * first,
        "neg": lambda: -first,
        "conj": first.conj,
        "real": lambda: Entry(first.re),
        "imag": lambda: Entry(0 * first.re if first.im is None else first.im),
        "complex": lambda: Entry(first.re, last.re),
    }
    if not was_complex:
        rules.update(sin=lambda: Entry(sine(first.re)), cos=lambda: Entry(cosine(first.re)))
    if is_complex:
        part, angle = np.finfo(types[-1]).dtype, 0 if first.im is None else first.im
        rules["convert_element_type"] = lambda: Entry(
            *(x if x is None else jnp.asarray(x, part) for x in (first.re, first.im))
        )
        rules["exp"] = lambda: (
            Entry(jnp.exp(first.re)) * Entry(cosine(angle * 1.0), sine(angle * 1.0))
        )
        rules["div"] = lambda: first * last.conj() * Entry(1 / (last * last.conj()).re)
    if name in rules:
        return rules[name]()
    if name not in _ELEMENTWISE:
        raise _Unsupported
    given = (jnp.asarray(entry.whole, dtype) for entry, dtype in zip(entries, types, strict=False))
    return Entry.of(equation.primitive.bind(*jnp.broadcast_arrays(*given), **equation.params))


def _each(function: Callable[[Array], Array], x: Entry) -> Entry:
    return Entry(function(x.re), None if x.im is None else function(x.im))


def _parts(x: Entry) -> tuple[Array, Array | None]:
    return x.re, x.im


def _rows(x: Entry) -> list[Entry]:
    if not 0 < len(x.re) <= _LONGEST_SUM:
        raise _Unsupported
    return [_each(partial(lax.index_in_dim, index=i, keepdims=False), x) for i in range(len(x.re))]


class _Batch(NamedTuple):
    shape: tuple[int, ...]
    is_large: bool  # whether the result's entries share costly parts, which are then stored
    done: dict[Any, Any]  # XLA would not merge two operations that are stored

    def own_shape(self, part: Array) -> tuple[int, ...]:
        return part.shape[: part.ndim - len(self.shape)]

    def entry(self, value: Any) -> Entry:
        """What is the same for the whole batch has axes of length one in the batch's place."""
        if isinstance(value, Entry):
            return value
        value = jnp.asarray(value)
        return Entry.of(value.reshape(value.shape + (1,) * len(self.shape)))

    def reshaped(self, x: Entry, shape: Sequence[int], order: Sequence[int] | None = None) -> Entry:
        """After its own axes are put in the given `order`."""

        def changed(part: Array) -> Array:
            own = len(self.own_shape(part))
            part = part if order is None else part.transpose(*order, *range(own, part.ndim))
            return part.reshape(*shape, *part.shape[own:])

        return _each(changed, x)

    def filled(self, x: Entry, shape: Sequence[int]) -> Entry:
        return _each(lambda part: jnp.broadcast_to(part, (*shape, *self.shape)), x)

    def grouped(self, x: Entry, *groups: Sequence[int]) -> Entry:
        """With one axis for each group of its axes, and one more for all the rest."""
        own = self.own_shape(x.re)
        groups += ([i for i in range(len(own)) if not any(i in group for group in groups)],)
        sizes = [math.prod(own[i] for i in group) for group in groups]
        return self.reshaped(x, sizes, [i for group in groups for i in group])

    def joined(self, pieces: list[Entry], axis: int) -> Entry:
        pieces = [self.filled(x, self.own_shape(x.re)) for x in pieces]
        real = jnp.concatenate([x.re for x in pieces], axis)
        if all(x.im is None for x in pieces):
            return Entry(real)
        parts = [jnp.zeros_like(x.re) if x.im is None else x.im for x in pieces]
        return Entry(real, jnp.concatenate(parts, axis))

    def dot(self, a: Entry, b: Entry, dimensions: Any) -> Entry:
        (sum_a, sum_b), (shared_a, shared_b) = dimensions
        left = _each(lambda part: jnp.expand_dims(part, 3), self.grouped(a, sum_a, shared_a))
        right = _each(lambda part: jnp.expand_dims(part, 2), self.grouped(b, sum_b, shared_b))
        return reduce(add, map(mul, _rows(left), _rows(right)))

    def applied(self, equation: Any, *given: Entry) -> Entry:
        x, params, shape = given[0], equation.params, equation.outvars[0].aval.shape
        match equation.primitive.name:
            case "squeeze":
                return self.reshaped(x, shape)
            case "reshape":
                return self.reshaped(x, shape, params["dimensions"])
            case "transpose":
                return self.reshaped(x, shape, params["permutation"])
            case "slice":
                strides = params["strides"] or [1] * len(shape)
                place = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
                return _each(lambda part: part[place], x)
            case "broadcast_in_dim":
                sizes = dict(zip(params["broadcast_dimensions"], self.own_shape(x.re), strict=True))
                x = self.reshaped(x, [sizes.get(axis, 1) for axis in range(len(shape))])
                return _each(
                    lambda part: jnp.broadcast_to(part, shape + part.shape[len(shape) :]), x
                )
            case "concatenate":
                return self.joined(list(given), params["dimension"])
            case "stack":
                widened = partial(jnp.expand_dims, axis=params["axis"])
                return self.joined([_each(widened, piece) for piece in given], params["axis"])
            case "reduce_sum" | "reduce_prod" as name:
                rows = _rows(self.grouped(x, params["axes"]))
                return self.reshaped(reduce(add if name == "reduce_sum" else mul, rows), shape)
            case "dot_general":
                return self.reshaped(self.dot(x, given[1], params["dimension_numbers"]), shape)
        # An operand without axes of its own stands for all entries.
        return _elementwise(
            equation, *(self.reshaped(x, self.own_shape(x.re) or [1] * len(shape)) for x in given)
        )

    def results(self, equation: JaxprEqn, given: list[Any]) -> list[Any]:
        if not any(isinstance(x, Entry) for x in given):  # the same for the whole batch
            if "call_jaxpr" in equation.params:  # a custom derivative, which `bind` would lose
                raise _Unsupported
            return jax.tree.leaves(equation.primitive.bind(*given, **equation.params))
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            return self.evaluate(inner.jaxpr, inner.consts, given)
        given = list(map(self.entry, given))
        if equation.primitive.name == "unstack":
            first = partial(jnp.moveaxis, source=equation.params["axis"], destination=0)
            return _rows(_each(first, given[0]))
        if not (self.is_large and equation.primitive.name in _COSTLY):
            return [self.applied(equation, *given)]
        # Or XLA would compute these entries again for each one that uses them.
        return [Entry(*stored(lambda: _parts(self.applied(equation, *given))))]

    def evaluate(
        self, jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]
    ) -> list[Any]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else values[variable]

        def name_of(variable: Any) -> Any:
            if isinstance(variable, Literal):
                return variable.aval, np.asarray(variable.val).tobytes()
            return id(values[variable])

        for equation in jaxpr.eqns:
            given = list(map(read, equation.invars))
            key = equation.primitive, *equation.params.items(), *map(name_of, equation.invars)
            if key not in self.done:  # the operands are kept, so that no other takes their `id`
                self.done[key] = self.results(equation, given), given
            values.update(zip(equation.outvars, self.done[key][0], strict=True))
        return list(map(read, jaxpr.outvars))


def over_batch(function: Callable[..., Array], *momenta: Sequence[Array]) -> Array:
    """Each momentum is a tuple of components. The function's own axes precede the batch's."""
    shape, dtype = momenta[0][0].shape, momenta[0][0].dtype
    closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((len(x),), dtype) for x in momenta))
    (result,) = closed.out_avals
    batch = _Batch(shape, result.ndim > 1 or result.dtype.kind == "c", {})
    stacked = [jnp.stack(jnp.broadcast_arrays(*momentum)) for momentum in momenta]
    try:
        (value,) = batch.evaluate(closed.jaxpr, closed.consts, list(map(Entry, stacked)))
    except Exception:  # whatever the rules above do not know; a fault of the function's recurs here
        for _ in shape:
            function = jax.vmap(function, in_axes=-1, out_axes=-1)
        return function(*stacked)
    whole = _each(lambda part: part.astype(dtype), batch.filled(batch.entry(value), result.shape))
    if result.dtype.kind != "c":
        return whole.re
    imaginary = jnp.zeros_like(whole.re) if whole.im is None else whole.im
    return lax.complex(whole.re, imaginary)
