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

_UNSETTLED = 0.05  # of the curvature, that the last harmonic may still carry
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
    start = np.ravel(np.asarray(check_finite("start", start), float))
    if len(start) not in (1, axes):
        raise InputError(
            f"start must be one number, or one for each of {axes} axes, not {len(start)}"
        )
    start = np.broadcast_to(start, (axes,))
    for axis in range(axes * (xp is np)):
        if fault := _likely_fault(np.moveaxis(table, axis, 0), start[axis]):
            warn_of_model(fault.format(axis=axis))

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


def _likely_fault(rows: np.ndarray, start: float) -> str | None:
    """Along the first axis."""
    count, variation = len(rows), np.abs(rows - rows[:1]).max()
    on_symmetry = abs(math.sin(start)) < 1e-5  # a shifted grid has equal ends by symmetry
    orders = np.abs(np.fft.fftfreq(count, 1 / count)).round().astype(int)
    sizes = np.zeros(count // 2 + 1)
    np.maximum.at(sizes, orders, np.abs(np.fft.fft(rows, axis=0)).reshape(count, -1).max(1) / count)
    sizes[sizes < 4 * np.finfo(np.float32).eps * np.abs(rows).max()] = 0
    bends = sizes * np.arange(len(sizes)) ** 2
    # A symmetry may remove every other harmonic.
    last = bends[-2:].max() if count > 11 and not sizes[-3] else bends[-1]
    has_equal_ends = count > 3 and np.abs(rows[-1] - rows[0]).max() < 1e-5 * variation
    is_rough = count > 5 and last > _UNSETTLED * bends.max()
    if has_equal_ends and (is_rough or bends[-1] > 0) and on_symmetry:
        return (
            "values ends as it begins along axis {axis}. If the grid holds both ends of the "
            "periodic zone, leave the last point out"
        )
    if not is_rough:
        return None
    jump = np.abs(rows[0] - 2 * rows[-1] + rows[-2]).max()
    cause = "It may have a kink, as an acoustic phonon has, or need a finer grid"
    if (
        jump > 3 * np.abs(np.diff(rows, 2, axis=0)).max()
        and np.abs(rows[0] - rows[-1]).max() > 1.5 * np.abs(np.diff(rows, axis=0)).max()
    ):
        cause = "It is not periodic: if its phases hold the orbitals' positions, take those out"
    return (
        f"the harmonics of values do not die away along axis {{axis}}, so its series rings. {cause}"
    )
