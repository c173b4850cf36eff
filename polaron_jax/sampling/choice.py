"""Which sampler serves a request, and with what batch, warm-up and default length."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.evaluate.graph import Graph
from polaron_jax.sampling.base import STREAMS, DiagramSampler, Sampler
from polaron_jax.sampling.derivatives import DerivativeSampler
from polaron_jax.sampling.frequency import FrequencySampler
from polaron_jax.sampling.integrated import TimeSampler
from polaron_jax.sampling.metropolis import Metropolis
from polaron_jax.sampling.population.sampler import PopulationSampler

METHODS = ("integrated", "grouped", "separate")
_BYTES_PER_SLOT = 256  # with the copies that a step makes
_WINDOW_SIZE = 16  # times that share a contour
_WINDOW_SPAN = 1.1  # log(longest / shortest time) × √order, over which a saddle still serves


class Accelerator(NamedTuple):
    bytes: int  # of each device
    count: int = 1  # type: ignore[assignment]

    @property
    def streams(self) -> int:
        """That one device runs at once."""
        return -(-STREAMS // self.count)


def choose_sampler(
    kind: str,
    graph: Graph,
    real: bool,
    grid_size: int,
    dtype: Any,
    chains: int | None = None,
    device: Accelerator | None = None,
) -> DiagramSampler:
    """`kind` is a method, "frequency" or "derivatives". Without `device`, it is for the CPU."""
    parallel = device is not None
    rows = _live_rows(kind, graph, grid_size)
    at_once = device.streams if device else min(jax.local_device_count(), STREAMS)
    bytes_per_lane = rows * np.dtype(dtype).itemsize * at_once
    memory = device.bytes if device else limits.CPU_BYTES
    if chains is not None:
        lanes = _lanes_for(chains)
    elif parallel:
        # Chains pay for their burn-in, so there are only as many as fill the device.
        filling = 2**17 if kind in METHODS[1:] else 2**19
        lanes = _power_of_two(
            min(memory / 8 / bytes_per_lane, filling / at_once), 1, limits.CHAINS // STREAMS
        )
    else:
        # About a core's second-level cache, but never too short to vectorise.
        # Derivatives take so many small kernels that their overhead counts for more.
        cache = 2**23 if kind == "derivatives" else 2**20
        lanes = _power_of_two(
            cache / rows / 4, 32, 256 if kind in ("integrated", "frequency") else 128
        )
    if lanes * bytes_per_lane > memory:
        raise InputError(
            f"chains = {lanes * STREAMS} at order {graph.order} need about "
            f"{lanes * bytes_per_lane / 2**30:.0f} GiB, past the limit of {memory / 2**30:.0f} "
            "GiB; use fewer chains"
        )
    if kind == "integrated":
        return TimeSampler(lanes, parallel, graph, real, _contour_nodes(graph.order, grid_size))
    if kind in METHODS:
        return Metropolis(lanes, parallel, graph, real, kind == "separate")
    sampler = FrequencySampler if kind == "frequency" else DerivativeSampler
    return sampler(lanes, parallel, graph, real)


def choose_population(
    slots: int, chains: int | None = None, device: Accelerator | None = None
) -> PopulationSampler:
    """Each stream is one population, whose slots should stay in a core's cache."""
    if chains is not None:
        lanes = _lanes_for(chains)
    elif device:
        walkers = min(device.bytes / 8 / (_BYTES_PER_SLOT * slots), 2**17)
        lanes = _power_of_two(walkers / device.streams, 1, limits.CHAINS // STREAMS)
    else:
        lanes = 256 if slots <= 64 else 128
    memory = device.bytes if device else limits.CPU_BYTES
    if (
        needed := _BYTES_PER_SLOT * slots * lanes * (device.streams if device else STREAMS)
    ) > memory:
        raise InputError(
            f"chains = {lanes * STREAMS} with {slots} open lines each need about "
            f"{needed / 2**30:.0f} GiB, past the limit of {memory / 2**30:.0f} GiB; "
            "use fewer chains"
        )
    return PopulationSampler(lanes, device is not None, slots)


def default_steps(slots: int, dim: int) -> int:
    """Walkers' steps that take one core about half a minute."""
    return int(2**31 / (8 + slots) / (1 + dim) * 2)


def _contour_nodes(order: int, grid_size: int) -> int:
    """The fastest choices in the benchmark: at high orders the momenta make nearly all noise."""
    nodes = {2: 12, 4: 12, 6: 4, 8: 2}.get(order, 1)
    return max(nodes, 4) if grid_size > 1 else nodes  # times off the saddle bring a phase


def accelerator_bytes() -> int | None:
    """The memory of the default device, or None on the CPU."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return int((device.memory_stats() or {}).get("bytes_limit", 8 << 30))


def _live_rows(kind: str, graph: Graph, grid_size: int) -> int:
    """Roughly how many numbers a sample holds at once."""
    if kind == "separate":
        return 100 + 20 * graph.order
    tables = len(graph.links) + 6 * 2**graph.lines
    return 100 + (3 * tables + 15 * grid_size * graph.lines if kind == "derivatives" else tables)


def _lanes_for(chains: int) -> int:
    check_integer("chains", chains, STREAMS, limits.CHAINS)
    if chains & chains - 1:
        raise InputError(f"chains must be a power of two, not {chains}")
    return chains // STREAMS


def _power_of_two(size: float, lowest: int, highest: int) -> int:
    return min(max(2 ** math.floor(math.log2(size)), lowest), highest)


def training_rounds(sampler: Sampler, samples: int | None) -> int:
    """Enough to converge, but less for a run so short that training would dominate it."""
    if not isinstance(sampler, DiagramSampler):  # a population's pilot has done its training
        return 0
    full = min((24 if isinstance(sampler, Metropolis) else 60) + 8 * sampler.graph.order, 240)
    if samples is None:
        return full
    return min(full, max(full // 4, samples // (STREAMS * sampler.lanes)))


def default_samples(sampler: DiagramSampler, grid_size: int) -> int:
    """A second or two of one core, and at high orders the fewest samples worth having."""
    edges = sum(layer.link.size for layer in sampler.graph.layers)
    if isinstance(sampler, Metropolis):
        return _power_of_two(2**30 / (500 + edges), 2**18, 2**22)
    sweeps = grid_size if isinstance(sampler, FrequencySampler) else 1
    return _power_of_two(2**29 / (200 + edges * sweeps), 2**15, 2**21)


def windows(tau: np.ndarray, order: int) -> list[np.ndarray]:
    """The indices of `tau`, in groups close enough to share a contour and a proposal."""
    span = math.exp(_WINDOW_SPAN / math.sqrt(order))
    groups: list[list[int]] = []
    for index in np.argsort(tau, kind="stable"):
        if not groups or tau[index] > span * tau[groups[-1][0]] or len(groups[-1]) == _WINDOW_SIZE:
            groups.append([])
        groups[-1].append(index)
    return [np.array(group) for group in groups]
