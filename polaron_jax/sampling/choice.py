"""Which sampler serves a request, and with what batch, warm-up and default length."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.evaluate.graph import Graph
from polaron_jax.evaluate.ritz import NODES
from polaron_jax.proposals.lattices import CHAIN_GENERATORS
from polaron_jax.sampling.base import STREAMS, DiagramSampler, Sampler
from polaron_jax.sampling.derivatives import DerivativeSampler
from polaron_jax.sampling.frequency import FrequencySampler
from polaron_jax.sampling.integrated import TimeSampler
from polaron_jax.sampling.metropolis import Metropolis
from polaron_jax.sampling.population.sampler import PopulationSampler
from polaron_jax.sampling.ritz import RitzSampler

METHODS = ("integrated", "grouped", "separate")
_BYTES_PER_SLOT = 256  # with the copies that a step makes
_FAIR_SIGN = 0.4
_COHERENT_WALKERS = 32  # times 1 / sign²; with fewer, a window's total is mostly noise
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
    orbitals: int = 1,
    smooth: bool = False,
    chain_rule: bool = False,
) -> DiagramSampler:
    """`kind` is a method, "frequency" or "derivatives". Without `device`, it is for the CPU."""
    parallel = device is not None
    if orbitals > 1 and kind in METHODS[1:]:
        raise InputError(f"method {kind!r} takes only one orbital; use method 'integrated'")
    rows = _live_rows(kind, graph, grid_size) * orbitals**2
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
        # A sweep is thousands of small kernels, whose overhead outweighs leaving the cache.
        is_chain = kind in METHODS[1:]
        lanes = _power_of_two(
            (2**20 if is_chain else 2**23) / rows / 4, 32, 128 if is_chain else 256
        )
    if lanes * bytes_per_lane > memory:
        raise InputError(
            f"chains = {lanes * STREAMS} at order {graph.order} need about "
            f"{lanes * bytes_per_lane / 2**30:.0f} GiB, past the limit of {memory / 2**30:.0f} "
            "GiB; use fewer chains"
        )
    if kind == "integrated":
        smooth = smooth or chain_rule
        nodes = _contour_nodes(graph.order, grid_size, smooth)
        return TimeSampler(
            lanes, parallel, graph, real, nodes, smooth=smooth, chain_rule=chain_rule
        )
    if kind in METHODS:
        return Metropolis(lanes, parallel, graph, real, kind == "separate")
    sampler = FrequencySampler if kind == "frequency" else DerivativeSampler
    return sampler(lanes, parallel, graph, real, smooth=smooth)


def lattice_rule_wins(kind: str, coordinates: int, sharpness: float, is_simple: bool) -> bool:
    """Over Sobol points and the flow, for a smooth periodic integrand.

    `sharpness` is the band's width over the distance from the continuum, or times τ. In a simple
    case the vertex has no k, and p lies below the continuum, so each line has one favourite q.
    The limits are from Holstein and BLF-SSH models at 2¹⁷ to 2²¹ points. The lattice rule's
    variance was 25 to 10⁵ times smaller within them, and up to 25 times larger beyond.
    """
    if kind in METHODS[1:] or coordinates > 12:
        return False
    if kind == "integrated":
        return sharpness <= (300 if coordinates <= 4 else 100 * is_simple)
    return sharpness <= (30 if coordinates <= 3 else 12)


def is_long(samples: int | None, seconds: float | None) -> bool:
    """Whether a budget reaches the 2²¹ points from which a chain's own rule wins."""
    return (samples or 0) >= 2**21 or (seconds or 0) >= 4


def chain_rule_wins(lines: int, dim: int, sharpness: float) -> bool:
    """In a long run of `integrated`, where the general rule loses to Sobol points.

    On both BLF-SSH models and Holstein's inside its continuum, at 2²¹ points, its variance was
    1.7 to 300 times smaller within this limit, and alike at 80. At order 16 it was 4 to 9
    times larger.
    """
    return dim == 1 and lines in CHAIN_GENERATORS and sharpness <= 60


