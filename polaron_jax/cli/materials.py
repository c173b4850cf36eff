"""`polaron-jax materials`."""

import argparse
import dataclasses
import hashlib
import json
import sys
import warnings

import numpy as np

import polaron_jax as pj
from polaron_jax.checks import InputError
from polaron_jax.cli.job import Job, Output
from polaron_jax.readers.materials import read_table
from polaron_jax.results import netcdf
from polaron_jax.runtime.session import Interrupted


def materials(args: argparse.Namespace) -> None:
    crystals, faults = read_table(args.file)
    for fault in faults:
        print(f"error: {fault}", file=sys.stderr)
    job = Job(args)
    # A row's own numbers name it in a checkpoint, so the table may be mended or extended.
    del job.request["file"]
    with job.running(Output(args, args.out, args.plot), faults=faults) as session:
        for number, (name, crystal) in enumerate(crystals.items(), 1):
            session.subject = f"{name} ({number} of {len(crystals)}), "
            label = hashlib.sha256(json.dumps([name, crystal.describe()]).encode()).hexdigest()[:16]
            finished = f"{label}/{json.dumps(job.budget)}"
            checkpoint, session.calls = session.checkpoint, int(label, 16)
            if checkpoint and (data := checkpoint.kept(finished)):
                job.results += netcdf.decode(data)
                continue
            try:
                job.add(_polaron, crystal, name, args)
            except InputError as error:
                if not job.results:  # more likely the flags than the row
                    raise
                faults.append(f"{args.file}, {name}: {error}")
                print(f"error: {faults[-1]}", file=sys.stderr)
                continue
            if checkpoint:
                checkpoint.keep(
                    finished, netcdf.encode((job.results[-1],), {}), f"call{session.calls}-"
                )
    if faults:
        raise InputError(f"{len(faults)} row(s) of {args.file} were left out; see above")


def _polaron(
    seed: int, crystal: pj.PolarCrystal, name: str, args: argparse.Namespace, **options: object
) -> pj.Quasiparticle:
    def named(result: pj.Quasiparticle) -> pj.Quasiparticle:
        physics = json.dumps({"name": name, **result.origin.parameters})
        texts = tuple(f"{name}: {text}" for text in result.warnings)
        return dataclasses.replace(
            result, origin=dataclasses.replace(result.origin, physics=physics), warnings=texts
        )

    options.update(
        method=args.method, band=min(args.band, crystal.orbitals - 1), direction=args.direction
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pj.ConvergenceWarning)
            result = named(pj.quasiparticle(seed, crystal, np.zeros(3), args.order, **options))  # type: ignore[arg-type]
    except Interrupted as interruption:
        raise Interrupted(interruption.result and named(interruption.result)) from None
    for text in result.warnings:
        print(f"warning: {text}", file=sys.stderr)
    return result
