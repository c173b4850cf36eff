"""Errors, warnings, and the input checks that every layer shares."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import numpy as np


class InputError(ValueError):
    """A request that cannot be served as given. The message names the argument."""


class ConvergenceWarning(UserWarning):
    """A result failed a convergence check. Its `converged` field is false."""


class ModelWarning(UserWarning):
    """A model can be run, but is hardly what was meant."""


_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)


def warn_of_model(message: str) -> None:
    if (kept := _kept.get()) is not None:
        kept.append(message)
    warnings.warn(message, ModelWarning, stacklevel=5)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Those of models that are issued inside, whatever the filters do with them."""
    messages: list[str] = []
    token = _kept.set(messages)
    try:
        yield messages
    finally:
        _kept.reset(token)


def as_path(path: str | os.PathLike[str]) -> Path:
    """With ~ for the home folder, which a shell leaves alone in quotes and after `--out=`."""
    return Path(os.path.expanduser(path))


def check_integer(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be an integer, not {value!r}")
    if int(value) < lowest:
        raise InputError(f"{name} must be at least {lowest}, not {value}")
    if int(value) > highest:
        raise InputError(f"{name} {value} is past the limit of {highest:,}")
    return int(value)


def check_order(order: Any, highest: int, lowest: int = 2) -> int:
    if isinstance(order, Integral) and (int(order) % 2 or int(order) < lowest):
        raise InputError(
            f"order must be even and at least {lowest} (it is the power of the coupling), "
            f"not {order}"
        )
    return check_integer("order", order, lowest, highest)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None where `jit` or `vmap` hides them."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)  # outside `jit`, this unwraps what `grad` traces
    return None if is_traced(value) else np.asarray(value)


def check_finite(name: str, value: Any, *, real: bool = True) -> np.ndarray | None:
    """Refuse what is not a finite number; returns `known(value)` for further checks."""
    try:
        numbers = known(value)
    except ValueError as error:
        raise InputError(f"{name} must be a number or a regular array, not {value!r}") from error
    if numbers is None:
        return None
    if numbers.dtype.kind not in ("iuf" if real else "iufc"):
        raise InputError(f"{name} must be a {'real ' if real else ''}number, not {value!r}")
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite, not {numbers}")
    return numbers


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    numbers = check_finite(name, value)
    if numbers is not None and (numbers < 0 if or_zero else numbers <= 0).any():
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {numbers}")


def check_one_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    check_positive(name, value, or_zero=or_zero)
    if np.ndim(value):
        raise InputError(f"{name} must be one number")


def widen(tree: Any) -> Any:
    """Floating-point leaves in double precision."""

    def leaf(value: Any) -> np.ndarray:
        array = np.asarray(value)
        return array.astype(np.result_type(array, float)) if array.dtype.kind in "fc" else array

    return jax.tree.map(leaf, tree)
