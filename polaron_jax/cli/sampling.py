"""`polaron-jax sigma` and `polaron-jax energy`."""

import argparse

import numpy as np

import polaron_jax as pj
from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.cli import arguments
from polaron_jax.cli.job import Job, Output
from polaron_jax.sampling.choice import METHODS


def add_sigma_flags(parser: arguments.Parser) -> None:
    arguments.add_model_flags(parser)
    parser.add_argument("--order", type=int, default=6, help="power of the coupling (default 6)")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--tau", type=arguments.real, nargs="+", help="imaginary times")
    where.add_argument(
        "--frequency",
        type=arguments.frequency,
        nargs="+",
        help="real and below the threshold, or complex as in -1+0.1j",
    )
    parser.add_argument("--method", choices=METHODS, nargs="+", default=METHODS[:1])
    arguments.add_sampling_flags(parser)
    arguments.add_plot_flag(arguments.add_output_flags(parser))


def sigma(args: argparse.Namespace) -> None:
    model = arguments.model_from(args)
    p = arguments.momentum_from("--p", args.p, model)
    if args.frequency and set(args.method) != {"integrated"}:
        raise InputError("--method: with --frequency there are no times to sample; use integrated")
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        if args.frequency:
            job.add(pj.sigma_omega, model, p, args.frequency, args.order)
        else:
            job.add_methods(model, p, args.method)


def add_energy_flags(parser: arguments.Parser) -> None:
    arguments.add_model_flags(parser)
    arguments.add_method_flags(parser)
    scan = parser.add_argument_group("band")
    scan.add_argument("--p-end", type=arguments.real, nargs="+", help="scan from --p to here")
    scan.add_argument("--points", type=int, help="momenta in the scan (default 9)")
    arguments.add_sampling_flags(parser)
    arguments.add_plot_flag(arguments.add_output_flags(parser))


def energy(args: argparse.Namespace) -> None:
    model = arguments.model_from(args)
    start = arguments.momentum_from("--p", args.p, model)
    momenta, direction = start[None], None
    if args.p_end is not None:
        end = arguments.momentum_from("--p-end", args.p_end, model)
        if (end == start).all():
            raise InputError("--p-end must differ from --p")
        points = 9 if args.points is None else args.points
        momenta = np.linspace(start, end, check_integer("--points", points, 2, limits.GRID_POINTS))
        direction = end - start
    elif args.points is not None:
        raise InputError("--points needs --p-end, where the scan ends")
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        for p in momenta:
            job.add(pj.quasiparticle, model, p, args.order, method=args.method, direction=direction)
