"""`polaron-jax materials`."""

import argparse
import dataclasses
import hashlib
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

import polaron_jax as pj
from polaron_jax.checks import InputError, check_positive
from polaron_jax.cli.job import Job, Output
from polaron_jax.cli.models import temperature_from
from polaron_jax.readers.materials import read_table
from polaron_jax.results import netcdf
from polaron_jax.runtime.session import Interrupted


def materials(args: argparse.Namespace) -> None:
    crystals, faults = read_table(args.file)
    temperature = temperature_from(args)
    check_positive("--temperature", temperature, or_zero=not args.temperature)
    job = Job(args)
    # A row's own numbers name it in a checkpoint, so the table may be mended or extended.
    del job.request["file"]
    job.faults += faults
    with job.running(Output(args, args.out, args.plot)) as session:
        for number, (name, crystal) in enumerate(crystals.items(), 1):
            session.subject = f"{name} ({number} of {len(crystals)}), "
            label = hashlib.sha256(json.dumps([name, crystal.describe()]).encode()).hexdigest()[:16]
            finished = f"{label}/{json.dumps(job.budget)}"
            checkpoint, session.calls = session.checkpoint, int(label, 16)
            if checkpoint and (data := checkpoint.kept(finished)):
                job.results += netcdf.decode(data)
                continue
            before, band = len(job.results), min(args.band, crystal.orbitals - 1)
            try:
                options = {"method": args.method, "band": band, "direction": args.direction}
                job.add(_named(pj.quasiparticle, name), crystal, 0, args.order, **options)
                if temperature:
                    job.add(
                        _named(pj.mobility, name), crystal, temperature, direction=args.direction
                    )
            except InputError as error:
                if not job.results:  # more likely the flags than the row
                    raise
                job.faults.append(f"{args.file}, {name}: {error}")
                continue
            if checkpoint:
                checkpoint.keep(
                    finished,
                    netcdf.encode(tuple(job.results[before:]), {}),
                    tuple(f"call{int(label, 16) + i}-" for i in (1, 2)),
                )


def _named(observable: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`observable`, with the material's name in its result and in its warnings."""

    def with_name(result: Any) -> Any:
        physics = json.dumps({"name": name, **result.origin.parameters})
        texts = tuple(f"{name}: {text}" for text in result.warnings)
        return dataclasses.replace(
            result, origin=dataclasses.replace(result.origin, physics=physics), warnings=texts
        )

    def call(*arguments: Any, **options: Any) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pj.ConvergenceWarning)
                result = with_name(observable(*arguments, **options))
        except Interrupted as interruption:
            raise Interrupted(interruption.result and with_name(interruption.result)) from None
        for text in result.warnings:
            tqdm.write(f"warning: {text}", sys.stderr)
        return result

    return call
