"""Smooth periodic functions from values on a grid, as first-principles data arrive."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from polaron_jax import limits
from polaron_jax.checks import InputError, check_finite, check_integer, is_traced, warn_of_model

_NEGLIGIBLE = 3e-8  # of the largest Fourier coefficient: below the rounding of float32


def interpolate(values: ArrayLike, axes: int | None = None, *, start: ArrayLike = 0.0) -> Partial:
    """The Fourier series through `values`, as a function of one momentum or of two.

    The first `axes` axes, by default all, run over the momenta's components. Entry j of N lies at
    `start` + 2πj / N, so the last does not repeat the first. Further axes are the function's own.
    """
    numbers = check_finite("values", values, real=False)
    xp: Any = jnp if is_traced(values) else np
    table = xp.asarray(values if xp is jnp else numbers) * 1.0
    axes = check_integer("axes", table.ndim if axes is None else axes, 1, min(table.ndim, 6))
    shape, is_real = table.shape[:axes], not xp.iscomplexobj(table)
    if min(shape) == 0:
        raise InputError(f"values has no entries: its shape is {table.shape}")
    start = np.broadcast_to(np.asarray(check_finite("start", start), float), (axes,))
    if xp is np:
        _warn_of_repeated_ends(table, start)

    # An even grid's highest harmonic is shared between its two signs, which keeps symmetries.
    harmonics = (
        np.indices([2 * (n // 2) + 1 for n in shape]).reshape(axes, -1).T - np.array(shape) // 2
    )
    shares = np.where(2 * np.abs(harmonics) == shape, 0.5, 1).prod(1) * np.exp(
        -1j * harmonics @ start
    )
    spectrum = xp.fft.fftn(table, axes=tuple(range(axes))) / math.prod(shape)
    terms = xp.moveaxis(spectrum[tuple(harmonics.T)], 0, -1) * np.broadcast_to(
        shares, table.shape[axes:] + shares.shape
    )
    if xp is np:
        sizes = np.abs(terms).reshape(-1, len(shares)).max(0)
        varying = harmonics.any(1)
        kept = ~varying | (
            sizes > _NEGLIGIBLE * sizes[varying].max(initial=0) + 1e-15 * sizes.max()
        )
        harmonics, terms = harmonics[kept], terms[..., kept]
    if len(harmonics) > limits.HARMONICS:
        raise InputError(
            f"values needs {len(harmonics):,} harmonics, past the limit of {limits.HARMONICS:,}; "
            "use a coarser grid"
        )
    cosines, sines = (terms.real, -terms.imag) if is_real else (terms, 1j * terms)
    return Partial(_fourier_series, harmonics.astype(float), cosines, sines)


def _fourier_series(harmonics: Array, cosines: Array, sines: Array, *momenta: ArrayLike) -> Array:
    k = jnp.concatenate([jnp.atleast_1d(momentum) for momentum in momenta])
    if len(k) != harmonics.shape[1]:
        raise InputError(
            f"the interpolated grid has {harmonics.shape[1]} axes, but the momenta have {len(k)} "
            "component(s) in all; check dim, and interpolate's axes"
        )
    angles = sum(harmonics[:, axis] * k[axis] for axis in range(len(k)))
    angles = jnp.expand_dims(angles, range(cosines.ndim - 1))
    return (cosines * jnp.cos(angles) + sines * jnp.sin(angles)).sum(-1)


def _warn_of_repeated_ends(table: np.ndarray, start: np.ndarray) -> None:
    for axis, first in enumerate(start):
        rows = np.moveaxis(table, axis, 0)
        tolerance = 1e-7 * np.abs(rows - rows[:1]).max()
        on_symmetry = abs(math.sin(first)) < 1e-9  # a shifted grid has equal ends by symmetry
        if on_symmetry and len(rows) > 3 and np.abs(rows[-1] - rows[0]).max() < tolerance:
            warn_of_model(
                f"values ends as it begins along axis {axis}. If the grid holds both ends of the "
                "periodic zone, leave the last point out"
            )