def choose_population(
    slots: int, chains: int | None = None, device: Accelerator | None = None, sign: float = 1
) -> PopulationSampler:
    """Each stream is one population, whose slots should stay in a core's cache."""
    if chains is not None:
        lanes = _lanes_for(chains)
    elif device:
        walkers = min(device.bytes / 8 / (_BYTES_PER_SLOT * slots), 2**17)
        lanes = _power_of_two(walkers / device.streams, 1, limits.CHAINS // STREAMS)
    else:
        lanes = 256 if slots <= 64 else 128
        lanes = max(
            lanes,
            _power_of_two(_COHERENT_WALKERS / sign**2, 1, _power_of_two(2**16 / slots, 1, 2**12)),
        )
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


def choose_ritz(
    lines: int, orbitals: int, chains: int | None = None, device: Accelerator | None = None
) -> RitzSampler:
    """Even on the CPU the batch is long, so that a round's work outweighs its large sums."""
    bytes_per_lane = 16 * NODES * 2**lines * orbitals**2 * (device.streams if device else 1)
    memory = device.bytes / 8 if device else 2**27
    lanes = _power_of_two(memory / bytes_per_lane, 8, 2**12 if device else 512)
    lanes = lanes if chains is None else _lanes_for(chains)
    if lanes * bytes_per_lane > (limit := device.bytes if device else limits.CPU_BYTES):
        raise InputError(
            f"chains = {lanes * STREAMS} at order {2 * lines} are past the limit of "
            f"{limit / 2**30:.0f} GiB; use fewer chains"
        )
    return RitzSampler(lanes, device is not None, lines)


def default_points(sampler: RitzSampler, orbitals: int) -> int:
    """Some twenty seconds of one core."""
    return _power_of_two(2**30 / (2**sampler.lines + 250) / orbitals**3, 2**14, 2**19)


def default_steps(slots: int, dim: int, orbitals: int = 1, sign: float = 1) -> int:
    """Walkers' steps that take one core about half a minute, or longer where signs cancel."""
    more = min(max(_FAIR_SIGN / sign, 1) ** 2, orbitals**3)
    return int(2**32 / (8 + slots) / (1 + dim) / orbitals**3 * more)


def _contour_nodes(order: int, grid_size: int, smooth: bool) -> int:
    """The fastest choices in the benchmark: at high orders the momenta make nearly all noise."""
    if smooth:  # a lattice rule leaves little else
        return 12 if order <= 8 else 4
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
    if sampler.needs_doublings:  # a few moments fix its maps; a contour's probes take the rest
        return 18 if isinstance(sampler, TimeSampler) else 4
    full = min((24 if isinstance(sampler, Metropolis) else 60) + 8 * sampler.graph.order, 240)
    if samples is None:
        return full
    return min(full, max(full // 4, samples // (STREAMS * sampler.lanes)))


def default_samples(sampler: DiagramSampler, grid_size: int, orbitals: int = 1) -> int:
    """A second or two of one core, and at high orders the fewest samples worth having."""
    edges = sum(layer.link.size for layer in sampler.graph.layers)
    if isinstance(sampler, Metropolis):
        return _power_of_two(2**30 / (500 + edges), 2**18, 2**22)
    sweeps = grid_size if isinstance(sampler, FrequencySampler) else 1
    return _power_of_two(2**29 / (200 + edges * sweeps * orbitals**2), 2**15, 2**21)


def windows(tau: np.ndarray, order: int) -> list[np.ndarray]:
    """The indices of `tau`, in groups close enough to share a contour and a proposal."""
    span = math.exp(_WINDOW_SPAN / math.sqrt(order))
    groups: list[list[int]] = []
    for index in np.argsort(tau, kind="stable"):
        if not groups or tau[index] > span * tau[groups[-1][0]] or len(groups[-1]) == _WINDOW_SIZE:
            groups.append([])
        groups[-1].append(index)
    return [np.array(group) for group in groups]
