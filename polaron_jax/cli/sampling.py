"""The commands that sample a model."""

import argparse

import numpy as np

import polaron_jax as pj
from polaron_jax import limits
from polaron_jax.checks import InputError, check_integer
from polaron_jax.cli.job import Job, Output
from polaron_jax.cli.models import model_from, momentum_from, path_from, temperature_from
from polaron_jax.observables.spectrum import default_grid


def sigma(args: argparse.Namespace) -> None:
    model = model_from(args)
    p = momentum_from("--p", args.p, model)
    if args.frequency and set(args.method) != {"integrated"}:
        raise InputError("--method: with --frequency there are no times to sample; use integrated")
    temperature = temperature_from(args)
    if temperature and not args.frequency:
        raise InputError("--temperature needs --frequency")
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        if args.frequency:
            job.add(pj.sigma_omega, model, p, args.frequency, args.order, temperature=temperature)
        else:
            job.add_methods(model, p, args.method)


def energy(args: argparse.Namespace) -> None:
    model = model_from(args)
    momenta = path_from(args, model)
    direction = args.direction or (momenta[-1] - momenta[0] if len(momenta) > 1 else None)
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        for p in momenta:
            job.add(
                pj.quasiparticle,
                model,
                p,
                args.order,
                method=args.method,
                band=args.band,
                direction=direction,
            )


def spectrum(args: argparse.Namespace) -> None:
    model, temperature, grid = model_from(args), temperature_from(args), args.frequency
    momenta = path_from(args, model)
    if args.frequency_range:
        low, high, count = args.frequency_range
        if not low < high:
            raise InputError(
                f"--frequency-range: LOW must lie below HIGH, not {low:g} and {high:g}"
            )
        count = int(count) if count == int(count) else count
        grid = np.linspace(
            low, high, check_integer("--frequency-range: COUNT", count, 2, limits.GRID_POINTS)
        )
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        grid = default_grid(model, momenta, args.eta, temperature) if grid is None else grid
        for p in momenta:
            job.add(
                pj.spectrum, model, p, grid, eta=args.eta, temperature=temperature, order=args.order
            )
