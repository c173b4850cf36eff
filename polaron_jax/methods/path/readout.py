"""How many modes a path needs, and the correlator from the chains' sums."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Shaped

from polaron_jax.checks import widen
from polaron_jax.methods.path.action import BestGaussian, action_of
from polaron_jax.methods.path.medium import Medium
from polaron_jax.methods.path.sampler import MOST_REPORTED, PathStart
from polaron_jax.results.statistics import standard_error
from polaron_jax.sampling.estimates import Estimate

_MODES = (6, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # of the coarser chains
_LAST_MODE = 0.11  # the correlator at the last of them, below which the rest are nearly free
_PHONON_REACH = 12  # times the highest phonon, which their frequencies must reach
_UNEXTRAPOLATED = 0.3  # of Richardson's correction, which may be wrong
_CORE_SECONDS = 20  # of a default run


class Correlator(NamedTuple):
    mean: np.ndarray
    replicas: Shaped[np.ndarray, "modes streams"]
    covariance: np.ndarray
    truncation: np.ndarray
    rounding: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return standard_error(self.replicas.T, self.rounding)


def path_start(medium: Medium, gaussian: BestGaussian, dtype: DTypeLike) -> PathStart:
    is_enough = (gaussian.correlator.max(0) < _LAST_MODE) & (gaussian.matsubara > _PHONON_REACH)
    modes = next((count for count in _MODES if is_enough[count - 1]), _MODES[-1])
    actions = (action_of(medium, gaussian, count, dtype) for count in (modes, 2 * modes))
    shares, mixing = (
        (np.full(3, 1 / 3), np.full((1, 3), 1 / 3))
        if medium.is_isotropic
        else (medium.shares, np.eye(3))
    )
    return PathStart(*actions, shares.astype(dtype), mixing.astype(dtype))  # type: ignore[call-arg]


def default_trajectories(start: PathStart) -> int:
    modes, terms = len(start.fine.free), start.fine.weights.shape[1]
    nanoseconds = modes * (100 + 12 * int(start.fine.lags) * (1 + terms / 4))
    return int(1e9 * _CORE_SECONDS / nanoseconds)


def correlator_of(estimate: Estimate, start: PathStart, blocks: int) -> Correlator:
    """`blocks` is the number of means behind the products."""
    count, levels = min(len(start.coarse.free), MOST_REPORTED), []
    for level, action in enumerate(start.actions):
        mean, products = estimate.mean[level, 0], estimate.mean[level, 1:]
        covariance = products - np.outer(mean, mean)
        slopes = np.linalg.lstsq(
            covariance[count:, count:], covariance[count:, :count], rcond=1e-6
        )[0]
        control = np.vstack([np.eye(count), -slopes])
        gaussian = start.shares @ widen(action.spring / (action.free + action.spring))[:, :count]
        levels.append(
            (
                gaussian + estimate.replicas[:, level, 0] @ control,
                control.T @ covariance @ control / blocks,
            )
        )
    (coarse, coarse_covariance), (fine, fine_covariance) = levels
    # The modes that are left out bias the correlator as 1 / M².
    replicas, correction = (4 * fine - coarse) / 3, (fine - coarse).mean(0) / 3
    mean = replicas.mean(0)
    rounding = 30 * np.finfo(start.shares.dtype).eps * np.abs(mean)
    return Correlator(
        mean,
        replicas.T,
        (16 * fine_covariance + coarse_covariance) / 9,
        _UNEXTRAPOLATED * np.abs(correction),
        rounding,
    )
