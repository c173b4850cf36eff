"""The commands that sample a model."""

import argparse

import polaron_jax as pj
from polaron_jax.checks import InputError
from polaron_jax.cli.job import Job, Output
from polaron_jax.cli.models import model_from, momentum_from, path_from


def sigma(args: argparse.Namespace) -> None:
    model = model_from(args)
    p = momentum_from("--p", args.p, model)
    if args.frequency and set(args.method) != {"integrated"}:
        raise InputError("--method: with --frequency there are no times to sample; use integrated")
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        if args.frequency:
            job.add(pj.sigma_omega, model, p, args.frequency, args.order)
        else:
            job.add_methods(model, p, args.method)


def energy(args: argparse.Namespace) -> None:
    model = model_from(args)
    momenta = path_from(args, model)
    direction = momenta[-1] - momenta[0] if len(momenta) > 1 else None
    job = Job(args)
    with job.running(Output(args, args.out, args.plot)):
        for p in momenta:
            job.add(pj.quasiparticle, model, p, args.order, method=args.method, direction=direction)
