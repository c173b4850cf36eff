"""The `polaron-jax` command."""

from collections.abc import Sequence

from polaron_jax.cli import diagrams, files, sampling
from polaron_jax.cli.arguments import Parser
from polaron_jax.cli.job import run_command
from polaron_jax.version import __version__

_COMMANDS = (
    (sampling.sigma, sampling.add_sigma_flags, "one order of the self-energy"),
    (
        sampling.energy,
        sampling.add_energy_flags,
        "the polaron's energy, weight and mass, or its band",
    ),
    (diagrams.diagrams, diagrams.add_flags, "count, list or draw the diagrams of an order"),
    (files.show, files.add_show_flags, "print, plot or convert a saved result"),
    (files.merge, files.add_merge_flags, "combine independent runs"),
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(prog="polaron-jax", description="Diagrammatic Monte Carlo for polarons.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for run, add_flags, purpose in _COMMANDS:
        command = commands.add_parser(run.__name__, help=purpose, description=purpose)
        add_flags(command)
        command.set_defaults(run=run)
    args = parser.parse_args(argv)
    run_command(args.run, args)
