"""One run of the field on a Jahn-Teller ring, which no command's flags describe."""

import argparse

import polaron_jax as pj
from experiments.jahn_teller import jahn_teller
from experiments.support.flags import experiment_parser
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.job import Job, Output


def main(args: argparse.Namespace) -> None:
    job = Job(args)
    with job.running(Output(args, [], None)):
        job.add(pj.quasiparticle, jahn_teller(2, 8), 0, method="field")


if __name__ == "__main__":
    run_command(main, experiment_parser("field", __doc__).parse_args())
