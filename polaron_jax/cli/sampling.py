"""The commands that sample a model."""

import argparse
import itertools

import polaron_jax as pj
from polaron_jax.checks import InputError, check_positive
from polaron_jax.cli.job import Job, Output
from polaron_jax.cli.models import (
    frequencies_from,
    model_from,
    momentum_from,
    path_from,
    temperature_from,
)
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
    model, grid = model_from(args), frequencies_from(args)
    typed = args.temperature if isinstance(args.temperature, list) else [args.temperature]
    momenta, temperatures = path_from(args, model), [temperature_from(args, x) for x in typed]
    check_positive("--temperature", temperatures, or_zero=True)
    options = {"eta": args.eta, "method": args.method, "order": args.order}
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        grid = default_grid(model, momenta, args.eta, max(temperatures)) if grid is None else grid
        for temperature, p in itertools.product(temperatures, momenta):
            job.add(pj.spectrum, model, p, grid, temperature=temperature, **options)


def mobility(args: argparse.Namespace) -> None:
    model, grid = model_from(args), frequencies_from(args)
    temperatures = [temperature_from(args, typed) for typed in args.temperature]
    check_positive("--temperature", temperatures)
    options = {"direction": args.direction, "method": args.method, "eta": args.eta}
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        for temperature in temperatures:
            job.add(pj.mobility, model, temperature, grid, **options)
