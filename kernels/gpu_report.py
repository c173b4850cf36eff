"""Compile the real blocks for an H100, and report what a round would cost. Nothing runs."""

import argparse
import sys
from typing import Any

from kernels.gpu_compile import compile_for_h100  # first, since it chooses JAX's platform
from polaron_jax.sampling.base import STREAMS

# isort: split
from kernels.blocks import KINDS, SET_UP, accelerator_block, set_up_program
from kernels.hlo import kernels_of_a_round
from kernels.markdown import markdown_table, rounded
from kernels.roofline import H100
from polaron_jax.methods.metropolis.sampler import UPDATES_PER_ROUND, Metropolis
from polaron_jax.methods.population.evolution import SIGNED_STRETCH
from polaron_jax.observables.sigma import METHODS

BUDGET = 500_000

HEADING = (
    *(
        "Order",
        "Sampler",
        "Batch",
        "Kernels per step",
        "MB per kernel",
        "Scratch (MB)",
        "kB moved per sample",
    ),
    *("Operations per sample", "Estimated samples/s"),
)


def describe(kind: str, order: int) -> list[Any]:
    block = accelerator_block(kind, order)
    compiled = compile_for_h100(block.function, *block.arguments)
    # A loop without a fixed length is counted once: a population's window as one stretch, and a
    # field's or a path's innermost loops as one pass, which makes their rates upper bounds. A
    # step of dynamics is a whole evolution, with the checks that one round in eight has.
    steps = UPDATES_PER_ROUND if isinstance(block.sampler, Metropolis) else 1
    kernels = kernels_of_a_round(compiled.as_text() or "", steps)
    seconds = H100.seconds(kernels)
    samples = block.sampler.samples_per_round
    if kind == "population":
        steps, samples = SIGNED_STRETCH, SIGNED_STRETCH * samples
    memory: Any = compiled.memory_analysis()
    return [
        order,
        kind,
        f"{samples // steps:,}",
        round(sum(k.launches for k in kernels) / steps),
        rounded(
            sum(k.launches * k.bytes for k in kernels) / sum(k.launches for k in kernels) / 1e6
        ),
        rounded(memory.temp_size_in_bytes / 1e6),
        rounded(sum(k.launches * k.bytes for k in kernels) / samples / 1e3),
        rounded(sum(k.launches * k.operations for k in kernels) / samples),
        rounded(samples / seconds),
    ]


def warm_up(kind: str, order: int) -> list[Any]:
    """One process learns on its first device. Only several hosts gather the points."""
    sampler = accelerator_block(kind, order).sampler.fitted(BUDGET)
    points = sampler.warm_up_rounds(sampler.training_rounds(None)) * sampler.lanes * STREAMS
    return [kind, f"{points:,}", f"{0 if sampler.parallel else points:,}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=[6, 12, 20])
    parser.add_argument("--samplers", choices=KINDS, nargs="+", default=KINDS)
    args = parser.parse_args()
    rows = []
    for order in args.orders:
        for kind in args.samplers:
            print(f"compiling {kind} at order {order}", file=sys.stderr)
            rows.append(describe(kind, order))
    print("Compiled for an H100, and not run. The last column is a roofline estimate.\n")
    print(markdown_table(HEADING, rows))
    rows = [warm_up(kind, args.orders[0]) for kind in args.samplers if kind in METHODS]
    heading = f"Warm-up for {BUDGET:,} samples", "Points drawn", "Copied to the host"
    print(f"\n{markdown_table(heading, rows)}")
    rows = []
    for name in SET_UP:
        print(f"compiling the {name}", file=sys.stderr)
        function, arguments = set_up_program(name, args.orders[0])
        memory: Any = compile_for_h100(function, *arguments).memory_analysis()
        rows.append([name, rounded(memory.temp_size_in_bytes / 1e6)])
    print(f"\n{markdown_table(['Set-up program', 'Scratch (MB)'], rows)}")


if __name__ == "__main__":
    main()
