"""Which points sample an order's momenta."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from polaron_jax.arrays import Numbers
from polaron_jax.evaluate.graph import Graph, from_pairings, whole_order
from polaron_jax.methods.series.derivatives import DerivativeSampler
from polaron_jax.methods.series.frequency import FrequencySampler
from polaron_jax.methods.series.integrated import PointSampler, TimeSampler
from polaron_jax.models.base import has_complex_vertex
from polaron_jax.probing.lowering import smooth_width
from polaron_jax.probing.phases import phase_drops_out
from polaron_jax.runtime.budget import Budget
from polaron_jax.runtime.request import Request
from polaron_jax.sampling.batches import Batch, power_of_two
from polaron_jax.sampling.flow import CONTINUUM_ORDER
from polaron_jax.sampling.lattices import CHAIN_GENERATORS

_GROUP_SIZE = 16  # times that share a contour
_GROUP_SPAN = 1.1  # log(longest / shortest time) × √order, over which a saddle still serves


def graph_of(request: Request, lower_orders: bool = False) -> Graph:
    if request.diagrams is None:
        return whole_order(request.order, lower_orders)
    return from_pairings(request.diagrams)


def is_real(request: Request, graph: Graph) -> bool:
    """Whether the sum of the graph's diagrams is known to be real."""
    is_mirrored = graph.mirror_symmetric and request.hamiltonian.orbitals == 1
    return is_mirrored or not has_complex_vertex(request.hamiltonian, request.momentum)


def sampler_for(
    request: Request, kind: str, grid: Numbers, distance: float | None = None, is_long: bool = False
) -> PointSampler:
    """`kind` is "integrated", "frequency" or "derivatives".

    `distance`, if it is known, is that of the grid from the continuum, or 1 / τ.
    """
    graph, model = graph_of(request, lower_orders=kind != "integrated"), request.hamiltonian
    real = is_real(request, graph) and not jnp.iscomplexobj(grid)
    smooth = chain_rule = dephased = False
    if distance is not None and (sharpness := _sharpness(request, distance)) is not None:
        survey = request.preview.survey
        is_simple = not model.vertex_depends_on_k and bool(survey.bare <= survey.threshold)
        smooth = lattice_rule_wins(kind, graph.lines * model.dim, sharpness, is_simple)
        chain_rule = is_long and not smooth and chain_rule_wins(graph.lines, model.dim, sharpness)
        dephased = graph.mirror_symmetric and phase_drops_out(*request.frozen)
    sampler = choose_points(
        kind, graph, real, len(grid), model.orbitals, request.batch, smooth, chain_rule
    )
    return replace(sampler, dephased=dephased)


def choose_points(
    kind: str,
    graph: Graph,
    real: bool,
    grid_size: int,
    orbitals: int,
    batch: Batch,
    smooth: bool = False,
    chain_rule: bool = False,
) -> PointSampler:
    tables = graph.table_rows
    if kind == "derivatives":
        tables = 3 * tables + 15 * grid_size * graph.lines
    rows = (100 + tables) * orbitals**2  # roughly the numbers that a sample holds at once
    # A sweep is thousands of small kernels, whose overhead outweighs leaving the cache.
    on_cpu = power_of_two(2**21 / rows, 32, 256)
    width = batch.width(rows * batch.itemsize, on_cpu, 2**19, f"at order {graph.order}")
    if kind != "integrated":
        sampler = FrequencySampler if kind == "frequency" else DerivativeSampler
        return sampler(**width, graph=graph, real=real, smooth=smooth)
    smooth = smooth or chain_rule
    nodes = _contour_nodes(graph.order, grid_size, smooth)
    return TimeSampler(
        **width, graph=graph, real=real, nodes=nodes, smooth=smooth, chain_rule=chain_rule
    )


def _sharpness(request: Request, distance: float) -> float | None:
    """The band's width over `distance`, or None where no lattice rule can serve."""
    model = request.hamiltonian
    is_even = model.space.is_periodic and not model.space.sites and model.peaks is None
    is_plain = is_even and model.branches == 1
    if request.staged or not (is_plain and distance > 0):
        return None
    width = smooth_width(request.checked)
    return None if width is None else float(width / request.units.unit / distance)


def has_trained_flow(request: Request) -> bool:
    """Whether the pole is that of Fröhlich's polaron at rest, for which `continuum_flow` is made.

    With masses that differ by a factor of six, it gives up to three times the error of a training.
    """
    if request.staged or request.order != CONTINUUM_ORDER:
        return False
    polar = request.model.polar()
    if polar is None or polar.screening is not None or polar.orbitals * polar.branches > 1:
        return False
    return not np.any(request.frozen[1]) and not np.ptp(polar.kinetic)


def lattice_rule_wins(kind: str, coordinates: int, sharpness: float, is_simple: bool) -> bool:
    """Over Sobol points and the flow, for a smooth periodic integrand.

    `sharpness` is the band's width over the distance from the continuum, or times τ. In a simple
    case the vertex has no k, and p lies below the continuum, so each line has one favourite q.
    The limits are from Holstein and BLF-SSH models at 2¹⁷ to 2²¹ points. The lattice rule's
    variance was 25 to 10⁵ times smaller within them, and up to 25 times larger beyond.
    """
    if coordinates > 12:
        return False
    if kind == "integrated":
        return sharpness <= (300 if coordinates <= 4 else 100 * is_simple)
    return sharpness <= (30 if coordinates <= 3 else 12)


def is_long(request: Request, budget: Budget) -> bool:
    """Whether a budget reaches the 2²¹ points from which a chain's own rule wins."""
    if budget == Budget():
        return request.batch.parallel and not request.chains
    return (budget.samples or 0) >= 2**21 or (budget.seconds or 0) >= 4


def chain_rule_wins(lines: int, dim: int, sharpness: float) -> bool:
    """In a long run of `integrated`, where the general rule loses to Sobol points.

    On both BLF-SSH models and Holstein's inside its continuum, at 2²¹ points, its variance was
    1.7 to 300 times smaller within this limit, and alike at 80. At order 16 it was 4 to 9
    times larger.
    """
    return dim == 1 and lines in CHAIN_GENERATORS and sharpness <= 60


def _contour_nodes(order: int, grid_size: int, smooth: bool) -> int:
    """The fastest choices in the benchmark: at high orders the momenta make nearly all noise."""
    if smooth:  # a lattice rule leaves little else
        return 12 if order <= 8 else 4
    nodes = {2: 12, 4: 12, 6: 4, 8: 2}.get(order, 1)
    return max(nodes, 4) if grid_size > 1 else nodes  # times off the saddle bring a phase


def time_groups(tau: np.ndarray, order: int) -> list[np.ndarray]:
    """The indices of `tau`, in groups close enough to share a contour and a proposal."""
    span = math.exp(_GROUP_SPAN / math.sqrt(order))
    groups: list[list[int]] = []
    for index in np.argsort(tau, kind="stable"):
        if not groups or tau[index] > span * tau[groups[-1][0]] or len(groups[-1]) == _GROUP_SIZE:
            groups.append([])
        groups[-1].append(index)
    return [np.array(group) for group in groups]
